//! Decides which Ed25519 keys get a [`Table`]. Most traffic comes from a few keys, and a table
//! takes a third off the cost of verifying theirs.
//!
//! Strangers can own keys, so a table must be earned by many valid signatures, and all tables of the
//! process share a memory budget and a rate limit. A named agent's key takes a stranger's table when
//! there is no other room, and has a rate limit of its own.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::{EdwardsPoint, Scalar};

use super::table::{self, Table};

/// 2 MiB, for 26 additions.
type KeyTable = Table<10>;
/// 3.6 MiB, for 23 additions. There is only one, so it can be wider.
type BaseTable = Table<11>;

/// Valid signatures that earn a key one try at a table. They cost us 15 times what the table does.
const SUCCESSES: u32 = 2048;
/// 32 MiB, less the base point's table.
const MAX_TABLES: usize = ((32 << 20) - BaseTable::BYTES) / KeyTable::BYTES;
const BUILD_INTERVAL: Duration = Duration::from_millis(100);
/// When the budget is spent, a table that has been unused for this long gives way.
const IDLE: Duration = Duration::from_secs(10);

static BASE_POINT: LazyLock<BaseTable> = LazyLock::new(|| Table::new(&ED25519_BASEPOINT_POINT));
static BUDGET: Mutex<Budget> = Mutex::new(Budget::new());

/// One key's use, and its table if it has one.
#[derive(Default)]
pub(super) struct Heat(Arc<Slot>);

#[derive(Default)]
struct Slot {
    successes: AtomicU32,
    used: AtomicBool,
    named: AtomicBool,
    table: ArcSwapOption<KeyTable>,
}

impl Heat {
    /// `[k](-A) + [s]B`, if this key has a table.
    pub(super) fn combine(&self, k: &Scalar, s: &Scalar) -> Option<EdwardsPoint> {
        let table = self.0.table.load();
        let sum = table::sum(table.as_ref()?.terms(k).chain(BASE_POINT.terms(s)));
        // Reading first keeps the cache line shared between cores.
        if !self.0.used.load(Relaxed) {
            self.0.used.store(true, Relaxed);
        }
        Some(sum)
    }

    pub(super) fn count_success(&self, minus_a: &EdwardsPoint) {
        if self.0.successes.fetch_add(1, Relaxed) % SUCCESSES == SUCCESSES - 1
            && BUDGET.try_lock().is_ok_and(|mut budget| budget.admit(&self.0, Instant::now()))
        {
            self.force(minus_a);
            // Its place may have gone to another key while the table was being built.
            let budget = BUDGET.lock().unwrap_or_else(PoisonError::into_inner);
            if !budget.holders.iter().any(|holder| holder.as_ptr() == Arc::as_ptr(&self.0)) {
                self.0.table.store(None);
            }
        }
    }

    pub(super) fn favour(&self) {
        if !self.0.named.load(Relaxed) {
            self.0.named.store(true, Relaxed);
        }
    }

    #[cfg(feature = "test-util")]
    pub(super) fn has_table(&self) -> bool {
        self.0.table.load().is_some()
    }

    pub(super) fn force(&self, minus_a: &EdwardsPoint) {
        self.0.table.store(Some(Arc::new(Table::new(minus_a))));
    }
}

struct Budget {
    holders: Vec<Weak<Slot>>,
    /// For strangers, and for named agents.
    built_at: [Option<Instant>; 2],
    swept_at: Option<Instant>,
}

impl Budget {
    const fn new() -> Self {
        Self { holders: Vec::new(), built_at: [None; 2], swept_at: None }
    }

    fn admit(&mut self, slot: &Arc<Slot>, now: Instant) -> bool {
        let named = slot.named.load(Relaxed);
        if self.built_at[usize::from(named)].is_some_and(|at| now - at < BUILD_INTERVAL) {
            return false;
        }
        self.holders.retain(|holder| holder.strong_count() > 0);
        if self.holders.len() >= MAX_TABLES && self.swept_at.is_none_or(|at| now - at >= IDLE) {
            self.swept_at = Some(now);
            self.holders.retain(|holder| holder.upgrade().is_some_and(|slot| slot.keep_if_used()));
        }
        if self.holders.len() >= MAX_TABLES && !(named && self.evict_stranger()) {
            return false;
        }
        self.built_at[usize::from(named)] = Some(now);
        slot.used.store(true, Relaxed);
        self.holders.push(Arc::downgrade(slot));
        true
    }

    fn evict_stranger(&mut self) -> bool {
        let is_stranger =
            |holder: &Weak<Slot>| holder.upgrade().is_none_or(|it| !it.named.load(Relaxed));
        let Some(index) = self.holders.iter().position(is_stranger) else { return false };
        if let Some(slot) = self.holders.remove(index).upgrade() {
            slot.table.store(None);
        }
        true
    }
}

impl Slot {
    fn keep_if_used(&self) -> bool {
        let used = self.used.swap(false, Relaxed);
        if !used {
            self.table.store(None);
        }
        used
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_takes_many_successes() {
        let heat = Heat::default();
        let is_hot = || heat.combine(&Scalar::ONE, &Scalar::ONE).is_some();
        (1..SUCCESSES).for_each(|_| heat.count_success(&ED25519_BASEPOINT_POINT));
        assert!(!is_hot());
        heat.count_success(&ED25519_BASEPOINT_POINT);
        assert!(is_hot());
    }

    #[test]
    fn tables_are_rate_limited() {
        let (mut budget, now, slot) = (Budget::new(), Instant::now(), Arc::default());
        assert!(budget.admit(&slot, now));
        assert!(!budget.admit(&slot, now + BUILD_INTERVAL / 2));
        assert!(budget.admit(&slot, now + BUILD_INTERVAL));
    }

    #[test]
    fn a_named_agents_key_takes_a_busy_strangers_table_and_never_the_reverse() {
        let (mut budget, mut now) = (Budget::new(), Instant::now());
        let slot = |named: bool| Arc::new(Slot { named: named.into(), ..Slot::default() });
        let strangers: Vec<_> = (0..MAX_TABLES).map(|_| slot(false)).collect();
        for stranger in &strangers {
            now += BUILD_INTERVAL;
            assert!(budget.admit(stranger, now));
        }
        strangers[0].table.store(Some(Arc::new(Table::new(&ED25519_BASEPOINT_POINT))));
        let named = slot(true);
        assert!(budget.admit(&named, now), "strangers' builds do not delay it");
        assert!(strangers[0].table.load().is_none());
        assert!(!budget.admit(&slot(false), now + BUILD_INTERVAL));
        assert_eq!(budget.holders.len(), MAX_TABLES);
    }

    #[test]
    fn the_budget_holds_until_a_key_is_dropped_or_idle() {
        let (mut budget, mut now) = (Budget::new(), Instant::now());
        let mut admit = |slot: &Arc<Slot>, after| {
            now += after;
            budget.admit(slot, now)
        };
        let mut slots: Vec<Arc<Slot>> = (0..MAX_TABLES).map(|_| Arc::default()).collect();
        let (late, later) = (Arc::default(), Arc::default());
        assert!(slots.iter().all(|slot| admit(slot, BUILD_INTERVAL)));
        assert!(!admit(&late, BUILD_INTERVAL));
        slots.pop();
        assert!(admit(&late, BUILD_INTERVAL));

        slots.iter().for_each(|slot| slot.used.store(true, Relaxed));
        assert!(!admit(&later, IDLE));
        slots[0].table.store(Some(Arc::new(Table::new(&ED25519_BASEPOINT_POINT))));
        assert!(admit(&later, IDLE));
        assert!(slots[0].table.load().is_none());
    }
}
