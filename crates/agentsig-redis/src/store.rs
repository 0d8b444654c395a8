use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::BoxError;
use agentsig_core::internal::with_own_deadline;
use agentsig_core::nonce::{Freshness, Nonce, NonceStore};
use agentsig_core::resolve::Standing;
use redis::Value;
use tokio::sync::Semaphore;

use crate::background::OwnThread;
use crate::error::RecordError;
use crate::request::Request;
use crate::servers::Servers;

/// 136 years. Callers choose their lifetimes, and Redis refuses an expiry that overflows.
const MAX_EXPIRY: Duration = Duration::from_secs(u32::MAX as u64);

/// A [`NonceStore`] and a [`RateStore`](agentsig_policy::RateStore) that several servers share.
/// Clones use one connection to each node, which closes when the last is dropped.
#[derive(Clone)]
pub struct RedisNonceStore(pub(crate) Arc<Store>);

pub(crate) struct Store {
    pub(crate) servers: Servers,
    pub(crate) timeout: Duration,
    pub(crate) namespace: String,
    pub(crate) clock_margin: Duration,
    pub(crate) reserve_percent: u8,
    /// Room for commands in flight, by standing.
    pub(crate) named: Semaphore,
    pub(crate) strangers: Semaphore,
    /// Apart, since unsigned requests can fill these.
    pub(crate) strangers_rates: Semaphore,
    pub(crate) _thread: OwnThread,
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
        let key = format!("{}:v1:nonce:{}", self.namespace, hex::encode(nonce.key()));
        let expiry = nonce.ttl().saturating_add(self.clock_margin).min(MAX_EXPIRY);
        let mut command = redis::cmd("SET");
        command.arg(&key).arg(1).arg("NX").arg("PX").arg(expiry.as_millis() as u64);
        let mut request = Request::new(command, self.timeout);
        match self.write(&key, nonce.standing(), &self.strangers, &mut request).await? {
            Value::Okay => Ok(Freshness::New),
            Value::Nil if request.resent => Err(RecordError::Unsure),
            Value::Nil => Ok(Freshness::Replayed),
            _ => Err(RecordError::Reply),
        }
    }

    /// Sends a command that may create `key`, within the share of its agent's standing.
    pub(crate) async fn write(
        &self,
        key: &str,
        standing: Standing,
        strangers: &Semaphore,
        request: &mut Request,
    ) -> Result<Value, RecordError> {
        let (slots, reserve) = match standing {
            Standing::Named => (&self.named, None),
            Standing::Stranger => (strangers, Some(self.reserve_percent)),
        };
        let _slot = slots.try_acquire().map_err(|_| RecordError::Busy)?;
        request.reserve = reserve;
        with_own_deadline(self.servers.send(key, request)).await
    }
}
