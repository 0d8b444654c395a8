//! Where the tasks that drive the store's connections run, and what keeps them going.

use std::panic::AssertUnwindSafe;

use agentsig_core::ConfigError;
use futures_util::FutureExt;
use tokio::runtime::{Builder, Handle, RuntimeFlavor};
use tokio::sync::oneshot;
use tracing::instrument::WithSubscriber;

/// Runs one round of a background task, which must go on whatever happens. A `tracing` subscriber
/// panics by default when it can write nowhere. The panic hook has reported it, if anything can.
pub(crate) async fn survive(round: impl Future<Output = ()>) {
    let _ = AssertUnwindSafe(round).catch_unwind().await;
}

/// Keeps the store's own thread running, if it has one.
pub(crate) struct OwnThread {
    _stop: Option<oneshot::Sender<()>>,
}

impl OwnThread {
    /// Runs `connect` where the tasks that it spawns will go on running. A current-thread runtime
    /// stands still unless someone blocks on it, which would fail the requests of every other.
    pub(crate) async fn start<T: Send + 'static>(
        connect: impl Future<Output = T> + Send + 'static,
    ) -> Result<(Self, T), ConfigError> {
        if Handle::current().runtime_flavor() != RuntimeFlavor::CurrentThread {
            return Ok((Self { _stop: None }, connect.await));
        }
        let failed = || ConfigError::new("cannot start a thread for the connections to Redis");
        let ((stop, stopped), (answer, answered)) = (oneshot::channel(), oneshot::channel());
        let connect = connect.with_current_subscriber();
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                runtime.spawn(async { answer.send(Ok(connect.await)).is_ok() });
                let _ = runtime.block_on(stopped);
            }
            Err(error) => drop(answer.send(Err(error))),
        };
        let thread = std::thread::Builder::new().name("agentsig-redis".into());
        thread.spawn(run).map_err(|error| failed().with_source(error))?;
        let connected = answered.await.map_err(|_| failed())?;
        Ok((Self { _stop: Some(stop) }, connected.map_err(|error| failed().with_source(error))?))
    }
}
