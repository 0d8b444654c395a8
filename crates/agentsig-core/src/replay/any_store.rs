use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::memory::MemoryNonceStore;
use super::store::{Freshness, Nonce, NonceStore};
use crate::deadline::{no_answer, within};
use crate::error::describe;
use crate::{BoxError, BoxFuture, Failure, Limits, Reason};

/// Any [`NonceStore`], for when the store is chosen at run time. Clones share it. The default is a
/// new [`MemoryNonceStore`].
#[derive(Clone)]
pub struct AnyNonceStore(Arc<dyn Erased>);

impl AnyNonceStore {
    /// Wraps `store`.
    pub fn new(store: impl NonceStore) -> Self {
        Self(Arc::new(store))
    }

    /// Whether `other` is a clone of this.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Records `nonce`. Unless it is new, that fails as `replayed` or `nonce_store_unavailable`. A
    /// store of your own has the default [`extension_timeout`](Limits::extension_timeout) to answer.
    pub async fn spend(&self, nonce: &Nonce<'_>) -> Result<(), Failure> {
        self.spend_within(Limits::default().extension_timeout, nonce).await
    }

    pub(super) async fn spend_within(
        &self,
        timeout: Duration,
        nonce: &Nonce<'_>,
    ) -> Result<(), Failure> {
        let cause = match within(timeout, self.0.record_boxed(nonce)).await {
            Some(Ok(Freshness::New)) => return Ok(()),
            Some(Ok(Freshness::Replayed)) => {
                return Err(Failure::new(Reason::Replayed, "the nonce has been used before"));
            }
            Some(Err(error)) => describe(&*error),
            None => no_answer("the nonce store", timeout),
        };
        Err(Failure::new(Reason::NonceStoreUnavailable, cause))
    }
}

impl NonceStore for AnyNonceStore {
    async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, BoxError> {
        self.0.record_boxed(nonce).await
    }
}

impl Default for AnyNonceStore {
    fn default() -> Self {
        Self::new(MemoryNonceStore::new())
    }
}

impl fmt::Debug for AnyNonceStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyNonceStore").finish_non_exhaustive()
    }
}

trait Erased: Send + Sync {
    fn record_boxed<'a>(
        &'a self,
        nonce: &'a Nonce<'a>,
    ) -> BoxFuture<'a, Result<Freshness, BoxError>>;
}

impl<S: NonceStore> Erased for S {
    fn record_boxed<'a>(
        &'a self,
        nonce: &'a Nonce<'a>,
    ) -> BoxFuture<'a, Result<Freshness, BoxError>> {
        Box::pin(self.record(nonce))
    }
}
