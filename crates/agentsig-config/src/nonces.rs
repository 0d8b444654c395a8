//! `[nonces]`

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use agentsig_core::VerifierBuilder;
use agentsig_core::nonce::MemoryNonceStore;
use agentsig_policy::PolicyBuilder;
use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::files;
use crate::values::{Chain, Secs, Sensitive};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Nonces {
    memory_capacity: Option<usize>,
    redis: Option<Sensitive>,
    redis_cluster: Option<Vec<Sensitive>>,
    sentinels: Option<Vec<Sensitive>>,
    namespace: Option<String>,
    timeout_secs: Option<Secs>,
    clock_margin_secs: Option<Secs>,
    max_in_flight: Option<usize>,
    reserve_percent: Option<u8>,
    extra_ca: Option<PathBuf>,
    client_cert: Option<PathBuf>,
    client_key: Option<PathBuf>,
}

/// A nonce store that has yet to connect.
pub enum Store {
    /// For one process.
    Memory(MemoryNonceStore),
    /// For several.
    Redis(RedisNonceStoreBuilder),
}

/// A store that is ready. Clones share it.
#[derive(Clone)]
pub enum OpenStore {
    /// For one process.
    Memory(MemoryNonceStore),
    /// For several.
    Redis(RedisNonceStore),
}

/// A hash of what was read for each key, which a file can change while the key stays the same.
#[derive(Default)]
pub(crate) struct Contents(BTreeMap<&'static str, DefaultHasher>);

impl Contents {
    /// The keys for which `other` has read something else.
    pub(crate) fn changed(&self, other: &Self) -> impl Iterator<Item = &'static str> {
        let differs = |key, ours: &DefaultHasher| {
            other.0.get(key).is_some_and(|it| it.finish() != ours.finish())
        };
        self.0.iter().filter_map(move |(&key, ours)| differs(key, ours).then_some(key))
    }

    fn note(&mut self, key: &'static str, bytes: &[u8]) {
        bytes.hash(self.0.entry(key).or_default());
    }
}

impl Nonces {
    pub(crate) fn store(&self, folder: &Path, contents: &mut Contents) -> Result<Store> {
        let mut url = |key: &'static str, url: &Sensitive| {
            let url = url.read(folder).context(key)?;
            contents.note(key, url.as_bytes());
            anyhow::Ok(url.to_string())
        };
        let redis = match (&self.redis, &self.redis_cluster) {
            (None, None) => return self.memory().map(Store::Memory),
            (Some(server), None) => RedisNonceStore::builder(url("redis", server)?),
            (None, Some(nodes)) => {
                let nodes = nodes.iter().map(|node| url("redis_cluster", node));
                RedisNonceStore::cluster(nodes.collect::<Result<Vec<_>>>()?)
            }
            (Some(_), Some(_)) => bail!("give redis or redis_cluster, not both"),
        };
        ensure!(self.memory_capacity.is_none(), "memory_capacity does not apply to Redis");
        let sentinels: Option<Result<Vec<_>>> =
            self.sentinels.as_ref().map(|all| all.iter().map(|it| url("sentinels", it)).collect());
        let redis = redis
            .with(sentinels.transpose()?, RedisNonceStoreBuilder::sentinels)
            .with(self.reserve_percent, RedisNonceStoreBuilder::reserve_percent)
            .with(self.namespace.as_ref(), RedisNonceStoreBuilder::namespace)
            .with_secs(self.timeout_secs, RedisNonceStoreBuilder::timeout)
            .with_secs(self.clock_margin_secs, RedisNonceStoreBuilder::clock_margin)
            .with(self.max_in_flight, RedisNonceStoreBuilder::max_in_flight);
        let mut read = |key: &'static str, path: &PathBuf| {
            let bytes = Zeroizing::new(files::read(&folder.join(path)).context(key)?);
            contents.note(key, &bytes);
            anyhow::Ok(bytes)
        };
        let redis = match (&self.client_cert, &self.client_key) {
            (Some(chain), Some(key)) => {
                redis.client_cert(read("client_cert", chain)?, read("client_key", key)?)
            }
            (Some(_), None) => bail!("client_cert needs client_key"),
            (None, Some(_)) => bail!("client_key needs client_cert"),
            (None, None) => redis,
        };
        let authorities =
            self.extra_ca.as_ref().map(|path| files::certificates(&folder.join(path)));
        let authorities = authorities.transpose().context("extra_ca")?.unwrap_or_default();
        authorities.iter().for_each(|authority| contents.note("extra_ca", authority));
        Ok(Store::Redis(authorities.iter().fold(redis, RedisNonceStoreBuilder::extra_ca)))
    }

    fn memory(&self) -> Result<MemoryNonceStore> {
        ensure!(
            self.sentinels.is_none(),
            "sentinels needs redis too, with the primary's name as its host: \"redis://mymaster\""
        );
        // Whoever sets one of these believes that their nodes share a store.
        let for_redis = self.namespace.is_some()
            || self.timeout_secs.is_some()
            || self.clock_margin_secs.is_some()
            || self.max_in_flight.is_some()
            || self.reserve_percent.is_some()
            || self.client_cert.is_some()
            || self.client_key.is_some()
            || self.extra_ca.is_some();
        ensure!(!for_redis, "every key but memory_capacity needs redis or redis_cluster");
        ensure!(self.memory_capacity != Some(0), "memory_capacity must be at least 1");
        Ok(self.memory_capacity.map(MemoryNonceStore::with_capacity).unwrap_or_default())
    }
}

impl Store {
    /// Connects.
    pub async fn open(self) -> Result<OpenStore> {
        Ok(match self {
            Self::Memory(memory) => OpenStore::Memory(memory),
            Self::Redis(redis) => OpenStore::Redis(redis.connect().await?),
        })
    }
}

impl OpenStore {
    /// Has the verifier record its nonces here.
    pub fn nonces(&self, verifier: VerifierBuilder) -> VerifierBuilder {
        match self {
            Self::Memory(memory) => verifier.nonce_store(memory.clone()),
            Self::Redis(redis) => verifier.nonce_store(redis.clone()),
        }
    }

    /// Has the policy share its rates through Redis, if that is the store. Call it only for a policy
    /// that has rates: it fails if Redis refuses what they need, though not if Redis is silent.
    pub async fn rates(&self, policy: PolicyBuilder) -> Result<PolicyBuilder> {
        let Self::Redis(redis) = self else { return Ok(policy) };
        redis.check_rates().await?;
        Ok(policy.rate_store(redis.clone()))
    }
}
