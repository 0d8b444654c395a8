//! Allowances that several nodes share.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::BoxError;
use agentsig_core::resolve::Standing;
use sha2::{Digest, Sha256};

/// Keeps allowances for several nodes.
///
/// # Security
///
/// - Checking and spending must be one atomic step, and a request that must wait spends nothing.
/// - Strangers can mint keys without end. Forget an allowance once it is full again, and keep room
///   for named agents.
/// - When unreachable or unsure, return an error, and soon. The node then counts alone, as it does
///   after [`extension_timeout`](agentsig_core::Limits::extension_timeout).
pub trait RateStore: Send + Sync + 'static {
    /// Spends one request of `allowance`, if it has one left.
    fn take(
        &self,
        allowance: &Allowance<'_>,
    ) -> impl Future<Output = Result<Admission, BoxError>> + Send;
}

impl<S: RateStore> RateStore for Arc<S> {
    fn take(
        &self,
        allowance: &Allowance<'_>,
    ) -> impl Future<Output = Result<Admission, BoxError>> + Send {
        S::take(self, allowance)
    }
}

/// The answer of a [`RateStore`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Admission {
    /// The request is within the rate, and has been counted.
    Admitted,
    /// It is over the rate. One would be admitted after this long.
    Wait(Duration),
}

/// What one agent, one address, or a group that shares a rate, may send: [`burst`](Self::burst) requests at
/// once, with one coming back every [`interval`](Self::interval).
#[derive(Clone, Copy, Debug)]
pub struct Allowance<'a> {
    pub(super) rate: &'a [u8; 32],
    /// An agent's id, an address or a user's own key. Empty for a shared rate.
    pub(super) caller: &'a str,
    pub(super) interval: Duration,
    pub(super) burst: u32,
    pub(super) standing: Standing,
}

impl Allowance<'_> {
    /// What to store it under: a hash of the rate's routes and the caller, the same on every node.
    /// It does not change with the rate's numbers, so what has been spent stays spent.
    pub fn key(&self) -> [u8; 32] {
        Sha256::new_with_prefix(self.rate).chain_update(self.caller).finalize().into()
    }

    /// The time in which one request comes back.
    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// The requests in a full allowance. At least one.
    pub fn burst(&self) -> u32 {
        self.burst
    }

    /// `Named` for a named agent's allowance and for a shared one, since those are few.
    pub fn standing(&self) -> Standing {
        self.standing
    }
}

type Taking<'a> = Pin<Box<dyn Future<Output = Result<Admission, BoxError>> + Send + 'a>>;

#[derive(Clone)]
pub(crate) struct AnyRateStore(Arc<dyn Erased>);

impl AnyRateStore {
    pub(crate) fn new(store: impl RateStore) -> Self {
        Self(Arc::new(store))
    }

    pub(super) fn take<'a>(&'a self, allowance: &'a Allowance<'a>) -> Taking<'a> {
        self.0.take_boxed(allowance)
    }
}

impl fmt::Debug for AnyRateStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateStore").finish_non_exhaustive()
    }
}

trait Erased: Send + Sync {
    fn take_boxed<'a>(&'a self, allowance: &'a Allowance<'a>) -> Taking<'a>;
}

impl<S: RateStore> Erased for S {
    fn take_boxed<'a>(&'a self, allowance: &'a Allowance<'a>) -> Taking<'a> {
        Box::pin(self.take(allowance))
    }
}
