//! Rates: how many requests a verified agent may send.

mod ledger;
mod rates;
mod store;

use std::num::NonZeroU32;
use std::time::Duration;

use agentsig_core::Verifier;
use governor::Quota;

pub(crate) use self::rates::Rates;
use self::rates::Terms;
pub(crate) use self::store::AnyRateStore;
pub use self::store::{Admission, Allowance, RateStore};
use crate::finding::Problem;
use crate::list::extend;
use crate::route::Written;

/// How many requests each verified agent may send. Whatever is not set matches every request.
///
/// Only a verified request counts, so a forgery or a replay spends nobody's allowance. Over the rate
/// the answer is 429 with `Retry-After` and the reason `rate_limited`; `Mode::Observe` only reports
/// that. A request with several verified signatures counts for each of their agents.
#[derive(Clone, Debug)]
#[must_use]
pub struct Rate {
    requests: u32,
    per: Duration,
    burst: Option<u32>,
    agents: Option<Vec<String>>,
    shared: bool,
    pub(crate) route: Written,
}

impl Rate {
    /// Allows `requests` in each period of `per`. They come back one by one, not all at its end.
    pub fn new(requests: u32, per: Duration) -> Self {
        Self { requests, per, burst: None, agents: None, shared: false, route: Written::default() }
    }

    /// Sets how many requests may come at once. The default is all of a period's.
    pub fn burst(mut self, burst: u32) -> Self {
        self.burst = Some(burst);
        self
    }

    /// Counts only these agents, written as for [`Rule::allow`](crate::Rule::allow).
    pub fn agents(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.agents, ids);
        self
    }

    /// Gives all agents that match one allowance between them. Use it for strangers, since anyone
    /// with a domain can mint as many ids as they like.
    pub fn shared(mut self) -> Self {
        self.shared = true;
        self
    }

    /// Counts only these [paths](crate#paths).
    pub fn paths(mut self, paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.route.paths, paths);
        self
    }

    /// Counts only these [methods](crate::Rule::methods).
    pub fn methods(mut self, methods: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.route.methods, methods);
        self
    }

    /// Counts only these [hosts](crate::Rule::hosts).
    pub fn hosts(mut self, hosts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.route.hosts, hosts);
        self
    }

    pub(crate) fn terms(&self, verifier: &Verifier) -> Result<Terms, Problem> {
        let none = |key| (key, "it must be at least 1; to shut an agent out, deny it".to_owned());
        let requests = NonZeroU32::new(self.requests).ok_or_else(|| none("requests"))?;
        let burst =
            self.burst.map_or(Some(requests), NonZeroU32::new).ok_or_else(|| none("burst"))?;
        let interval = self.per / requests.get();
        if interval.is_zero() && !self.per.is_zero() {
            return Err(("requests", "a rate can be at most a billion requests a second".into()));
        }
        let quota = Quota::with_period(interval).filter(|_| self.per <= ledger::MAX_REFILL);
        let quota = quota
            .ok_or(("per_secs", "the period must be over zero, and at most ten years".into()))?;
        if interval.saturating_mul(burst.get()) > ledger::MAX_REFILL {
            return Err(("burst", "it would take over ten years to come back; lower it".into()));
        } else if self.agents.as_ref().is_some_and(Vec::is_empty) {
            return Err((
                "agents",
                "an empty list matches nobody; leave it out to match all".into(),
            ));
        }
        let agents = self.agents.as_ref().map(|ids| verifier.agent_ids(ids)).transpose();
        Ok(Terms {
            agents: agents.map_err(|error| ("agents", error.to_string()))?,
            quota: quota.allow_burst(burst),
            shared: self.shared,
            text: format!("{requests} requests in {:?}, {burst} at once", self.per),
        })
    }
}
