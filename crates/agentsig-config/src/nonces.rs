//! `[nonces]`

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use agentsig_core::VerifierBuilder;
use agentsig_core::nonce::MemoryNonceStore;
use agentsig_policy::PolicyBuilder;
use agentsig_redis::{ConnectError, RedisNonceStore, RedisNonceStoreBuilder};
use anyhow::Result;
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::files;
use crate::locate::{Locate, each, mistake};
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
            let url = url.read(folder)?;
            contents.note(key, url.as_bytes());
            anyhow::Ok(url.to_string())
        };
        let redis = match (&self.redis, &self.redis_cluster) {
            (None, None) => return self.memory().map(Store::Memory),
            (Some(server), None) => RedisNonceStore::builder(url("redis", server).at("redis")?),
            (None, Some(nodes)) => {
                let nodes = each(nodes, |node| url("redis_cluster", node));
                RedisNonceStore::cluster(nodes.at("redis_cluster")?)
            }
            (Some(_), Some(_)) => return mistake("redis", "give redis or redis_cluster, not both"),
        };
        if self.memory_capacity.is_some() {
            return mistake("memory_capacity", "memory_capacity does not apply to Redis");
        }
        let sentinels = self.sentinels.as_ref().map(|all| each(all, |it| url("sentinels", it)));
        let redis = redis
            .with(sentinels.transpose().at("sentinels")?, RedisNonceStoreBuilder::sentinels)
            .with(self.reserve_percent, RedisNonceStoreBuilder::reserve_percent)
            .with(self.namespace.as_ref(), RedisNonceStoreBuilder::namespace)
            .with_secs(self.timeout_secs, RedisNonceStoreBuilder::timeout)
            .with_secs(self.clock_margin_secs, RedisNonceStoreBuilder::clock_margin)
            .with(self.max_in_flight, RedisNonceStoreBuilder::max_in_flight);
        let mut read = |key: &'static str, path: &PathBuf| {
            let bytes = Zeroizing::new(files::read(&folder.join(path)).at(key)?);
            contents.note(key, &bytes);
            anyhow::Ok(bytes)
        };
        let redis = match (&self.client_cert, &self.client_key) {
            (Some(chain), Some(key)) => {
                redis.client_cert(read("client_cert", chain)?, read("client_key", key)?)
            }
            (Some(_), None) => return mistake("client_cert", "client_cert needs client_key"),
            (None, Some(_)) => return mistake("client_key", "client_key needs client_cert"),
            (None, None) => redis,
        };
        let authorities =
            self.extra_ca.as_ref().map(|path| files::certificates(&folder.join(path)));
        let authorities = authorities.transpose().at("extra_ca")?.unwrap_or_default();
        authorities.iter().for_each(|authority| contents.note("extra_ca", authority));
        Ok(Store::Redis(authorities.iter().fold(redis, RedisNonceStoreBuilder::extra_ca)))
    }

    /// The key that names Redis.
    pub(crate) fn redis_key(&self) -> &'static str {
        if self.redis_cluster.is_some() { "redis_cluster" } else { "redis" }
    }

    fn memory(&self) -> Result<MemoryNonceStore> {
        if self.sentinels.is_some() {
            let message = "sentinels needs redis too, with the primary's name as its host: \"redis://mymaster\"";
            return mistake("sentinels", message);
        }
        // Whoever sets one of these believes that their nodes share a store.
        let for_redis = [
            ("namespace", self.namespace.is_some()),
            ("timeout_secs", self.timeout_secs.is_some()),
            ("clock_margin_secs", self.clock_margin_secs.is_some()),
            ("max_in_flight", self.max_in_flight.is_some()),
            ("reserve_percent", self.reserve_percent.is_some()),
            ("client_cert", self.client_cert.is_some()),
            ("client_key", self.client_key.is_some()),
            ("extra_ca", self.extra_ca.is_some()),
        ];
        if let Some((key, _)) = for_redis.into_iter().find(|&(_, is_set)| is_set) {
            return mistake(key, "every key but memory_capacity needs redis or redis_cluster");
        } else if self.memory_capacity == Some(0) {
            return mistake("memory_capacity", "memory_capacity must be at least 1");
        }
        Ok(self.memory_capacity.map(MemoryNonceStore::with_capacity).unwrap_or_default())
    }
}

impl Store {
    /// Connects.
    pub async fn open(self) -> Result<OpenStore> {
        match self {
            Self::Memory(memory) => Ok(OpenStore::Memory(memory)),
            Self::Redis(redis) => match redis.connect().await {
                // It is transparent, so its setting could not be found among the sources.
                Err(ConnectError::Config(error)) => Err(error.into()),
                connected => Ok(OpenStore::Redis(connected?)),
            },
        }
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
