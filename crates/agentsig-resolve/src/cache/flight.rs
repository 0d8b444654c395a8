//! A lookup in flight, and how requests wait for it.
//!
//! A lookup runs on the runtime of the request that started it. A current-thread runtime runs only
//! while someone blocks on it, so requests on other runtimes check that it is still running.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// An entry of any source.
pub(super) type Stored = Arc<dyn Any + Send + Sync>;
/// Where the lookup's task puts the entry that it has made.
pub(super) type ResultSender = watch::Sender<Option<Stored>>;

pub(super) struct Flight {
    finished: watch::Receiver<Option<Stored>>,
    runtime: Handle,
    timeout: Duration,
    /// When the task gives up.
    pub(super) deadline: Instant,
    /// Another flight has taken its place.
    abandoned: AtomicBool,
}

pub(super) enum WaitOutcome {
    Finished(Stored),
    /// The request's own deadline came first.
    Late,
    /// It will not finish, for a reason that does not apply to a new flight.
    Lost,
    Panicked,
}

impl Flight {
    pub(super) fn new(runtime: Handle, timeout: Duration) -> (Arc<Self>, ResultSender) {
        let (sender, finished) = watch::channel(None);
        let (deadline, abandoned) = (Instant::now() + timeout, false.into());
        (Arc::new(Self { finished, runtime, timeout, deadline, abandoned }), sender)
    }

    pub(super) fn abandon(&self) {
        self.abandoned.store(true, SeqCst);
    }

    /// Whether its runtime has stood still for so long that the lookup's outcome means nothing.
    pub(super) fn is_overdue(&self) -> bool {
        self.can_idle() && Instant::now() > self.deadline + self.idle_after()
    }

    pub(super) async fn wait(&self, deadline: Instant) -> WaitOutcome {
        let foreign = self.runtime.id() != Handle::current().id();
        let mut finished = self.finished.clone();
        let mut outcome = std::pin::pin!(async {
            match finished.wait_for(Option::is_some).await.ok().and_then(|entry| entry.clone()) {
                Some(entry) => WaitOutcome::Finished(entry),
                None if foreign || self.abandoned.load(SeqCst) => WaitOutcome::Lost,
                None => WaitOutcome::Panicked,
            }
        });
        // A lookup that times out leaves old keys in use, and a wait that times out does not. So
        // when the two deadlines all but coincide, the lookup's decides.
        let ends_in_time = self.deadline <= deadline + self.timeout / 50;
        if !(foreign && self.can_idle()) {
            return match ends_in_time {
                true => outcome.await,
                false => timeout_at(deadline, outcome).await.unwrap_or(WaitOutcome::Late),
            };
        }
        loop {
            let ping = self.runtime.spawn(async {});
            let check = Instant::now() + self.idle_after();
            match timeout_at(check.min(deadline), &mut outcome).await {
                Ok(outcome) => return outcome,
                Err(_) if check >= deadline => return WaitOutcome::Late,
                Err(_) if !ping.is_finished() => return WaitOutcome::Lost,
                Err(_) => {}
            }
        }
    }

    fn can_idle(&self) -> bool {
        self.runtime.runtime_flavor() == RuntimeFlavor::CurrentThread
    }

    /// How long a runtime may go without running a task before it counts as idle.
    fn idle_after(&self) -> Duration {
        (self.timeout / 10).min(Duration::from_secs(1))
    }
}
