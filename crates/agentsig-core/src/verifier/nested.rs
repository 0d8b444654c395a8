//! A verifier inside another. It judges by its own settings, but the outer one's record of a nonce
//! is no replay.

use std::sync::PoisonError;
use std::time::Duration;

use super::Config;
use crate::nonce::{AnyNonceStore, Nonce};
use crate::scheme::Claim;
use crate::{Failure, Reason, Verdict};

impl Config {
    pub(super) async fn spend_inside(
        &self,
        outer: &Verdict,
        claim: &Claim,
        nonce: &Nonce<'_>,
    ) -> Result<(), Failure> {
        self.spend_after(outer, claim, nonce).await?;
        // In a shared store that record may be the outer one, which lasts only for the outer window.
        let owner = ["inner ", nonce.agent_id()].concat();
        let own =
            Nonce::new(&owner, claim.nonce().unwrap_or_default(), nonce.now(), nonce.expires());
        self.spend_after(outer, claim, &own.with_standing(nonce.standing())).await
    }

    async fn spend_after(
        &self,
        outer: &Verdict,
        claim: &Claim,
        nonce: &Nonce<'_>,
    ) -> Result<(), Failure> {
        let is_same = |it: &Claim| {
            (it.agent_id() == claim.agent_id()
                || (it.shared && claim.shared)
                || (it.nonce_by_key && claim.nonce_by_key))
                && (it.nonce(), &it.signature) == (claim.nonce(), &claim.signature)
        };
        let before = outer.signatures().iter().filter(|it| it.claim().is_some_and(is_same));
        let before = before.min_by_key(|it| it.result.is_err());
        let theirs = &outer.verifier.0.nonces;
        match before.map(|it| it.result.as_ref().map_err(|rejected| &rejected.failure)) {
            Some(Ok(_)) => match self.nonces.spend(nonce).await {
                Err(failure) if failure.reason() == Reason::Replayed => {
                    if self.shares_records(theirs, nonce).await? { Ok(()) } else { Err(failure) }
                }
                spent => spent,
            },
            Some(Err(failure)) if failure.reason() == Reason::Replayed => Err(failure.clone()),
            _ => self.nonces.spend(nonce).await,
        }
    }

    /// Two stores can be two connections to one Redis, so only a trial tells: a random nonce is
    /// recorded in one and then offered to the other.
    async fn shares_records(
        &self,
        theirs: &AnyNonceStore,
        like: &Nonce<'_>,
    ) -> Result<bool, Failure> {
        let compared = || self.compared.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, shared)) = compared().as_ref().filter(|(store, _)| store.is(theirs)) {
            return Ok(*shared);
        }
        let value = hex::encode(rand::random::<[u8; 16]>());
        let until = like.now() + Duration::from_secs(60);
        let trial =
            Nonce::new("agentsig:trial", &value, like.now(), until).with_standing(like.standing());
        theirs.spend(&trial).await?;
        let shared = match self.nonces.spend(&trial).await {
            Ok(()) => false,
            Err(failure) if failure.reason() == Reason::Replayed => true,
            Err(failure) => return Err(failure),
        };
        *compared() = Some((theirs.clone(), shared));
        Ok(shared)
    }
}
