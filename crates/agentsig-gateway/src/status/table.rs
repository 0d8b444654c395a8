//! The rows of all agents, in bounded memory.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use agentsig::Outcome;

use super::day::Day;
use super::row::{Rank, Row, SignedRequest};

const SHARDS: usize = 16;
const RANKS: [Rank; 3] = [Rank::Named, Rank::Verified, Rank::Claimed];

/// Sharded by agent, so that a request waits only for others of about the same agent.
#[derive(Default)]
pub(super) struct Table {
    /// Its secret key keeps a caller from aiming at a shard, or at another agent's row.
    hasher: RandomState,
    shards: Box<[Mutex<Shard>; SHARDS]>,
}

#[derive(Default)]
struct Shard {
    /// For each rank, rows by the hash of the whole id.
    rows: [BTreeMap<u64, Row>; RANKS.len()],
    rest: Rest,
}

/// The requests that have no agent's row.
#[derive(Clone, Default)]
pub(super) struct Rest {
    pub(super) unsigned: Day,
    /// Signatures that could not be read far enough to name an agent.
    pub(super) nameless: Row,
    /// Agents whose rows were dropped to make room.
    pub(super) dropped: Row,
}

impl Table {
    pub(super) fn add_unsigned(&self, now: u64) {
        self.shard(this_thread()).rest.unsigned.add(now, 1);
    }

    pub(super) fn add(&self, signed: &SignedRequest<'_>) {
        match signed.agent {
            Some(id) => {
                let key = self.hasher.hash_one(id);
                self.shard(key as usize).add(key, id, signed);
            }
            None => self.shard(this_thread()).rest.nameless.add(signed),
        }
    }

    /// Copies of the rows of a rank, so that no lock is held while they are shown.
    pub(super) fn rows(&self, rank: Rank) -> impl Iterator<Item = Row> {
        (0..SHARDS).flat_map(move |index| {
            self.shard(index).rows[rank as usize].values().cloned().collect::<Vec<_>>()
        })
    }

    /// Every row, and the rest. Each shard is copied at one moment, so nothing is counted twice.
    pub(super) fn snapshot(&self, now: u64) -> (Vec<(Rank, Row)>, Rest) {
        let (mut rows, mut all) = (Vec::new(), Rest::default());
        for index in 0..SHARDS {
            let shard = self.shard(index);
            for rank in RANKS {
                rows.extend(shard.rows[rank as usize].values().map(|row| (rank, row.clone())));
            }
            let rest = shard.rest.clone();
            drop(shard);
            all.unsigned.absorb(&rest.unsigned, now);
            all.nameless.absorb(rest.nameless, now);
            all.dropped.absorb(rest.dropped, now);
        }
        (rows, all)
    }

    fn shard(&self, index: usize) -> MutexGuard<'_, Shard> {
        self.shards[index % SHARDS].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shard {
    fn add(&mut self, key: u64, id: &str, signed: &SignedRequest<'_>) {
        let rank = signed.rank();
        // Only a verified request can lower a rank. Else a forger could, and then push the agent out.
        let highest = if signed.outcome == Outcome::Verified { rank } else { Rank::Named };
        let mut ranks = self.rows[rank as usize..=highest as usize].iter_mut();
        if let Some(row) = ranks.find_map(|rows| rows.get_mut(&key)) {
            return row.add(signed);
        }
        // It is new, or has just proven itself, or a reload has changed whether it is named.
        let known = self.rows.iter_mut().find_map(|rows| rows.remove(&key));
        let mut row = known.unwrap_or_else(|| Row::new(id));
        row.add(signed);
        if rank == Rank::Named {
            // It is the operator's text, and a label of metrics, so it is kept whole.
            id.clone_into(&mut row.id);
        }
        self.make_room(rank, signed.time);
        self.rows[rank as usize].insert(key, row);
    }

    fn make_room(&mut self, rank: Rank, now: u64) {
        let rows = &mut self.rows[rank as usize];
        let max = match rank {
            // The operator has listed or approved each one, so no caller can add to them.
            Rank::Named => usize::MAX,
            Rank::Verified => 32,
            Rank::Claimed => 16,
        };
        if rows.len() >= max
            && let Some((_, key)) = rows.iter_mut().map(|(key, row)| (row.weight(now), *key)).min()
            && let Some(row) = rows.remove(&key)
        {
            self.rest.dropped.absorb(row, now);
        }
    }
}

/// Spreads the requests that name no agent over the shards.
fn this_thread() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = NEXT.fetch_add(1, Ordering::Relaxed));
    NUMBER.with(|number| *number)
}

#[cfg(test)]
mod tests;
