//! Clocks and medians.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};

/// One figure for each round. Rounds are short, so figures of one round met the same machine.
#[derive(Default)]
pub(crate) struct Series(Vec<f64>);

impl Series {
    pub(crate) fn push(&mut self, figure: f64) {
        self.0.push(figure);
    }

    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub(crate) fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    /// The median of the rounds' differences.
    pub(crate) fn beyond(&self, other: &Self) -> f64 {
        Self(self.0.iter().zip(&other.0).map(|(one, other)| one - other).collect()).median()
    }

    /// The median of the rounds' ratios.
    pub(crate) fn over(&self, other: &Self) -> f64 {
        Self(self.0.iter().zip(&other.0).map(|(one, other)| one / other).collect()).median()
    }
}

/// The microseconds of this thread's CPU time that `work` takes.
pub(crate) fn cpu_micros(work: impl FnOnce()) -> f64 {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let start = now();
    work();
    micros(now() - start)
}

/// Like [`cpu_micros`], without the cost of counting allocations, and divided by `count`.
pub(crate) fn micros_each(count: usize, work: impl FnOnce()) -> f64 {
    let mut total = 0.0;
    allocation_counter::opt_out(|| total = cpu_micros(work));
    total / count as f64
}

/// Runs each batch on its own thread, and gives the items done per second of real time. What `work`
/// returns is dropped after the clock has stopped.
pub(crate) fn rate<T: Send, R>(batches: Vec<Vec<T>>, work: impl Fn(Vec<T>) -> R + Sync) -> f64 {
    let items: usize = batches.iter().map(Vec::len).sum();
    let (start, finish) = (Barrier::new(batches.len()), Barrier::new(batches.len()));
    let span = |batch| {
        let mut left = None;
        start.wait();
        let began = Instant::now();
        allocation_counter::opt_out(|| left = Some(work(batch)));
        let ended = Instant::now();
        finish.wait();
        (began, ended)
    };
    let (began, ended) = thread::scope(|scope| {
        let threads: Vec<_> = batches.into_iter().map(|it| scope.spawn(|| span(it))).collect();
        let spans = threads.into_iter().map(|thread| thread.join().expect("the work succeeds"));
        spans.reduce(|one, other| (one.0.min(other.0), one.1.max(other.1))).expect("a batch")
    });
    items as f64 / (ended - began).as_secs_f64()
}

pub(crate) fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

pub(crate) fn time_each<T>(items: &[T], work: impl Fn(&T)) -> f64 {
    micros_each(items.len(), || items.iter().for_each(work))
}

pub(crate) fn repeat_for(time: Duration, mut round: impl FnMut() -> Result<()>) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < time {
        round()?;
    }
    Ok(())
}
