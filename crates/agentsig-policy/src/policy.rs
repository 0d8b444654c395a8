use std::sync::Arc;

use agentsig_core::internal::AgentIds;
use agentsig_core::scheme::Enforcement;
use agentsig_core::{Failure, Mode, Reason, Verdict};
use http::StatusCode;
use http::request::Parts;

use crate::finding::Finding;
use crate::rate::Rates;
use crate::route::{Routes, Target};
use crate::rule::Demands;

/// Rules and rates, from [`Policy::builder`]. Cheap to clone; clones share their allowances.
#[derive(Clone, Debug)]
pub struct Policy {
    pub(crate) rules: Arc<Rules>,
    pub(crate) rates: Arc<Rates>,
}

#[derive(Debug)]
pub(crate) struct Rules {
    pub(crate) deny: AgentIds,
    pub(crate) routes: Routes,
    /// In the order of the routes.
    pub(crate) demands: Vec<Demands>,
    pub(crate) doubts: Vec<Finding>,
}

impl Policy {
    /// Judges `verdict` by the rules, and counts the request against its rate. The result is the
    /// mode to give [`Verdict::passes`]: the rule's, or else `mode`. The layer does this itself.
    pub async fn apply(&self, request: &Parts, verdict: &mut Verdict, mode: Mode) -> Mode {
        let mode = self.apply_rules(request, verdict, mode);
        if !self.rates.is_empty() && verdict.agent().is_some() {
            match self.rates.count(request, verdict).await {
                Some(failure) if mode == Mode::Observe => verdict.note(failure),
                Some(failure) => verdict.veto(&failure),
                None => {}
            }
        }
        mode
    }

    /// What looks like a mistake but does no harm, such as a rule that can never match.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.doubts().iter().map(Finding::to_string)
    }

    /// [`apply`](Self::apply) without the rates, which is all of it for an unsigned request.
    #[doc(hidden)]
    pub fn apply_rules(&self, request: &Parts, verdict: &mut Verdict, default: Mode) -> Mode {
        let Rules { deny, routes, demands, .. } = &*self.rules;
        if demands.is_empty() {
            enforce_deny(deny, verdict);
            return default;
        }
        let matches = routes.find(&Target::new(request, verdict, routes.uses_hosts()), |_| true);
        let rules = || matches.iter().map(|index| index.map(|index| &demands[index]));
        let mode_of = |rule: Option<&Demands>| rule.and_then(|rule| rule.mode).unwrap_or(default);

        // Where the readings of a request lead to several rules, it must meet them all.
        let strictest =
            rules().min_by_key(|&rule| (laxity(mode_of(rule)), rule.is_none())).flatten();
        let mut objector = None;
        enforce_deny(deny, verdict);
        // Denials go first, so that no other fault hides the signature of a denied agent.
        for rule in rules().flatten() {
            objector = objector.or(enforce_deny(&rule.deny, verdict).then_some(rule));
        }
        for rule in rules().flatten() {
            objector = objector.or(verdict.overrule(|agent| rule.fault(agent)).then_some(rule));
        }
        if let Some(rule) = objector.or(strictest) {
            verdict.set_rule(rule.name.clone());
        }
        mode_of(strictest)
    }

    /// The warnings, with their places.
    #[doc(hidden)]
    pub fn doubts(&self) -> &[Finding] {
        &self.rules.doubts
    }

    /// The canonical ids that rules allow or rates list.
    #[doc(hidden)]
    pub fn named_agents(&self) -> impl Iterator<Item = &str> {
        let allowed = self.rules.demands.iter().filter_map(|rule| rule.allow.as_ref());
        allowed.chain(self.rates.agents()).flat_map(AgentIds::exact)
    }

    /// This policy, with what has been spent under `previous`.
    #[doc(hidden)]
    #[must_use]
    pub fn succeeding(&self, previous: &Self) -> Self {
        Self { rules: self.rules.clone(), rates: self.rates.succeeding(&previous.rates).into() }
    }
}

fn enforce_deny(denied: &AgentIds, verdict: &mut Verdict) -> bool {
    let Some(agent) = verdict.agents().find(|agent| denied.contains(agent.id())) else {
        return false;
    };
    let failure = Failure::new(Reason::NotAllowed, format!("{} is denied", agent.id()));
    verdict.veto(&failure.with_enforcement(Enforcement::Refuse).with_status(StatusCode::FORBIDDEN));
    true
}

fn laxity(mode: Mode) -> u8 {
    match mode {
        Mode::Observe => 2,
        Mode::Optional => 1,
        _ => 0,
    }
}
