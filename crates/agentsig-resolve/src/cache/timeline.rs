use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use agentsig_core::{Clock, SystemClock, UnixTime};

/// The time by which entries age: seconds since the first resolver was built, which never run
/// backwards.
pub(crate) struct Timeline {
    clock: Arc<dyn Clock>,
    /// With the system's clock, a floor that catches a step back that no request was there to see.
    started: Option<Instant>,
    /// The time at which this one was built.
    base: u64,
    last_reading: AtomicU64,
    elapsed: AtomicU64,
    ticking: Mutex<()>,
}

impl Timeline {
    pub(super) fn new(clock: Option<Arc<dyn Clock>>, earlier: Option<&Self>) -> Self {
        let base = earlier.map_or(0, |it| it.now().as_secs());
        let started = clock.is_none().then(Instant::now);
        let clock = clock.unwrap_or_else(|| Arc::new(SystemClock));
        let last_reading = clock.now().as_secs().into();
        Self { clock, started, base, last_reading, elapsed: base.into(), ticking: Mutex::new(()) }
    }

    /// The clock itself, for times that others see.
    #[cfg(feature = "https")]
    pub(crate) fn wall(&self) -> UnixTime {
        self.clock.now()
    }

    pub(crate) fn now(&self) -> UnixTime {
        if self.clock.now().as_secs() != self.last_reading.load(Acquire) {
            self.tick();
        }
        UnixTime::from_secs(self.elapsed.load(Relaxed))
    }

    #[cold]
    fn tick(&self) {
        // Read again under the lock, or a slow thread's reading would look like a step back.
        let _ticking = self.ticking.lock().unwrap_or_else(PoisonError::into_inner);
        let reading = self.clock.now().as_secs();
        // A step in either direction ages entries: at worst they are fetched early.
        let step = reading.abs_diff(self.last_reading.load(Relaxed));
        let floor = self.started.map_or(0, |started| self.base + started.elapsed().as_secs());
        self.elapsed.store(self.elapsed.load(Relaxed).saturating_add(step).max(floor), Relaxed);
        self.last_reading.store(reading, Release);
    }
}
