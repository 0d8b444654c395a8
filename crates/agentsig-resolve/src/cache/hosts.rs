//! How often strangers may make us fetch from one host.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use agentsig_core::UnixTime;

/// Beyond this many, the counts start again. Reaching it takes far more fetches than it frees.
const MAX_SHARES: usize = 16 << 10;

/// The URLs of one host that are counted together.
#[derive(Hash)]
#[cfg_attr(not(feature = "https"), allow(dead_code))]
pub(crate) struct HostShare {
    pub(crate) host: String,
    pub(crate) part: Varied,
}

/// What a caller can vary in a URL. Each has its own count, so that varying one starves no URL of
/// a plainer kind.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "https"), allow(dead_code))]
pub(crate) enum Varied {
    Port,
    Path,
    Query,
}

/// Counts this minute's fetches of URLs whose keys have verified no signature.
#[derive(Default)]
pub(super) struct HostBudget {
    hasher: RandomState,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    minute: u64,
    spent: HashMap<u64, usize>,
}

impl HostBudget {
    /// Counts a fetch, unless there have been `max`.
    pub(super) fn spend(&self, share: &HostShare, max: usize, now: UnixTime) -> bool {
        let (mut counts, minute) = (self.counts(), now.as_secs() / 60);
        if counts.minute < minute || counts.spent.len() >= MAX_SHARES {
            *counts = Counts { minute, spent: HashMap::new() };
        }
        let spent = counts.spent.entry(self.hasher.hash_one(share)).or_default();
        let allowed = *spent < max;
        *spent += usize::from(allowed);
        allowed
    }

    /// Takes back a fetch that found a real agent, so that a host may have any number of those. A
    /// new query is no new agent.
    #[cfg(feature = "https")]
    pub(super) fn refund(&self, share: &HostShare) {
        if share.part != Varied::Query
            && let Some(spent) = self.counts().spent.get_mut(&self.hasher.hash_one(share))
        {
            *spent = spent.saturating_sub(1);
        }
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
