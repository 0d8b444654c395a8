//! A connection to one server, which is replaced when it fails.
//!
//! The redis crate reconnects only when a socket reports an error, which a frozen server or a
//! dropped route never causes. Here a timeout counts too.

use std::error::Error;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{InfoDict, RedisError, RedisResult, Value};
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};

use crate::background::survive;
use crate::error::{ConnectError, RecordError};
use crate::request::Request;
use crate::reserve::StrangersShare;
use crate::target::Target;

const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Link {
    pub(crate) target: Target,
    pub(crate) strangers: StrangersShare,
    /// `None` until the first attempt to connect has ended.
    state: watch::Receiver<Option<State>>,
    keeper: JoinHandle<()>,
}

type State = Result<Arc<Connection>, Arc<ConnectError>>;

/// Dropping it closes the socket and frees whatever is queued for it.
struct Connection {
    redis: MultiplexedConnection,
    /// Each has its own, so that late failures on an old connection cost no reconnection.
    alarm: Notify,
}

impl Link {
    /// Without a `connection`, it makes one in the background.
    pub(crate) fn new(target: Target, connection: Option<MultiplexedConnection>) -> Self {
        let (publish, state) = watch::channel(connection.map(Connection::new).map(Ok));
        Self {
            keeper: tokio::spawn(keep(target.clone(), publish)),
            target,
            strangers: StrangersShare::new(),
            state,
        }
    }

    pub(crate) async fn send(&self, request: &mut Request) -> Result<Value, RecordError> {
        let Some(reserve) = request.reserve else { return self.exchange(request).await };
        let turn = self.strangers.admit(reserve, self.memory(request));
        let _turn =
            timeout(request.time_left(), turn).await.map_err(|_| RecordError::Timeout)??;
        self.exchange(request).await
    }

    /// `INFO memory`, or `None` if the server does not tell.
    async fn memory(&self, on_behalf: &Request) -> Result<Option<InfoDict>, RecordError> {
        // A little less, so that a silent connection is noticed before the request gives up.
        let time = on_behalf.time_left().mul_f64(0.9);
        match self.exchange(&mut Request::optional(&["INFO", "memory"], time)).await {
            Ok(reply) => Ok(redis::from_redis_value(reply).ok()),
            Err(error) if error.code().is_some() => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn exchange(&self, request: &mut Request) -> Result<Value, RecordError> {
        let left = request.time_left();
        let (mut state, mut used) = (self.state.clone(), None);
        let exchange = async {
            let connection = used.insert(current(&mut state).await?);
            let (reply, was_sent) = has_waited(connection.query(request)).await;
            // Servers and proxies close idle connections, which should not cost a request.
            let broke = reply.as_ref().is_err_and(RedisError::is_io_error);
            if broke && (request.repeatable || !was_sent) && state.changed().await.is_ok() {
                request.resent = true;
                return Ok(used.insert(current(&mut state).await?).query(request).await?);
            }
            Ok(reply?)
        };
        timeout(left, exchange).await.unwrap_or_else(|_| {
            used.inspect(|connection| connection.alarm.notify_one());
            Err(RecordError::Timeout)
        })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}

impl Connection {
    fn new(redis: MultiplexedConnection) -> Arc<Self> {
        Arc::new(Self { redis, alarm: Notify::new() })
    }

    async fn query(&self, request: &Request) -> RedisResult<Value> {
        let mut redis = self.redis.clone();
        let reply = if request.asking {
            // A pipeline, so that no other request's command comes between the two.
            let mut both = redis::pipe();
            both.cmd("ASKING").add_command(request.command.clone());
            let replies = both.ignore_errors().query_async::<(Value, Value)>(&mut redis).await;
            replies.and_then(|(_, reply)| reply.extract_error())
        } else {
            request.command.query_async(&mut redis).await
        };
        // Any other refusal may come from a demoted primary, whose name now points elsewhere.
        let is_alarming = |error: &RedisError| match error.code() {
            Some(code) => !request.optional && !matches!(code, "OOM" | "MOVED" | "ASK"),
            None => true,
        };
        if reply.as_ref().is_err_and(is_alarming) {
            self.alarm.notify_one();
        }
        reply
    }

    async fn answers(&self) -> bool {
        redis::cmd("PING").exec_async(&mut self.redis.clone()).await.is_ok()
    }
}

/// The redis crate has one error for a command that was lost, and for one that it never took since
/// the connection had closed. Only the second fails at once.
async fn has_waited<T>(query: impl Future<Output = T>) -> (T, bool) {
    let mut query = pin!(query);
    match unconstrained(poll_fn(|cx| Poll::Ready(query.as_mut().poll(cx)))).await {
        Poll::Ready(reply) => (reply, false),
        Poll::Pending => (query.await, true),
    }
}

async fn current(
    state: &mut watch::Receiver<Option<State>>,
) -> Result<Arc<Connection>, RecordError> {
    let state = state.wait_for(Option::is_some).await.ok().and_then(|state| state.clone());
    state.ok_or(RecordError::Stopped)?.map_err(RecordError::Disconnected)
}

/// The only place that reconnects, so the rate of attempts does not depend on the rate of requests.
async fn keep(target: Target, state: watch::Sender<Option<State>>) {
    let mut pause = MIN_PAUSE;
    loop {
        let (old, since) = (state.borrow().clone(), Instant::now());
        if let Some(Ok(connection)) = &old {
            connection.alarm.notified().await;
        }
        if since.elapsed() > MAX_PAUSE {
            pause = MIN_PAUSE;
        }
        survive(reconnect(&target, old, &state)).await;
        // Servers that lost Redis together should not return in step.
        sleep(pause.mul_f64(rand::random_range(0.75..=1.0))).await;
        pause = (pause * 2).min(MAX_PAUSE);
    }
}

/// It logs last, so that a log which panics changes nothing.
async fn reconnect(target: &Target, old: Option<State>, state: &watch::Sender<Option<State>>) {
    let new = target.connect().await.map(Connection::new).map_err(Arc::new);
    let next = match (&old, new) {
        // The fault may lie with DNS, or with the server's limit on clients.
        (Some(Ok(old)), Err(_)) if old.answers().await => Ok(old.clone()),
        (_, new) => new,
    };
    state.send_replace(Some(next.clone()));
    match (old, next) {
        (Some(Ok(_)) | None, Err(error)) => {
            tracing::warn!(error = &*error as &dyn Error, "Redis is unavailable");
        }
        (Some(Err(_)), Ok(_)) => {
            tracing::info!(address = target.address(), "Redis is available again");
        }
        _ => {}
    }
}
