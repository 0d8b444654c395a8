//! Messages and warnings, on stderr. While the command serves, a thread writes them, so that a log
//! which is slow, full or closed costs lines and nothing else.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use agentsig::text::printable;
use tokio::sync::mpsc;
use tracing::callsite::Identifier;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

const MAX_QUEUED_LINES: usize = 4096;
const MAX_BATCH: usize = 256;
/// How long lines gather after a write, so that a busy server does not wake the thread for each.
const GATHER: Duration = Duration::from_millis(2);
/// How long the process waits for a log as it ends.
const MAX_FLUSH: Duration = Duration::from_secs(2);
/// Each kind of warning is written this many times in so long.
const MAX_REPEATS: (u32, Duration) = (10, Duration::from_secs(10));

static STDERR: OnceLock<Stderr> = OnceLock::new();

struct Stderr {
    queue: LineQueue,
    is_json: bool,
}

/// Tells the operator what the process is doing.
pub fn message(text: impl Display) {
    write_line(format!("{}\n", printable(&text.to_string())).into());
}

/// Reports what looks like a mistake in the configuration. Every one is written.
pub(crate) fn setting_warning(text: impl Display) {
    own_warning("agentsig_config", text);
}

fn own_warning(target: &str, text: impl Display) {
    if !STDERR.get().is_some_and(|stderr| stderr.is_json) {
        return message(format_args!("warning: {text}"));
    }
    // In the form that tracing gives the others.
    let line = serde_json::json!({
        "timestamp": format!("{:.6}", jiff::Timestamp::now()),
        "level": "WARN",
        "fields": { "message": printable(&text.to_string()) },
        "target": target,
    });
    write_line(format!("{line}\n").into());
}

fn write_line(line: Vec<u8>) {
    match STDERR.get() {
        Some(stderr) => {
            if !stderr.queue.push(line) {
                count_dropped();
            }
        }
        None => drop(io::stderr().write_all(&line)),
    }
}

fn count_dropped() {
    metrics::counter!("agentsig_warnings_dropped_total").increment(1);
}

/// From now on nothing waits for stderr, and the library's warnings and any panic go there too.
pub fn start(is_json: bool) -> FlushOnDrop {
    start_overhearing(is_json, None)
}

/// Hands the debug events of a target to a function, and logs none of them.
pub(crate) struct Overhear(pub(crate) &'static str, pub(crate) fn(&Event<'_>));

impl<S: Subscriber> Layer<S> for Overhear {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let metadata = event.metadata();
        let is_ours =
            metadata.target().starts_with(self.0) && *metadata.level() > LevelFilter::WARN;
        if is_ours {
            self.1(event);
        }
        !is_ours
    }
}

pub(crate) fn start_overhearing(is_json: bool, overhear: Option<Overhear>) -> FlushOnDrop {
    STDERR.get_or_init(|| {
        // hickory warns of whatever a stranger's zone does wrong, and quotes whole responses. The
        // verdict's detail has the cause.
        let wanted =
            Targets::new().with_default(LevelFilter::WARN).with_target("hickory", LevelFilter::OFF);
        let wanted = wanted.with_targets(overhear.iter().map(|it| (it.0, LevelFilter::DEBUG)));
        let lines = tracing_subscriber::fmt::layer().with_writer(|| Queued).with_ansi(false);
        let lines = lines.log_internal_errors(false);
        let lines = if is_json { lines.json().boxed() } else { lines.boxed() };
        let logger = tracing_subscriber::registry().with(lines).with(Repeats::default());
        let _ = logger.with(overhear).with(wanted).try_init();
        // A panic ends only its task, so it must not go unnoticed.
        std::panic::set_hook(Box::new(|panic| {
            metrics::counter!("agentsig_panics_total").increment(1);
            own_warning("panic", panic);
        }));
        Stderr { queue: LineQueue::start(io::stderr()), is_json }
    });
    FlushOnDrop(())
}

/// When it is dropped, it waits a moment for the lines so far to be written.
#[must_use]
pub struct FlushOnDrop(());

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        STDERR.get().inspect(|stderr| stderr.queue.flush());
    }
}

/// tracing writes each event in one piece.
struct Queued;

impl Write for Queued {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write_line(line.into());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// For each place in the code that warns: when its period began, and its warnings since.
#[derive(Default)]
struct Repeats(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl<S: Subscriber> Layer<S> for Repeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (most, period) = MAX_REPEATS;
        let mut kinds = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (since, count) =
            kinds.entry(event.metadata().callsite()).or_insert((Instant::now(), 0));
        if since.elapsed() >= period {
            if let left_out @ 1.. = count.saturating_sub(most) {
                let text = format_args!("{left_out} warnings like the next one were left out");
                own_warning(event.metadata().target(), text);
            }
            (*since, *count) = (Instant::now(), 0);
        }
        *count = count.saturating_add(1);
        if *count > most {
            count_dropped();
        }
        *count <= most
    }
}

/// Lines on their way to a thread that writes them.
#[derive(Clone)]
pub(crate) struct LineQueue(mpsc::Sender<Job>);

enum Job {
    Write(Vec<u8>),
    /// The sender is dropped once the lines before it are written.
    Confirm(std::sync::mpsc::Sender<()>),
}

impl LineQueue {
    pub(crate) fn start(out: impl Write + Send + 'static) -> Self {
        let (queue, mut jobs) = mpsc::channel(MAX_QUEUED_LINES);
        std::thread::spawn(move || {
            let (mut batch, mut out) = (Vec::new(), BufWriter::new(out));
            while jobs.blocking_recv_many(&mut batch, MAX_BATCH) > 0 {
                let is_behind = batch.len() == MAX_BATCH;
                for job in batch.drain(..) {
                    match job {
                        Job::Write(line) => drop(out.write_all(&line)),
                        Job::Confirm(done) => drop((out.flush(), done)),
                    }
                }
                let _ = out.flush();
                if !is_behind {
                    std::thread::sleep(GATHER);
                }
            }
        });
        Self(queue)
    }

    /// Whether there was room.
    pub(crate) fn push(&self, line: Vec<u8>) -> bool {
        self.0.try_send(Job::Write(line)).is_ok()
    }

    /// Blocks until the lines so far are written, but not for long.
    pub(crate) fn flush(&self) {
        let ((done, written), started) = (std::sync::mpsc::channel(), Instant::now());
        let mut job = Job::Confirm(done);
        while let Err(refused) = self.0.try_send(job) {
            if started.elapsed() >= MAX_FLUSH {
                return;
            }
            job = refused.into_inner();
            std::thread::sleep(GATHER);
        }
        let _ = written.recv_timeout(MAX_FLUSH.saturating_sub(started.elapsed()));
    }
}
