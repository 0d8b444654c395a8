//! The part of one server that strangers may use. The rest is kept for named agents.

use std::time::{Duration, Instant};

use redis::InfoDict;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};

use crate::error::RecordError;

/// Strangers' commands on the connection at once. The rest wait their turn here, so that a named
/// agent's command is never further back than this.
const WINDOW: usize = 256;
/// More than a record takes in Redis, with its share of the tables.
const RECORD_BYTES: u64 = 256;
/// This many stores can write on old readings at once without using up the reserve.
const STORES: u64 = 16;
/// How long a server that was too full is taken to be so.
const FULL_FOR: Duration = Duration::from_millis(250);

pub(crate) struct StrangersShare {
    window: Semaphore,
    reading: Mutex<MemoryReading>,
}

/// What the last reading of the server's memory allows.
enum MemoryReading {
    /// This many writes, and then another reading.
    Writes(u64),
    Full(Instant),
}

impl StrangersShare {
    pub(crate) fn new() -> Self {
        Self { window: Semaphore::new(WINDOW), reading: Mutex::new(MemoryReading::Writes(0)) }
    }

    /// Starts from a reading that was taken anyway.
    pub(crate) async fn prime(&self, memory: Option<&InfoDict>, reserve_percent: u8) {
        warn_if_full(memory, reserve_percent);
        *self.reading.lock().await = MemoryReading::read(memory, reserve_percent);
    }

    /// Waits for a stranger's turn to write. `memory` gives `INFO memory`, if the server tells it.
    pub(crate) async fn admit(
        &self,
        reserve_percent: u8,
        memory: impl Future<Output = Result<Option<InfoDict>, RecordError>>,
    ) -> Result<SemaphorePermit<'_>, RecordError> {
        let turn = self.window.acquire().await.map_err(|_| RecordError::Stopped)?;
        if reserve_percent == 0 {
            return Ok(turn);
        }
        // Held during a reading, so that there is one at a time and no write gets ahead of it.
        let mut reading = self.reading.lock().await;
        let is_due = match *reading {
            MemoryReading::Writes(left) => left == 0,
            MemoryReading::Full(since) => since.elapsed() >= FULL_FOR,
        };
        if is_due {
            *reading = MemoryReading::read(memory.await?.as_ref(), reserve_percent);
        }
        match &mut *reading {
            MemoryReading::Writes(left) => *left -= 1,
            MemoryReading::Full(_) => return Err(RecordError::Reserved),
        }
        Ok(turn)
    }
}

/// A Redis that other programs have filled would otherwise start in silence and refuse strangers.
pub(crate) fn warn_if_full(memory: Option<&InfoDict>, reserve_percent: u8) {
    if reserve_percent > 0
        && matches!(MemoryReading::read(memory, reserve_percent), MemoryReading::Full(_))
    {
        tracing::warn!(
            "Redis is so full that only named agents will pass; raise maxmemory, or set reserve_percent to 0"
        );
    }
}

impl MemoryReading {
    fn read(memory: Option<&InfoDict>, reserve_percent: u8) -> Self {
        let Some((used, limit)) = memory.and_then(usage) else {
            return Self::Writes(WINDOW as u64);
        };
        let reserve = limit / 100 * u64::from(reserve_percent);
        if used >= limit - reserve {
            return Self::Full(Instant::now());
        }
        Self::Writes((reserve / RECORD_BYTES / STORES).clamp(1, WINDOW as u64))
    }
}

/// The bytes in use, and those at which writes fail. A server that evicts is always nearly full and
/// refuses nothing, so it has no such limit.
fn usage(memory: &InfoDict) -> Option<(u64, u64)> {
    let bytes = |name| memory.get::<u64>(name).filter(|&bytes| bytes > 0);
    let limit = match bytes("maxmemory") {
        Some(_) if memory.get::<String>("maxmemory_policy")? != "noeviction" => None,
        Some(limit) => Some(limit),
        None => bytes("total_system_memory"),
    };
    Some((bytes("used_memory")?, limit?))
}
