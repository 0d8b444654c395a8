//! The last day in sums: what `/status.json` holds and the page shows.

use std::cmp::Reverse;
use std::collections::HashMap;

use agentsig::text::printable;
use agentsig::{Outcome, Reason};
use jiff::Timestamp;
use serde::{Serialize, Serializer};

use super::advice::advice;
use super::crawlers::Crawled;
use super::day::{self, SLOT_SECS, SLOTS, Series};
use super::row::{Rank, Row};
use super::table::Table;
use super::trials::WouldRefuse;

#[derive(Serialize)]
pub(super) struct Report {
    pub(super) from: Time,
    pub(super) to: Time,
    pub(super) started: Time,
    interval_secs: u64,
    pub(super) requests: Requests,
    /// Those that proved who they are at least once.
    pub(super) verified_agents: Vec<Agent>,
    pub(super) claimed_agents: Vec<Agent>,
    pub(super) crawlers: Vec<Crawled>,
    pub(super) nameless: Traffic,
    pub(super) dropped: Traffic,
    pub(super) failures: Vec<FailureTotals>,
    pub(super) trials: Vec<WouldRefuse>,
}

#[derive(Serialize)]
pub(super) struct Agent {
    pub(super) id: String,
    pub(super) scheme: &'static str,
    pub(super) named: bool,
    pub(super) last_seen: Time,
    #[serde(flatten)]
    pub(super) traffic: Traffic,
}

#[derive(Default, Serialize)]
pub(super) struct Traffic {
    pub(super) requests: Requests,
    pub(super) failures: Vec<Failed>,
}

#[derive(Default, Serialize)]
pub(super) struct Requests {
    pub(super) verified: Count,
    pub(super) invalid: Count,
    pub(super) unverified: Count,
    pub(super) unsigned: Count,
}

#[derive(Serialize)]
pub(super) struct Count {
    pub(super) total: u64,
    #[serde(serialize_with = "<[u64]>::serialize")]
    pub(super) series: Series,
}

/// One agent's failures for one reason, with the key id and detail of the latest.
#[derive(Clone, Serialize)]
pub(super) struct Failed {
    #[serde(serialize_with = "as_text")]
    pub(super) reason: Reason,
    pub(super) count: u64,
    pub(super) last_seen: Time,
    pub(super) key_id: String,
    pub(super) detail: String,
}

/// Everyone's failures for one reason.
#[derive(Serialize)]
pub(super) struct FailureTotals {
    #[serde(serialize_with = "as_text")]
    pub(super) reason: Reason,
    pub(super) count: u64,
    pub(super) cause: &'static str,
    pub(super) fix: &'static str,
    /// The agent with the most, if it is known.
    pub(super) example_agent: Option<String>,
    pub(super) example: Failed,
}

/// Seconds since 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Time(pub(super) u64);

impl Report {
    pub(super) fn new(table: &Table, crawlers: Vec<Crawled>, started: u64, now: u64) -> Self {
        let (rows, rest) = table.snapshot(now);
        let (mut verified_agents, mut claimed_agents) = (Vec::new(), Vec::new());
        for (rank, row) in rows {
            let list = if row.is_proven(now) { &mut verified_agents } else { &mut claimed_agents };
            list.extend(Agent::new(&row, rank, now));
        }
        for list in [&mut verified_agents, &mut claimed_agents] {
            list.sort_by_cached_key(|it| (!it.named, Reverse(it.traffic.total()), it.id.clone()));
        }
        let [nameless, dropped] = [&rest.nameless, &rest.dropped].map(|it| Traffic::new(it, now));

        let agents = verified_agents.iter().chain(&claimed_agents);
        let all = agents.map(|it| (Some(&it.id), &it.traffic));
        let all = all.chain([(None, &nameless), (None, &dropped)]);
        let mut requests = Requests::default();
        requests.unsigned.add(&rest.unsigned.series(now));
        for (_, Traffic { requests: theirs, .. }) in all.clone() {
            requests.verified.add(&theirs.verified.series);
            requests.invalid.add(&theirs.invalid.series);
            requests.unverified.add(&theirs.unverified.series);
        }
        let ids: Vec<_> = crawlers.iter().map(|it| format!("crawler:{}", it.name)).collect();
        let of_crawlers = ids.iter().zip(&crawlers).map(|(id, it)| (Some(id), &it.failures[..]));
        let failures = all.map(|(id, it)| (id, &it.failures[..])).chain(of_crawlers);
        Self {
            from: Time(day::start(now)),
            to: Time(now),
            started: Time(started),
            interval_secs: SLOT_SECS,
            requests,
            failures: commonest(failures),
            verified_agents,
            claimed_agents,
            crawlers,
            nameless,
            dropped,
            trials: Vec::new(),
        }
    }
}

fn commonest<'a>(
    all: impl Iterator<Item = (Option<&'a String>, &'a [Failed])>,
) -> Vec<FailureTotals> {
    let mut by_reason = HashMap::<_, Vec<_>>::new();
    for (agent, failures) in all {
        for failed in failures {
            by_reason.entry(failed.reason).or_default().push((agent, failed));
        }
    }
    let kinds = by_reason.into_iter().filter_map(|(reason, all)| {
        let &(agent, example) = all.iter().max_by_key(|(id, it)| (id.is_some(), it.count))?;
        let (count, (cause, fix)) = (all.iter().map(|(_, it)| it.count).sum(), advice(reason));
        let (example_agent, example) = (agent.cloned(), example.clone());
        Some(FailureTotals { reason, count, cause, fix, example_agent, example })
    });
    let mut kinds: Vec<_> = kinds.collect();
    kinds.sort_by_key(|kind| (Reverse(kind.count), kind.reason.as_str()));
    kinds
}

impl Agent {
    /// `None` if it has not been seen within the day.
    fn new(row: &Row, rank: Rank, now: u64) -> Option<Self> {
        Some(Self {
            traffic: Some(Traffic::new(row, now)).filter(|it| it.total() > 0)?,
            id: printable(&row.id).into_owned(),
            scheme: row.scheme,
            named: rank == Rank::Named,
            last_seen: Time(row.tallies.iter().map(|tally| tally.time).max()?),
        })
    }
}

impl Traffic {
    pub(super) fn new(row: &Row, now: u64) -> Self {
        let Self { mut requests, mut failures } = Self::default();
        for tally in &row.tallies {
            let series = tally.day.series(now);
            match tally.outcome {
                Outcome::Verified => requests.verified.add(&series),
                Outcome::Invalid => requests.invalid.add(&series),
                _ => requests.unverified.add(&series),
            }
            if let (Some(reason), count @ 1..) = (tally.reason, series.iter().sum()) {
                let [key_id, detail] =
                    [&tally.key_id, &tally.detail].map(|it| printable(it).into());
                failures.push(Failed {
                    reason,
                    count,
                    last_seen: Time(tally.time),
                    key_id,
                    detail,
                });
            }
        }
        failures.sort_by_key(|failed| Reverse(failed.count));
        Self { requests, failures }
    }

    pub(super) fn total(&self) -> u64 {
        self.requests.verified.total + self.requests.invalid.total + self.requests.unverified.total
    }
}

impl Count {
    fn add(&mut self, series: &Series) {
        self.series.iter_mut().zip(series).for_each(|(ours, theirs)| *ours += theirs);
        self.total += series.iter().sum::<u64>();
    }
}

impl Default for Count {
    fn default() -> Self {
        Self { total: 0, series: [0; SLOTS] }
    }
}

impl Time {
    pub(super) fn timestamp(self) -> Timestamp {
        Timestamp::from_second(self.0 as i64).unwrap_or(Timestamp::MAX)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.timestamp())
    }
}

fn as_text<S: Serializer>(reason: &Reason, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(reason.as_str())
}
