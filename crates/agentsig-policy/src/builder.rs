use std::sync::Arc;

use agentsig_core::{ConfigError, Verifier};

use crate::finding::Finding;
use crate::policy::{Policy, Rules};
use crate::rate::{AnyRateStore, Rate, RateStore, Rates};
use crate::route::{Route, Routes, Written};
use crate::rule::{Demands, Rule};

/// Configures a [`Policy`]. Mistakes are reported by [`build`](Self::build).
#[derive(Debug)]
#[must_use]
pub struct PolicyBuilder {
    verifier: Verifier,
    deny: Vec<String>,
    rules: Vec<Rule>,
    rates: Vec<Rate>,
    store: Option<AnyRateStore>,
}

impl Policy {
    /// Starts a policy for the verdicts of `verifier`, whose schemes say what an agent id is.
    pub fn builder(verifier: &Verifier) -> PolicyBuilder {
        let (deny, rules, rates) = Default::default();
        PolicyBuilder { verifier: verifier.clone(), deny, rules, rates, store: None }
    }
}

impl PolicyBuilder {
    /// Refuses these agents with 403 and `not_allowed` under every rule, in every mode but
    /// `Observe`, whatever other signature is on the request.
    ///
    /// Only a verified id is denied, since a claim proves nothing. Where unsigned requests pass, a
    /// denied agent can pass too, by leaving its signature off.
    pub fn deny(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.deny.extend(ids.into_iter().map(Into::into));
        self
    }

    /// Adds a rule. The first that matches a request decides.
    pub fn rule(mut self, rule: Rule) -> Self {
        self.rules.push(rule);
        self
    }

    /// Adds a rate. The first that matches a request and its agent counts.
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

    /// Checks the settings and builds the policy. Its [`warnings`](Policy::warnings) are logged.
    pub fn build(self) -> Result<Policy, ConfigError> {
        let policy =
            self.build_quietly().map_err(|mistake| ConfigError::new(mistake.to_string()))?;
        policy.warnings().for_each(|warning| tracing::warn!("{warning}"));
        Ok(policy)
    }

    /// Builds without logging, and gives a mistake's place.
    #[doc(hidden)]
    pub fn build_quietly(self) -> Result<Policy, Finding> {
        let deny = self.verifier.agent_ids(&self.deny);
        let deny =
            deny.map_err(|it| Finding { entry: None, key: Some("deny"), message: it.to_string() })?;
        let (mut doubts, mut demands) = (Vec::new(), Vec::<Demands>::new());
        for (index, rule) in self.rules.iter().enumerate() {
            let at = |problem| Finding::at("rules", index, problem);
            let rule = rule.demands(&self.verifier, |doubt| doubts.push(at(doubt))).map_err(at)?;
            if demands.iter().any(|earlier| earlier.name == rule.name) {
                return Err(at(("name", format!("an earlier rule is called {:?} too", rule.name))));
            }
            demands.push(rule);
        }
        let written = self.rules.iter().map(|rule| &rule.route);
        let routes = self.routes("rules", written, |_, _| true, &mut doubts)?;

        let mut terms = Vec::new();
        for (index, rate) in self.rates.iter().enumerate() {
            terms.push(rate.terms(&self.verifier).map_err(|it| Finding::at("rates", index, it))?);
        }
        let written = self.rates.iter().map(|rate| &rate.route);
        let has_agents =
            |earlier: usize, later: usize| terms[earlier].is_for_agents_of(&terms[later]);
        let counted = self.routes("rates", written, has_agents, &mut doubts)?;
        Ok(Policy {
            rules: Arc::new(Rules { deny, routes, demands, doubts }),
            rates: Arc::new(Rates::new(counted, terms, self.store)),
        })
    }

    /// `can_hide` says whether an earlier entry takes a later one's requests, if its route does.
    fn routes<'w>(
        &self,
        list: &'static str,
        written: impl Iterator<Item = &'w Written>,
        can_hide: impl Fn(usize, usize) -> bool,
        doubts: &mut Vec<Finding>,
    ) -> Result<Routes, Finding> {
        let mut routes: Vec<Route> = Vec::new();
        for (index, written) in written.enumerate() {
            let at = |problem| Finding::at(list, index, problem);
            let route = Route::new(written).map_err(at)?;
            let earlier =
                routes.iter().enumerate().filter(|&(earlier, _)| can_hide(earlier, index));
            if route.is_hidden_by(&earlier.map(|(_, route)| route).collect::<Vec<_>>()) {
                let message = format!(
                    "it can never match, since earlier {list} take all of its requests; move it up"
                );
                doubts.push(at(("", message)));
            }
            for host in route.hosts.iter().flatten().filter(|it| !self.verifier.serves_host(it)) {
                doubts.push(at((
                    "hosts",
                    format!("{host:?} can never match, since it is not among the origins"),
                )));
            }
            routes.push(route);
        }
        Ok(Routes::new(routes))
    }
}
