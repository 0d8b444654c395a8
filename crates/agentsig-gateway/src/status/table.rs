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
mod tests {
    use agentsig::Reason;

    use super::*;
    use crate::status::advice::ADVICE;
    use crate::status::row::Tally;

    const NOW: u64 = 1_800_000_000;
    /// As the manual states it.
    const BUDGET_BYTES: usize = 16 << 20;

    fn failed(agent: &str, reason: Reason) -> SignedRequest<'_> {
        SignedRequest {
            agent: Some(agent),
            key_id: "key",
            scheme: "web-bot-auth",
            is_named: false,
            is_proven: false,
            outcome: reason.outcome(),
            reason: Some(reason),
            detail: "why",
            time: NOW,
        }
    }

    fn claimed(agent: &str) -> SignedRequest<'_> {
        failed(agent, Reason::UnknownKey)
    }

    fn verified(agent: &str) -> SignedRequest<'_> {
        SignedRequest {
            is_proven: true,
            outcome: Outcome::Verified,
            reason: None,
            ..claimed(agent)
        }
    }

    fn ids(table: &Table, rank: Rank) -> Vec<String> {
        table.rows(rank).map(|row| row.id).collect()
    }

    fn all_rows(table: &Table, now: u64) -> impl Iterator<Item = Row> {
        let (rows, rest) = table.snapshot(now);
        rows.into_iter().map(|(_, row)| row).chain([rest.nameless, rest.dropped])
    }

    /// What the table has asked of the allocator, with a map's nodes taken as half empty.
    fn bytes(table: &Table) -> usize {
        let of_tally = |it: &Tally| it.key_id.capacity() + it.detail.capacity();
        let of_row = |row: &Row| {
            let tallies = row.tallies.capacity() * size_of::<Tally>();
            let texts = row.id.capacity() + row.tallies.iter().map(of_tally).sum::<usize>();
            2 * size_of::<(u64, Row)>() + tallies + texts
        };
        let of_shard = |index| {
            let shard = table.shard(index);
            let rows = shard.rows.iter().flat_map(BTreeMap::values);
            let rows = rows.chain([&shard.rest.nameless, &shard.rest.dropped]);
            size_of::<Shard>() + rows.map(of_row).sum::<usize>()
        };
        (0..SHARDS).map(of_shard).sum()
    }

    #[test]
    fn a_hundred_thousand_claimed_agents_displace_nobody_else_and_are_all_counted() {
        let table = Table::default();
        table.add(&SignedRequest { is_named: true, ..claimed("https://named.example") });
        table.add(&claimed("https://late.example"));
        table.add(&verified("https://late.example"));
        table.add(&claimed("https://late.example"));
        (0..3).for_each(|_| table.add(&claimed("https://busy.example")));
        (0..100_000).for_each(|n| table.add(&claimed(&format!("https://{n}.example"))));

        assert_eq!(ids(&table, Rank::Named), ["https://named.example"]);
        assert_eq!(ids(&table, Rank::Verified), ["https://late.example"]);
        let claimed = ids(&table, Rank::Claimed);
        assert_eq!(claimed.len(), 256);
        assert!(claimed.contains(&"https://busy.example".to_owned()));
        assert_eq!(all_rows(&table, NOW).map(|mut row| row.weight(NOW).1).sum::<u64>(), 100_007);
        assert!(bytes(&table) < 1 << 20, "{}", bytes(&table));
    }

    #[test]
    fn verified_strangers_do_not_displace_named_agents() {
        let table = Table::default();
        for n in 0..3000 {
            table.add(&SignedRequest {
                is_named: n < 1000,
                ..verified(&format!("https://{n}.example"))
            });
        }
        assert_eq!([Rank::Named, Rank::Verified].map(|rank| ids(&table, rank).len()), [1000, 512]);
    }

    #[test]
    fn the_longest_texts_under_every_reason_stay_within_the_budget() {
        let (table, long) = (Table::default(), "é".repeat(600));
        for n in 0..3000 {
            let id = format!("{n}{long}");
            if n % 2 == 0 {
                table.add(&verified(&id));
            }
            for &(reason, ..) in ADVICE {
                let signed = SignedRequest { key_id: &long, detail: &long, ..failed(&id, reason) };
                table.add(&signed);
                table.add(&SignedRequest { agent: None, ..signed });
            }
        }
        assert_eq!(table.snapshot(NOW).0.len(), 768);
        assert!(bytes(&table) < BUDGET_BYTES, "{}", bytes(&table));
    }

    #[test]
    fn agents_of_an_earlier_day_give_way_to_those_of_today() {
        let table = Table::default();
        for n in 0..6000 {
            table.add(&verified(&format!("https://old{}.example", n / 3)));
        }
        for n in 0..30 {
            table.add(&SignedRequest {
                time: NOW + 86_400,
                ..verified(&format!("https://new{n}.example"))
            });
        }
        assert_eq!(ids(&table, Rank::Verified).iter().filter(|id| id.contains("new")).count(), 30);
    }

    #[test]
    fn an_agent_keeps_its_counts_when_a_reload_changes_whether_it_is_named() {
        let table = Table::default();
        table.add(&verified("https://bot.example"));
        table.add(&SignedRequest { is_named: true, ..verified("https://bot.example") });
        table.add(&claimed("https://bot.example"));
        assert_eq!(ids(&table, Rank::Named), ["https://bot.example"]);
        table.add(&verified("https://bot.example"));
        let (mut rows, _) = table.snapshot(NOW);
        let [(rank, row)] = &mut rows[..] else { panic!("{} rows", rows.len()) };
        assert_eq!((*rank, row.weight(NOW)), (Rank::Verified, (true, 4)));
    }

    #[test]
    fn ids_that_differ_only_after_the_cut_are_counted_apart() {
        let (table, start) = (Table::default(), "a".repeat(300));
        table.add(&verified(&format!("{start}1")));
        table.add(&claimed(&format!("{start}2")));
        assert_eq!(ids(&table, Rank::Claimed), [format!("{}…", &start[..253])]);
    }
}
