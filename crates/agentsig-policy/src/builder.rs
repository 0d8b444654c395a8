use std::sync::Arc;

use agentsig_core::internal::{RuleLabel, VerifierExt};
use agentsig_core::{BoxError, ConfigError, Verdict, Verifier};
use foldhash::HashSet;
use http::request::Parts;

use crate::finding::Finding;
use crate::last_word::{LastWord, Ruling};
use crate::policy::{Policy, PolicyParts};
use crate::rate::{AnyRateStore, Rate, RateStore, Rates};
use crate::refusal::CustomRefusal;
use crate::route::Route;
use crate::rule::Rule;
use crate::rules::Rules;
use crate::warnings;

/// Configures a [`Policy`]. Mistakes are reported by [`build`](Self::build).
#[derive(Debug)]
#[must_use]
pub struct PolicyBuilder {
    verifier: Verifier,
    deny: Vec<String>,
    rules: Vec<Rule>,
    rates: Vec<Rate>,
    store: Option<AnyRateStore>,
    refusal: Option<CustomRefusal>,
    last_word: Option<LastWord>,
}

impl Policy {
    /// Starts a policy for the verdicts of `verifier`, whose schemes say what an agent id is.
    pub fn builder(verifier: &Verifier) -> PolicyBuilder {
        let (deny, rules, rates, store, refusal, last_word) = Default::default();
        PolicyBuilder { verifier: verifier.clone(), deny, rules, rates, store, refusal, last_word }
    }
}

impl PolicyBuilder {
    /// Refuses these agents with 403 and `not_allowed` under every rule, in every mode but
    /// `Observe`, whatever other signature is on the request.
    ///
    /// An agent is denied once its signature has held, even if the nonce store is silent. Where
    /// unsigned requests pass, a denied agent can pass too, by leaving its signature off.
    pub fn deny(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.deny.extend(ids.into_iter().map(Into::into));
        self
    }

    /// Adds a rule. The first that matches a request decides.
    pub fn rule(mut self, rule: Rule) -> Self {
        self.rules.push(rule);
        self
    }

    /// Adds a rate. The first that matches a request and its caller counts.
    pub fn rate(mut self, rate: Rate) -> Self {
        self.rates.push(rate);
        self
    }

    /// Shares each allowance with the other nodes that use `store`. While it fails, each node
    /// counts alone and warns.
    pub fn rate_store(mut self, store: impl RateStore) -> Self {
        self.store = Some(AnyRateStore::new(store));
        self
    }

    /// Words refusals wherever a rule has no words of its own.
    pub fn refusal(mut self, refusal: CustomRefusal) -> Self {
        self.refusal = Some(refusal);
        self
    }

    /// Has `ask` decide about each request that the rules and rates would let through, in every mode.
    /// It gets the request's head, and the verdict with its [facts](Verdict::facts).
    ///
    /// If it fails, or takes longer than [`extension_timeout`](agentsig_core::Limits::extension_timeout),
    /// the request gets 503 and `decision_unavailable`.
    pub fn last_word<F>(mut self, ask: impl Fn(Parts, Verdict) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Ruling, BoxError>> + Send + 'static,
    {
        self.last_word = Some(LastWord::new(ask));
        self
    }

    /// Checks the settings and builds the policy. Its [`warnings`](Policy::warnings) are logged.
    pub fn build(self) -> Result<Policy, ConfigError> {
        let policy = build_quietly(self).map_err(|it| ConfigError::new(it.to_string()))?;
        policy.warnings().for_each(|warning| tracing::warn!("{warning}"));
        Ok(policy)
    }

    fn build_rules(&self, found: &mut Vec<Finding>) -> Result<Rules, Finding> {
        let deny = self.verifier.agent_ids(&self.deny).map_err(|it| ("deny", it.to_string()))?;
        let wording = self.refusal.as_ref().map(|it| it.wording().map(Arc::new)).transpose();
        let wording = wording.map_err(|why| ("refusal", why))?;
        let (mut rules, mut names) = (Rules { deny, ..Rules::default() }, HashSet::default());
        for (index, rule) in self.rules.iter().enumerate() {
            let at = |problem| Finding::at("rules", index, problem);
            let demands = rule.demands(&self.verifier, wording.as_ref(), |it| found.push(at(it)));
            let demands = demands.map_err(at)?;
            if !names.insert(demands.name().to_owned()) {
                let message = format!("an earlier rule is called {:?} too", demands.name());
                return Err(at(("name", message)));
            }
            let route = Route::new(&rule.route, !demands.is_trial).map_err(at)?;
            let is_hidden = rules.routes.hide(&route, None, |_| true);
            found.extend(warnings::of_route("rules", &route, is_hidden, &self.verifier).map(at));
            rules.routes.push(route, None);
            rules.demands.push(demands);
        }
        found.extend(warnings::of_rules(&rules));
        rules.no_rule = wording.map(|it| Arc::new(RuleLabel { name: None, wording: Some(it) }));
        Ok(rules)
    }

    fn build_rates(&self, found: &mut Vec<Finding>) -> Result<Rates, Finding> {
        let mut rates = Rates::new(self.store.clone());
        for (index, rate) in self.rates.iter().enumerate() {
            let at = |problem| Finding::at("rates", index, problem);
            let quota = rate.quota(&self.verifier).map_err(at)?;
            let route = Route::new(&rate.route, !quota.continues && !quota.is_trial).map_err(at)?;
            let is_hidden = rates.hide(&route, &quota);
            found.extend(warnings::of_route("rates", &route, is_hidden, &self.verifier).map(at));
            rates.push(route, quota);
        }
        Ok(rates)
    }
}

/// Builds without logging, and gives a mistake's place.
pub fn build_quietly(builder: PolicyBuilder) -> Result<Policy, Finding> {
    let mut warnings = Vec::new();
    let (rules, rates) = (builder.build_rules(&mut warnings)?, builder.build_rates(&mut warnings)?);
    let parts = PolicyParts { rules, rates, last_word: builder.last_word, warnings };
    Ok(Policy { parts: parts.into(), ledgers: Arc::default() })
}
