//! `[nonces]`

use std::path::{Path, PathBuf};

use agentsig_core::VerifierBuilder;
use agentsig_core::nonce::MemoryNonceStore;
use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};
use anyhow::{Result, bail, ensure};
use serde::Deserialize;

use crate::files;
use crate::values::{Chain, Secs, Sensitive};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Nonces {
    memory_capacity: Option<usize>,
    redis: Option<Sensitive>,
    redis_cluster: Option<Vec<Sensitive>>,
    namespace: Option<String>,
    timeout_secs: Option<Secs>,
    clock_margin_secs: Option<Secs>,
    max_in_flight: Option<usize>,
    extra_ca: Option<PathBuf>,
}

/// A nonce store that has yet to connect.
pub enum Store {
    /// For one process.
    Memory(MemoryNonceStore),
    /// For several.
    Redis(RedisNonceStoreBuilder),
}

impl Nonces {
    pub(crate) fn store(&self, folder: &Path) -> Result<Store> {
        let url = |url: &Sensitive| url.read(folder).map(|url| url.to_string());
        let redis = match (&self.redis, &self.redis_cluster) {
            (None, None) => return self.memory().map(Store::Memory),
            (Some(server), None) => RedisNonceStore::builder(url(server)?),
            (None, Some(nodes)) => {
                RedisNonceStore::cluster(nodes.iter().map(url).collect::<Result<Vec<_>>>()?)
            }
            (Some(_), Some(_)) => bail!("give redis or redis_cluster, not both"),
        };
        ensure!(self.memory_capacity.is_none(), "memory_capacity does not apply to Redis");
        let authorities =
            self.extra_ca.as_ref().map(|path| files::certificates(&folder.join(path)));
        let redis = redis
            .with(self.namespace.as_ref(), RedisNonceStoreBuilder::namespace)
            .with_secs(self.timeout_secs, RedisNonceStoreBuilder::timeout)
            .with_secs(self.clock_margin_secs, RedisNonceStoreBuilder::clock_margin)
            .with(self.max_in_flight, RedisNonceStoreBuilder::max_in_flight);
        let authorities = authorities.transpose()?.unwrap_or_default();
        Ok(Store::Redis(authorities.iter().fold(redis, RedisNonceStoreBuilder::extra_ca)))
    }

    fn memory(&self) -> Result<MemoryNonceStore> {
        // Whoever sets one of these believes that their nodes share a store.
        let for_redis = self.namespace.is_some()
            || self.timeout_secs.is_some()
            || self.clock_margin_secs.is_some()
            || self.max_in_flight.is_some()
            || self.extra_ca.is_some();
        ensure!(!for_redis, "every key but memory_capacity needs redis or redis_cluster");
        ensure!(self.memory_capacity != Some(0), "memory_capacity must be at least 1");
        Ok(self.memory_capacity.map(MemoryNonceStore::with_capacity).unwrap_or_default())
    }
}

impl Store {
    /// Connects, and gives the store to the verifier.
    pub async fn connect(self, verifier: VerifierBuilder) -> Result<VerifierBuilder> {
        Ok(match self {
            Self::Memory(memory) => verifier.nonce_store(memory),
            Self::Redis(redis) => verifier.nonce_store(redis.connect().await?),
        })
    }
}
