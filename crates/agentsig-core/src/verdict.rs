//! The facts of a request, as the rules have left them.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};
use sha2::Sha256;

use crate::call::Call;
use crate::deadline::{no_answer, within};
use crate::scheme::{Enforcement, OutgoingResponse};
use crate::sign::{SignError, SignErrorKind};
use crate::verifier::{Wording, hash_chunks};
use crate::{
    Crawler, CrawlerClaim, Facts, Failure, Origin, Outcome, Reason, SignatureVerdict,
    VerifiedAgent, Verifier, fields,
};

/// What the verifier found in one request, and what the rules made of it. Cheap to clone.
#[derive(Clone)]
pub struct Verdict {
    pub(crate) verifier: Verifier,
    pub(crate) call: Call,
    pub(crate) facts: Facts,
    pub(crate) rule: Option<Arc<RuleLabel>>,
    /// The mode that the rules gave the request.
    mode: Mode,
    /// Whether the response is to ask for a signature.
    asks: bool,
    /// The place among the facts of the verified crawler that no `allow` leaves out.
    crawler: Option<u8>,
    /// Whether `allow` admits that crawler where a signature is required.
    admits_crawler: bool,
    /// `None` for most requests, in which the rules find nothing.
    objections: Option<Arc<Objections>>,
}

/// What a verdict keeps of the rule that judged it.
#[derive(Debug)]
pub struct RuleLabel {
    /// `None` where no rule matched.
    pub name: Option<String>,
    /// How its refusals read.
    pub wording: Option<Arc<Wording>>,
}

#[derive(Clone, Default)]
struct Objections {
    /// A copy of the signatures, with the faults that rules found in them.
    signatures: Option<Arc<[SignatureVerdict]>>,
    /// The signature whose failure is the request's, whatever became of the others.
    vetoed: Option<usize>,
    /// A failure of the request as a whole.
    failure: Option<Failure>,
    /// Whether that refuses the request in every mode, or is only reported.
    is_final: bool,
    trials: Vec<Trial>,
}

/// A refusal that a rule or a rate would have made, were it not on trial.
#[derive(Clone, Debug)]
pub struct Trial {
    name: String,
    failure: Option<Failure>,
}

impl Trial {
    /// The rule's name, or for a rate its place in the list, as in `rate 2`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Why it would have refused the request, or `None` if for being unsigned.
    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    /// The code that the refusal would have had, such as `not_allowed` or `unsigned`.
    pub fn code(&self) -> &'static str {
        self.failure().map_or(Outcome::Unsigned.as_str(), |it| it.reason().as_str())
    }
}

impl Verdict {
    pub(crate) fn new(verifier: &Verifier, head: &Parts, facts: Facts) -> Self {
        let (verifier, call, mode) = (verifier.clone(), Call::of(head), Mode::default());
        let (rule, asks, crawler, admits_crawler, objections) = Default::default();
        Self { verifier, call, facts, rule, mode, asks, crawler, admits_crawler, objections }
    }

    /// What was claimed and proven, whatever the rules made of it.
    pub fn facts(&self) -> &Facts {
        &self.facts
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

    /// The crawler that sent the request, if that is verified and no `allow` or `deny` leaves it out.
    /// [`Facts::crawlers`] has the rest.
    pub fn crawler(&self) -> Option<&Crawler> {
        Some(&self.facts.crawlers().get(usize::from(self.crawler?))?.0.crawler)
    }

    /// Why the request is invalid, unverified or refused. An unsigned request has a failure if a rule
    /// about crawlers, a rate or your own function turned it away. Any request may have one that is only
    /// reported: being over a rate in [`Mode::Observe`], or ignoring a robots.txt that is not enforced.
    pub fn failure(&self) -> Option<&Failure> {
        let of_signature = self.deciding().and_then(SignatureVerdict::failure);
        of_signature.filter(|_| !self.is_final()).or(self.own_failure())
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
        let judged = self.objections.as_ref().and_then(|it| it.signatures.as_deref());
        judged.unwrap_or(self.facts.signatures())
    }

    /// The name of the rule that the request was judged by, if one matched.
    pub fn rule(&self) -> Option<&str> {
        self.rule.as_ref()?.name.as_deref()
    }

    /// The refusals that rules and rates on trial would have made of a request that passed.
    pub fn trials(&self) -> &[Trial] {
        self.objections.as_ref().map_or(&[], |it| &it.trials)
    }

    /// Makes a request's headers read as they were signed, and says whether that changed any. The
    /// layer and the engine do this themselves.
    ///
    /// Each header that a verified signature covers becomes one line, since anyone on the way can split
    /// it without breaking the signature. Headers that some servers would take for it, such as
    /// `x_tenant` beside `x-tenant`, are removed.
    pub fn align_headers(&self, headers: &mut HeaderMap) -> bool {
        let mut changed = self.facts.joined_cookies && fields::join_cookies(headers);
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
            _ if self.is_final() => false,
            _ if self.agent().is_some() => true,
            Mode::Require if !self.admits_crawler => false,
            Mode::Require | Mode::Optional => {
                let mut failures = self.signatures().iter().filter_map(SignatureVerdict::failure);
                self.facts.demanded_by.is_none() && !failures.any(refused)
            }
            Mode::Observe => true,
        }
    }

    /// The response that refuses this request, in its scheme's format, with this verdict in its
    /// extensions. A verified request is refused as `not_allowed`.
    pub fn refusal(&self) -> Response<Bytes> {
        self.verifier.refuse(self)
    }

    /// Adds `Accept-Signature` to the application's response, if the request was unsigned, `status`
    /// is no error, and `ask_for_signatures` is set. The layer does this itself.
    pub fn ask_for_signature(&self, status: StatusCode, headers: &mut HeaderMap) {
        if self.asks && self.signatures().is_empty() && status.as_u16() < 400 {
            self.verifier.invite(headers);
        }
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
                let response =
                    OutgoingResponse { claim: &proof.claim, status, headers, body_sha256, now };
                let timeout = self.verifier.limits().extension_timeout;
                let signed = within(timeout, sign(response)).await;
                signed.ok_or_else(|| {
                    SignError::new(SignErrorKind::Key, no_answer("the key", timeout))
                })??;
            }
        }
        Ok(())
    }

    /// The failure that is not a signature's.
    pub(crate) fn own_failure(&self) -> Option<&Failure> {
        self.objections.as_ref()?.failure.as_ref()
    }

    /// Whether that failure refuses the request, and is not only reported.
    pub(crate) fn is_final(&self) -> bool {
        self.objections.as_ref().is_some_and(|it| it.is_final)
    }

    fn objections(&mut self) -> &mut Objections {
        Arc::make_mut(self.objections.get_or_insert_default())
    }

    /// Lays the faults that `judge` finds over a copy of the signatures.
    fn mark(&mut self, judge: impl Fn(usize, &SignatureVerdict) -> Option<Failure>) {
        let judged = self.signatures().iter().cloned().enumerate().map(|(index, mut signature)| {
            if let Some(mut failure) = judge(index, &signature) {
                let code = self.verifier.code(signature.scheme_index, failure.reason());
                failure.code = failure.code.or(code);
                signature.overruled = Some(failure.into());
            }
            signature
        });
        let judged = judged.collect();
        self.objections().signatures = Some(judged);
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

/// How rules change a [`Verdict`], and what front ends read of it. The facts stay as they are.
pub trait VerdictExt {
    /// The verifier that made it.
    fn verifier(&self) -> &Verifier;
    /// The configured origin that `request`, the subject of this verdict, is addressed to.
    fn origin(&self, request: &Parts) -> Option<Cow<'_, Origin>>;
    /// The signature that decided the outcome.
    fn deciding(&self) -> Option<&SignatureVerdict>;
    /// The mode that the rules gave the request.
    fn mode(&self) -> Mode;
    /// Whether it says more than that an unsigned request passed.
    fn is_notable(&self) -> bool;

    /// Completes the facts, before any rule is applied.
    fn set_address(&mut self, address: Option<IpAddr>, is_sure: bool, is_proxys: bool);
    /// The same, with the address that an engine around this one has found.
    fn take_address(&mut self, outer: &Verdict);
    /// The same.
    fn set_crawlers(&mut self, crawlers: Arc<[CrawlerClaim]>);
    /// Sets which of the facts' crawlers is the request's, and whether it passes without a signature.
    fn set_crawler(&mut self, place: Option<usize>, is_admitted: bool);
    /// Sets the mode, and whether a response that passes is to ask for a signature.
    fn set_mode(&mut self, mode: Mode, asks: bool);
    /// Sets the rule that judged the request.
    fn set_rule(&mut self, rule: Arc<RuleLabel>);
    /// Takes back each verified signature that `judge` finds fault with, and says whether it did.
    fn overrule(&mut self, judge: impl Fn(&VerifiedAgent) -> Option<Failure>) -> bool;
    /// Takes back every verified signature, and makes `failure` the request's, whatever else failed.
    /// If none is verified, it becomes the failure of the signature at `index`.
    fn veto(&mut self, index: usize, failure: &Failure);
    /// Refuses the request in every mode, signed or not.
    fn refuse(&mut self, failure: Failure);
    /// Reports a failure without acting on it.
    fn note(&mut self, failure: Failure);
    /// Reports what a trial would have done.
    fn add_trial(&mut self, name: &str, failure: Option<Failure>);
}

impl VerdictExt for Verdict {
    fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    fn origin(&self, request: &Parts) -> Option<Cow<'_, Origin>> {
        self.verifier.origin_of(request)
    }

    fn deciding(&self) -> Option<&SignatureVerdict> {
        if let Some(index) = self.objections.as_ref().and_then(|it| it.vetoed) {
            return self.signatures().get(index);
        }
        self.signatures().iter().min_by_key(|signature| {
            let is_foreign = Some(signature.scheme_index) != self.facts.addressed;
            match signature.outcome() {
                Outcome::Verified => (0, false),
                Outcome::Invalid => (1, is_foreign),
                _ => (2, is_foreign),
            }
        })
    }

    fn mode(&self) -> Mode {
        self.mode
    }

    fn is_notable(&self) -> bool {
        self.facts.signatures.is_some()
            || self.facts.crawlers.is_some()
            || self.rule().is_some()
            || self.objections.is_some()
    }

    fn set_address(&mut self, address: Option<IpAddr>, is_sure: bool, is_proxys: bool) {
        let facts = &mut self.facts;
        (facts.address, facts.is_address_sure, facts.is_proxys_address) =
            (address, is_sure, is_proxys);
    }

    fn take_address(&mut self, Verdict { facts, .. }: &Verdict) {
        self.set_address(facts.address, facts.is_address_sure, facts.is_proxys_address);
    }

    fn set_crawlers(&mut self, crawlers: Arc<[CrawlerClaim]>) {
        self.facts.crawlers = Some(crawlers);
    }

    fn set_crawler(&mut self, place: Option<usize>, is_admitted: bool) {
        self.crawler = place.and_then(|place| place.try_into().ok());
        self.admits_crawler = is_admitted;
    }

    fn set_mode(&mut self, mode: Mode, asks: bool) {
        (self.mode, self.asks) = (mode, asks);
    }

    fn set_rule(&mut self, rule: Arc<RuleLabel>) {
        self.rule = Some(rule);
    }

    fn overrule(&mut self, judge: impl Fn(&VerifiedAgent) -> Option<Failure>) -> bool {
        let finds_fault = self.agents().any(|agent| judge(agent).is_some());
        if finds_fault {
            self.mark(|_, signature| judge(signature.agent()?));
        }
        finds_fault
    }

    fn veto(&mut self, index: usize, failure: &Failure) {
        let vetoed = self.signatures().iter().position(|it| it.agent().is_some()).unwrap_or(index);
        self.mark(|at, it| (at == vetoed || it.agent().is_some()).then(|| failure.clone()));
        self.objections().vetoed = Some(vetoed);
    }

    fn refuse(&mut self, failure: Failure) {
        if self.agent().is_some() {
            self.veto(0, &failure);
        }
        self.crawler = None;
        let objections = self.objections();
        (objections.failure, objections.is_final) = (Some(failure), true);
    }

    fn note(&mut self, failure: Failure) {
        self.objections().failure = Some(failure);
    }

    fn add_trial(&mut self, name: &str, failure: Option<Failure>) {
        self.objections().trials.push(Trial { name: name.to_owned(), failure });
    }
}

/// Which requests go on to the application. A verified one always does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Every other request is refused, but for a verified crawler that `allow` names.
    #[default]
    Require,
    /// Unsigned and unverified requests pass without an agent, and invalid ones are refused.
    Optional,
    /// Every other request passes without an agent.
    Observe,
}
