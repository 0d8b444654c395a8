//! The entries and the lookups in flight of one standing.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use moka::Equivalent;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::{Semaphore, watch};

use crate::telemetry;

/// moka's own memory for an entry, and our allocations' headers.
const OVERHEAD: usize = 400;

/// An entry of any source.
pub(super) type Stored = Arc<dyn Any + Send + Sync>;
/// Where the entry that a lookup makes will appear.
pub(super) type Flight = watch::Receiver<Option<Stored>>;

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

pub(super) struct Room {
    label: &'static str,
    keys: Shelf,
    /// Failures and empty answers, which cost a stranger nothing to cause.
    blanks: Shelf,
    flights: Mutex<HashMap<Key, Flight>>,
    pub(super) lookups: Arc<Semaphore>,
    pub(super) refreshes: Arc<Semaphore>,
}

type Shelf = Cache<Key, (Stored, u32)>;

impl Room {
    pub(super) fn new(label: &'static str, bytes: usize, lookups: usize, refreshes: usize) -> Self {
        // LRU admits every entry. The default policy may refuse one, which every request for that
        // name would then fetch again.
        let shelf = |bytes: usize| {
            Shelf::builder()
                .eviction_policy(EvictionPolicy::lru())
                .weigher(|_, (_, weight)| *weight)
                .max_capacity(bytes as u64)
                .build()
        };
        let slots = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        Self {
            label,
            keys: shelf(bytes - bytes / 8),
            blanks: shelf(bytes / 8),
            flights: Mutex::default(),
            lookups: slots(lookups),
            refreshes: slots(refreshes),
        }
    }

    pub(super) fn get(&self, key: KeyRef<'_>) -> Option<Stored> {
        self.keys.get(&key).or_else(|| self.blanks.get(&key)).map(|(entry, _)| entry)
    }

    /// Whether an entry of this size would stay.
    pub(super) fn fits(&self, key: &Key, bytes: usize) -> bool {
        self.keys.policy().max_capacity().is_none_or(|max| u64::from(weight(key, bytes)) <= max)
    }

    pub(super) fn put(&self, key: &Key, entry: Stored, bytes: usize, holds_keys: bool) {
        let (shelf, other) =
            if holds_keys { (&self.keys, &self.blanks) } else { (&self.blanks, &self.keys) };
        shelf.insert(key.clone(), (entry, weight(key, bytes)));
        other.invalidate(key);
        let used = self.settle();
        telemetry::cache_bytes(self.label, used);
    }

    /// Carries out the evictions that moka would put off, and gives the bytes that remain.
    pub(super) fn settle(&self) -> usize {
        let settle = |shelf: &Shelf| {
            shelf.run_pending_tasks();
            shelf.weighted_size() as usize
        };
        settle(&self.keys) + settle(&self.blanks)
    }

    pub(super) fn flights(&self) -> MutexGuard<'_, HashMap<Key, Flight>> {
        self.flights.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn weight(key: &Key, bytes: usize) -> u32 {
    (OVERHEAD + key.1.len() + bytes).try_into().unwrap_or(u32::MAX)
}
