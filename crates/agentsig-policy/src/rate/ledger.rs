//! What has been spent on this node, by the generic cell rate algorithm: each request adds its
//! interval to a debt that time pays off, and is admitted while the debt is under a full burst.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use agentsig_core::resolve::Standing;

use super::store::{Admission, Allowance};

/// The longest that an allowance may take to fill. It keeps the nanoseconds from overflowing.
pub(super) const MAX_REFILL: Duration = Duration::from_hours(24 * 3660);
const SHARDS: usize = 16;
/// 112,000 in all, within 8 MiB. Named agents are entered beyond it.
const MAX_IN_SHARD: usize = 7000;
const SWEEP_INTERVAL: u64 = 1_000_000_000;

/// A ledger for each kind of caller, so that none can crowd out another.
#[derive(Debug)]
pub(crate) struct Ledgers {
    /// Each in force, and on trial.
    agents: [Ledger; 2],
    addresses: [Ledger; 2],
    /// The keys that the last word chooses.
    pub(super) chosen: Ledger,
}

pub(super) struct Ledger {
    shards: [Mutex<Shard>; SHARDS],
    hasher: RandomState,
    started: Instant,
    when_full: WhenFull,
}

#[derive(Clone, Copy, PartialEq)]
enum WhenFull {
    /// Further strangers share one allowance for each rate, and no debt is forgotten.
    Share,
    /// The smallest debts are forgotten. Were newcomers to share an allowance, whoever has many
    /// addresses could shut out every visitor, while they gain little by a fresh one.
    Forget,
}

/// Times are in nanoseconds since the ledger was made.
#[derive(Default)]
struct Shard {
    debts: HashMap<u64, Debt>,
    next_sweep: u64,
    /// Until when the store may still hold a debt that has been forgotten here.
    crowded_until: u64,
}

#[derive(Default)]
struct Debt {
    /// When the allowance is full again.
    until: u64,
    /// What one request cost.
    interval: u64,
    was_refused: bool,
    is_in_store: bool,
}

impl Ledgers {
    pub(super) fn of(&self, is_trial: bool, by_address: bool) -> &Ledger {
        &(if by_address { &self.addresses } else { &self.agents })[usize::from(is_trial)]
    }
}

impl Default for Ledgers {
    fn default() -> Self {
        Self {
            agents: [WhenFull::Share; 2].map(Ledger::new),
            addresses: [WhenFull::Forget; 2].map(Ledger::new),
            chosen: Ledger::new(WhenFull::Share),
        }
    }
}

impl Ledger {
    fn new(when_full: WhenFull) -> Self {
        let (shards, hasher) = Default::default();
        Self { shards, hasher, started: Instant::now(), when_full }
    }

    pub(super) fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn take(&self, allowance: &Allowance<'_>) -> Admission {
        let (mut shard, key, now) = self.find(allowance);
        let interval = nanos(allowance.interval);
        let debt = shard.debts.entry(key).or_default();
        debt.reprice(interval, now);
        let most_owed = interval * u64::from(allowance.burst - 1);
        let wait = debt.until.saturating_sub(now + most_owed);
        if wait > 0 {
            debt.was_refused = true;
            return Admission::Wait(Duration::from_nanos(wait));
        }
        debt.until = debt.until.max(now) + interval;
        Admission::Admitted
    }

    /// Whether the allowance may be kept in a store that nodes share. An address may only while this
    /// ledger has had room for all such, so that the store holds no more of them than it does.
    pub(super) fn may_share(&self, allowance: &Allowance<'_>) -> bool {
        if self.when_full == WhenFull::Share {
            return true;
        }
        let (mut shard, key, now) = self.find(allowance);
        let has_room = shard.crowded_until <= now;
        let debt = shard.debts.entry(key).or_default();
        debt.is_in_store |= has_room;
        debt.is_in_store
    }

    /// The shard and the key under which there is room for an allowance, and the time.
    fn find(&self, allowance: &Allowance<'_>) -> (MutexGuard<'_, Shard>, u64, u64) {
        let rate = u64::from_le_bytes(allowance.rate.as_chunks().0[0]);
        let key = self.hasher.hash_one((rate, allowance.caller));
        let (mut shard, now) = self.lock(key);
        if allowance.standing == Standing::Named || shard.make_room(key, now, self.when_full) {
            return (shard, key, now);
        }
        drop(shard);
        let (shard, now) = self.lock(rate);
        (shard, rate, now)
    }

    /// The clock is read under the lock, so that it never seems to run backwards.
    fn lock(&self, key: u64) -> (MutexGuard<'_, Shard>, u64) {
        let shard =
            self.shards[key as usize % SHARDS].lock().unwrap_or_else(PoisonError::into_inner);
        (shard, nanos(self.now()))
    }
}

impl Shard {
    fn make_room(&mut self, key: u64, now: u64, when_full: WhenFull) -> bool {
        if self.debts.len() < MAX_IN_SHARD || self.debts.contains_key(&key) {
            return true;
        } else if when_full == WhenFull::Share && now < self.next_sweep {
            return false;
        }
        self.next_sweep = now + SWEEP_INTERVAL;
        let mut kept: Vec<_> = self.debts.drain().filter(|(_, debt)| debt.until > now).collect();
        let most = MAX_IN_SHARD / 4 * 3;
        if when_full == WhenFull::Forget && kept.len() > most {
            // Those who have been refused stay longest, and then those who owe the most requests.
            let weight =
                |debt: &Debt| (debt.was_refused, (debt.until - now) / debt.interval.max(1));
            kept.select_nth_unstable_by_key(most, |(_, debt)| std::cmp::Reverse(weight(debt)));
            let in_store = kept.drain(most..).filter(|(_, debt)| debt.is_in_store);
            self.crowded_until = in_store.fold(self.crowded_until, |last, it| last.max(it.1.until));
        }
        self.debts.extend(kept);
        self.debts.len() < MAX_IN_SHARD
    }
}

impl Debt {
    /// Keeps the number of requests that are owed when a rate's numbers change.
    fn reprice(&mut self, interval: u64, now: u64) {
        if self.interval != interval {
            let owed = u128::from(self.until.saturating_sub(now)) * u128::from(interval);
            let owed = (owed / u128::from(self.interval.max(1))).min(nanos(MAX_REFILL).into());
            (self.until, self.interval) = (now + owed as u64, interval);
        }
    }
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ledger").finish_non_exhaustive()
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_hours(1);

    fn allowance(
        caller: &str,
        interval: Duration,
        burst: u32,
        standing: Standing,
    ) -> Allowance<'_> {
        Allowance { rate: &[7; 32], caller, interval, burst, standing }
    }

    fn limiter(interval: Duration, burst: u32, ledger: &Ledger) -> impl Fn(&str, Standing) -> bool {
        move |caller, standing| {
            ledger.take(&allowance(caller, interval, burst, standing)) == Admission::Admitted
        }
    }

    #[test]
    fn strangers_beyond_the_bound_share_one_allowance_and_push_nobody_out() {
        let ledger = Ledger::new(WhenFull::Share);
        let admits = limiter(HOUR, 1, &ledger);
        assert!(admits("named", Standing::Named) && admits("early", Standing::Stranger));
        let mut admitted = 0;
        let memory = allocation_counter::measure(|| {
            admitted = (0..150_000).filter(|n| admits(&n.to_string(), Standing::Stranger)).count();
        });
        assert!(memory.bytes_max < 8 << 20, "{memory:?}");
        assert!((100_000..=SHARDS * MAX_IN_SHARD).contains(&admitted), "{admitted}");
        assert!(!admits("named", Standing::Named) && !admits("early", Standing::Stranger));
        assert!(admits("another named", Standing::Named));
    }

    #[test]
    fn a_flood_of_addresses_shuts_nobody_out_and_fills_neither_memory_nor_the_store() {
        let ledger = Ledger::new(WhenFull::Forget);
        let admits = |caller: &str| limiter(HOUR, 1, &ledger)(caller, Standing::Stranger);
        assert!(admits("greedy") && !admits("greedy"));
        let mut in_store = 0;
        let memory = allocation_counter::measure(|| {
            for caller in (0..250_000).map(|n| n.to_string()) {
                let allowance = allowance(&caller, HOUR, 1, Standing::Stranger);
                in_store += usize::from(ledger.may_share(&allowance));
                assert!(admits(&caller));
            }
        });
        assert!(memory.bytes_max < 8 << 20, "{memory:?}");
        assert!((100_000..=SHARDS * MAX_IN_SHARD).contains(&in_store), "{in_store}");
        assert!(!admits("greedy"));
    }

    #[test]
    fn a_full_shard_forgets_only_allowances_that_are_full_again() {
        let debts = (0..MAX_IN_SHARD as u64).map(|key| {
            (key, Debt { until: key % 2 * nanos(HOUR), interval: 1, ..Debt::default() })
        });
        let mut shard = Shard { debts: debts.collect(), ..Shard::default() };
        assert!(shard.make_room(u64::MAX, 1, WhenFull::Share));
        assert_eq!(shard.debts.len(), MAX_IN_SHARD / 2);
        assert!(shard.debts.keys().all(|key| key % 2 == 1));
    }

    #[test]
    fn a_request_that_a_later_one_overtakes_keeps_its_place_in_the_burst() {
        let ledger = Ledger::new(WhenFull::Share);
        let admits = limiter(HOUR, 2, &ledger);
        let own = ledger.hasher.hash_one((u64::from_le_bytes([7; 8]), "a"));
        std::thread::scope(|scope| {
            let mut shard = ledger.shards[own as usize % SHARDS].lock().unwrap();
            let overtaken = scope.spawn(|| admits("a", Standing::Named));
            // It comes to the lock. Then a later request is counted.
            std::thread::sleep(Duration::from_millis(100));
            let until = nanos(ledger.now() + HOUR - Duration::from_millis(50));
            shard.debts.insert(own, Debt { until, interval: nanos(HOUR), ..Debt::default() });
            drop(shard);
            assert!(overtaken.join().unwrap());
        });
        assert!(!admits("a", Standing::Named));
    }

    #[test]
    fn a_slower_rate_does_not_refill_what_was_spent() {
        let ledger = Ledger::new(WhenFull::Share);
        let count = |interval, burst| {
            let admits = limiter(interval, burst, &ledger);
            (0..10).filter(|_| admits("a", Standing::Named)).count()
        };
        assert_eq!([count(HOUR, 3), count(HOUR * 100, 3), count(HOUR, 5)], [3, 0, 2]);
    }
}
