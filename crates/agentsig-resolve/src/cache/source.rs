//! What a source of keys tells the cache.

use std::time::Duration;

use agentsig_core::resolve::ResolveError;

use super::context::Context;
use super::hosts::HostShare;
use crate::ResolverLimits;

/// One kind of lookup. The cache decides when to call it, and cuts it off at its timeout.
pub(crate) trait CachedSource: Send + Sync + 'static {
    type Value: Clone + Send + Sync + 'static;

    /// The `source` label in metrics and logs.
    const SOURCE: &'static str;

    fn fetch(
        &self,
        name: &str,
        previous: Option<&Self::Value>,
        context: &Context,
    ) -> impl Future<Output = Result<Found<Self::Value>, Fault>> + Send;

    /// The subject of an error message about `name`.
    fn describe(&self, name: &str) -> String;

    fn timeout(limits: &ResolverLimits) -> Duration {
        limits.lookup_timeout
    }

    /// How long a request waits for a lookup, if that is less than its timeout.
    fn patience(limits: &ResolverLimits) -> Duration {
        Self::timeout(limits)
    }

    /// How soon a value that lacks what a request wants is fetched again.
    fn refetch_interval(limits: &ResolverLimits) -> Duration {
        limits.refetch_interval
    }

    fn max_backoff(limits: &ResolverLimits) -> Duration {
        limits.max_backoff
    }

    /// The count that a stranger's lookup of `name` adds to, if strangers choose the host.
    fn host_share(_name: &str) -> Option<HostShare> {
        None
    }

    /// The greatest ages up to which an answer of another resolver may be fresh, and usable.
    #[cfg(feature = "dns")]
    fn max_ages(_limits: &ResolverLimits) -> (Duration, Duration) {
        (Duration::ZERO, Duration::ZERO)
    }
}

/// An answer, and the ages that govern it. They count from the start of the lookup.
#[derive(Clone)]
pub(crate) struct Found<V> {
    pub(crate) value: V,
    /// An estimate of the memory that `value` holds.
    pub(crate) bytes: usize,
    /// Whether the answer is "there is none".
    pub(crate) empty: bool,
    /// From this age, a request starts a refresh without waiting for it.
    pub(crate) refresh_at: Duration,
    /// From this age, a request waits.
    pub(crate) expires_at: Duration,
    /// Up to this age, the answer stands in for a refresh that failed.
    pub(crate) usable_until: Duration,
}

impl<V> Found<V> {
    pub(crate) fn new(value: V, bytes: usize, ttl: Duration) -> Self {
        let refresh_at = ttl - ttl / 4;
        Self { value, bytes, empty: false, refresh_at, expires_at: ttl, usable_until: ttl }
    }

    pub(crate) fn empty(value: V, ttl: Duration) -> Self {
        Self { empty: true, refresh_at: ttl, ..Self::new(value, 0, ttl) }
    }

    pub(crate) fn with_stale(self, stale: Duration) -> Self {
        Self { usable_until: self.expires_at.saturating_add(stale), ..self }
    }
}

/// Why a lookup gave no answer.
pub(crate) struct Fault {
    pub(crate) cause: ResolveError,
    pub(crate) retry_after: Duration,
    /// Whether the source has taken its earlier answer back, which then stands in no longer.
    pub(crate) is_withdrawal: bool,
}

impl Fault {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        ResolveError::new(cause).into()
    }
}

impl From<ResolveError> for Fault {
    fn from(cause: ResolveError) -> Self {
        Self { cause, retry_after: Duration::ZERO, is_withdrawal: false }
    }
}
