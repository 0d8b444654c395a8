//! The entries and the lookups in flight of one standing.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use moka::Equivalent;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::flight::{Flight, Stored};
use crate::telemetry;

/// moka's own memory for an entry, and our allocations' headers.
const OVERHEAD: usize = 400;

/// A source's number, and a name within that source.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Key(pub(super) u32, pub(super) Arc<str>);

/// Hashes as the [`Key`] that it stands for, without allocating.
#[derive(Clone, Copy, Hash)]
pub(super) struct KeyRef<'a>(pub(super) u32, pub(super) &'a str);

impl Equivalent<Key> for KeyRef<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.0 == key.0 && self.1 == &*key.1
    }
}

pub(super) struct Partition {
    label: &'static str,
    keys: Lru,
    /// Failures and empty answers, which cost a stranger nothing to cause.
    blanks: Lru,
    flights: Mutex<Flights>,
}

pub(super) struct Flights {
    table: HashMap<Key, (Arc<Flight>, OwnedSemaphorePermit)>,
    lookups: Arc<Semaphore>,
    refreshes: Arc<Semaphore>,
}

type Lru = Cache<Key, (Stored, u32)>;

impl Partition {
    pub(super) fn new(label: &'static str, bytes: usize, lookups: usize, refreshes: usize) -> Self {
        // LRU admits every entry. The default policy may refuse one, which every request for that
        // name would then fetch again.
        let lru = |bytes: usize| {
            Lru::builder()
                .eviction_policy(EvictionPolicy::lru())
                .weigher(|_, (_, weight)| *weight)
                .max_capacity(bytes as u64)
                .build()
        };
        let slots = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        Self {
            label,
            keys: lru(bytes - bytes / 8),
            blanks: lru(bytes / 8),
            flights: Mutex::new(Flights {
                table: HashMap::new(),
                lookups: slots(lookups),
                refreshes: slots(refreshes),
            }),
        }
    }

    pub(super) fn get(&self, key: KeyRef<'_>) -> Option<Stored> {
        self.keys.get(&key).or_else(|| self.blanks.get(&key)).map(|(entry, _)| entry)
    }

    /// Whether an entry of this size would stay.
    pub(super) fn fits(&self, key: &Key, bytes: usize) -> bool {
        self.keys.policy().max_capacity().is_none_or(|max| u64::from(weight(key, bytes)) <= max)
    }

    /// The entries of one source that hold keys.
    #[cfg(feature = "dns")]
    pub(super) fn answers(&self, source: u32) -> impl Iterator<Item = (Arc<str>, Stored)> {
        let ours = self.keys.iter().filter(move |(key, _)| key.0 == source);
        ours.map(|(key, (entry, _))| (key.1.clone(), entry))
    }

    pub(super) fn put(&self, key: &Key, bytes: usize, entry: Stored, holds_keys: bool) {
        self.insert(key, bytes, entry, holds_keys);
        self.report();
    }

    /// Like [`put`](Self::put), for one of many: the last must be followed by a report.
    pub(super) fn insert(&self, key: &Key, bytes: usize, entry: Stored, holds_keys: bool) {
        let (lru, other) =
            if holds_keys { (&self.keys, &self.blanks) } else { (&self.blanks, &self.keys) };
        lru.insert(key.clone(), (entry, weight(key, bytes)));
        other.invalidate(key);
    }

    pub(super) fn remove(&self, key: &Key) {
        self.keys.invalidate(key);
        self.report();
    }

    pub(super) fn report(&self) {
        telemetry::cache_bytes(self.label, self.settle());
    }

    /// Carries out the evictions that moka would put off, and gives the bytes that remain.
    pub(super) fn settle(&self) -> usize {
        let settle = |lru: &Lru| {
            lru.run_pending_tasks();
            lru.weighted_size() as usize
        };
        settle(&self.keys) + settle(&self.blanks)
    }

    pub(super) fn flights(&self) -> MutexGuard<'_, Flights> {
        self.flights.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Flights {
    /// The flight for `key`, if one is worth waiting for.
    pub(super) fn get(&mut self, key: &Key) -> Option<Arc<Flight>> {
        let flight = self.table.get(key)?.0.clone();
        if flight.is_overdue() {
            flight.abandon();
            self.table.remove(key);
            return None;
        }
        Some(flight)
    }

    /// A place for one more. Flights on idle runtimes give theirs up once they are overdue.
    pub(super) fn slot(&mut self, is_refresh: bool) -> Option<OwnedSemaphorePermit> {
        let slots = if is_refresh { &self.refreshes } else { &self.lookups };
        if slots.available_permits() == 0 {
            let overdue = self.table.extract_if(|_, (flight, _)| flight.is_overdue());
            overdue.for_each(|(_, (flight, _))| flight.abandon());
        }
        slots.clone().try_acquire_owned().ok()
    }

    pub(super) fn insert(&mut self, key: Key, flight: Arc<Flight>, slot: OwnedSemaphorePermit) {
        self.table.insert(key, (flight, slot));
    }

    pub(super) fn holds(&self, key: &Key, flight: &Arc<Flight>) -> bool {
        self.table.get(key).is_some_and(|(held, _)| Arc::ptr_eq(held, flight))
    }

    pub(super) fn remove(&mut self, key: &Key, flight: &Arc<Flight>) {
        if self.holds(key, flight) {
            self.table.remove(key);
        }
    }
}

fn weight(key: &Key, bytes: usize) -> u32 {
    (OVERHEAD + key.1.len() + bytes).try_into().unwrap_or(u32::MAX)
}
