//! Counts requests against a list of rates.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use agentsig_core::internal::{
    AgentIds, Sent, Sighting, VerdictExt, held, is_first_use, no_answer, rate_limited, within,
};
use agentsig_core::resolve::Standing;
use agentsig_core::{CrawlerAnswer, Failure, Mode, Reason, Verdict};
use foldhash::HashMap;
use http::request::Parts;
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::ledger::{Ledger, Ledgers};
use super::store::{Admission, Allowance, AnyRateStore};
use super::{Quota, Rate};
use crate::crawlers::{is_robots_txt, sightings};
use crate::route::{Route, Routes, Target};

const SECS_BETWEEN_WARNINGS: u64 = 10;
/// How many allowances one request may spend from, and as many again on trial. Each may take a call
/// to the store. Only a path with too many readings, or an unknown host, comes near it.
const MAX_CHARGES: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct Rates {
    routes: Routes,
    /// In the order of the routes.
    entries: Vec<Entry>,
    /// How many rates that are known by their order there are so far, of each kind and route.
    groups: HashMap<Vec<u8>, u64>,
    pub(crate) counts_addresses: bool,
    store: Option<AnyRateStore>,
    /// In seconds of the ledger's clock.
    next_warning: AtomicU64,
}

#[derive(Debug)]
struct Entry {
    quota: Quota,
    name: String,
    /// What the rate is known by across reloads and nodes: its kind and its route, and neither its
    /// numbers nor its agents, so that editing those refills nothing.
    identity: [u8; 32],
    /// Its place among the rates of its kind and route that list crawlers.
    among_crawlers: usize,
}

/// What became of a request's counts.
#[derive(Default)]
pub(crate) struct Counted<'r> {
    /// If it is over a rate: the signature that is, unless its address is, and the failure.
    pub(crate) over: Option<(Option<usize>, Failure)>,
    /// The rates on trial that would have refused it.
    pub(crate) trials: Vec<(&'r str, Option<Failure>)>,
}

/// One request, to be taken from one allowance.
#[derive(Clone, Copy)]
struct Charge<'a> {
    rate: usize,
    payer: Payer<'a>,
}

#[derive(Clone, Copy)]
enum Payer<'a> {
    /// An agent, with the place of its signature, or a verified crawler.
    Proven {
        id: &'a str,
        standing: Standing,
        signature: Option<usize>,
    },
    /// The address, for a rate that lists the crawler which it claims to be.
    Claim,
    Address,
}

impl Payer<'_> {
    fn signature(self) -> Option<usize> {
        if let Self::Proven { signature, .. } = self { signature } else { None }
    }
}

impl Rates {
    pub(crate) fn new(store: Option<AnyRateStore>) -> Self {
        Self { store, ..Self::default() }
    }

    pub(crate) fn push(&mut self, route: Route, quota: Quota) {
        // A plain rate has no mark, since its identity is stored data.
        let marks = [
            (quota.continues, "\ncontinue"),
            (quota.is_trial, "\ntrial"),
            (quota.by_address, "\naddress"),
        ];
        let marks = marks.into_iter().filter(|(is_set, _)| *is_set).flat_map(|(_, it)| it.bytes());
        let described: Vec<u8> = route.describe().into_iter().chain(marks).collect();
        // Groups that share a rate are told apart by their order, apart from the one for all agents.
        // So are the rates of which one request can meet several.
        let mut group = 0;
        if (quota.shared && quota.agents.is_some()) || quota.continues || quota.is_trial {
            group = *self.groups.entry(described.clone()).and_modify(|it| *it += 1).or_insert(1);
        }
        let mut among_crawlers = 0;
        if quota.agents.as_ref().is_some_and(AgentIds::has_crawlers) {
            let key = [&described[..], b"\ncrawlers"].concat();
            among_crawlers =
                *self.groups.entry(key).and_modify(|it| *it += 1).or_insert(1) as usize;
        }
        let identity = Sha256::new_with_prefix(group.to_be_bytes()).chain_update(described);
        self.counts_addresses |= quota.by_address;
        self.routes.push(route, quota.agents.as_ref());
        let name = format!("rate {}", self.entries.len() + 1);
        self.entries.push(Entry {
            quota,
            name,
            identity: identity.finalize().into(),
            among_crawlers,
        });
    }

    /// Whether the rates so far take every request that this one would count.
    pub(crate) fn hide(&self, route: &Route, quota: &Quota) -> bool {
        let has_its_callers = |index: usize| {
            let earlier = &self.entries[index].quota;
            let includes =
                |ids: &AgentIds| quota.agents.as_ref().is_some_and(|it| ids.includes(it));
            // A rate for every agent counts no crawler.
            let is_for_agents = !quota.agents.as_ref().is_some_and(AgentIds::has_crawlers);
            earlier.by_address == quota.by_address
                && earlier.agents.as_ref().map_or(is_for_agents, includes)
        };
        let agent = quota.agents.as_ref().and_then(|ids| ids.exact().next());
        self.routes.hide(route, agent, has_its_callers)
    }

    /// The agents that are listed by rates in force.
    pub(crate) fn agents(&self) -> impl Iterator<Item = &AgentIds> {
        let in_force = self.entries.iter().filter(|it| !it.quota.is_trial);
        in_force.filter_map(|it| it.quota.agents.as_ref())
    }

    pub(crate) fn may_count(&self, verdict: &Verdict) -> bool {
        let is_anonymous = verdict.signatures().is_empty() && verdict.facts().crawlers().is_empty();
        self.counts_addresses || !(self.entries.is_empty() || is_anonymous)
    }

    /// Takes the request from each allowance that it matches, in the order of the rates, until one
    /// has nothing left.
    pub(crate) async fn count(
        &self,
        ledgers: &Ledgers,
        request: &Parts,
        verdict: &Verdict,
        mode: Mode,
    ) -> Counted<'_> {
        let charges = self.charges(request, verdict, mode).await;
        let is_on_trial = |charge: &Charge<'_>| self.entries[charge.rate].quota.is_trial;
        let mut counted = Counted::default();
        if charges.iter().filter(|it| !is_on_trial(it)).count() > MAX_CHARGES {
            let detail = format!("the request could be for the routes of over {MAX_CHARGES} rates");
            let failure = rate_limited(detail, Duration::from_hours(1));
            counted.over = Some((charges[0].payer.signature(), failure));
            return counted;
        }
        let address_pays = charges.iter().any(|it| !matches!(it.payer, Payer::Proven { .. }));
        let address = verdict.facts().address().filter(|_| address_pays);
        let address = address.map_or(Cow::Borrowed(""), |it| network_of(it).into());
        let (mut taken, mut trials_left) = (SmallVec::<[(usize, &str); 2]>::new(), MAX_CHARGES);
        // Trials are counted on this node alone, or they could delay a request or crowd out a nonce.
        let mut stores = [self.store.as_ref(), None];
        for Charge { rate, payer } in charges {
            let Entry { quota, name, identity, among_crawlers } = &self.entries[rate];
            let (who, standing, by_address) = match payer {
                Payer::Proven { id, standing, .. } => (id, standing, false),
                Payer::Claim | Payer::Address => (&*address, Standing::Stranger, true),
            };
            let is_shared = quota.shared && !by_address;
            let (caller, standing) =
                if is_shared { ("", Standing::Named) } else { (who, standing) };
            if taken.contains(&(rate, caller)) || (quota.is_trial && trials_left == 0) {
                continue;
            }
            trials_left -= usize::from(quota.is_trial);
            // Where the host is unknown, a caller can meet two plain rates of one route.
            let is_twin =
                |it: &&(usize, &str)| it.1 == caller && self.entries[it.0].identity == *identity;
            let nth = match payer {
                // One address may claim other crawlers, which other rates of this route list.
                Payer::Claim => !among_crawlers,
                _ => taken.iter().filter(is_twin).count(),
            };
            let identity = match nth as u64 {
                0 => *identity,
                nth => Sha256::new_with_prefix(identity)
                    .chain_update(nth.to_be_bytes())
                    .finalize()
                    .into(),
            };
            taken.push((rate, caller));

            let Quota { interval, burst, is_trial, .. } = *quota;
            let allowance = Allowance { rate: &identity, caller, interval, burst, standing };
            let (ledger, store) =
                (ledgers.of(is_trial, by_address), &mut stores[usize::from(is_trial)]);
            let Admission::Wait(wait) = self.take(ledger, store, &allowance, verdict).await else {
                continue;
            };
            let whose = if is_shared { "a shared" } else { "its" };
            let failure =
                rate_limited(format!("{who} is over {whose} rate of {}", quota.text), wait);
            if !is_trial {
                counted.over = Some((payer.signature(), failure));
                break;
            }
            counted.trials.push((name, Some(failure)));
        }
        counted
    }

    /// A sentence for each rate that counts this request.
    pub(crate) async fn explain(&self, request: &Parts, verdict: &Verdict) -> Vec<String> {
        let charges = self.charges(request, verdict, verdict.mode()).await;
        let explain = |Charge { rate, payer }: Charge<'_>| {
            let Entry { quota, name, .. } = &self.entries[rate];
            let whom = match payer {
                Payer::Proven { .. } if quota.shared => "all of its agents together",
                Payer::Proven { id, .. } => id,
                Payer::Claim | Payer::Address => "its address",
            };
            let on_trial = if quota.is_trial { ", on trial," } else { "" };
            format!("{name}{on_trial} counts it for {whom}: {}", quota.text)
        };
        charges.into_iter().map(explain).collect()
    }

    /// Takes a request from the allowance that the last word chose.
    pub(crate) async fn count_chosen(
        &self,
        ledgers: &Ledgers,
        caller: &str,
        rate: &Rate,
        verdict: &Verdict,
    ) -> Result<(), Failure> {
        let Quota { interval, burst, text, .. } =
            rate.quota(verdict.verifier()).map_err(|(key, why)| {
                Failure::new(
                    Reason::DecisionUnavailable,
                    format!("the last word's rate: {key}: {why}"),
                )
            })?;
        let (rate, standing) = (&Sha256::digest("last word").into(), Standing::Stranger);
        let allowance = Allowance { rate, caller, interval, burst, standing };
        match self.take(&ledgers.chosen, &mut self.store.as_ref(), &allowance, verdict).await {
            Admission::Admitted => Ok(()),
            // The key may be a secret, such as a customer's token.
            Admission::Wait(wait) => Err(rate_limited(
                format!("the caller is over the last word's rate of {text}"),
                wait,
            )),
        }
    }

    /// Who pays for the request, in the order of the rates. Every agent does, or one could put a
    /// throwaway signature in front of its own.
    async fn charges<'v>(
        &self,
        request: &Parts,
        verdict: &'v Verdict,
        mode: Mode,
    ) -> SmallVec<[Charge<'v>; 2]> {
        let (target, passes) = (Target::new(request, verdict, &self.routes), verdict.passes(mode));
        let (mut charges, mut has_proof) = (SmallVec::<[Charge<'_>; 2]>::new(), false);
        // A request that is refused for good spends nothing, so that answering a challenge costs one.
        if !passes && verdict.reason() != Some(Reason::NonceStoreUnavailable) {
            return charges;
        }
        for agent in held(verdict.facts()).filter(|agent| agent.sent != Sent::Otherwise) {
            let matches = self.routes.find(&target, Some(agent.id), |rate| {
                let Quota { agents, by_address, .. } = &self.entries[rate].quota;
                let lists = if is_robots_txt(request) {
                    AgentIds::contains_as_agent
                } else {
                    AgentIds::contains
                };
                !by_address && agents.as_ref().is_none_or(|ids| lists(ids, agent.id))
            });
            // One whose nonce is unchecked, and that is refused for it, must not use up what others share.
            let rates = matches.iter().filter(|&rate| passes || !self.entries[rate].quota.shared);
            let is_charged = rates.clone().any(|rate| !self.entries[rate].quota.is_trial);
            if agent.sent == Sent::Unchecked
                && is_charged
                && !Box::pin(is_first_use(verdict, request, agent.index)).await
            {
                continue;
            }
            has_proof |= agent.sent == Sent::ByAgent || is_charged;
            charges.extend(rates.map(|rate| {
                // A crawler has one allowance, whether or not it signs.
                let ids = self.entries[rate]
                    .quota
                    .agents
                    .as_ref()
                    .filter(|it| !it.contains_as_agent(agent.id));
                let crawler = ids.and_then(|ids| {
                    sightings(verdict).find(|it| it.is_signed && ids.contains(it.id()))
                });
                let id = crawler.map_or(agent.id, |it| it.id());
                let payer =
                    Payer::Proven { id, standing: agent.standing, signature: Some(agent.index) };
                Charge { rate, payer }
            }));
        }
        for crawler in sightings(verdict).filter(|it| !it.is_signed) {
            has_proof |= verdict.crawler().is_some_and(|it| it.name() == crawler.crawler.name());
            if passes && !is_robots_txt(request) {
                self.charge_crawler(crawler, &target, verdict, &mut charges);
            }
        }
        if self.counts_addresses && !has_proof && passes && verdict.facts().address().is_some() {
            let matches = self.routes.find(&target, None, |it| self.entries[it].quota.by_address);
            charges.extend(matches.iter().map(|rate| Charge { rate, payer: Payer::Address }));
        }
        charges.sort_by_key(|charge| charge.rate);
        charges
    }

    /// A crawler is no agent, so only the rates that list it count it.
    fn charge_crawler<'v>(
        &self,
        crawler: &'v Sighting,
        target: &Target<'_>,
        verdict: &Verdict,
        charges: &mut SmallVec<[Charge<'v>; 2]>,
    ) {
        let id = crawler.id();
        let lists_it = |rate: usize| {
            self.entries[rate].quota.agents.as_ref().is_some_and(|it| it.contains(id))
        };
        if crawler.answer == CrawlerAnswer::Verified {
            let payer = Payer::Proven { id, standing: Standing::Named, signature: None };
            let matches = self.routes.find(target, Some(id), lists_it);
            return charges.extend(matches.iter().map(|rate| Charge { rate, payer }));
        }
        // A claim never ends the matching, or a false name would earn a more generous rate.
        let mut found = SmallVec::<[usize; 4]>::new();
        while verdict.facts().address().is_some() && found.len() <= MAX_CHARGES {
            let before = found.len();
            let matches =
                self.routes.find(target, Some(id), |it| lists_it(it) && !found.contains(&it));
            found.extend(matches.iter());
            if found.len() == before {
                break;
            }
        }
        charges.extend(found.into_iter().map(|rate| Charge { rate, payer: Payer::Claim }));
    }

    /// A `store` that fails is taken away, so that one request waits for it once.
    async fn take(
        &self,
        ledger: &Ledger,
        store: &mut Option<&AnyRateStore>,
        allowance: &Allowance<'_>,
        verdict: &Verdict,
    ) -> Admission {
        let Some(shared) = store.filter(|_| ledger.may_share(allowance)) else {
            return ledger.take(allowance);
        };
        let timeout = verdict.verifier().limits().extension_timeout;
        let error = match within(timeout, shared.take(allowance)).await {
            Some(Ok(Admission::Admitted)) => {
                // Counted here too, so that losing the store does not refill this node's part.
                let _ = ledger.take(allowance);
                return Admission::Admitted;
            }
            Some(Ok(wait)) => return wait,
            Some(Err(error)) => error.to_string(),
            None => no_answer("it", timeout),
        };
        *store = None;
        let now = ledger.now().as_secs();
        let is_due = |next| (next <= now).then_some(now + SECS_BETWEEN_WARNINGS);
        if self.next_warning.try_update(Relaxed, Relaxed, is_due).is_ok() {
            tracing::warn!(%error, "the rate store failed, so this node counts alone");
        }
        ledger.take(allowance)
    }
}

/// What counts as one client: an IPv6 customer is given a whole /64 at least.
fn network_of(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("{}/64", Ipv6Addr::from_bits(address.to_bits() >> 64 << 64)),
    }
}
