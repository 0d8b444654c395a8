//! Stopping without cutting requests short.

use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;
use tokio::task::JoinSet;

/// The listeners that run, and the means to stop them.
#[derive(Default)]
pub struct Shutdown {
    stop: watch::Sender<()>,
    running: JoinSet<()>,
}

/// Tells a listener or a connection when to take no more requests.
#[derive(Clone)]
pub struct Stopping(watch::Receiver<()>);

impl Shutdown {
    /// What to give a listener.
    pub fn stopping(&self) -> Stopping {
        Stopping(self.stop.subscribe())
    }

    /// Runs a listener, which [`finish`](Self::finish) will wait for.
    pub fn spawn(&mut self, listener: impl Future<Output = ()> + Send + 'static) {
        self.running.spawn(listener);
    }

    /// Ends if a listener does before it is told to, which only a panic can cause.
    pub(crate) async fn failure(&mut self) -> anyhow::Error {
        match self.running.join_next().await {
            Some(ended) => anyhow::anyhow!("a listener has stopped: {ended:?}"),
            None => std::future::pending().await,
        }
    }

    /// Stops the listeners, and says whether their connections ended within `limit`.
    pub async fn finish(self, limit: Duration) -> bool {
        drop(self.stop);
        tokio::time::timeout(limit, self.running.join_all()).await.is_ok()
    }
}

impl Stopping {
    /// Ends once the shutdown has begun.
    pub async fn begun(&mut self) {
        let _ = self.0.changed().await;
    }
}

/// Ends on SIGTERM or SIGINT. It listens from this call on.
#[cfg(unix)]
pub fn signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Ends on Ctrl-C. It listens from this call on.
#[cfg(windows)]
pub fn signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}

/// Each SIGHUP, where there is such a thing.
pub(crate) struct Hangups(#[cfg(unix)] tokio::signal::unix::Signal);

#[cfg(unix)]
impl Hangups {
    pub(crate) fn listen() -> Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self(signal(SignalKind::hangup())?))
    }

    pub(crate) async fn next(&mut self) {
        self.0.recv().await;
    }
}

#[cfg(windows)]
impl Hangups {
    pub(crate) fn listen() -> Result<Self> {
        Ok(Self())
    }

    pub(crate) async fn next(&mut self) {
        std::future::pending().await
    }
}
