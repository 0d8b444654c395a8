//! The steps from a request to its verdict. A `VerifiedAgent` is made here and nowhere else.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;

use super::attempt::{Attempt, Each, Failed, reject};
use super::body::Body;
use super::waiting::{Patience, Waited};
use super::{Config, Verifier};
use crate::agent::Proof;
use crate::check::Checks;
use crate::resolve::Standing;
use crate::scheme::{BodyRule, Claim, Credential};
use crate::{
    Check, Failure, Reason, SignatureVerdict, UnseenBody, Verdict, VerifiedAgent, fields, join,
};

/// A request that has been through every step that needs no body.
pub struct Examination<'r> {
    verifier: &'r Verifier,
    head: &'r Parts,
    attempts: Each<Attempt<Credential>>,
    waited: Waited,
    /// Once it has been looked up.
    demanded_by: Option<Option<usize>>,
}

/// What is known of a request's sender by the time that its body is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sender {
    /// It does not claim to be a named agent.
    Stranger,
    /// It claims to be one, in a signature that cannot be checked without the body.
    Claimed,
    /// A named agent's signature holds.
    Named,
}

impl Verifier {
    /// The steps before the body. `meanwhile` is polled while lookups wait, and if it ends, those
    /// for strangers are given up.
    #[doc(hidden)]
    pub async fn examine<'r>(
        &'r self,
        head: &'r Parts,
        meanwhile: impl Future<Output = ()> + Send,
    ) -> Examination<'r> {
        let (config, patience, mut waited) = (&*self.0, Patience::default(), Waited::default());
        let lookups = pin!(async {
            let mut parsed = config.parse(head);
            let attempts: Each<_> = match parsed.len() {
                1 => [config.identify(parsed.remove(0), &patience).await].into(),
                _ => join::all(parsed.into_iter().map(|it| config.identify(it, &patience)))
                    .await
                    .into(),
            };
            let none_left = attempts.iter().all(|attempt| attempt.state.is_err());
            (attempts, if none_left { Some(config.demanded_by(head).await) } else { None })
        });
        let meanwhile = pin!(meanwhile);
        let (attempts, demanded_by) = waited.during(lookups, Some((&patience, meanwhile))).await;
        Examination { verifier: self, head, attempts, waited, demanded_by }
    }
}

impl Examination<'_> {
    /// Who the body is read for.
    pub fn sender(&self) -> Sender {
        let senders = self.attempts.iter().map(|attempt| match &attempt.state {
            Ok((claim, credential)) if credential.standing == Standing::Named => match claim.body {
                BodyRule::InBase(_) => Sender::Claimed,
                _ => Sender::Named,
            },
            _ => Sender::Stranger,
        });
        senders.max().unwrap_or(Sender::Stranger)
    }

    /// The remaining steps. `is_empty` says that the request is known to have no body.
    pub async fn conclude<'b>(
        mut self,
        is_empty: bool,
        body: impl Future<Output = Result<&'b [Bytes], Failure>> + Send,
    ) -> Verdict {
        let (config, head) = (&*self.verifier.0, self.head);
        let unseen = head.extensions.get::<UnseenBody>().is_some();
        let body = pin!(body);
        let mut body = Body::new(body, config.limits.max_body_bytes, unseen);
        let mut proven = self.attempts;
        for index in 0..proven.len() {
            let checked = config.check_body(&mut proven[index], &mut body, &mut self.waited).await;
            if let Err(failed) =
                checked.and_then(|()| check_conflict(&proven[index], &proven[..index]))
            {
                let attempt = proven.remove(index);
                proven.insert(index, attempt.fail(failed));
            }
        }
        // Nonces wait for every signature, so that none is recorded while a body is still arriving.
        let has_body = unseen || !is_empty;
        let mut signatures = Each::with_capacity(proven.len());
        for attempt in proven {
            let concluded = config.conclude(attempt, head, has_body, &signatures).await;
            signatures.push(concluded);
        }
        let mut verdict = Verdict::new(self.verifier, head);
        verdict.signatures = match signatures.into_inner() {
            Ok(only) => Some(Arc::new(only)),
            Err(others) => (!others.is_empty()).then(|| others.into_vec().into()),
        };
        verdict.addressed = config.schemes.iter().position(|it| it.is_addressed(&head.headers));
        verdict.joined_cookies = verdict.agent().is_some() && fields::has_split_cookies(head);
        if verdict.agent().is_none() {
            verdict.demanded_by = match self.demanded_by {
                Some(known) => known,
                None => self.waited.during(pin!(config.demanded_by(head)), None).await,
            };
        }
        verdict
    }
}

impl fmt::Debug for Examination<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Examination").finish_non_exhaustive()
    }
}

impl Config {
    async fn check_body(
        &self,
        Attempt { scheme, passed, state }: &mut Attempt<Credential>,
        body: &mut Body<'_, '_>,
        waited: &mut Waited,
    ) -> Result<(), Failed> {
        match state {
            Ok((claim, credential)) => match &claim.body {
                BodyRule::InBase(build) => match passed.step(Check::Body, body.sha256().await) {
                    Ok(hash) => {
                        claim.base = Some(build(&hash));
                        // The body has been read, so waiting holds up nobody else.
                        let patience = Patience::default();
                        let context = self.context(claim);
                        let checked = pin!(
                            self.check_signature(*scheme, claim, credential, context, &patience)
                        );
                        passed.step(Check::Signature, waited.during(checked, None).await)
                    }
                    Err(failed) => Err(failed),
                },
                _ => check_digests(claim, body, passed).await,
            },
            Err(rejected) => {
                if rejected.claim.as_ref().is_some_and(|claim| claim.concealed)
                    && matches!(rejected.failure.reason(), Reason::UnknownKey | Reason::NotAllowed)
                    && let Err(failure) = body.sha256().await
                {
                    (rejected.check, rejected.failure) = (Check::Body, failure);
                }
                Ok(())
            }
        }
    }

    async fn conclude(
        &self,
        attempt: Attempt<Credential>,
        head: &Parts,
        has_body: bool,
        earlier: &[SignatureVerdict],
    ) -> SignatureVerdict {
        let Attempt { scheme: scheme_index, mut passed, state } = attempt;
        let scheme = self.schemes[scheme_index].name();
        let result = match state {
            Ok((claim, credential)) => {
                match self.spend(&claim, &credential, head, earlier, &mut passed).await {
                    Ok(()) => {
                        let has_query = head.uri.query().is_some_and(|query| !query.is_empty());
                        let proof = Proof { scheme, claim, credential, has_query, has_body };
                        Ok(VerifiedAgent(Arc::new(proof)))
                    }
                    Err(failed) => Err(reject(failed, Some(claim), Some(credential))),
                }
            }
            Err(rejected) => Err(rejected),
        };
        let result = result.map_err(|mut rejected| {
            let failure = &mut rejected.failure;
            failure.code =
                failure.code.or_else(|| self.schemes[scheme_index].code(failure.reason()));
            rejected
        });
        SignatureVerdict { scheme, scheme_index, passed, result, overruled: None }
    }

    async fn demanded_by(&self, head: &Parts) -> Option<usize> {
        for (index, scheme) in self.schemes.iter().enumerate() {
            if let Some(lookup) = scheme.demands_signature(head)
                && lookup.await
            {
                return Some(index);
            }
        }
        None
    }
}

/// Checks the body against a signature that has already been found to hold.
async fn check_digests(
    claim: &mut Claim,
    body: &mut Body<'_, '_>,
    passed: &mut Checks,
) -> Result<(), Failed> {
    if body.is_unseen() && !claim.promises_body {
        claim.body = BodyRule::Uncovered;
    }
    match &claim.body {
        BodyRule::Uncovered | BodyRule::InBase(_) => {}
        BodyRule::Empty => {
            if !passed.step(Check::Body, body.is_empty().await)? {
                let detail = "the request has a body that the signature does not cover";
                return Err((Check::Body, Failure::new(Reason::InsufficientCoverage, detail)));
            }
        }
        BodyRule::Digests(digests) => {
            for digest in digests {
                if !passed.step(Check::Body, body.matches(digest).await)? {
                    let detail = "the body does not match the signed content-digest";
                    return Err((Check::Body, Failure::new(Reason::DigestMismatch, detail)));
                }
            }
        }
    }
    Ok(())
}

/// Two signatures cannot both hold if one covers `x-tenant` and the other `x_tenant`: either header
/// would pass for the other with some upstreams.
fn check_conflict(
    attempt: &Attempt<Credential>,
    earlier: &[Attempt<Credential>],
) -> Result<(), Failed> {
    let mut earlier = earlier.iter().filter_map(Attempt::claim);
    let Some(name) = earlier.find_map(|it| fields::conflict(attempt.claim()?, it)) else {
        return Ok(());
    };
    let detail = format!("{name} could pass for a header that another signature covers");
    Err((Check::Coverage, Failure::new(Reason::Malformed, detail)))
}
