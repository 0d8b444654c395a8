use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};
use sha2::Sha256;

use crate::call::Call;
use crate::check::{Check, Checks};
use crate::keys::VerifyingKey;
use crate::scheme::{Claim, Enforcement, OutgoingResponse};
use crate::sign::SignError;
use crate::verifier::hash_chunks;
use crate::{Failure, Origin, Outcome, Reason, VerifiedAgent, Verifier, fields};

/// What the verifier found in one request. Cheap to clone.
#[derive(Clone)]
pub struct Verdict {
    pub(crate) verifier: Verifier,
    /// `None` when unsigned, which saves that path an allocation.
    pub(crate) signatures: Option<Arc<[SignatureVerdict]>>,
    /// The scheme whose policy says that this request had to be signed.
    pub(crate) demanded_by: Option<usize>,
    /// The scheme that the caller speaks, by that scheme's own account.
    pub(crate) addressed: Option<usize>,
    pub(crate) call: Call,
    /// Whether the signatures were checked against cookies that were joined for the purpose.
    pub(crate) joined_cookies: bool,
    pub(crate) rule: Option<Arc<str>>,
    /// The signature whose failure is the request's, whatever became of the others.
    pub(crate) vetoed: Option<usize>,
    /// What a rate that is only observed has to report.
    pub(crate) noted: Option<Arc<Failure>>,
}

impl Verdict {
    /// The verdict on an unsigned request.
    pub(crate) fn new(verifier: &Verifier, head: &Parts) -> Self {
        Self {
            verifier: verifier.clone(),
            signatures: None,
            demanded_by: None,
            addressed: None,
            call: Call::of(head),
            joined_cookies: false,
            rule: None,
            vetoed: None,
            noted: None,
        }
    }

    /// `Verified` if any signature is, otherwise `Invalid` if any is, otherwise `Unverified` if
    /// there is a signature at all.
    pub fn outcome(&self) -> Outcome {
        self.deciding().map_or(Outcome::Unsigned, SignatureVerdict::outcome)
    }

    /// The first verified agent, in the order that the schemes were added.
    pub fn agent(&self) -> Option<&VerifiedAgent> {
        self.agents().next()
    }

    /// Every verified agent, in that order.
    pub fn agents(&self) -> impl Iterator<Item = &VerifiedAgent> {
        self.signatures().iter().filter_map(SignatureVerdict::agent)
    }

    /// The verified agent with this id, which may be spelled in any way that
    /// [`allow`](crate::VerifierBuilder::allow) takes.
    pub fn find_agent(&self, id: &str) -> Option<&VerifiedAgent> {
        let id = self.agent().and_then(|_| self.verifier.canonical_id(id))?;
        self.agents().find(|agent| agent.id() == id)
    }

    /// Why the request is invalid or unverified. A verified request has a failure only if it is over
    /// a rate in [`Mode::Observe`], which reports that and leaves it verified.
    pub fn failure(&self) -> Option<&Failure> {
        self.deciding()?.failure().or(self.noted.as_deref())
    }

    /// The reason of [`failure`](Self::failure).
    pub fn reason(&self) -> Option<Reason> {
        self.failure().map(Failure::reason)
    }

    /// The scheme of the signature that decided the outcome.
    pub fn scheme(&self) -> Option<&'static str> {
        self.deciding().map(SignatureVerdict::scheme)
    }

    /// One verdict for each signature of an enabled scheme.
    pub fn signatures(&self) -> &[SignatureVerdict] {
        self.signatures.as_deref().unwrap_or_default()
    }

    /// The name of the rule that the request was judged by, if one matched.
    pub fn rule(&self) -> Option<&str> {
        self.rule.as_deref()
    }

    /// The configured origin that `request`, the subject of this verdict, is addressed to.
    #[doc(hidden)]
    pub fn origin(&self, request: &Parts) -> Option<Cow<'_, Origin>> {
        self.verifier.origin_of(request)
    }

    /// Makes a request's headers read as they were signed, and says whether that changed any. The
    /// layer does this itself.
    ///
    /// Each header that a verified signature covers becomes one line, since anyone on the way can split
    /// it without breaking the signature. Headers that some servers would take for it, such as
    /// `x_tenant` beside `x-tenant`, are removed.
    pub fn align_headers(&self, headers: &mut HeaderMap) -> bool {
        let mut changed = self.joined_cookies && fields::join_cookies(headers);
        for agent in self.agents() {
            changed |= fields::align(headers, &agent.0.claim);
        }
        changed
    }

    /// Whether `mode` lets this request through.
    pub fn passes(&self, mode: Mode) -> bool {
        let refused = |failure: &Failure| match failure.enforcement {
            Some(enforcement) => enforcement == Enforcement::Refuse,
            None => failure.reason().outcome() == Outcome::Invalid,
        };
        match mode {
            _ if self.agent().is_some() => true,
            Mode::Require => false,
            Mode::Optional => {
                let mut failures = self.signatures().iter().filter_map(SignatureVerdict::failure);
                self.demanded_by.is_none() && !failures.any(refused)
            }
            Mode::Observe => true,
        }
    }

    /// The response that refuses this request, in its scheme's format, with this verdict in its
    /// extensions. A verified request is refused as `not_allowed`.
    pub fn refusal(&self) -> Response<Bytes> {
        self.verifier.refuse(self)
    }

    /// Whether a verified scheme wants the response signed.
    pub fn signs_response(&self) -> bool {
        self.agents().any(|agent| agent.0.credential.sign_response.is_some())
    }

    /// Adds those signatures to a response whose body, as it will be sent, is `body`.
    pub async fn sign_response(
        &self,
        status: StatusCode,
        headers: &mut HeaderMap,
        body: &[Bytes],
    ) -> Result<(), SignError> {
        for VerifiedAgent(proof) in self.agents() {
            if let Some(sign) = &proof.credential.sign_response {
                let body_sha256 = hash_chunks::<Sha256>(body).into();
                let now = self.verifier.now();
                sign(OutgoingResponse { claim: &proof.claim, status, headers, body_sha256, now })
                    .await?;
            }
        }
        Ok(())
    }

    pub(crate) fn deciding(&self) -> Option<&SignatureVerdict> {
        if let Some(index) = self.vetoed {
            return self.signatures().get(index);
        }
        self.signatures().iter().min_by_key(|signature| {
            let is_foreign = Some(signature.scheme_index) != self.addressed;
            match signature.outcome() {
                Outcome::Verified => (0, false),
                Outcome::Invalid => (1, is_foreign),
                _ => (2, is_foreign),
            }
        })
    }
}

impl fmt::Debug for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verdict")
            .field("outcome", &self.outcome())
            .field("rule", &self.rule())
            .field("signatures", &self.signatures())
            .finish()
    }
}

/// What the verifier found in one signature.
#[derive(Clone, Debug)]
pub struct SignatureVerdict {
    pub(crate) scheme: &'static str,
    pub(crate) scheme_index: usize,
    pub(crate) passed: Checks,
    pub(crate) result: Result<VerifiedAgent, Box<Rejected>>,
    /// Why a rule took back a signature that was verified.
    pub(crate) overruled: Option<Arc<Failure>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Rejected {
    pub(crate) failure: Failure,
    pub(crate) check: Check,
    pub(crate) claim: Option<Arc<Claim>>,
    pub(crate) key: Option<VerifyingKey>,
}

impl SignatureVerdict {
    /// The name of the signature's scheme.
    pub fn scheme(&self) -> &'static str {
        self.scheme
    }

    /// `Verified`, `Invalid` or `Unverified`.
    pub fn outcome(&self) -> Outcome {
        self.failure().map_or(Outcome::Verified, |failure| failure.reason().outcome())
    }

    /// The agent, if this signature is verified.
    pub fn agent(&self) -> Option<&VerifiedAgent> {
        self.result.as_ref().ok().filter(|_| self.overruled.is_none())
    }

    /// Why it is not.
    pub fn failure(&self) -> Option<&Failure> {
        self.result.as_ref().err().map(|rejected| &rejected.failure).or(self.overruled.as_deref())
    }

    /// What the signature asserts, proven or not. `None` if it could not be read that far.
    pub fn claim(&self) -> Option<&Claim> {
        match &self.result {
            Ok(agent) => Some(&agent.0.claim),
            Err(rejected) => rejected.claim.as_deref(),
        }
    }

    /// The checks that were made, and whether each passed. A failed one is the last.
    pub fn checks(&self) -> impl Iterator<Item = (Check, bool)> {
        let passed = Check::ALL.into_iter().filter(|&check| self.passed.contains(check));
        let failed = self.result.as_ref().err().map(|rejected| rejected.check);
        let failed = failed.or(self.overruled.as_ref().map(|_| Check::Rules));
        let passed = passed.filter(move |&check| Some(check) != failed);
        passed.map(|check| (check, true)).chain(failed.map(|check| (check, false)))
    }

    /// Whether a failed signature would have matched another base under the key that was found.
    /// It serves to diagnose a signer's mistake, and proves nothing about this request.
    pub fn would_match(&self, base: &str) -> bool {
        let Err(rejected) = &self.result else { return false };
        let (Some(claim), Some(key)) = (&rejected.claim, &rejected.key) else { return false };
        key.verify(claim.algorithm, base.as_bytes(), &claim.signature).is_ok()
    }
}

/// Which requests go on to the application. A verified one always does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Every other request is refused.
    #[default]
    Require,
    /// Unsigned and unverified requests pass without an agent, and invalid ones are refused.
    Optional,
    /// Every other request passes without an agent.
    Observe,
}
