//! Help for your own tests. Enable `test-util` in `dev-dependencies` only: it can make a
//! [`VerifiedAgent`] out of nothing.

mod nonce_store;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub use self::nonce_store::{NonceRule, NonceViolation, check_nonce_store};
use crate::agent::Proof;
use crate::keys::Secret;
use crate::scheme::{Claim, Credential, Validity};
use crate::{Clock, SystemClock, UnixTime, VerifiedAgent};

/// An agent to put in a request's extensions, so that a handler can be tested without the layer.
/// It covers nothing, and [`VerifiedAgent::details`] gives `details` (pass `()` for none).
pub fn verified_agent(
    scheme: &'static str,
    id: &str,
    details: impl Any + Send + Sync,
) -> VerifiedAgent {
    let validity = Validity::around(SystemClock.now(), Duration::ZERO, Duration::ZERO);
    let claim = Box::new(Claim::new(id, "test", validity, Vec::new()));
    let credential = Credential::new(Secret::generate().into()).with_details(details);
    VerifiedAgent(Arc::new(Proof { scheme, claim, credential, has_query: true, has_body: true }))
}

/// A clock that moves only when told to. Clones share their time.
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// A clock that shows `now`.
    pub fn new(now: UnixTime) -> Self {
        Self(Arc::new(now.as_secs().into()))
    }

    /// Moves the clock to `now`, forwards or back.
    pub fn set(&self, now: UnixTime) {
        self.0.store(now.as_secs(), Ordering::SeqCst);
    }

    /// Moves the clock forwards by whole seconds.
    pub fn advance(&self, by: Duration) {
        self.0.fetch_add(by.as_secs(), Ordering::SeqCst);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> UnixTime {
        UnixTime::from_secs(self.0.load(Ordering::SeqCst))
    }
}
