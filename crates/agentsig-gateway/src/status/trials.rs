//! What the rules and rates on trial would have refused in the last day.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use agentsig::Trial;
use agentsig::text::printable;
use serde::Serialize;

use super::day::Day;

/// Names come from the configuration, but reloads can bring any number of them.
const MAX_NAMES: usize = 64;

/// By name, and then by the code of the refusal.
type Counts = BTreeMap<String, BTreeMap<&'static str, (Day, String)>>;

#[derive(Default)]
pub(super) struct Trials(Mutex<Counts>);

/// One trial's refusals for one reason, with the detail of the latest.
#[derive(Serialize)]
pub(super) struct WouldRefuse {
    pub(super) name: String,
    pub(super) reason: &'static str,
    pub(super) count: u64,
    pub(super) detail: String,
}

impl Trials {
    pub(super) fn add(&self, trial: &Trial, now: u64) {
        let mut counts = self.lock();
        if !counts.contains_key(trial.name()) {
            counts.retain(|_, reasons| reasons.values_mut().any(|(day, _)| day.total(now) > 0));
            if counts.len() < MAX_NAMES {
                counts.insert(trial.name().to_owned(), BTreeMap::new());
            }
        }
        if let Some(reasons) = counts.get_mut(trial.name()) {
            let (day, detail) = reasons.entry(trial.code()).or_default();
            day.add(now, 1);
            trial.failure().map_or("", |failure| failure.detail()).clone_into(detail);
        }
    }

    pub(super) fn sums(&self, now: u64) -> Vec<WouldRefuse> {
        let mut sums = Vec::new();
        for (name, reasons) in self.lock().iter_mut() {
            for (&reason, (day, detail)) in reasons {
                let (name, detail) = (printable(name).into_owned(), detail.clone());
                sums.push(WouldRefuse { name, reason, count: day.total(now), detail });
            }
        }
        sums.retain(|it| it.count > 0);
        sums
    }

    fn lock(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
