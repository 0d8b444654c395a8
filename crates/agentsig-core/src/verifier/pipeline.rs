//! The steps from a request to its verdict. A `VerifiedAgent` is made here and nowhere else.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::body::Body;
use super::{Config, Verifier};
use crate::agent::Proof;
use crate::nonce::Nonce;
use crate::resolve::Standing;
use crate::scheme::erased::{Lookup, Parsed};
use crate::scheme::{BodyRule, Claim, Context, Credential};
use crate::verdict::{Checks, Rejected};
use crate::{Check, Failure, Reason, RequestView, SignatureVerdict, Verdict, VerifiedAgent};

/// One signature on its way through: `Ok` for as long as every check has passed.
struct Attempt<T> {
    scheme: usize,
    passed: Checks,
    state: Result<(Box<Claim>, T), Box<Rejected>>,
}

type Failed = (Check, Failure);

impl Verifier {
    pub(super) async fn run(&self, head: &Parts, body: &mut Body<'_, '_>) -> Verdict {
        let config = &*self.0;
        let mut proven = Vec::new();
        for attempt in config.parse(head) {
            proven.push(config.prove(attempt, body).await);
        }
        // Nonces wait for every signature, so that none is recorded while a body is still arriving.
        let mut signatures = Vec::with_capacity(proven.len());
        for attempt in proven {
            signatures.push(config.conclude(attempt).await);
        }
        let signatures = (!signatures.is_empty()).then(|| signatures.into());
        let mut verdict = Verdict { verifier: self.clone(), signatures, demanded_by: None };
        if verdict.agent().is_none() {
            verdict.demanded_by = config.demanded_by(head).await;
        }
        verdict
    }
}

impl Config {
    /// Detects and parses, within the limits, and checks the origin.
    fn parse(&self, head: &Parts) -> Vec<Attempt<Lookup>> {
        let Some(first) = self.schemes.iter().position(|scheme| scheme.detect(&head.headers))
        else {
            return Vec::new();
        };
        let over_limit = |scheme, detail: String| {
            vec![Attempt::parsed(scheme, Err(Failure::new(Reason::Malformed, detail)))]
        };
        let max = self.limits.max_header_bytes;
        if let Some(size) = self.oversize(&head.headers) {
            return over_limit(
                first,
                format!("the signature headers take {size} bytes; the limit is {max}"),
            );
        }

        // A wrong origin matters only if a signature turns out to be for us, so parse regardless.
        let origin = self.origins.select(head);
        let view = RequestView::new(origin.as_deref().unwrap_or(self.origins.first()), head);
        let max = self.limits.max_signatures;
        let mut attempts = Vec::with_capacity(1);
        for (index, scheme) in self.schemes.iter().enumerate().skip(first) {
            if index == first || scheme.detect(&head.headers) {
                let most = (max - attempts.len()).saturating_add(1);
                let mut found = |parsed| attempts.push(Attempt::parsed(index, parsed));
                scheme.parse(view, &self.limits, most, &mut found);
            }
            if attempts.len() > max {
                return over_limit(
                    attempts[0].scheme,
                    format!("the request has over {max} signatures"),
                );
            }
        }
        match origin {
            Ok(_) => attempts,
            Err(failure) => attempts.into_iter().map(|it| it.misaddressed(&failure)).collect(),
        }
    }

    /// The size of the signature headers, if it is over the limit.
    fn oversize(&self, headers: &HeaderMap) -> Option<usize> {
        let over = |size: &usize| *size > self.limits.max_header_bytes;
        // Adding up all headers is quicker than looking up ours, and nearly always settles it.
        Some(headers.values().map(HeaderValue::len).sum()).filter(over)?;
        let ours = self.headers.iter().flat_map(|name| headers.get_all(name));
        Some(ours.map(HeaderValue::len).sum()).filter(over)
    }

    /// Everything between parsing and the nonce.
    async fn prove(
        &self,
        attempt: Attempt<Lookup>,
        body: &mut Body<'_, '_>,
    ) -> Attempt<Credential> {
        let Attempt { scheme, mut passed, state } = attempt;
        let (mut claim, lookup) = match state {
            Ok(parsed) => parsed,
            Err(rejected) => return Attempt { scheme, passed, state: Err(rejected) },
        };
        passed.insert(Check::Origin);
        let state = match self.find_key(scheme, &claim, lookup, &mut passed).await {
            Ok(credential) => {
                match check_signature(&mut claim, &credential, body, &mut passed).await {
                    Ok(()) => Ok((claim, credential)),
                    Err(failed) => Err(reject(failed, Some(claim), Some(credential))),
                }
            }
            Err(mut failed) => {
                if claim.concealed
                    && matches!(failed.1.reason(), Reason::UnknownKey | Reason::NotAllowed)
                    && let Err(failure) = body.sha256().await
                {
                    failed = (Check::Body, failure);
                }
                Err(reject(failed, Some(claim), None))
            }
        };
        Attempt { scheme, passed, state }
    }

    async fn find_key(
        &self,
        scheme: usize,
        claim: &Claim,
        lookup: Lookup,
        passed: &mut Checks,
    ) -> Result<Credential, Failed> {
        let (now, agent) = (self.clock.now(), claim.agent_id());
        passed.step(Check::Time, claim.validity().check(now))?;
        if let Some(allowed) = &self.allowed {
            let refuse =
                || Failure::new(Reason::NotAllowed, format!("{agent} is not on the allow-list"));
            passed.step(Check::AllowList, allowed.get(agent).ok_or_else(refuse))?;
        }
        let standing =
            if self.named.contains(agent) { Standing::Named } else { Standing::Stranger };
        let resolved = self.schemes[scheme].resolve(claim, lookup, Context { now, standing }).await;
        let mut credential = passed.step(Check::Key, resolved)?;
        if let Some(bits) =
            credential.key.rsa_bits().filter(|bits| !self.limits.rsa_bits.contains(bits))
        {
            let detail = format!("an RSA key of {bits} bits is outside the configured range");
            return Err((Check::Key, Failure::new(Reason::Unsupported, detail)));
        }
        if standing == Standing::Named {
            credential.standing = standing;
        }
        Ok(credential)
    }

    async fn conclude(&self, attempt: Attempt<Credential>) -> SignatureVerdict {
        let Attempt { scheme: scheme_index, mut passed, state } = attempt;
        let scheme = self.schemes[scheme_index].name();
        let mut result = match state {
            Ok((claim, credential)) => {
                match self.spend(&claim, credential.standing, &mut passed).await {
                    Ok(()) => Ok(VerifiedAgent(Arc::new(Proof { scheme, claim, credential }))),
                    Err(failed) => Err(reject(failed, Some(claim), Some(credential))),
                }
            }
            Err(rejected) => Err(rejected),
        };
        if let Err(rejected) = &mut result {
            let failure = &mut rejected.failure;
            failure.code =
                failure.code.or_else(|| self.schemes[scheme_index].code(failure.reason()));
        }
        SignatureVerdict { scheme, scheme_index, passed, result }
    }

    /// Records the nonce, with the time checked on both sides: neither a slow body nor a slow store
    /// may carry a signature past the end of the record of its first use.
    async fn spend(
        &self,
        claim: &Claim,
        standing: Standing,
        passed: &mut Checks,
    ) -> Result<(), Failed> {
        let (now, validity) = (self.clock.now(), claim.validity());
        passed.step(Check::Time, validity.check(now))?;
        let Some(value) = claim.nonce() else { return Ok(()) };
        let nonce =
            Nonce::new(claim.agent_id(), value, now, validity.end()).with_standing(standing);
        passed.step(Check::Nonce, self.nonces.spend(&nonce).await)?;
        passed.step(Check::Time, validity.check(self.clock.now()))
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

/// Checks the signature and the body, the signature first where it can be, so that a forger cannot
/// make us buffer.
async fn check_signature(
    claim: &mut Claim,
    credential: &Credential,
    body: &mut Body<'_, '_>,
    passed: &mut Checks,
) -> Result<(), Failed> {
    if let BodyRule::InBase(build) = &claim.body {
        claim.base = Some(build(&passed.step(Check::Body, body.sha256().await)?));
    }
    let verified = match &claim.base {
        Some(base) => credential.key.verify(claim.algorithm, base.as_bytes(), &claim.signature),
        None => Err(Failure::new(Reason::Unsupported, "the scheme gave no signature base")),
    };
    passed.step(Check::Signature, verified)?;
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

fn reject(
    failed: Failed,
    claim: Option<Box<Claim>>,
    credential: Option<Credential>,
) -> Box<Rejected> {
    let (check, mut failure) = failed;
    failure.enforcement = failure.enforcement.or(credential.as_ref().and_then(|it| it.enforcement));
    Box::new(Rejected { failure, check, claim, key: credential.map(|it| it.key) })
}

impl Attempt<Lookup> {
    fn parsed(scheme: usize, parsed: Parsed) -> Self {
        let mut passed = Checks::default();
        passed.insert(Check::Parse);
        if parsed.is_ok() {
            passed.insert(Check::Coverage);
        }
        let state = parsed.map_err(|failure| {
            let uncovered = failure.reason() == Reason::InsufficientCoverage;
            reject((if uncovered { Check::Coverage } else { Check::Parse }, failure), None, None)
        });
        Self { scheme, passed, state }
    }

    fn misaddressed(mut self, failure: &Failure) -> Self {
        if let Ok((mut claim, _)) = self.state {
            // It was built for a stand-in origin.
            claim.base = None;
            self.state = Err(reject((Check::Origin, failure.clone()), Some(claim), None));
        }
        self
    }
}

impl Checks {
    fn step<T>(&mut self, check: Check, result: Result<T, Failure>) -> Result<T, Failed> {
        result.inspect(|_| self.insert(check)).map_err(|failure| (check, failure))
    }
}
