//! Rates: how many requests a caller may send.

mod ledger;
mod rates;
mod store;

use std::time::Duration;

use agentsig_core::Verifier;
use agentsig_core::internal::{AgentIds, VerifierExt};

pub(crate) use self::ledger::Ledgers;
pub(crate) use self::rates::Rates;
pub(crate) use self::store::AnyRateStore;
pub use self::store::{Admission, Allowance, RateStore};
use crate::finding::Problem;
use crate::route::{Written, extend};

/// How many requests each agent may send. Whatever is not set matches every request.
///
/// A request counts once its signature has held, even if a rule does not allow the agent. A forgery or
/// a known replay spends nobody's allowance. Over the rate the answer is 429 with `Retry-After` and the
/// reason `rate_limited`; `Mode::Observe` only reports that. A request with several signatures counts
/// for each of their agents.
#[derive(Clone, Debug)]
#[must_use]
pub struct Rate {
    requests: u32,
    per: Duration,
    burst: Option<u32>,
    agents: Option<Vec<String>>,
    shared: bool,
    by_address: bool,
    continues: bool,
    is_trial: bool,
    pub(crate) route: Written,
}

/// A rate without its route, ready to count.
#[derive(Debug)]
pub(crate) struct Quota {
    agents: Option<AgentIds>,
    /// The time in which one request comes back.
    interval: Duration,
    burst: u32,
    shared: bool,
    by_address: bool,
    pub(crate) continues: bool,
    pub(crate) is_trial: bool,
    /// For messages.
    text: String,
}

impl Rate {
    /// Allows `requests` in each period of `per`. They come back one by one, not all at its end.
    pub fn new(requests: u32, per: Duration) -> Self {
        let (burst, agents, shared, by_address, continues, is_trial, route) = Default::default();
        Self { requests, per, burst, agents, shared, by_address, continues, is_trial, route }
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

    /// Counts the callers that proved nothing, in place of agents: one allowance for each IPv4 address
    /// or IPv6 /64. Where the [address](agentsig_core::Facts::address) is unknown, it counts nothing.
    pub fn by_address(mut self) -> Self {
        self.by_address = true;
        self
    }

    /// Has the next rate that matches count too, as for a daily quota after a rate for each second.
    /// A request that this one refuses spends nothing of the next.
    pub fn continuing(mut self) -> Self {
        self.continues = true;
        self
    }

    /// Puts the rate on trial. It keeps its own counts and [reports](agentsig_core::Verdict::trials)
    /// what it would have refused, and requests are counted as if it were absent.
    pub fn trial(mut self) -> Self {
        self.is_trial = true;
        self
    }

    pub(crate) fn quota(&self, verifier: &Verifier) -> Result<Quota, Problem> {
        let Self { requests, per, shared, by_address, continues, is_trial, .. } = *self;
        let (burst, interval) = (self.burst.unwrap_or(requests), per / requests.max(1));
        let (key, why) = if requests == 0 || burst == 0 {
            let key = if requests == 0 { "requests" } else { "burst" };
            (key, "it must be at least 1; to shut an agent out, deny it")
        } else if per.is_zero() || per > ledger::MAX_REFILL {
            ("per_secs", "the period must be over zero, and at most ten years")
        } else if interval.is_zero() {
            ("requests", "a rate can be at most a billion requests a second")
        } else if interval.saturating_mul(burst) > ledger::MAX_REFILL {
            ("burst", "it would take over ten years to come back; lower it")
        } else if self.agents.as_ref().is_some_and(Vec::is_empty) {
            ("agents", "an empty list matches nobody; leave it out to match all")
        } else if by_address && self.agents.is_some() {
            (
                "agents",
                "a rate by address counts callers that proved nothing; give agents another rate",
            )
        } else if by_address && shared {
            (
                "shared",
                "a rate by address gives each address its own allowance; leave one of the two out",
            )
        } else {
            let agents = self.agents.as_ref().map(|ids| verifier.agent_ids(ids)).transpose();
            let agents = agents.map_err(|error| ("agents", error.to_string()))?;
            let text = format!("{requests} requests in {per:?}, {burst} at once");
            return Ok(Quota {
                agents,
                interval,
                burst,
                shared,
                by_address,
                continues,
                is_trial,
                text,
            });
        };
        Err((key, why.to_owned()))
    }
}
