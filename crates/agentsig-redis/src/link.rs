//! A connection that is replaced when it fails.
//!
//! The redis crate reconnects only when a socket reports an error, which a frozen server or a
//! dropped route never causes. Here a timeout counts too.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::{Cmd, RedisError, RedisResult, Value};
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::ConnectError;
use crate::connection::{Connection, Target};
use crate::error::RecordError;

const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Link {
    state: watch::Receiver<State>,
    keeper: JoinHandle<()>,
    timeout: Duration,
}

pub(crate) struct Reply {
    pub(crate) value: Value,
    /// An earlier copy of the command may have been carried out.
    pub(crate) resent: bool,
}

type State = Result<Arc<Watched>, Arc<ConnectError>>;

/// Each connection has its own alarm, so that late failures on an old one cost no reconnection.
struct Watched {
    connection: Connection,
    alarm: Notify,
}

impl Link {
    pub(crate) fn new(target: Target, connection: Connection, timeout: Duration) -> Self {
        let (publish, state) = watch::channel(Ok(Watched::new(connection)));
        Self { state, keeper: tokio::spawn(keep(target, publish, timeout)), timeout }
    }

    pub(crate) async fn send(&self, command: &Cmd) -> Result<Reply, RecordError> {
        let mut state = self.state.clone();
        let mut watched = current(&mut state)?;
        let exchange = async {
            let first = watched.query(command).await;
            // Servers and proxies close idle connections, which should not cost a request.
            let resent =
                first.as_ref().is_err_and(RedisError::is_io_error) && state.changed().await.is_ok();
            if !resent {
                return Ok(Reply { value: first?, resent });
            }
            watched = current(&mut state)?;
            Ok(Reply { value: watched.query(command).await?, resent })
        };
        timeout(self.timeout, exchange).await.unwrap_or_else(|_| {
            watched.alarm.notify_one();
            Err(RecordError::Timeout)
        })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}

impl Watched {
    fn new(connection: Connection) -> Arc<Self> {
        Arc::new(Self { connection, alarm: Notify::new() })
    }

    async fn query(&self, command: &Cmd) -> RedisResult<Value> {
        let reply = self.connection.query(command).await;
        // A full Redis is the one failure that a new connection cannot mend. Even a refusal may come
        // from a demoted primary, whose name now points elsewhere.
        if reply.as_ref().is_err_and(|error| error.code() != Some("OOM")) {
            self.alarm.notify_one();
        }
        reply
    }
}

fn current(state: &mut watch::Receiver<State>) -> Result<Arc<Watched>, RecordError> {
    state.borrow_and_update().clone().map_err(RecordError::Disconnected)
}

/// The only place that reconnects, so the rate of attempts does not depend on the rate of requests.
async fn keep(target: Target, state: watch::Sender<State>, patience: Duration) {
    let mut pause = MIN_PAUSE;
    loop {
        let since = Instant::now();
        let old = state.borrow().clone().ok();
        if let Some(old) = &old {
            old.alarm.notified().await;
        }
        if since.elapsed() > MAX_PAUSE {
            pause = MIN_PAUSE;
        }
        if let Some(new) = replacement(&target, old, patience).await {
            match (&*state.borrow(), &new) {
                (Ok(_), Err(error)) => {
                    tracing::warn!(error = &**error as &dyn Error, "lost the connection to Redis");
                }
                (Err(_), Ok(_)) => tracing::info!(address = target.address, "reconnected to Redis"),
                _ => {}
            }
            state.send_modify(|state| *state = new);
        }
        // Servers that lost Redis together should not return in step.
        sleep(pause.mul_f64(rand::random_range(0.75..=1.0))).await;
        pause = (pause * 2).min(MAX_PAUSE);
    }
}

/// `None` if the old connection is the better one: it still serves, perhaps a cluster's healthy
/// part, while the configured address or some node takes no new connection.
async fn replacement(
    target: &Target,
    old: Option<Arc<Watched>>,
    patience: Duration,
) -> Option<State> {
    let new = target.connect().await;
    if let Some(old) = old {
        let whole = match &new {
            Ok(new) => new.reaches_all().await,
            Err(_) => false,
        };
        if !whole && timeout(patience, old.connection.reaches_any()).await == Ok(true) {
            return None;
        }
    }
    Some(new.map(Watched::new).map_err(Arc::new))
}
