//! A count over the last day.

pub(super) const SLOT_SECS: u64 = 1800;
pub(super) const SLOTS: usize = 48;

/// A count for each half hour, oldest first.
pub(super) type Series = [u64; SLOTS];

/// A ring of half hours. Times are seconds since 1970.
#[derive(Clone)]
pub(super) struct Day {
    counts: [u32; SLOTS],
    newest: u64,
    sum: u64,
}

impl Default for Day {
    fn default() -> Self {
        Self { counts: [0; SLOTS], newest: 0, sum: 0 }
    }
}

impl Day {
    pub(super) fn add(&mut self, time: u64, count: u32) {
        self.advance(time);
        let place = &mut self.counts[index(time / SLOT_SECS)];
        let count = count.min(u32::MAX - *place);
        *place += count;
        self.sum += u64::from(count);
    }

    pub(super) fn total(&mut self, now: u64) -> u64 {
        self.advance(now);
        self.sum
    }

    pub(super) fn series(&self, now: u64) -> Series {
        let first = start(now) / SLOT_SECS;
        std::array::from_fn(|offset| self.count(first + offset as u64).into())
    }

    pub(super) fn absorb(&mut self, other: &Self, now: u64) {
        for time in (start(now)..=now).step_by(SLOT_SECS as usize) {
            self.add(time, other.count(time / SLOT_SECS));
        }
    }

    fn count(&self, slot: u64) -> u32 {
        let is_held = self.newest.checked_sub(slot).is_some_and(|age| age < SLOTS as u64);
        if is_held { self.counts[index(slot)] } else { 0 }
    }

    /// Forgets what is a day older than `time`, or everything if the clock was set back that far.
    fn advance(&mut self, time: u64) {
        let slot = time / SLOT_SECS;
        if slot.abs_diff(self.newest) >= SLOTS as u64 {
            *self = Self { newest: slot, ..Self::default() };
        }
        while self.newest < slot {
            self.newest += 1;
            self.sum -= u64::from(std::mem::take(&mut self.counts[index(self.newest)]));
        }
    }
}

/// When the day that ends with the half hour of `now` began.
pub(super) fn start(now: u64) -> u64 {
    (now / SLOT_SECS).saturating_sub(SLOTS as u64 - 1) * SLOT_SECS
}

fn index(slot: u64) -> usize {
    (slot % SLOTS as u64) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: u64 = 1_800_014_400;
    const DAY: u64 = 86_400;

    #[test]
    fn a_count_moves_through_the_series_and_leaves_after_a_day() {
        let mut day = Day::default();
        day.add(NOON, 2);
        day.add(NOON + SLOT_SECS, 3);
        assert_eq!(day.series(NOON + SLOT_SECS)[SLOTS - 3..], [0, 2, 3]);
        assert_eq!(day.series(NOON + DAY - 1)[..3], [2, 3, 0]);
        assert_eq!(day.series(NOON + DAY).iter().sum::<u64>(), 3);
        assert_eq!([DAY - 1, DAY, DAY + SLOT_SECS].map(|it| day.total(NOON + it)), [5, 3, 0]);
    }

    #[test]
    fn counting_goes_on_when_the_clock_is_set_back() {
        let mut day = Day::default();
        day.add(NOON, 1);
        day.add(NOON - SLOT_SECS, 2);
        assert_eq!(day.series(NOON)[SLOTS - 2..], [2, 1]);
        day.add(NOON - 9 * DAY, 4);
        assert_eq!(day.total(NOON - 9 * DAY), 4);
    }

    #[test]
    fn absorbed_counts_keep_their_times() {
        let (mut day, mut other) = (Day::default(), Day::default());
        day.add(NOON, 1);
        other.add(NOON - DAY, 9);
        other.add(NOON - SLOT_SECS, 2);
        day.absorb(&other, NOON);
        assert_eq!((&day.series(NOON)[SLOTS - 2..], day.total(NOON)), (&[2, 1][..], 3));
    }
}
