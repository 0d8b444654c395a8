//! Rules, then rates, then the last word.

use std::sync::Arc;

use agentsig_core::internal::{AgentIds, VerdictExt};
use agentsig_core::{Failure, Mode, Reason, Verdict};
use http::StatusCode;
use http::request::Parts;

use crate::finding::Finding;
use crate::last_word::{Kind, LastWord};
use crate::rate::{Ledgers, Rates};
use crate::rules::{Judged, Rules};

/// Rules and rates, from [`Policy::builder`]. Cheap to clone; clones share their allowances.
#[derive(Clone, Debug)]
pub struct Policy {
    pub(crate) parts: Arc<PolicyParts>,
    pub(crate) ledgers: Arc<Ledgers>,
}

#[derive(Debug)]
pub(crate) struct PolicyParts {
    pub(crate) rules: Rules,
    pub(crate) rates: Rates,
    pub(crate) last_word: Option<LastWord>,
    pub(crate) warnings: Vec<Finding>,
}

impl Policy {
    /// Judges `verdict` by the rules, and counts the request against its rates. The result is the
    /// mode to give [`Verdict::passes`]: the rule's, or else `mode`.
    ///
    /// Prefer an [`Engine`](crate::Engine), which does this and all the rest. Without one, the client's
    /// address is unknown.
    pub async fn apply(&self, request: &Parts, verdict: &mut Verdict, mode: Mode) -> Mode {
        let PolicyParts { rules, rates, last_word, .. } = &*self.parts;
        let Judged { mode, is_denied, trials } = rules.judge(request, verdict, mode);
        let mut rates_on_trial = Vec::new();
        if !is_denied && rates.may_count(verdict) {
            let counted = rates.count(&self.ledgers, request, verdict, mode).await;
            if mode != Mode::Observe {
                rates_on_trial = counted.trials;
            }
            match counted.over {
                Some((_, failure)) if mode == Mode::Observe => verdict.note(failure),
                Some((Some(signature), failure)) => verdict.veto(signature, &failure),
                Some((None, failure)) => verdict.refuse(failure),
                None => {}
            }
        }
        if let Some(last_word) = last_word
            && verdict.passes(mode)
            && let Err(failure) = Box::pin(self.ask(last_word, request, verdict)).await
        {
            verdict.refuse(failure);
        }
        report_trials(trials.into_iter().chain(rates_on_trial), verdict, mode);
        mode
    }

    /// What looks like a mistake but is none for sure, such as a rule that can never match.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.parts.warnings.iter().map(Finding::to_string)
    }

    /// Whether an unsigned request may have to wait for a store or for the last word.
    pub(crate) fn may_wait_for_unsigned(&self) -> bool {
        self.parts.rates.counts_addresses || self.parts.last_word.is_some()
    }

    /// [`apply`](Self::apply), for an unsigned request that need not wait.
    pub(crate) fn apply_at_once(&self, request: &Parts, verdict: &mut Verdict, mode: Mode) -> Mode {
        let Judged { mode, trials, .. } = self.parts.rules.judge(request, verdict, mode);
        report_trials(trials.into_iter(), verdict, mode);
        mode
    }

    /// Whether a rule or a rate goes by the client's address.
    pub(crate) fn goes_by_address(&self) -> bool {
        self.parts.rules.routes.uses_addresses || self.parts.rates.counts_addresses
    }

    /// The canonical ids that rules allow or rates list, unless they are on trial.
    pub(crate) fn named_agents(&self) -> impl Iterator<Item = &str> {
        let in_force = self.parts.rules.demands.iter().filter(|rule| !rule.is_trial);
        let allowed = in_force.filter_map(|rule| rule.allow.as_ref());
        allowed.chain(self.parts.rates.agents()).flat_map(AgentIds::exact)
    }

    async fn ask(&self, it: &LastWord, request: &Parts, verdict: &Verdict) -> Result<(), Failure> {
        match it.ask(request, verdict).await? {
            Kind::Pass => Ok(()),
            Kind::Refuse(why) => {
                Err(Failure::new(Reason::NotAllowed, why).with_status(StatusCode::FORBIDDEN))
            }
            Kind::Count(key, rate) => {
                self.parts.rates.count_chosen(&self.ledgers, &key, &rate, verdict).await
            }
        }
    }
}

/// A trial is asked what it would change, so a request that is refused anyway is not reported.
fn report_trials<'p>(
    trials: impl Iterator<Item = (&'p str, Option<Failure>)>,
    verdict: &mut Verdict,
    mode: Mode,
) {
    for (name, failure) in trials {
        if verdict.passes(mode) {
            verdict.add_trial(name, failure);
        }
    }
}

/// A policy's warnings, with their places.
pub fn findings(policy: &Policy) -> &[Finding] {
    &policy.parts.warnings
}

/// A sentence for each rate that counts the request, which has this verdict.
pub async fn explain_rates(policy: &Policy, request: &Parts, verdict: &Verdict) -> Vec<String> {
    policy.parts.rates.explain(request, verdict).await
}
