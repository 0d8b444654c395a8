use agentsig_core::resolve::Standing;
use moka::sync::Cache;

/// Bytes for named agents, and as many again for strangers.
const ROOM: u64 = 32 << 20;
/// The most that an entry costs beyond its key, in bytes.
const OVERHEAD: usize = 3072;

/// What a scheme remembers about keys between requests. Strangers cannot crowd named agents out.
pub(crate) struct Memo<V> {
    named: Cache<String, V>,
    strangers: Cache<String, V>,
}

impl<V: Clone + Send + Sync + 'static> Memo<V> {
    pub(crate) fn new() -> Self {
        let weigh = |key: &String, _: &V| u32::try_from(key.len() + OVERHEAD).unwrap_or(u32::MAX);
        let cache = || Cache::builder().max_capacity(ROOM).weigher(weigh).build();
        Self { named: cache(), strangers: cache() }
    }

    pub(crate) fn get(&self, key: &str) -> Option<V> {
        self.named.get(key).or_else(|| self.strangers.get(key))
    }

    /// An entry that was ever a named agent's stays among theirs.
    pub(crate) fn insert(&self, key: String, value: V, standing: Standing) {
        if standing == Standing::Named || self.named.contains_key(&key) {
            self.strangers.invalidate(&key);
            self.named.insert(key, value);
        } else {
            self.strangers.insert(key, value);
        }
    }
}
