//! The steps from a request to its facts, in their order. A `VerifiedAgent` is made here and nowhere
//! else.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::body::Body;
use super::waiting::{LookupDeadline, Waited};
use super::{Pipeline, Verifier};
use crate::agent::Proof;
use crate::check::Checks;
use crate::facts::Rejected;
use crate::keys::VerifyingKey;
use crate::replay::Use;
use crate::resolve::Standing;
use crate::scheme::erased::{Lookup, Parsed};
use crate::scheme::{BodyRule, Claim, Context, Credential};
use crate::{
    Check, Facts, Failure, Reason, RequestView, SignatureVerdict, UnseenBody, Verdict,
    VerifiedAgent, fields, join,
};

/// A request that has been through every step that needs no body.
pub struct Examination<'r> {
    verifier: &'r Verifier,
    head: &'r Parts,
    signatures: Each<Progress<Credential>>,
    waited: Waited,
    /// Once it has been looked up.
    demanded_by: Option<Option<usize>>,
}

/// What is known of a request's sender by the time that its body is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Sender {
    /// It does not claim to be a named agent.
    Stranger,
    /// It claims to be one, in a signature that cannot be checked without the body.
    Claimed,
    /// A named agent's signature holds.
    Named,
}

/// One signature on its way through the steps. It is `Ok` for as long as every check has passed.
struct Progress<T> {
    scheme: usize,
    passed: Checks,
    state: Result<(Box<Claim>, T), Box<Rejected>>,
}

/// A request's signatures. Nearly always there is one, which then takes no allocation.
type Each<T> = smallvec::SmallVec<[T; 1]>;

type Failed = (Check, Failure);

impl<'r> Examination<'r> {
    /// Steps 1 to 4, and step 5 where it needs no body.
    pub(super) async fn start(
        verifier: &'r Verifier,
        head: &'r Parts,
        read_ahead: impl Future<Output = ()> + Send,
    ) -> Self {
        let (pipeline, mut waited) = (&*verifier.0, Waited::default());
        let give_up = pipeline.give_up();
        let lookups = pin!(async {
            let mut parsed = pipeline.parse(head);
            let identify = |signature| pipeline.identify(signature, &give_up);
            let signatures: Each<_> = match parsed.len() {
                1 => [identify(parsed.remove(0)).await].into(),
                _ => join::all(parsed.into_iter().map(identify)).await.into(),
            };
            let none_left = signatures.iter().all(|signature| signature.state.is_err());
            (signatures, if none_left { Some(pipeline.demanded_by(head).await) } else { None })
        });
        let read_ahead = pin!(read_ahead);
        let (signatures, demanded_by) = waited.during(lookups, Some((&give_up, read_ahead))).await;
        Self { verifier, head, signatures, waited, demanded_by }
    }

    /// Who the body is read for.
    pub fn sender(&self) -> Sender {
        let senders = self.signatures.iter().map(|signature| match &signature.state {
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
        self,
        is_empty: bool,
        body: impl Future<Output = Result<&'b [Bytes], Failure>> + Send,
    ) -> Verdict {
        let Self { verifier, head, mut signatures, mut waited, demanded_by } = self;
        let pipeline = &*verifier.0;
        let mut body = if head.extensions.get::<UnseenBody>().is_some() {
            Body::unseen()
        } else {
            let is_needed = signatures.iter().any(Progress::needs_body);
            Body::new(if is_needed { body.await } else { Ok(&[]) }, pipeline.limits.max_body_bytes)
        };
        for index in 0..signatures.len() {
            let checked = pipeline.check_body(&mut signatures[index], &mut body, &mut waited).await;
            let (signature, earlier) = (&signatures[index], &signatures[..index]);
            if let Err(failed) = checked.and_then(|()| check_conflict(signature, earlier)) {
                let signature = signatures.remove(index);
                signatures.insert(index, pipeline.fail(signature, failed));
            }
        }
        // Nonces wait for every signature, so that none is recorded while a body is still arriving.
        let has_body = body.is_unseen || !is_empty;
        let mut verdicts = Each::with_capacity(signatures.len());
        for signature in signatures {
            let verdict = pipeline.finish(signature, head, has_body, &verdicts).await;
            verdicts.push(verdict);
        }
        let is_verified = verdicts.iter().any(|it| it.result.is_ok());
        let demanded_by = match demanded_by {
            _ if is_verified => None,
            Some(known) => known,
            None => waited.during(pin!(pipeline.demanded_by(head)), None).await,
        };
        let facts = Facts {
            signatures: match verdicts.into_inner() {
                Ok(only) => Some(Arc::new(only)),
                Err(others) => (!others.is_empty()).then(|| others.into_vec().into()),
            },
            demanded_by,
            addressed: pipeline.schemes.iter().position(|it| it.is_addressed(&head.headers)),
            joined_cookies: is_verified && fields::has_split_cookies(head),
            ..Facts::default()
        };
        Verdict::new(verifier, head, facts)
    }
}

impl Pipeline {
    /// Steps 1 and 2: detects and parses, within the limits, and checks the origin.
    fn parse(&self, head: &Parts) -> Each<Progress<Lookup>> {
        let Some(first) = self.schemes.iter().position(|scheme| scheme.detect(&head.headers))
        else {
            return Each::new();
        };
        let over_limit = |scheme, detail: String| {
            [self.parsed(scheme, Err(Failure::new(Reason::Malformed, detail)))].into()
        };
        let max = self.limits.max_header_bytes;
        if let Some(size) = self.oversize(&head.headers) {
            let detail = format!("the signature headers take {size} bytes; the limit is {max}");
            return over_limit(first, detail);
        }

        let joined = fields::has_split_cookies(head).then(|| {
            let mut head = head.clone();
            fields::join_cookies(&mut head.headers);
            head
        });
        let head = joined.as_ref().unwrap_or(head);

        // A wrong origin matters only if a signature turns out to be for us, so parse regardless.
        let origin = self.origins.select(head);
        let view = RequestView::new(origin.as_deref().unwrap_or(self.origins.first()), head);
        let (max, mut all) = (self.limits.max_signatures, Each::new());
        for (index, scheme) in self.schemes.iter().enumerate().skip(first) {
            if index == first || scheme.detect(&head.headers) {
                let most = (max - all.len()).saturating_add(1);
                scheme.parse(view, &self.limits, most, &mut |it| all.push(self.parsed(index, it)));
            }
            if all.len() > max {
                return over_limit(all[0].scheme, format!("the request has over {max} signatures"));
            }
        }
        for Progress { scheme, state, .. } in &mut all {
            if let Ok((claim, _)) = state {
                self.history.hold_to_old_schemes(
                    &*self.schemes[*scheme],
                    claim,
                    view,
                    &self.limits,
                );
            }
        }
        match origin {
            Ok(_) => all,
            Err(failure) => all.into_iter().map(|it| self.misaddressed(it, &failure)).collect(),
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

    fn parsed(&self, scheme: usize, parsed: Parsed) -> Progress<Lookup> {
        let mut passed = Checks::default();
        passed.insert(Check::Parse);
        if parsed.is_ok() {
            passed.insert(Check::Coverage);
        }
        let state = parsed.map_err(|failure| {
            let uncovered = failure.reason() == Reason::InsufficientCoverage;
            let check = if uncovered { Check::Coverage } else { Check::Parse };
            self.reject(scheme, (check, failure), None, None)
        });
        Progress { scheme, passed, state }
    }

    fn misaddressed(&self, mut it: Progress<Lookup>, failure: &Failure) -> Progress<Lookup> {
        if let Ok((mut claim, _)) = it.state {
            // It was built for a stand-in origin.
            claim.base = None;
            let failed = (Check::Origin, failure.clone());
            it.state = Err(self.reject(it.scheme, failed, Some(claim), None));
        }
        it
    }

    /// Steps 3 and 4, and then the signature where it needs no body, so that a forger cannot make
    /// us buffer.
    async fn identify(
        &self,
        parsed: Progress<Lookup>,
        give_up: &LookupDeadline,
    ) -> Progress<Credential> {
        let Progress { scheme, mut passed, state } = parsed;
        let (mut claim, lookup) = match state {
            Ok(parsed) => parsed,
            Err(rejected) => return Progress { scheme, passed, state: Err(rejected) },
        };
        passed.insert(Check::Origin);
        let state = match self.find_key(scheme, &mut claim, lookup, &mut passed, give_up).await {
            Ok((credential, _)) if matches!(claim.body, BodyRule::InBase(_)) => {
                Ok((claim, credential))
            }
            Ok((mut credential, context)) => {
                let checked =
                    self.check_signature(scheme, &claim, &mut credential, context, give_up);
                match passed.step(Check::Signature, checked.await) {
                    Ok(()) => Ok((claim, credential)),
                    Err(failed) => Err(self.reject(scheme, failed, Some(claim), Some(credential))),
                }
            }
            Err(failed) => Err(self.reject(scheme, failed, Some(claim), None)),
        };
        Progress { scheme, passed, state }
    }

    /// Step 3: the time and the allow-list.
    fn check_locally(
        &self,
        scheme: usize,
        claim: &mut Claim,
        passed: &mut Checks,
    ) -> Result<Context, Failed> {
        self.history.hold_to_old_windows(&*self.schemes[scheme], claim);
        let (context, agent) = (self.context(scheme, claim), claim.agent_id());
        passed.step(Check::Time, claim.validity().check(context.now))?;
        if let Some(allowed) = &self.allowed {
            let detail = || format!("{agent} is not on the allow-list");
            let listed = allowed.contains(agent).then_some(());
            let listed = listed.ok_or_else(|| Failure::new(Reason::NotAllowed, detail()));
            passed.step(Check::AllowList, listed)?;
        }
        Ok(context)
    }

    /// Step 4. A provisional claim has step 3 afterwards, once its key has told the agent.
    async fn find_key(
        &self,
        scheme: usize,
        claim: &mut Box<Claim>,
        lookup: Lookup,
        passed: &mut Checks,
        give_up: &LookupDeadline,
    ) -> Result<(Credential, Context), Failed> {
        let mut context = match claim.provisional {
            true => Context { now: self.clock.now(), standing: Standing::Named },
            false => self.check_locally(scheme, claim, passed)?,
        };
        let found = self.schemes[scheme].resolve(claim, lookup, context);
        let found = give_up.bound(context.standing, found).await.flatten();
        let mut found = found.map_err(|failure| (Check::Key, failure))?;
        if claim.provisional {
            let unsettled = || Failure::new(Reason::Unsupported, "the scheme named no agent");
            let mut settled = found.claim.take().ok_or_else(|| (Check::Key, unsettled()))?;
            settled.hold_until(claim.held_until);
            *claim = settled;
            context = self.check_locally(scheme, claim, passed)?;
        }
        Ok((passed.step(Check::Key, self.usable(found, context))?, context))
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

    /// Step 5, the signature. It leaves in `credential` the key that matches. If none of the candidates
    /// does, the scheme may look again, since the agent may have changed a key that we have cached.
    async fn check_signature(
        &self,
        scheme: usize,
        claim: &Claim,
        credential: &mut Credential,
        context: Context,
        give_up: &LookupDeadline,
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
                    let context = Context { now: self.clock.now(), ..context };
                    let fresh = self.schemes[scheme].refetch(claim, credential, context);
                    let fresh = give_up.bound(credential.standing, fresh).await;
                    first_match(fresh.ok().flatten()).ok_or(failure)?
                }
            };
        }
        if credential.standing == Standing::Named {
            credential.key.favour();
        }
        self.schemes[scheme].confirm(claim, credential, context);
        Ok(())
    }

    /// Step 5, the body, and the signature too if its base holds the body's hash.
    async fn check_body(
        &self,
        Progress { scheme, passed, state }: &mut Progress<Credential>,
        body: &mut Body<'_>,
        waited: &mut Waited,
    ) -> Result<(), Failed> {
        let (claim, credential) = match state {
            Ok(found) => found,
            Err(rejected) => {
                if is_concealed(rejected)
                    && let Err(failure) = body.sha256()
                {
                    (rejected.check, rejected.failure) = (Check::Body, failure);
                }
                return Ok(());
            }
        };
        let BodyRule::InBase(build) = &claim.body else {
            return check_digests(claim, body, passed);
        };
        claim.base = Some(build(&passed.step(Check::Body, body.sha256())?));
        // The body has been read, so waiting holds up nobody else.
        let (context, give_up) = (self.context(*scheme, claim), self.give_up());
        let checked = pin!(self.check_signature(*scheme, claim, credential, context, &give_up));
        passed.step(Check::Signature, waited.during(checked, None).await)
    }

    /// Step 6, and the signature's verdict.
    async fn finish(
        &self,
        Progress { scheme: scheme_index, mut passed, state }: Progress<Credential>,
        head: &Parts,
        has_body: bool,
        earlier: &[SignatureVerdict],
    ) -> SignatureVerdict {
        let scheme = self.schemes[scheme_index].name();
        let mut result = match state {
            Ok((claim, credential)) => {
                let key = (&credential.key, credential.standing);
                match self.spend_nonce(&claim, key, head, earlier, &mut passed).await {
                    Ok(()) => {
                        let has_query = head.uri.query().is_some_and(|query| !query.is_empty());
                        let proof = Proof { scheme, claim, credential, has_query, has_body };
                        Ok(VerifiedAgent(Arc::new(proof)))
                    }
                    Err(it) => Err(self.reject(scheme_index, it, Some(claim), Some(credential))),
                }
            }
            Err(rejected) => Err(rejected),
        };
        if let Err(rejected) = &mut result {
            let failure = &mut rejected.failure;
            failure.code = failure.code.or(self.schemes[scheme_index].code(failure.reason()));
        }
        SignatureVerdict { scheme, scheme_index, passed, result, overruled: None }
    }

    /// Records the nonce, with the time checked on both sides: neither a slow body nor a slow store
    /// may carry a signature past the end of the record of its first use.
    async fn spend_nonce(
        &self,
        claim: &Claim,
        (key, standing): (&VerifyingKey, Standing),
        head: &Parts,
        earlier: &[SignatureVerdict],
        passed: &mut Checks,
    ) -> Result<(), Failed> {
        let (now, timeout) = (self.clock.now(), self.limits.extension_timeout);
        passed.step(Check::Time, claim.validity().check(now))?;
        let Some(nonce) = claim.nonce() else { return Ok(()) };
        let outer = head.extensions.get::<Verdict>();
        let outer = outer.map(|outer| (outer.facts.signatures(), &outer.verifier.0.records));
        let used = Use { claim, key, standing, now, earlier, outer, timeout };
        passed.step(Check::Nonce, self.records.spend(&used, nonce).await)?;
        passed.step(Check::Time, claim.validity().check(self.clock.now()))
    }

    /// For a request with no verified signature: the scheme that says it should have had one.
    async fn demanded_by(&self, head: &Parts) -> Option<usize> {
        for (index, scheme) in self.schemes.iter().enumerate() {
            if let Some(lookup) = scheme.demands_signature(head)
                && self.give_up().bound(Standing::Stranger, lookup).await == Ok(true)
            {
                return Some(index);
            }
        }
        None
    }

    fn give_up(&self) -> LookupDeadline {
        LookupDeadline::after(self.limits.extension_timeout)
    }

    fn context(&self, scheme: usize, claim: &Claim) -> Context {
        Context { now: self.clock.now(), standing: self.standing(scheme, claim) }
    }

    /// The one answer to whether an agent is named, until a lookup has more to say.
    fn standing(&self, scheme: usize, claim: &Claim) -> Standing {
        let id = claim.agent_id();
        let is_named = self.named.contains(id) || self.schemes[scheme].names_agent(id);
        if is_named { Standing::Named } else { Standing::Stranger }
    }

    fn fail(&self, it: Progress<Credential>, failed: Failed) -> Progress<Credential> {
        let Ok((claim, credential)) = it.state else { return it };
        Progress { state: Err(self.reject(it.scheme, failed, Some(claim), Some(credential))), ..it }
    }

    fn reject(
        &self,
        scheme: usize,
        (check, mut failure): Failed,
        claim: Option<Box<Claim>>,
        credential: Option<Credential>,
    ) -> Box<Rejected> {
        failure.enforcement =
            failure.enforcement.or(credential.as_ref().and_then(|it| it.enforcement));
        // A lookup may vouch for any number of ids, so its word counts only once the signature holds.
        let has_held =
            check != Check::Signature && claim.as_ref().is_some_and(|it| it.base.is_some());
        let standing = match (&credential, &claim) {
            (Some(credential), _) if has_held => credential.standing,
            (_, Some(claim)) => self.standing(scheme, claim),
            (_, None) => Standing::Stranger,
        };
        let (claim, key) = (claim.map(Arc::from), credential.map(|it| it.key));
        Box::new(Rejected { failure, check, claim, key, standing, recorded: Default::default() })
    }
}

/// Step 6 for the signature at `index`, which held and was stopped before that step. It says whether
/// the request may be the signature's first use.
pub async fn is_first_use(verdict: &Verdict, head: &Parts, index: usize) -> bool {
    let Err(rejected) = &verdict.facts.signatures()[index].result else { return true };
    let Rejected { claim: Some(claim), key: Some(key), standing, recorded, .. } = &**rejected
    else {
        return false;
    };
    if recorded.get().is_none() {
        let (pipeline, passed) = (&verdict.verifier.0, &mut Checks::default());
        let spent = pipeline.spend_nonce(claim, (key, *standing), head, &[], passed).await;
        recorded.get_or_init(|| spent.map_err(|(_, failure)| failure.reason()));
    }
    matches!(recorded.get(), Some(Ok(()) | Err(Reason::NonceStoreUnavailable)))
}

impl Progress<Credential> {
    fn claim(&self) -> Option<&Claim> {
        self.state.as_ref().ok().map(|(claim, _)| &**claim)
    }

    fn needs_body(&self) -> bool {
        self.state.as_ref().map_or_else(|it| is_concealed(it), |(claim, _)| claim.covers_body())
    }
}

/// Whether the body is read all the same, so that the caller cannot tell which keys exist.
fn is_concealed(rejected: &Rejected) -> bool {
    rejected.claim.as_ref().is_some_and(|claim| claim.concealed)
        && matches!(rejected.failure.reason(), Reason::UnknownKey | Reason::NotAllowed)
}

/// Checks the body against a signature that has already been found to hold.
fn check_digests(
    claim: &mut Claim,
    body: &mut Body<'_>,
    passed: &mut Checks,
) -> Result<(), Failed> {
    if body.is_unseen && !claim.promises_body {
        claim.body = BodyRule::Uncovered;
    }
    match &claim.body {
        BodyRule::Uncovered | BodyRule::InBase(_) => {}
        BodyRule::Empty => {
            if !passed.step(Check::Body, body.is_empty())? {
                let detail = "the request has a body that the signature does not cover";
                return Err((Check::Body, Failure::new(Reason::InsufficientCoverage, detail)));
            }
        }
        BodyRule::Digests(digests) => {
            for digest in digests {
                if !passed.step(Check::Body, body.matches(digest))? {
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
    it: &Progress<Credential>,
    earlier: &[Progress<Credential>],
) -> Result<(), Failed> {
    let mut earlier = earlier.iter().filter_map(Progress::claim);
    let Some(name) = earlier.find_map(|other| fields::conflict(it.claim()?, other)) else {
        return Ok(());
    };
    let detail = format!("{name} could pass for a header that another signature covers");
    Err((Check::Coverage, Failure::new(Reason::Malformed, detail)))
}

impl Checks {
    fn step<T>(&mut self, check: Check, result: Result<T, Failure>) -> Result<T, Failed> {
        result.inspect(|_| self.insert(check)).map_err(|failure| (check, failure))
    }
}

impl fmt::Debug for Examination<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Examination").finish_non_exhaustive()
    }
}
