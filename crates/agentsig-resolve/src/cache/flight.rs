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
pub(super) type Landing = watch::Sender<Option<Stored>>;

pub(super) struct Flight {
    landed: watch::Receiver<Option<Stored>>,
    runtime: Handle,
    timeout: Duration,
    /// When the task gives up.
    pub(super) deadline: Instant,
    /// Another flight has taken its place.
    abandoned: AtomicBool,
}

pub(super) enum Arrival {
    Landed(Stored),
    /// The request's own deadline came first.
    Late,
    /// It will not land, for a reason that does not apply to a new flight.
    Lost,
    Panicked,
}

impl Flight {
    pub(super) fn new(runtime: Handle, timeout: Duration) -> (Arc<Self>, Landing) {
        let (landing, landed) = watch::channel(None);
        let (deadline, abandoned) = (Instant::now() + timeout, false.into());
        (Arc::new(Self { landed, runtime, timeout, deadline, abandoned }), landing)
    }

    pub(super) fn abandon(&self) {
        self.abandoned.store(true, SeqCst);
    }

    /// Whether its runtime has stood still for so long that the lookup's outcome means nothing.
    pub(super) fn is_overdue(&self) -> bool {
        self.can_idle() && Instant::now() > self.deadline + self.patience()
    }

    pub(super) async fn wait(&self, deadline: Instant) -> Arrival {
        let foreign = self.runtime.id() != Handle::current().id();
        let mut landed = self.landed.clone();
        let mut arrival = std::pin::pin!(async {
            match landed.wait_for(Option::is_some).await.ok().and_then(|entry| entry.clone()) {
                Some(entry) => Arrival::Landed(entry),
                None if foreign || self.abandoned.load(SeqCst) => Arrival::Lost,
                None => Arrival::Panicked,
            }
        });
        // A lookup that times out leaves old keys in use, and a wait that times out does not. So
        // when the two deadlines all but coincide, the lookup's decides.
        let ends_in_time = self.deadline <= deadline + self.timeout / 50;
        if !(foreign && self.can_idle()) {
            return match ends_in_time {
                true => arrival.await,
                false => timeout_at(deadline, arrival).await.unwrap_or(Arrival::Late),
            };
        }
        loop {
            let ping = self.runtime.spawn(async {});
            let check = Instant::now() + self.patience();
            match timeout_at(check.min(deadline), &mut arrival).await {
                Ok(arrival) => return arrival,
                Err(_) if check >= deadline => return Arrival::Late,
                Err(_) if !ping.is_finished() => return Arrival::Lost,
                Err(_) => {}
            }
        }
    }

    fn can_idle(&self) -> bool {
        self.runtime.runtime_flavor() == RuntimeFlavor::CurrentThread
    }

    /// How long a runtime may go without running a task before it counts as idle.
    fn patience(&self) -> Duration {
        (self.timeout / 10).min(Duration::from_secs(1))
    }
}
