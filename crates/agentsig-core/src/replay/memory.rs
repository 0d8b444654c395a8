use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashbrown::HashTable;
use siphasher::sip128::SipHasher13;

use super::quota::{Full, NAMED, Owner, Quotas};
use super::store::{Freshness, Nonce, NonceStore};
use crate::resolve::Standing;
use crate::{BoxError, UnixTime};

const SHARDS: usize = 256;
/// How often a shard that is in use drops its expired records, unless room is needed sooner.
const SWEEP_SECS: u32 = 10;

/// A [`NonceStore`] for one process. Clones share their records.
///
/// It keeps keyed hashes, drops them as they expire without a background task, and never drops a
/// live one: when full, it refuses new nonces. Agents that the operator has not named get a quarter
/// of the room each, and three quarters together.
///
/// A restart forgets everything, so signatures that are still in their window can be used once more.
#[derive(Clone)]
pub struct MemoryNonceStore(Arc<Store>);

struct Store {
    hasher: SipHasher13,
    shards: Box<[Shard]>,
    quotas: Quotas,
}

/// Aligned so that two cores on neighbouring shards share no cache line.
#[repr(align(128))]
struct Shard {
    records: Mutex<Records>,
    /// No record here expires sooner. Readable without the lock, so a full store refuses quickly.
    earliest: AtomicU32,
}

#[derive(Default)]
struct Records {
    table: HashTable<Record>,
    swept_at: u32,
    /// The latest expiry among dropped records.
    forgotten_until: u32,
}

/// 16 bytes. With the shard's index, 88 bits of the hash tell records apart.
#[derive(Clone, Copy)]
struct Record {
    hash: u64,
    more_hash: u16,
    owner: Owner,
    expires: u32,
}

#[derive(Debug, thiserror::Error)]
enum Refused {
    #[error(transparent)]
    Full(#[from] Full),
    #[error(
        "this machine's clock has gone back, to a time whose nonces are no longer on record; \
         wait until it has caught up, or restart"
    )]
    ClockWentBack,
}

impl MemoryNonceStore {
    /// A store for 4 million live nonces. Memory is taken as they arrive.
    pub fn new() -> Self {
        Self::with_capacity(4_000_000)
    }

    /// A store for `capacity` live nonces.
    pub fn with_capacity(capacity: usize) -> Self {
        let shard = |_| Shard { records: Mutex::default(), earliest: u32::MAX.into() };
        Self(Arc::new(Store {
            hasher: SipHasher13::new_with_key(&rand::random()),
            shards: (0..SHARDS).map(shard).collect(),
            quotas: Quotas::new(capacity),
        }))
    }

    /// How many records are held, counting expired ones that have yet to be dropped.
    pub fn len(&self) -> usize {
        self.0.quotas.used()
    }

    /// Whether no record is held.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl NonceStore for MemoryNonceStore {
    async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, BoxError> {
        Ok(self.0.record(nonce)?)
    }
}

impl Default for MemoryNonceStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryNonceStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let capacity = self.0.quotas.capacity();
        f.debug_struct("MemoryNonceStore")
            .field("len", &self.len())
            .field("capacity", &capacity)
            .finish()
    }
}

impl Store {
    fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, Refused> {
        let (low, high) = self.hasher.hash(&nonce.key()).as_u64();
        let owner = match nonce.standing() {
            Standing::Named => NAMED,
            Standing::Stranger => {
                (self.hasher.hash(nonce.agent_id().as_bytes()).h1 as Owner).max(1)
            }
        };
        let record =
            Record { hash: low, more_hash: high as u16, owner, expires: seconds(nonce.expires()) };
        let (index, now) = ((high >> 16) as usize % SHARDS, seconds(nonce.now()).min(u32::MAX - 1));

        // Expired records may be what fills the store: drop them, shard by shard, until there is room.
        let others = self.shards[index..].iter().chain(&self.shards[..index]);
        let mut stale = others.filter(|shard| shard.earliest.load(Relaxed) <= now);
        let mut swept_all = false;
        loop {
            match self.insert(&self.shards[index], record, now) {
                Err(Refused::Full(_)) if !swept_all => match stale.next() {
                    Some(shard) => self.sweep(shard, &mut shard.lock(), now),
                    // Another thread may have swept for us in the meantime.
                    None => swept_all = true,
                },
                result => return result,
            }
        }
    }

    fn insert(&self, shard: &Shard, record: Record, now: u32) -> Result<Freshness, Refused> {
        let mut records = shard.lock();
        if now.abs_diff(records.swept_at) >= SWEEP_SECS {
            self.sweep(shard, &mut records, now);
        }
        if let Ok(found) = records.table.find_entry(record.hash, |it| {
            (it.hash, it.more_hash) == (record.hash, record.more_hash)
        }) {
            if found.get().expires > now {
                return Ok(Freshness::Replayed);
            }
            let (expired, _) = found.remove();
            records.forgotten_until = records.forgotten_until.max(expired.expires);
            self.quotas.release(expired.owner);
        }
        if record.expires <= records.forgotten_until {
            return Err(Refused::ClockWentBack);
        }
        self.quotas.take(record.owner)?;
        records.table.insert_unique(record.hash, record, |it| it.hash);
        shard.earliest.fetch_min(record.expires, Relaxed);
        Ok(Freshness::New)
    }

    fn sweep(&self, shard: &Shard, records: &mut Records, now: u32) {
        records.swept_at = now;
        if shard.earliest.load(Relaxed) <= now {
            let mut earliest = u32::MAX;
            records.table.retain(|record| {
                if record.expires > now {
                    earliest = earliest.min(record.expires);
                    return true;
                }
                records.forgotten_until = records.forgotten_until.max(record.expires);
                self.quotas.release(record.owner);
                false
            });
            shard.earliest.store(earliest, Relaxed);
            if records.table.len() < records.table.capacity() / 4 {
                records.table.shrink_to(records.table.len() * 2, |it| it.hash);
            }
        }
        #[cfg(feature = "metrics")]
        metrics::gauge!("agentsig_nonce_store_fill_ratio")
            .set(self.quotas.used() as f64 / self.quotas.capacity().max(1) as f64);
    }
}

impl Shard {
    fn lock(&self) -> MutexGuard<'_, Records> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A record that should outlast the year 2106 is kept for good.
fn seconds(time: UnixTime) -> u32 {
    time.as_secs().try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(
        store: &MemoryNonceStore,
        agent: &str,
        value: usize,
        now: u64,
        expires: u64,
    ) -> Result<Freshness, Refused> {
        let standing = if agent == "named" { Standing::Named } else { Standing::Stranger };
        let (value, [now, expires]) = (value.to_string(), [now, expires].map(UnixTime::from_secs));
        store.0.record(&Nonce::new(agent, &value, now, expires).with_standing(standing))
    }

    fn admitted(
        store: &MemoryNonceStore,
        agent: &str,
        values: std::ops::Range<usize>,
        now: u64,
    ) -> usize {
        values
            .filter(|&value| {
                matches!(record(store, agent, value, now, now + 5), Ok(Freshness::New))
            })
            .count()
    }

    #[test]
    fn a_record_lasts_until_it_expires_and_no_longer() {
        let store = MemoryNonceStore::new();
        assert_eq!(record(&store, "a", 1, 100, 200).unwrap(), Freshness::New);
        assert_eq!(record(&store, "A", 1, 199, 300).unwrap(), Freshness::Replayed);
        assert_eq!(record(&store, "b", 1, 199, 300).unwrap(), Freshness::New);
        assert_eq!(record(&store, "a", 1, 200, 300).unwrap(), Freshness::New);
    }

    #[test]
    fn strangers_get_a_quarter_each_and_three_together() {
        let store = MemoryNonceStore::with_capacity(400);
        assert_eq!(admitted(&store, "greedy", 0..101, 100), 100);
        let crowd: usize = (0..201).map(|n| admitted(&store, &format!("s{n}"), 0..1, 100)).sum();
        assert_eq!(crowd, 200);
        assert_eq!(admitted(&store, "named", 0..101, 100), 100);
    }

    #[test]
    fn a_full_store_knows_its_nonces_and_reopens_as_they_expire() {
        let store = MemoryNonceStore::with_capacity(1000);
        assert_eq!(admitted(&store, "named", 0..1001, 100), 1000);
        for value in 0..1000 {
            assert_eq!(record(&store, "named", value, 104, 109).unwrap(), Freshness::Replayed);
        }
        assert_eq!(admitted(&store, "named", 2000..2001, 104), 0);
        assert_eq!(admitted(&store, "named", 2000..3001, 105), 1000);
    }

    #[test]
    fn a_clock_that_goes_back_reopens_no_dropped_nonce() {
        let store = MemoryNonceStore::with_capacity(1);
        assert_eq!(admitted(&store, "named", 0..1, 100), 1);
        assert_eq!(admitted(&store, "named", 1..2, 200), 1);
        assert!(matches!(record(&store, "named", 0, 100, 105), Err(Refused::ClockWentBack)));
    }

    #[test]
    fn a_record_takes_sixteen_bytes() {
        assert_eq!(size_of::<Record>(), 16);
    }
}
