//! Counts requests against a list of rates.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use agentsig_core::internal::{AgentIds, rate_limited};
use agentsig_core::resolve::Standing;
use agentsig_core::{Failure, Verdict};
use governor::Quota;
use governor::clock::Clock;
use http::request::Parts;
use sha2::{Digest, Sha256};

use super::ledger::{Ledger, Limiter};
use super::store::{Admission, Allowance, AnyRateStore};
use crate::route::{Routes, Target};

const SECS_BETWEEN_WARNINGS: u64 = 10;

/// A rate without its route.
#[derive(Debug)]
pub(crate) struct Terms {
    pub(super) agents: Option<AgentIds>,
    pub(super) quota: Quota,
    pub(super) shared: bool,
    /// For messages.
    pub(super) text: String,
}

#[derive(Debug)]
pub(crate) struct Rates {
    list: Arc<List>,
    /// In the order of the list.
    limiters: Vec<Limiter>,
    ledger: Arc<Ledger>,
    store: Option<AnyRateStore>,
    /// In seconds of the ledger's clock.
    next_warning: AtomicU64,
}

#[derive(Debug)]
struct List {
    routes: Routes,
    terms: Vec<Terms>,
    identities: Vec<[u8; 32]>,
}

impl Terms {
    pub(crate) fn is_for_agents_of(&self, other: &Self) -> bool {
        let includes = |ours: &AgentIds| other.agents.as_ref().is_some_and(|it| ours.includes(it));
        self.agents.as_ref().is_none_or(includes)
    }
}

impl Rates {
    pub(crate) fn new(routes: Routes, terms: Vec<Terms>, store: Option<AnyRateStore>) -> Self {
        let identities = (0..terms.len()).map(|index| identity(&routes, &terms, index)).collect();
        Self::on(Arc::new(List { routes, terms, identities }), Arc::new(Ledger::new()), store)
    }

    pub(crate) fn succeeding(&self, previous: &Self) -> Self {
        Self::on(self.list.clone(), previous.ledger.clone(), self.store.clone())
    }

    fn on(list: Arc<List>, ledger: Arc<Ledger>, store: Option<AnyRateStore>) -> Self {
        let limiters = list.terms.iter().map(|terms| Limiter::new(terms.quota, &ledger)).collect();
        Self { list, limiters, ledger, store, next_warning: 0.into() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.limiters.is_empty()
    }

    pub(crate) fn agents(&self) -> impl Iterator<Item = &AgentIds> {
        self.list.terms.iter().filter_map(|terms| terms.agents.as_ref())
    }

    /// The failure, if the request is over a rate. Every agent counts, or one could put a
    /// throwaway signature in front of its own.
    pub(crate) async fn count(&self, request: &Parts, verdict: &Verdict) -> Option<Failure> {
        let List { routes, terms, identities } = &*self.list;
        let target = Target::new(request, verdict, routes.uses_hosts());
        let mut counted = Vec::new();
        for agent in verdict.agents() {
            let is_for = |index: usize| {
                terms[index].agents.as_ref().is_none_or(|it| it.contains(agent.id()))
            };
            let matches = routes.find(&target, is_for);
            for index in matches.iter().flatten() {
                let Terms { quota, shared, text, .. } = &terms[index];
                let allowance = Allowance {
                    rate: &identities[index],
                    agent: if *shared { "" } else { agent.id() },
                    interval: quota.replenish_interval(),
                    burst: quota.burst_size().get(),
                    standing: if *shared { Standing::Named } else { agent.standing() },
                };
                if counted.contains(&(index, allowance.agent)) {
                    continue;
                } else if verdict.signatures().len() > 1 {
                    counted.push((index, allowance.agent));
                }
                if let Admission::Wait(wait) = self.take(index, &allowance).await {
                    let whose = if *shared { "a shared" } else { "its" };
                    return Some(rate_limited(
                        format!("{} is over {whose} rate of {text}", agent.id()),
                        wait,
                    ));
                }
            }
        }
        None
    }

    async fn take(&self, index: usize, allowance: &Allowance<'_>) -> Admission {
        let limiter = &self.limiters[index];
        let Some(store) = &self.store else { return limiter.take(allowance) };
        match store.take(allowance).await {
            Ok(Admission::Admitted) => {
                // Counted here too, so that losing the store does not refill this node's part.
                let _ = limiter.take(allowance);
                Admission::Admitted
            }
            Ok(wait) => wait,
            Err(error) => {
                let now = self.ledger.clock.now().as_secs();
                let is_due = |next| (next <= now).then_some(now + SECS_BETWEEN_WARNINGS);
                if self.next_warning.try_update(Relaxed, Relaxed, is_due).is_ok() {
                    tracing::warn!(%error, "the rate store failed, so this node counts alone");
                }
                limiter.take(allowance)
            }
        }
    }
}

/// What a rate is known by across reloads and nodes: its route, and neither its numbers nor its
/// agents, so that editing those refills nothing. An agent meets only the first rate of a route.
/// Groups that share a rate are told apart by their order, apart from the one for all agents.
fn identity(routes: &Routes, terms: &[Terms], index: usize) -> [u8; 32] {
    let route = &routes.all()[index];
    let is_group =
        |&it: &usize| terms[it].shared && terms[it].agents.is_some() && routes.all()[it] == *route;
    let group = if is_group(&index) { (0..=index).filter(is_group).count() as u64 } else { 0 };
    Sha256::new_with_prefix(group.to_be_bytes()).chain_update(route.describe()).finalize().into()
}
