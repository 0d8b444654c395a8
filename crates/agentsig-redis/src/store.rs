use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::BoxError;
use agentsig_core::nonce::{Freshness, Nonce, NonceStore};
use redis::Value;
use tokio::sync::Semaphore;

use crate::cluster::Cluster;
use crate::error::RecordError;
use crate::link::{Link, Request};
use crate::{ConnectError, RedisNonceStoreBuilder};

/// 136 years. Callers choose their lifetimes, and Redis refuses an expiry that overflows.
const MAX_EXPIRY: Duration = Duration::from_secs(u32::MAX as u64);

/// A [`NonceStore`] that several servers share. Clones use one connection to each node, which
/// closes when the last is dropped.
#[derive(Clone)]
pub struct RedisNonceStore(pub(crate) Arc<Store>);

pub(crate) struct Store {
    pub(crate) servers: Servers,
    pub(crate) timeout: Duration,
    pub(crate) namespace: String,
    pub(crate) clock_margin: Duration,
    pub(crate) in_flight: Semaphore,
}

pub(crate) enum Servers {
    Single(Box<Link>),
    Cluster(Cluster),
}

impl RedisNonceStore {
    /// Connects to a single server with the default settings. See [`builder`](Self::builder).
    pub async fn connect(url: impl Into<String>) -> Result<Self, ConnectError> {
        Self::builder(url).connect().await
    }

    /// Configures a store on a single server: `redis://[[user]:password@]host[:port][/database]`,
    /// or `rediss://` for TLS.
    pub fn builder(url: impl Into<String>) -> RedisNonceStoreBuilder {
        RedisNonceStoreBuilder::new(vec![url.into()], false)
    }

    /// Configures a store on a Redis Cluster, which is discovered from these nodes. Give several, so
    /// that one is always up, all with the same scheme, user and password.
    pub fn cluster(urls: impl IntoIterator<Item = impl Into<String>>) -> RedisNonceStoreBuilder {
        RedisNonceStoreBuilder::new(urls.into_iter().map(Into::into).collect(), true)
    }
}

impl NonceStore for RedisNonceStore {
    async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, BoxError> {
        Ok(self.0.record(nonce).await?)
    }
}

impl fmt::Debug for RedisNonceStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisNonceStore")
            .field("namespace", &self.0.namespace)
            .finish_non_exhaustive()
    }
}

impl Store {
    async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, RecordError> {
        let _permit = self.in_flight.try_acquire().map_err(|_| RecordError::Busy)?;
        let key = format!("{}:v1:nonce:{}", self.namespace, hex::encode(nonce.key()));
        let expiry = nonce.ttl().saturating_add(self.clock_margin).min(MAX_EXPIRY);
        let mut command = redis::cmd("SET");
        command.arg(&key).arg(1).arg("NX").arg("PX").arg(expiry.as_millis() as u64);
        let mut request = Request::new(command, self.timeout);
        let reply = match &self.servers {
            Servers::Single(link) => link.send(&mut request).await?,
            Servers::Cluster(cluster) => cluster.send(&key, &mut request).await?,
        };
        match reply {
            Value::Okay => Ok(Freshness::New),
            Value::Nil if request.resent => Err(RecordError::Unsure),
            Value::Nil => Ok(Freshness::Replayed),
            _ => Err(RecordError::Reply),
        }
    }
}
