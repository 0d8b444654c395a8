//! What has been spent on this node. governor decides, and this is its state: governor's own stores
//! have no bound, and cannot be handed to a limiter with other numbers.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use agentsig_core::resolve::Standing;
use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::nanos::Nanos;
use governor::state::StateStore;
use governor::{Quota, RateLimiter};

use super::store::{Admission, Allowance};

/// The longest that an allowance may take to fill. It keeps governor's nanoseconds from overflowing.
pub(super) const MAX_REFILL: Duration = Duration::from_hours(24 * 3660);
const SHARDS: usize = 16;
/// 112,000 in all, within 8 MiB. Named agents are entered beyond it.
const MAX_IN_SHARD: usize = 7000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Ledger {
    shards: [Mutex<Shard>; SHARDS],
    hasher: RandomState,
    pub(super) clock: Stopwatch,
}

#[derive(Default)]
struct Shard {
    debts: HashMap<u64, Debt>,
    swept_at: Option<Duration>,
}

/// In nanoseconds.
struct Debt {
    /// When the allowance is full again.
    until: u64,
    /// What one request cost.
    interval: u64,
}

#[derive(Clone)]
pub(super) struct Stopwatch(Instant);

impl Clock for Stopwatch {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.elapsed()
    }
}

impl Ledger {
    pub(super) fn new() -> Self {
        Self {
            shards: Default::default(),
            hasher: RandomState::new(),
            clock: Stopwatch(Instant::now()),
        }
    }
}

/// One rate's limiter.
pub(super) struct Limiter {
    governor: RateLimiter<Key, View, Stopwatch, NoOpMiddleware<Duration>>,
    ledger: Arc<Ledger>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    own: u64,
    /// For a stranger, the allowance that it shares with all others who find the ledger full.
    overflow: Option<u64>,
}

/// The ledger as one limiter sees it, whose time starts when it is made.
struct View {
    ledger: Arc<Ledger>,
    start: u64,
    interval: u64,
}

impl Limiter {
    pub(super) fn new(quota: Quota, ledger: &Arc<Ledger>) -> Self {
        let (start, interval) = (nanos(ledger.clock.now()), nanos(quota.replenish_interval()));
        let view = View { ledger: ledger.clone(), start, interval };
        Self {
            governor: RateLimiter::new(quota, view, ledger.clock.clone()),
            ledger: ledger.clone(),
        }
    }

    pub(super) fn take(&self, allowance: &Allowance<'_>) -> Admission {
        let rate = u64::from_le_bytes(allowance.rate.as_chunks().0[0]);
        let own = self.ledger.hasher.hash_one((rate, allowance.agent));
        let overflow = (allowance.standing == Standing::Stranger).then_some(rate);
        while let Err(until) = self.governor.check_key(&Key { own, overflow }) {
            // governor reads the clock before the lock is taken, so a request that was overtaken
            // there can be refused for a wait that is already over.
            let wait = until.wait_time_from(self.ledger.clock.now());
            if !wait.is_zero() {
                return Admission::Wait(wait);
            }
        }
        Admission::Admitted
    }
}

impl StateStore for View {
    type Key = Key;

    fn measure_and_replace<T, F, E>(&self, key: &Key, decide: F) -> Result<T, E>
    where
        F: Fn(Option<Nanos>) -> Result<(T, Nanos), E>,
    {
        let shard = &self.ledger.shards[key.own as usize % SHARDS];
        let mut shard = shard.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(overflow) =
            key.overflow.filter(|_| !shard.has_room(key.own, &self.ledger.clock))
        {
            drop(shard);
            return self.measure_and_replace(&Key { own: overflow, overflow: None }, decide);
        }
        let debt = shard.debts.entry(key.own).or_insert(Debt { until: 0, interval: self.interval });
        if debt.interval != self.interval {
            debt.reprice(self.interval, nanos(self.ledger.clock.now()));
        }
        let (result, until) = decide(Some(Nanos::from(debt.until.saturating_sub(self.start))))?;
        debt.until = until.as_u64().saturating_add(self.start);
        Ok(result)
    }
}

impl Shard {
    /// Only an allowance that is full again is forgotten, so nobody can push out another's debt.
    fn has_room(&mut self, key: u64, clock: &Stopwatch) -> bool {
        if self.debts.len() < MAX_IN_SHARD || self.debts.contains_key(&key) {
            return true;
        }
        let now = clock.now();
        if self.swept_at.is_none_or(|at| now >= at + SWEEP_INTERVAL) {
            self.swept_at = Some(now);
            self.debts.retain(|_, debt| debt.until > nanos(now));
        }
        self.debts.len() < MAX_IN_SHARD
    }
}

impl Debt {
    /// Keeps the number of requests that are owed when a rate's numbers change.
    fn reprice(&mut self, interval: u64, now: u64) {
        let owed = u128::from(self.until.saturating_sub(now)) * u128::from(interval);
        let owed = (owed / u128::from(self.interval)).min(nanos(MAX_REFILL).into());
        *self = Self { until: now + owed as u64, interval };
    }
}

impl fmt::Debug for Limiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limiter").finish_non_exhaustive()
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

    fn limiter(
        interval: Duration,
        burst: u32,
        ledger: &Arc<Ledger>,
    ) -> impl Fn(&str, Standing) -> bool + use<> {
        let quota = Quota::with_period(interval).unwrap().allow_burst(burst.try_into().unwrap());
        let limiter = Limiter::new(quota, ledger);
        move |agent, standing| {
            limiter.take(&Allowance { rate: &[7; 32], agent, interval, burst, standing })
                == Admission::Admitted
        }
    }

    #[test]
    fn strangers_beyond_the_bound_share_one_allowance_and_push_nobody_out() {
        let admits = limiter(HOUR, 1, &Arc::new(Ledger::new()));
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
    fn a_full_shard_forgets_only_allowances_that_are_full_again() {
        let debts = (0..MAX_IN_SHARD as u64)
            .map(|key| (key, Debt { until: key % 2 * nanos(HOUR), interval: 1 }));
        let mut shard = Shard { debts: debts.collect(), swept_at: None };
        assert!(shard.has_room(u64::MAX, &Stopwatch(Instant::now())));
        assert_eq!(shard.debts.len(), MAX_IN_SHARD / 2);
        assert!(shard.debts.keys().all(|key| key % 2 == 1));
    }

    #[test]
    fn a_request_that_a_later_one_overtakes_keeps_its_place_in_the_burst() {
        let ledger = Arc::new(Ledger::new());
        let admits = limiter(HOUR, 2, &ledger);
        let own = ledger.hasher.hash_one((u64::from_le_bytes([7; 8]), "a"));
        std::thread::scope(|scope| {
            let mut shard = ledger.shards[own as usize % SHARDS].lock().unwrap();
            let overtaken = scope.spawn(|| admits("a", Standing::Named));
            // It reads the clock and comes to the lock. Then a later request is counted.
            std::thread::sleep(Duration::from_millis(100));
            let until = nanos(ledger.clock.now() + HOUR - Duration::from_millis(50));
            shard.debts.insert(own, Debt { until, interval: nanos(HOUR) });
            drop(shard);
            assert!(overtaken.join().unwrap());
        });
        assert!(!admits("a", Standing::Named));
    }

    #[test]
    fn a_slower_rate_does_not_refill_what_was_spent() {
        let ledger = Arc::new(Ledger::new());
        let count = |interval, burst| {
            let admits = limiter(interval, burst, &ledger);
            (0..10).filter(|_| admits("a", Standing::Named)).count()
        };
        assert_eq!([count(HOUR, 3), count(HOUR * 100, 3), count(HOUR, 5)], [3, 0, 2]);
    }
}
