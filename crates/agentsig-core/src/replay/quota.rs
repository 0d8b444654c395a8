//! Who may hold how much of the memory store.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Whose record this is: 0 for named agents, otherwise a keyed hash of a stranger's id.
///
/// Counting by hash keeps the counters a fixed size however many identities are minted. Two
/// strangers share a quota with a chance of 1 in 65,535, and cannot choose to.
pub(super) type Owner = u16;
pub(super) const NAMED: Owner = 0;

pub(super) struct Quotas {
    all: Counter,
    strangers: Counter,
    each: Box<[AtomicUsize]>,
    max_each: usize,
}

struct Counter {
    used: AtomicUsize,
    max: usize,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Full {
    #[error("the memory nonce store is full")]
    Store,
    #[error("agents that the operator has not named have used their share of the nonce store")]
    Strangers,
    #[error("this agent has used its share of the nonce store")]
    Agent,
}

impl Quotas {
    pub(super) fn new(capacity: usize) -> Self {
        let quarter = capacity.div_ceil(4);
        Self {
            all: Counter { used: 0.into(), max: capacity },
            strangers: Counter { used: 0.into(), max: capacity - capacity / 4 },
            each: (0..=Owner::MAX).map(|_| 0.into()).collect(),
            max_each: quarter,
        }
    }

    pub(super) fn used(&self) -> usize {
        self.all.used.load(Relaxed)
    }

    pub(super) fn capacity(&self) -> usize {
        self.all.max
    }

    /// Takes room for one record. The narrowest quota goes first, so that a stranger who is over it
    /// never holds, even for a moment, room that a named agent needs.
    pub(super) fn take(&self, owner: Owner) -> Result<(), Full> {
        if owner != NAMED {
            let each = &self.each[usize::from(owner)];
            if !increment(each, self.max_each) {
                return Err(Full::Agent);
            }
            if !increment(&self.strangers.used, self.strangers.max) {
                each.fetch_sub(1, Relaxed);
                return Err(Full::Strangers);
            }
        }
        if !increment(&self.all.used, self.all.max) {
            self.release_share(owner);
            return Err(Full::Store);
        }
        Ok(())
    }

    pub(super) fn release(&self, owner: Owner) {
        self.all.used.fetch_sub(1, Relaxed);
        self.release_share(owner);
    }

    fn release_share(&self, owner: Owner) {
        if owner != NAMED {
            self.strangers.used.fetch_sub(1, Relaxed);
            self.each[usize::from(owner)].fetch_sub(1, Relaxed);
        }
    }
}

fn increment(counter: &AtomicUsize, max: usize) -> bool {
    counter.fetch_update(Relaxed, Relaxed, |used| (used < max).then(|| used + 1)).is_ok()
}
