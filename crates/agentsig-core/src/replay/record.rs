//! Records the nonce of a signature that holds.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::any_store::AnyNonceStore;
use super::store::Nonce;
use crate::keys::VerifyingKey;
use crate::resolve::Standing;
use crate::scheme::{Claim, NonceScope};
use crate::{Failure, Reason, SignatureVerdict, UnixTime};

/// How long the nonce of a signature that never ends is kept.
const ENDLESS: Duration = Duration::from_hours(24);
/// How much clock skew the other scheme of a shared signature may allow.
const OTHER_SKEW: Duration = Duration::from_mins(10);

/// A verifier's nonces. Its successors take them over.
#[derive(Clone)]
pub(crate) struct Records {
    store: AnyNonceStore,
    /// The last outer store that was compared with ours, and whether the two share their records.
    compared: Arc<Mutex<Option<(AnyNonceStore, bool)>>>,
}

/// One use of a signature that has been found to hold.
pub(crate) struct Use<'a> {
    pub(crate) claim: &'a Claim,
    pub(crate) key: &'a VerifyingKey,
    pub(crate) standing: Standing,
    pub(crate) now: UnixTime,
    /// The signatures of this request that have been through this step.
    pub(crate) earlier: &'a [SignatureVerdict],
    /// Those of a verifier around this one, and where it recorded them.
    pub(crate) outer: Option<(&'a [SignatureVerdict], &'a Records)>,
    pub(crate) timeout: Duration,
}

impl Records {
    pub(crate) fn new(store: AnyNonceStore) -> Self {
        Self { store, compared: Arc::default() }
    }

    /// Records the nonce `value` under each name that its scope gives it.
    pub(crate) async fn spend(&self, used: &Use<'_>, value: &str) -> Result<(), Failure> {
        let Use { claim, key, standing, now, .. } = *used;
        let validity = claim.validity();
        let end = if validity.is_endless() { now + ENDLESS } else { validity.end() };
        let nonce = |owner, value, end| Nonce::new(owner, value, now, end).with_standing(standing);
        let key_name;
        if claim.nonce_scope == NonceScope::AgentAndKey && !used.has_earlier_twin() {
            key_name = ["key:", key.thumbprint().unwrap_or_default()].concat();
            let end = validity.expires().map_or(end, |expires| end.max(expires + OTHER_SKEW));
            Box::pin(self.record(used, &nonce(&key_name, value, end))).await?;
        }
        let (owner, value) = match claim.nonce_scope {
            NonceScope::Key => key.mark_nonce(value),
            NonceScope::Agent | NonceScope::AgentAndKey => (claim.agent_id(), value.into()),
        };
        self.record(used, &Nonce::new(owner, &value, now, end).with_standing(standing)).await
    }

    async fn record(&self, used: &Use<'_>, nonce: &Nonce<'_>) -> Result<(), Failure> {
        let Some(outer) = used.outer else {
            return self.store.spend_within(used.timeout, nonce).await;
        };
        Box::pin(async {
            self.record_inside(outer, used, nonce).await?;
            // In a shared store that record may be the outer one, which lasts only for the outer window.
            let owner = ["inner ", nonce.agent_id()].concat();
            let value = used.claim.nonce().unwrap_or_default();
            let own = Nonce::new(&owner, value, nonce.now(), nonce.expires());
            self.record_inside(outer, used, &own.with_standing(nonce.standing())).await
        })
        .await
    }

    /// A verifier inside another judges by its own settings, but the outer one's record of this
    /// very request is no replay.
    async fn record_inside(
        &self,
        (signatures, theirs): (&[SignatureVerdict], &Self),
        &Use { claim, timeout, .. }: &Use<'_>,
        nonce: &Nonce<'_>,
    ) -> Result<(), Failure> {
        let is_same = |it: &Claim| {
            let has_our_name = it.agent_id() == claim.agent_id()
                || (it.nonce_scope == claim.nonce_scope && it.nonce_scope != NonceScope::Agent);
            has_our_name && (it.nonce(), &it.signature) == (claim.nonce(), &claim.signature)
        };
        let before = signatures.iter().filter(|it| it.claim().is_some_and(is_same));
        let before = before.min_by_key(|it| it.result.is_err());
        let is_replay = |failure: &Failure| failure.reason() == Reason::Replayed;
        let before = before.map(|it| match &it.result {
            Err(rejected) if rejected.recorded.get() != Some(&Ok(())) => Err(&rejected.failure),
            _ => Ok(()),
        });
        match before {
            Some(Err(failure)) if is_replay(failure) => Err(failure.clone()),
            Some(Ok(())) => match self.store.spend_within(timeout, nonce).await {
                Err(it) if is_replay(&it) && self.shares_with(theirs, nonce, timeout).await? => {
                    Ok(())
                }
                spent => spent,
            },
            _ => self.store.spend_within(timeout, nonce).await,
        }
    }

    /// Two stores can be two connections to one Redis, so only a probe tells: a random nonce is
    /// recorded in one and then offered to the other.
    async fn shares_with(
        &self,
        Self { store: theirs, .. }: &Self,
        like: &Nonce<'_>,
        timeout: Duration,
    ) -> Result<bool, Failure> {
        let compared = || self.compared.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, shared)) = compared().as_ref().filter(|(store, _)| store.is(theirs)) {
            return Ok(*shared);
        }
        let value = hex::encode(rand::random::<[u8; 16]>());
        let until = like.now() + Duration::from_secs(60);
        let probe =
            Nonce::new("agentsig:trial", &value, like.now(), until).with_standing(like.standing());
        theirs.spend_within(timeout, &probe).await?;
        let shared = match self.store.spend_within(timeout, &probe).await {
            Ok(()) => false,
            Err(failure) if failure.reason() == Reason::Replayed => true,
            Err(failure) => return Err(failure),
        };
        *compared() = Some((theirs.clone(), shared));
        Ok(shared)
    }
}

impl Use<'_> {
    /// Whether another scheme has just accepted this signature, and recorded it under its key.
    fn has_earlier_twin(&self) -> bool {
        self.earlier.iter().filter_map(SignatureVerdict::agent).any(|agent| {
            let (claim, key) = (&agent.0.claim, &agent.0.credential.key);
            claim.nonce_scope == NonceScope::AgentAndKey
                && (claim.nonce(), &claim.signature, key)
                    == (self.claim.nonce(), &self.claim.signature, self.key)
        })
    }
}
