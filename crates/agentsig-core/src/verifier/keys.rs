//! The pipeline's middle steps: the local checks, the key and the signature.

use super::Config;
use super::attempt::{Attempt, Failed, reject};
use super::waiting::Patience;
use crate::check::Checks;
use crate::resolve::Standing;
use crate::scheme::erased::Lookup;
use crate::scheme::{BodyRule, Claim, Context, Credential};
use crate::{Check, Failure, Reason};

impl Config {
    /// Everything that needs no body. The signature comes first where it can, so that a forger
    /// cannot make us buffer.
    pub(super) async fn identify(
        &self,
        attempt: Attempt<Lookup>,
        patience: &Patience,
    ) -> Attempt<Credential> {
        let Attempt { scheme, mut passed, state } = attempt;
        let (mut claim, lookup) = match state {
            Ok(parsed) => parsed,
            Err(rejected) => return Attempt { scheme, passed, state: Err(rejected) },
        };
        passed.insert(Check::Origin);
        let state = match self.find_key(scheme, &mut claim, lookup, &mut passed, patience).await {
            Ok((credential, _)) if matches!(claim.body, BodyRule::InBase(_)) => {
                Ok((claim, credential))
            }
            Ok((mut credential, context)) => {
                let checked =
                    self.check_signature(scheme, &claim, &mut credential, context, patience);
                match passed.step(Check::Signature, checked.await) {
                    Ok(()) => Ok((claim, credential)),
                    Err(failed) => Err(reject(failed, Some(claim), Some(credential))),
                }
            }
            Err(failed) => Err(reject(failed, Some(claim), None)),
        };
        Attempt { scheme, passed, state }
    }

    async fn find_key(
        &self,
        scheme: usize,
        claim: &mut Box<Claim>,
        lookup: Lookup,
        passed: &mut Checks,
        patience: &Patience,
    ) -> Result<(Credential, Context), Failed> {
        let mut context = match claim.provisional {
            true => Context { now: self.clock.now(), standing: Standing::Named },
            false => self.check_locally(claim, passed)?,
        };
        let found = self.schemes[scheme].resolve(claim, lookup, context);
        let found = patience.bound(context.standing, found).await.unwrap_or_else(|| {
            let detail =
                "the lookup was given up, since the unread body held up the rest of its connection";
            Err(Failure::new(Reason::KeyUnavailable, detail))
        });
        let mut found = found.map_err(|failure| (Check::Key, failure))?;
        if claim.provisional {
            let unsettled = || Failure::new(Reason::Unsupported, "the scheme named no agent");
            let mut settled = found.claim.take().ok_or_else(|| (Check::Key, unsettled()))?;
            settled.hold_until(claim.held_until);
            *claim = settled;
            context = self.check_locally(claim, passed)?;
        }
        Ok((passed.step(Check::Key, self.usable(found, context))?, context))
    }

    fn check_locally(&self, claim: &Claim, passed: &mut Checks) -> Result<Context, Failed> {
        let context = self.context(claim);
        passed.step(Check::Time, claim.validity().check(context.now))?;
        if self.allowed.is_some() {
            passed.step(Check::AllowList, self.check_allowed(claim.agent_id()))?;
        }
        Ok(context)
    }

    fn check_allowed(&self, agent: &str) -> Result<(), Failure> {
        match &self.allowed {
            Some(allowed) if !allowed.contains(agent) => {
                Err(Failure::new(Reason::NotAllowed, format!("{agent} is not on the allow-list")))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn context(&self, claim: &Claim) -> Context {
        let named = self.named.contains(claim.agent_id());
        let standing = if named { Standing::Named } else { Standing::Stranger };
        Context { now: self.clock.now(), standing }
    }

    /// The first of the candidates whose key is within the limits, with the rest behind it.
    fn usable(&self, mut credential: Credential, context: Context) -> Result<Credential, Failure> {
        let outside = |bits: &usize| !self.limits.rsa_bits.contains(bits);
        while let Some(bits) = credential.key.rsa_bits().filter(outside) {
            let detail = || format!("an RSA key of {bits} bits is outside the configured range");
            credential =
                *credential.next.ok_or_else(|| Failure::new(Reason::Unsupported, detail()))?;
        }
        if context.standing == Standing::Named {
            credential.standing = Standing::Named;
        }
        Ok(credential)
    }

    /// Leaves in `credential` the key that the signature matches. If none of the candidates does,
    /// the scheme may look again, since the agent may have changed a key that we have cached.
    pub(super) async fn check_signature(
        &self,
        scheme: usize,
        claim: &Claim,
        credential: &mut Credential,
        context: Context,
        patience: &Patience,
    ) -> Result<(), Failure> {
        let Some(base) = &claim.base else {
            return Err(Failure::new(Reason::Unsupported, "the scheme gave no signature base"));
        };
        let verify = |it: &Credential| {
            // With a nonce, a signature is good for one request only.
            let reuser = claim.nonce().is_none().then_some(it.standing);
            it.key.verify_for(reuser, claim.algorithm, base.as_bytes(), &claim.signature)
        };
        if let Err(failure) = verify(credential) {
            let mut tried = vec![credential.key.clone()];
            let mut first_match = |mut next: Option<Credential>| {
                while let Some(mut candidate) = next.and_then(|it| self.usable(it, context).ok()) {
                    next = candidate.next.take().map(|next| *next);
                    if !tried.contains(&candidate.key) && verify(&candidate).is_ok() {
                        return Some(candidate);
                    }
                    tried.push(candidate.key);
                }
                None
            };
            *credential = match first_match(credential.next.take().map(|next| *next)) {
                Some(other) => other,
                None => {
                    let fresh =
                        self.schemes[scheme].refetch(claim, credential, self.context(claim));
                    let fresh = patience.bound(credential.standing, fresh).await.flatten();
                    first_match(fresh).ok_or(failure)?
                }
            };
        }
        if credential.standing == Standing::Named {
            credential.key.favour();
        }
        self.schemes[scheme].confirm(claim, credential, context);
        Ok(())
    }
}
