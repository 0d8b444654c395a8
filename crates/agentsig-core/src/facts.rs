//! What was claimed and what was proven. No rule changes it.

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use crate::check::{Check, Checks};
use crate::keys::VerifyingKey;
use crate::resolve::Standing;
use crate::scheme::Claim;
use crate::{CrawlerClaim, Failure, Outcome, Reason, VerifiedAgent};

/// Who sent a request, before any rule has had its say. Cheap to clone.
#[derive(Clone, Default)]
pub struct Facts {
    /// `None` when unsigned, which saves that path an allocation.
    pub(crate) signatures: Option<Arc<[SignatureVerdict]>>,
    /// The scheme whose policy says that this request had to be signed.
    pub(crate) demanded_by: Option<usize>,
    /// The scheme that the caller speaks, by that scheme's own account.
    pub(crate) addressed: Option<usize>,
    /// Whether the signatures were checked against cookies that were joined for the purpose.
    pub(crate) joined_cookies: bool,
    pub(crate) address: Option<IpAddr>,
    pub(crate) is_address_sure: bool,
    /// Whether the address is a trusted proxy's own, since it has reported no client.
    pub(crate) is_proxys_address: bool,
    pub(crate) crawlers: Option<Arc<[CrawlerClaim]>>,
}

impl Facts {
    /// Every agent that proved who it is, even if a rule does not admit it.
    pub fn agents(&self) -> impl Iterator<Item = &VerifiedAgent> {
        self.signatures().iter().filter_map(SignatureVerdict::agent)
    }

    /// What the verifier found in each signature of an enabled scheme.
    pub fn signatures(&self) -> &[SignatureVerdict] {
        self.signatures.as_deref().unwrap_or_default()
    }

    /// The crawlers that the request signs as, and then the one that its `User-Agent` names. It is
    /// empty without [`crawlers`](crate::VerifierBuilder::crawlers).
    pub fn crawlers(&self) -> &[CrawlerClaim] {
        self.crawlers.as_deref().unwrap_or_default()
    }

    /// The client's address: the connection's, or the one that trusted proxies report.
    ///
    /// It is worked out only if the policy or a crawler has a use for it, or `trusted_proxies` or `peer` is set.
    pub fn address(&self) -> Option<IpAddr> {
        self.address
    }

    /// Whether the address is unknown, or the request shows a proxy that was not configured. The
    /// address may then be that proxy's, so it must open nothing.
    pub fn is_address_in_doubt(&self) -> bool {
        !self.is_address_sure
    }
}

impl fmt::Debug for Facts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Facts")
            .field("signatures", &self.signatures())
            .field("address", &self.address)
            .field("crawlers", &self.crawlers())
            .finish_non_exhaustive()
    }
}

/// What the verifier found in one signature.
#[derive(Clone, Debug)]
pub struct SignatureVerdict {
    pub(crate) scheme: &'static str,
    pub(crate) scheme_index: usize,
    pub(crate) passed: Checks,
    pub(crate) result: Result<VerifiedAgent, Box<Rejected>>,
    /// Why a rule refuses it. It is set only in a verdict's own copy, never among the facts.
    pub(crate) overruled: Option<Arc<Failure>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Rejected {
    pub(crate) failure: Failure,
    pub(crate) check: Check,
    pub(crate) claim: Option<Arc<Claim>>,
    pub(crate) key: Option<VerifyingKey>,
    pub(crate) standing: Standing,
    /// What came of recording its nonce all the same, for the sake of a rate.
    pub(crate) recorded: OnceLock<Result<(), Reason>>,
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
        self.overruled.as_deref().or(self.result.as_ref().err().map(|rejected| &rejected.failure))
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
        let passed = passed.filter(move |&check| Some(check) != failed);
        let failed = self.overruled.as_ref().map(|_| Check::Rules).or(failed);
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

/// A signature that was made with its agent's key, whatever became of it afterwards.
#[derive(Clone, Copy, Debug)]
pub struct Held<'f> {
    /// Its place among the request's signatures.
    pub index: usize,
    /// The agent's id.
    pub id: &'f str,
    /// Whether the agent is named.
    pub standing: Standing,
    /// Whether this request is the agent's doing.
    pub sent: Sent,
}

/// Whether a request is the doing of the agent whose signature is on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sent {
    /// As far as can be told: it is verified, or the nonce store did not answer.
    ByAgent,
    /// Unless it is a replay. It was stopped through no fault of its own, before its nonce was checked.
    Unchecked,
    /// No: it is a replay, or has been changed.
    Otherwise,
}

/// The signatures among `facts` that held.
pub fn held(facts: &Facts) -> impl Iterator<Item = Held<'_>> {
    let signatures = facts.signatures().iter().enumerate();
    signatures.filter(|(_, it)| it.passed.contains(Check::Signature)).filter_map(|(index, it)| {
        let sent = match it.result.as_ref().err().map(|it| (it.check, it.failure.reason())) {
            None | Some((_, Reason::NonceStoreUnavailable)) => Sent::ByAgent,
            // At this point, coverage fails only through a conflict with another signature.
            Some((Check::Coverage, _) | (_, Reason::BodyTooLarge | Reason::BodyUnreadable)) => {
                Sent::Unchecked
            }
            Some(_) => Sent::Otherwise,
        };
        Some(Held { index, id: it.claim()?.agent_id(), standing: standing(it), sent })
    })
}

/// Whether the agent that a signature claims is named.
pub fn standing(signature: &SignatureVerdict) -> Standing {
    match &signature.result {
        Ok(agent) => agent.standing(),
        Err(rejected) => rejected.standing,
    }
}
