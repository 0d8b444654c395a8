//! What a store of nonces must do.

use std::sync::Arc;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::resolve::Standing;
use crate::{BoxError, UnixTime};

/// Remembers nonces for as long as their signatures could pass.
///
/// # Security
///
/// - Checking and recording must be one atomic step: of any number of concurrent calls with the
///   same [`key`](Nonce::key), on any node, exactly one answers [`Freshness::New`].
/// - A record must last for at least its [`ttl`](Nonce::ttl). Never evict a live one to make room.
/// - When full, unreachable or unsure, return an error, and soon. The request then fails with
///   `nonce_store_unavailable`, as it does after [`extension_timeout`](crate::Limits::extension_timeout).
pub trait NonceStore: Send + Sync + 'static {
    /// Records `nonce`, and says whether it was new. Its signature has been verified.
    fn record(&self, nonce: &Nonce<'_>)
    -> impl Future<Output = Result<Freshness, BoxError>> + Send;
}

impl<S: NonceStore> NonceStore for Arc<S> {
    fn record(
        &self,
        nonce: &Nonce<'_>,
    ) -> impl Future<Output = Result<Freshness, BoxError>> + Send {
        S::record(self, nonce)
    }
}

/// The answer of a [`NonceStore`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Freshness {
    /// There was no live record, and now there is.
    New,
    /// There is a live record already.
    Replayed,
}

/// One use of a nonce by an agent.
#[derive(Clone, Copy, Debug)]
pub struct Nonce<'a> {
    agent: &'a str,
    value: &'a str,
    now: UnixTime,
    expires: UnixTime,
    standing: Standing,
}

impl<'a> Nonce<'a> {
    /// A stranger's use of `value` at `now`, to be remembered until `expires`.
    pub fn new(agent: &'a str, value: &'a str, now: UnixTime, expires: UnixTime) -> Self {
        Self { agent, value, now, expires, standing: Standing::Stranger }
    }

    /// Says whether the operator has named the agent.
    #[must_use]
    pub fn with_standing(mut self, standing: Standing) -> Self {
        self.standing = standing;
        self
    }

    /// What to store: a hash of the agent and the nonce, the same on every node and in every release.
    ///
    /// It is SHA-256 of the agent id's length in bytes (64 bits, big-endian), the id in ASCII lower
    /// case, and the nonce. Lower case, because a key store that ignores the case of an unsigned key
    /// id would otherwise make one request pass once for each spelling.
    pub fn key(&self) -> [u8; 32] {
        let mut hash = Sha256::new_with_prefix((self.agent.len() as u64).to_be_bytes());
        for part in self.agent.as_bytes().chunks(64) {
            let lower = &mut [0; 64][..part.len()];
            lower.copy_from_slice(part);
            lower.make_ascii_lowercase();
            hash.update(lower);
        }
        hash.chain_update(self.value).finalize().into()
    }

    /// How long the record must last, from now. At least a second.
    pub fn ttl(&self) -> Duration {
        self.expires.since(self.now).max(Duration::from_secs(1))
    }

    /// The verifier's time.
    pub fn now(&self) -> UnixTime {
        self.now
    }

    /// The first second at which the record may be gone, by the verifier's clock.
    pub fn expires(&self) -> UnixTime {
        self.now + self.ttl()
    }

    /// The agent's id, for stores that keep quotas.
    pub fn agent_id(&self) -> &'a str {
        self.agent
    }

    /// Whether the operator has named the agent, for stores that keep quotas.
    pub fn standing(&self) -> Standing {
        self.standing
    }
}
