use std::sync::OnceLock;

use agentsig_core::resolve::Standing;
use moka::sync::Cache;

/// Bytes for named agents, and as many again for strangers.
const ROOM: u64 = 32 << 20;
/// The most that an entry costs beyond its key, in bytes.
const OVERHEAD: usize = 3072;

/// What a scheme remembers about keys between requests. Strangers cannot crowd named agents out.
pub(crate) struct Memo<V> {
    own: Caches<V>,
    /// Those of the scheme that this one replaced, which are used in place of its own.
    taken_over: OnceLock<Caches<V>>,
}

#[derive(Clone)]
struct Caches<V> {
    named: Cache<String, V>,
    strangers: Cache<String, V>,
}

impl<V: Clone + Send + Sync + 'static> Memo<V> {
    pub(crate) fn new() -> Self {
        let weigh = |key: &String, _: &V| u32::try_from(key.len() + OVERHEAD).unwrap_or(u32::MAX);
        let cache = || Cache::builder().max_capacity(ROOM).weigher(weigh).build();
        Self { own: Caches { named: cache(), strangers: cache() }, taken_over: OnceLock::new() }
    }

    pub(crate) fn take_over_from(&self, replaced: &Self) {
        let _ = self.taken_over.set(replaced.caches().clone());
    }

    pub(crate) fn get(&self, key: &str) -> Option<V> {
        let Caches { named, strangers } = self.caches();
        named.get(key).or_else(|| strangers.get(key))
    }

    /// An entry that was ever a named agent's stays among theirs.
    pub(crate) fn insert(&self, key: String, value: V, standing: Standing) {
        let Caches { named, strangers } = self.caches();
        if standing == Standing::Named || named.contains_key(&key) {
            strangers.invalidate(&key);
            named.insert(key, value);
        } else {
            strangers.insert(key, value);
        }
    }

    fn caches(&self) -> &Caches<V> {
        self.taken_over.get().unwrap_or(&self.own)
    }
}
