//! The pipeline's last step: recording the nonce.

use std::time::Duration;

use http::request::Parts;

use super::Config;
use super::attempt::Failed;
use crate::check::Checks;
use crate::nonce::Nonce;
use crate::scheme::{Claim, Credential};
use crate::{Check, Failure, SignatureVerdict, Verdict, VerifiedAgent};

/// How long the nonce of a signature that never ends is kept.
const ENDLESS: Duration = Duration::from_hours(24);
/// How much clock skew the other scheme of a shared signature may allow.
const OTHER_SKEW: Duration = Duration::from_mins(10);

impl Config {
    /// Records the nonce, with the time checked on both sides: neither a slow body nor a slow store
    /// may carry a signature past the end of the record of its first use.
    pub(super) async fn spend(
        &self,
        claim: &Claim,
        credential: &Credential,
        head: &Parts,
        earlier: &[SignatureVerdict],
        passed: &mut Checks,
    ) -> Result<(), Failed> {
        let (now, validity) = (self.clock.now(), claim.validity());
        passed.step(Check::Time, validity.check(now))?;
        let Some(value) = claim.nonce() else { return Ok(()) };
        let end = if validity.is_endless() { now + ENDLESS } else { validity.end() };
        let key;
        let own = match claim.nonce_by_key {
            true => credential.key.mark_nonce(value),
            false => (claim.agent_id(), value.into()),
        };
        let nonce = |owner, value, end| {
            Nonce::new(owner, value, now, end).with_standing(credential.standing)
        };

        // With only a record for each agent, a copy that one scheme refused could pass under it
        // later, and two racing copies could win one record each. The key is proven and common to
        // both schemes, so nobody can use up another's nonce through it.
        let is_twin = |VerifiedAgent(it): &VerifiedAgent| {
            it.claim.shared
                && (it.claim.nonce(), &it.claim.signature, &it.credential.key)
                    == (Some(value), &claim.signature, &credential.key)
        };
        if claim.shared && !earlier.iter().filter_map(SignatureVerdict::agent).any(is_twin) {
            key = ["key:", credential.key.thumbprint().unwrap_or_default()].concat();
            let end = validity.expires().map_or(end, |expires| end.max(expires + OTHER_SKEW));
            passed.step(
                Check::Nonce,
                Box::pin(self.record(claim, nonce(&key, value, end), head)).await,
            )?;
        }
        passed.step(Check::Nonce, self.record(claim, nonce(own.0, &*own.1, end), head).await)?;
        passed.step(Check::Time, validity.check(self.clock.now()))
    }

    async fn record(&self, claim: &Claim, nonce: Nonce<'_>, head: &Parts) -> Result<(), Failure> {
        match head.extensions.get::<Verdict>() {
            Some(outer) => Box::pin(self.spend_inside(outer, claim, &nonce)).await,
            None => self.nonces.spend(&nonce).await,
        }
    }
}
