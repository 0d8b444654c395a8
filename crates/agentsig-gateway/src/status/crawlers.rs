//! The requests that named each crawler, or signed as it, in the last day.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use agentsig::{CrawlerAnswer, CrawlerClaim, Failure, Outcome};
use serde::Serialize;

use super::day::Day;
use super::report::{Count, Failed, Time, Traffic};
use super::row::Row;

/// By name. Every name is the catalogue's, so no caller can add one.
#[derive(Default)]
pub(super) struct Crawlers(Mutex<BTreeMap<String, Counts>>);

#[derive(Clone, Default)]
struct Counts {
    purpose: &'static str,
    /// Each answer is tallied as the outcome that is most like it.
    row: Row,
    disallowed: Day,
}

/// One crawler's requests. Those that are `disallowed` are also counted under their answer.
#[derive(Serialize)]
pub(super) struct Crawled {
    pub(super) name: String,
    pub(super) purpose: &'static str,
    pub(super) last_seen: Time,
    pub(super) verified: Count,
    pub(super) claimed: Count,
    pub(super) impostor: Count,
    pub(super) disallowed: Count,
    pub(super) failures: Vec<Failed>,
}

impl Crawlers {
    pub(super) fn add(&self, claim: &CrawlerClaim, failure: Option<&Failure>, time: u64) {
        let outcome = match claim.answer() {
            CrawlerAnswer::Verified => Outcome::Verified,
            CrawlerAnswer::Impostor => Outcome::Invalid,
            _ => Outcome::Unverified,
        };
        let mut all = self.lock();
        if !all.contains_key(claim.name()) {
            // Reloads can bring any number of names.
            all.retain(|_, counts| counts.row.weight(time).1 > 0);
            all.insert(claim.name().to_owned(), Counts::default());
        }
        if let Some(counts) = all.get_mut(claim.name()) {
            counts.purpose = claim.purpose().as_str();
            counts.row.count(outcome, failure.map(|it| (it.reason(), "", it.detail())), time);
            counts.disallowed.add(time, claim.disallowed_by().is_some().into());
        }
    }

    /// Those that were seen within the day, the busiest first.
    pub(super) fn sums(&self, now: u64) -> Vec<Crawled> {
        let all = self.lock().clone();
        let sums = all.into_iter().filter_map(|(name, Counts { purpose, row, disallowed })| {
            let Traffic { requests, failures } =
                Some(Traffic::new(&row, now)).filter(|it| it.total() > 0)?;
            let series = disallowed.series(now);
            Some(Crawled {
                name,
                purpose,
                last_seen: Time(row.tallies.iter().map(|tally| tally.time).max()?),
                verified: requests.verified,
                claimed: requests.unverified,
                impostor: requests.invalid,
                disallowed: Count { total: series.iter().sum(), series },
                failures,
            })
        });
        let mut sums: Vec<_> = sums.collect();
        sums.sort_by_key(|it| Reverse(it.verified.total + it.claimed.total + it.impostor.total));
        sums
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Counts>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
