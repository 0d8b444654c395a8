//! Judges a request by a list of rules.

use std::sync::Arc;

use agentsig_core::internal::{AgentIds, RuleLabel, Sent, VerdictExt, held};
use agentsig_core::scheme::Enforcement;
use agentsig_core::{Failure, Mode, Reason, SignatureVerdict, Verdict};
use http::StatusCode;
use http::request::Parts;

use crate::crawlers::{Terms, is_robots_txt};
use crate::route::{Routes, Target};
use crate::rule::Demands;

/// How many rules on trial one request is tried against. Only a path with too many readings, or an
/// unknown host, comes near it.
const MAX_TRIALS: usize = 32;

#[derive(Debug, Default)]
pub(crate) struct Rules {
    pub(crate) deny: AgentIds,
    /// For a request that matches no rule, if the policy words refusals.
    pub(crate) no_rule: Option<Arc<RuleLabel>>,
    pub(crate) routes: Routes,
    /// In the order of the routes.
    pub(crate) demands: Vec<Demands>,
}

/// What the rules made of a request, beside what they left in its verdict.
pub(crate) struct Judged<'r> {
    pub(crate) mode: Mode,
    pub(crate) is_denied: bool,
    /// The rules on trial that would have refused it, and why.
    pub(crate) trials: Vec<(&'r str, Option<Failure>)>,
}

impl Rules {
    pub(crate) fn judge(
        &self,
        request: &Parts,
        verdict: &mut Verdict,
        default: Mode,
    ) -> Judged<'_> {
        if self.demands.is_empty() {
            return self.apply([None].into_iter(), request, verdict, default);
        }
        let matches =
            self.routes.find(&Target::new(request, verdict, &self.routes), None, |_| true);
        let matched = matches.iter().map(|index| &self.demands[index]);

        let mut trials = Vec::new();
        for rule in matched.clone().filter(|rule| rule.is_trial).take(MAX_TRIALS) {
            let mut tried = verdict.clone();
            let mode = self.apply([Some(rule)].into_iter(), request, &mut tried, default).mode;
            if !tried.passes(mode) {
                trials.push((rule.name(), tried.failure().cloned()));
            }
        }
        let in_force = matched.filter(|rule| !rule.is_trial).map(Some);
        let in_force = in_force.chain(matches.falls_through.then_some(None));
        Judged { trials, ..self.apply(in_force, request, verdict, default) }
    }

    /// Holds a request to all of `rules`, in the strictest of their modes. `None` stands for a
    /// reading that matches no rule.
    fn apply<'r>(
        &'r self,
        rules: impl Iterator<Item = Option<&'r Demands>> + Clone,
        request: &Parts,
        verdict: &mut Verdict,
        default: Mode,
    ) -> Judged<'r> {
        let mode_of = |rule: Option<&Demands>| rule.and_then(|rule| rule.mode).unwrap_or(default);
        let strictest = rules.clone().min_by_key(|&rule| laxity(mode_of(rule))).flatten();
        let readings = rules.clone().map(|rule| (rule, mode_of(rule)));
        let (mode, rules) = (mode_of(strictest), rules.flatten());

        let (mut is_denied, mut objector) = (false, None);
        if !verdict.signatures().is_empty() {
            // Denials go first, so that no other fault hides the signature of a denied agent.
            is_denied = deny(&self.deny, request, verdict) || {
                objector = rules.clone().find(|rule| deny(&rule.deny, request, verdict));
                objector.is_some()
            };
            for rule in rules.clone() {
                if verdict.overrule(|agent| rule.fault(agent, &request.headers)) {
                    objector = objector.or(Some(rule));
                }
            }
            if let Some(rule) = rules.clone().find(|rule| rule.refuses_unlisted)
                && mode != Mode::Require
                && refuse_unlisted(rule, verdict)
            {
                objector = Some(rule);
            }
        }
        if !is_denied
            && !verdict.facts().crawlers().is_empty()
            && let Some(rule) = (Terms { readings, deny: &self.deny, mode }).judge(request, verdict)
        {
            (is_denied, objector) = (mode != Mode::Observe, rule);
        }
        if let Some(label) = objector.or(strictest).map(|it| &it.label).or(self.no_rule.as_ref()) {
            verdict.set_rule(label.clone());
        }
        Judged { mode, is_denied, trials: Vec::new() }
    }
}

/// Refuses the request if the signature of a `denied` agent held. A replay or a changed request keeps
/// its own reason, unless it would pass.
fn deny(denied: &AgentIds, request: &Parts, verdict: &mut Verdict) -> bool {
    if denied.is_empty() {
        return false;
    }
    let found = held(verdict.facts()).find(|it| {
        denied.contains(it.id)
            && (!is_robots_txt(request) || denied.contains_as_agent(it.id))
            && (it.sent != Sent::Otherwise || verdict.passes(Mode::Optional))
    });
    let Some(agent) = found else { return false };
    let failure = Failure::new(Reason::NotAllowed, format!("{} is denied", agent.id));
    let failure = failure.with_enforcement(Enforcement::Refuse).with_status(StatusCode::FORBIDDEN);
    verdict.veto(agent.index, &failure);
    true
}

/// Refuses a signed request that would pass without an agent.
fn refuse_unlisted(rule: &Demands, verdict: &mut Verdict) -> bool {
    if verdict.agent().is_some() || !verdict.passes(Mode::Optional) {
        return false;
    }
    // An agent on the list that we could not check is told so, and can try again.
    let unchecked = |signature: &SignatureVerdict| {
        use Reason::{BodyTooLarge, BodyUnreadable, KeyUnavailable, NonceStoreUnavailable};
        let failure = signature.failure().filter(|it| {
            matches!(
                it.reason(),
                KeyUnavailable | NonceStoreUnavailable | BodyTooLarge | BodyUnreadable
            )
        });
        failure.filter(|_| signature.claim().is_some_and(|it| rule.allows(it.agent_id()))).cloned()
    };
    let mut signatures = verdict.signatures().iter().enumerate();
    let found = signatures.find_map(|(index, signature)| Some((index, unchecked(signature)?)));
    let (index, failure) = found.unwrap_or_else(|| {
        let cause = verdict.signatures()[0].failure().map_or("", Failure::detail);
        let detail = format!("the rule {:?} refuses unlisted agents: {cause}", rule.name());
        (0, Failure::new(Reason::NotAllowed, detail).with_status(StatusCode::FORBIDDEN))
    });
    verdict.veto(index, &failure.with_enforcement(Enforcement::Refuse));
    true
}

fn laxity(mode: Mode) -> u8 {
    match mode {
        Mode::Observe => 2,
        Mode::Optional => 1,
        _ => 0,
    }
}
