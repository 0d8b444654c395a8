//! Decides which Ed25519 keys get a [`Table`]. Most traffic comes from a few keys, and a table
//! takes a quarter to two fifths off the cost of verifying theirs.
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

use super::table::{self, Addends, Table};

/// One size of table.
struct Size {
    bits: usize,
    /// How many keys can have one.
    places: usize,
    /// How long the next table must wait: about 30 times what building this one takes.
    pause: Duration,
}

/// The first keys to earn a table get 2 MiB, for 26 additions. The rest get 215 KiB, for 43.
const SIZES: [Size; 2] = [
    Size { bits: 10, places: 8, pause: Duration::from_millis(100) },
    Size { bits: 6, places: 56, pause: Duration::from_millis(10) },
];
/// 3.6 MiB, for 23 additions. There is only one, so it can be wider.
const BASE_POINT_BITS: usize = 11;
const _: () = {
    let [wide, narrow] = &SIZES;
    let keys = wide.places * Table::bytes(wide.bits) + narrow.places * Table::bytes(narrow.bits);
    assert!(keys + Table::bytes(BASE_POINT_BITS) <= 32 << 20, "the manual promises 32 MiB at most");
};

/// Valid signatures that earn a key one try at a table. They cost us 15 times what a wide one does.
const SUCCESSES: u32 = 2048;
/// When the places of a size are taken, a table that has been unused for this long gives way.
const IDLE: Duration = Duration::from_secs(10);

static BASE_POINT: LazyLock<Table> =
    LazyLock::new(|| Table::new(&ED25519_BASEPOINT_POINT, BASE_POINT_BITS));
static BUDGET: Mutex<Budget> = Mutex::new(Budget::new());

/// One key's use, and its table if it has one.
#[derive(Default)]
pub(super) struct TableUsage(Arc<Slot>);

#[derive(Default)]
struct Slot {
    successes: AtomicU32,
    used: AtomicBool,
    named: AtomicBool,
    table: ArcSwapOption<Table>,
}

impl TableUsage {
    /// `[k](-A) + [s]B`, if this key has a table.
    pub(super) fn combine(&self, k: &Scalar, s: &Scalar) -> Option<EdwardsPoint> {
        let table = self.0.table.load();
        let mut addends = Addends::new();
        table.as_ref()?.push_addends(k, &mut addends);
        BASE_POINT.push_addends(s, &mut addends);
        // Reading first keeps the cache line shared between cores.
        if !self.0.used.load(Relaxed) {
            self.0.used.store(true, Relaxed);
        }
        Some(table::sum(&addends))
    }

    pub(super) fn count_success(&self, minus_a: &EdwardsPoint) {
        if self.0.successes.fetch_add(1, Relaxed) >= SUCCESSES - 1
            && let Some(size) =
                BUDGET.try_lock().ok().and_then(|mut it| it.admit(&self.0, Instant::now()))
        {
            self.force(minus_a, size);
            // Its place may have gone to another key while the table was being built.
            if !BUDGET.lock().unwrap_or_else(PoisonError::into_inner).holds(&self.0) {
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

    /// Builds the table with this index in [`SIZES`].
    pub(super) fn force(&self, minus_a: &EdwardsPoint, size: usize) {
        self.0.table.store(Some(Arc::new(Table::new(minus_a, SIZES[size].bits))));
    }
}

struct Budget {
    /// For each size.
    holders: [Vec<Weak<Slot>>; SIZES.len()],
    /// When the next table may be built, for strangers and for named agents.
    next_build: [Option<Instant>; 2],
    swept_at: Option<Instant>,
}

impl Budget {
    const fn new() -> Self {
        Self { holders: [Vec::new(), Vec::new()], next_build: [None; 2], swept_at: None }
    }

    /// The size of table that the key may have. A key that only has to wait its turn keeps its try.
    fn admit(&mut self, slot: &Arc<Slot>, now: Instant) -> Option<usize> {
        let named = slot.named.load(Relaxed);
        if self.next_build[usize::from(named)].is_some_and(|at| now < at) {
            return None;
        }
        slot.successes.store(0, Relaxed);
        if self.holds(slot) {
            return None;
        }
        self.sweep(now);
        let size = (0..SIZES.len())
            .find(|&size| self.has_room(size) || (named && self.evict_stranger(size)))?;
        self.next_build[usize::from(named)] = Some(now + SIZES[size].pause);
        slot.used.store(true, Relaxed);
        self.holders[size].push(Arc::downgrade(slot));
        Some(size)
    }

    fn holds(&self, slot: &Arc<Slot>) -> bool {
        self.holders.iter().flatten().any(|holder| holder.as_ptr() == Arc::as_ptr(slot))
    }

    fn has_room(&self, size: usize) -> bool {
        self.holders[size].len() < SIZES[size].places
    }

    fn sweep(&mut self, now: Instant) {
        let is_due = self.swept_at.is_none_or(|at| now - at >= IDLE);
        for size in 0..SIZES.len() {
            self.holders[size].retain(|holder| holder.strong_count() > 0);
            if is_due && !self.has_room(size) {
                self.swept_at = Some(now);
                self.holders[size].retain(|it| it.upgrade().is_some_and(|it| it.keep_if_used()));
            }
        }
    }

    fn evict_stranger(&mut self, size: usize) -> bool {
        let is_stranger =
            |holder: &Weak<Slot>| holder.upgrade().is_none_or(|it| !it.named.load(Relaxed));
        let Some(index) = self.holders[size].iter().position(is_stranger) else { return false };
        if let Some(slot) = self.holders[size].remove(index).upgrade() {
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

    const PAUSE: Duration = SIZES[0].pause;
    const PLACES: usize = SIZES[0].places + SIZES[1].places;

    fn slot(named: bool) -> Arc<Slot> {
        let table = ArcSwapOption::from_pointee(Table::new(&ED25519_BASEPOINT_POINT, 2));
        Arc::new(Slot { named: named.into(), table, ..Slot::default() })
    }

    /// A budget with a clock that each try moves on.
    fn budget() -> impl FnMut(&Arc<Slot>, Duration) -> Option<usize> {
        let (mut budget, mut now) = (Budget::new(), Instant::now());
        move |slot, after| {
            now += after;
            budget.admit(slot, now)
        }
    }

    #[test]
    fn a_table_takes_many_successes() {
        let usage = TableUsage::default();
        // Named, so that the keys of other tests do not make it wait.
        usage.favour();
        let is_hot = || usage.combine(&Scalar::ONE, &Scalar::ONE).is_some();
        (1..SUCCESSES).for_each(|_| usage.count_success(&ED25519_BASEPOINT_POINT));
        assert!(!is_hot());
        usage.count_success(&ED25519_BASEPOINT_POINT);
        assert!(is_hot());
    }

    #[test]
    fn a_key_that_must_wait_its_turn_keeps_its_try_and_gets_one_place() {
        let (mut admit, first, second) = (budget(), slot(false), slot(false));
        second.successes.store(SUCCESSES, Relaxed);
        assert_eq!(admit(&first, PAUSE), Some(0));
        assert_eq!(admit(&second, PAUSE / 2), None);
        assert_eq!(second.successes.load(Relaxed), SUCCESSES);
        assert_eq!(admit(&second, PAUSE / 2), Some(0));
        assert_eq!(second.successes.load(Relaxed), 0);
        assert_eq!(admit(&second, PAUSE), None);
    }

    #[test]
    fn a_named_agents_key_takes_a_busy_strangers_table_and_never_the_reverse() {
        let mut admit = budget();
        let strangers: Vec<_> = (0..PLACES).map(|_| slot(false)).collect();
        let sizes: Vec<_> = strangers.iter().map(|it| admit(it, PAUSE).unwrap()).collect();
        assert_eq!(sizes, [vec![0; SIZES[0].places], vec![1; SIZES[1].places]].concat());
        let named = slot(true);
        assert_eq!(admit(&named, Duration::ZERO), Some(0), "strangers' builds do not delay it");
        assert!(strangers[0].table.load().is_none());
        assert_eq!(admit(&slot(false), PAUSE), None);
    }

    #[test]
    fn the_budget_holds_until_a_key_is_dropped_or_idle() {
        let mut admit = budget();
        let mut slots: Vec<_> = (0..PLACES).map(|_| slot(false)).collect();
        let (late, later) = (slot(false), slot(false));
        assert!(slots.iter().all(|slot| admit(slot, PAUSE).is_some()));
        assert_eq!(admit(&late, PAUSE), None);
        slots.pop();
        assert_eq!(admit(&late, PAUSE), Some(1));

        slots.iter().for_each(|slot| slot.used.store(true, Relaxed));
        assert_eq!(admit(&later, IDLE), None);
        assert_eq!(admit(&later, IDLE), Some(0));
        assert!(slots[0].table.load().is_none());
    }
}
