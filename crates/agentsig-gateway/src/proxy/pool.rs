//! The connections to the upstream, and who may have how many.
//!
//! hyper-util's pool runs each connection as a task, which nobody can end and which outlives its
//! request. Here a connection has one owner, who also drives it: the request, then the response's
//! body, then the idle list. Dropping the owner closes the socket, and only then frees its place.

use std::collections::VecDeque;
use std::error::Error;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;
use std::{fmt, io};

use agentsig::BoxError;
use agentsig::resolve::Standing;
use agentsig_config::internal::Reuse;
use anyhow::Result;
use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tower::ServiceExt;

use super::socket::{SocketState, UpstreamSocket};
use super::upload::Upload;
use crate::listener::limit_unsent;

/// Under the 5 s after which Node and Apache close theirs, so that we seldom send into a close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_RESPONSE_HEADERS: usize = 1024;
/// A connection's buffer stays as large as the largest head that it has sent.
const MAX_KEPT_HEAD_BYTES: usize = 16 << 10;

/// One place for each connection that there are files for. Clones share them.
///
/// A caller that reads its response slowly keeps a connection for long, and over HTTP/2 it can keep
/// a hundred. So a quarter of them is for named agents alone.
#[derive(Clone)]
pub(crate) struct Places {
    count: usize,
    all: Arc<Semaphore>,
    strangers: Arc<Semaphore>,
}

/// Given back when dropped.
type Place = (Option<OwnedSemaphorePermit>, OwnedSemaphorePermit);

impl Places {
    pub(crate) fn new(count: usize) -> Self {
        let [all, strangers] = [count, count - count / 4].map(|it| Arc::new(Semaphore::new(it)));
        Self { count, all, strangers }
    }

    pub(crate) fn taken(&self) -> usize {
        self.count - self.all.available_permits()
    }

    /// Strangers beyond their share wait in a queue of their own, so no named agent is behind them.
    async fn take(&self, standing: Standing) -> Result<Place, AcquireError> {
        let share = match standing {
            Standing::Named => None,
            Standing::Stranger => Some(self.strangers.clone().acquire_owned().await?),
        };
        Ok((share, self.all.clone().acquire_owned().await?))
    }
}

pub(super) struct Pool {
    connector: HttpsConnector<HttpConnector>,
    origin: Uri,
    connect_timeout: Duration,
    reuse: Reuse,
    places: Places,
    idle: Arc<Idle>,
}

impl Pool {
    pub(super) fn new(
        connector: HttpsConnector<HttpConnector>,
        origin: Uri,
        connect_timeout: Duration,
        reuse: Reuse,
        places: Places,
    ) -> Self {
        let idle = Arc::default();
        tokio::spawn(close_unused(Arc::downgrade(&idle)));
        Self { connector, origin, connect_timeout, reuse, places, idle }
    }

    /// Sends a request that has its `Host`, and only a path and query for its URI.
    pub(super) async fn send(
        &self,
        mut request: Request<Upload>,
        standing: Standing,
    ) -> Result<Response<Download>> {
        let place = self.places.take(standing).await?;
        let (has_body, may_reuse) = (!request.body().is_end_stream(), self.may_reuse(&request));
        let progress = request.body().progress();
        if !may_reuse {
            ask_to_close(&mut request);
        }
        let mut kept = if may_reuse { poll_fn(|cx| self.idle.poll_take(cx)).await } else { None };
        let (response, connection) = loop {
            let was_kept = kept.is_some();
            let mut connection = match kept.take() {
                Some(connection) => connection,
                // Boxed, so that the future of the usual case stays small.
                None => Box::pin(self.connect()).await?,
            };
            // The upstream may close a kept connection just as we send.
            let is_repeatable = was_kept && !has_body && request.method().is_idempotent();
            let copy = is_repeatable.then(|| without_body(&request));
            let mut failed = match connection.send(request).await {
                Ok(response) => break (response, connection),
                Err(failed) => failed,
            };
            let unsent = failed.take_message().filter(|_| was_kept);
            match unsent.or(copy.filter(|_| !connection.socket.has_answered())) {
                Some(again) => request = again,
                None => return Err(failed.into_error().into()),
            }
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            connection.socket.note_upgrade();
        }
        // An upstream that answers early has not read the body, and one that refuses seldom has.
        let is_clean = progress.is_none_or(|it| it.is_done() && response.status().is_success());
        let idle = if may_reuse && is_clean { Arc::downgrade(&self.idle) } else { Weak::new() };
        let mut response = response
            .map(|body| Download { body, in_use: Some(InUse { connection, idle, _place: place }) });
        if response.body().is_end_stream() && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            response.body_mut().finish();
        }
        Ok(response)
    }

    /// An upstream that ignores a body takes it for the next request, whose headers it believes to
    /// be ours, and whose response the next caller gets. Nothing tells us whether it has done so.
    fn may_reuse(&self, request: &Request<Upload>) -> bool {
        let expects_body = matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH);
        let lines = request.headers().iter().map(|(name, it)| name.as_str().len() + it.len());
        let target = request.uri().path_and_query().map_or(0, |it| it.as_str().len());
        match self.reuse {
            _ if lines.sum::<usize>() + target > MAX_KEPT_HEAD_BYTES => false,
            Reuse::Never => false,
            Reuse::WithoutBody => request.body().is_end_stream(),
            Reuse::WithBody => request.body().is_end_stream() || expects_body,
        }
    }

    async fn connect(&self) -> Result<UpstreamConnection> {
        // An idle connection has no place, so it makes way for one that has.
        self.idle.keep_at_most(self.places.all.available_permits());
        // The connector's own timeout leaves out the name lookup and the TLS handshake.
        let connecting = self.connector.clone().oneshot(self.origin.clone());
        let stream = timeout(self.connect_timeout, connecting).await;
        let stream =
            stream.unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into()));
        let stream = stream.map_err(CannotConnect)?;
        limit_unsent(match &stream {
            MaybeHttpsStream::Http(tcp) => tcp.inner(),
            MaybeHttpsStream::Https(tls) => tls.inner().get_ref().0.inner().inner(),
        });
        let (stream, socket) = UpstreamSocket::new(TokioIo::new(stream));
        // Bodies are queued and not copied, so that they count as their caller's until written.
        let (sender, driver) = http1::Builder::new()
            .writev(true)
            .max_headers(MAX_RESPONSE_HEADERS)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .handshake(TokioIo::new(stream))
            .await?;
        Ok(UpstreamConnection { sender, driver: Some(Box::pin(driver.with_upgrades())), socket })
    }
}

/// `close` gets a line of its own, and the first, since some servers compare only that.
fn ask_to_close(request: &mut Request<Upload>) {
    let headers = request.headers_mut();
    if !headers.contains_key(http::header::UPGRADE)
        && let Some(other) = headers.insert(CONNECTION, HeaderValue::from_static("close"))
    {
        headers.append(CONNECTION, other);
    }
}

fn without_body(request: &Request<Upload>) -> Request<Upload> {
    let mut copy = Request::new(Upload::None);
    (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
    *copy.headers_mut() = request.headers().clone();
    copy
}

struct UpstreamConnection {
    sender: SendRequest<Upload>,
    /// It holds the socket, and moves the bytes when it is polled. `None` once it has ended.
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>,
    socket: Arc<SocketState>,
}

impl UpstreamConnection {
    /// Its errors reach the request or the body that they concern.
    fn drive(&mut self, cx: &mut Context<'_>) {
        if self.driver.as_mut().is_some_and(|driver| driver.as_mut().poll(cx).is_ready()) {
            self.driver = None;
        }
    }

    /// Whether both bodies have passed, and the upstream has neither closed nor said more.
    fn is_ready(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.driver.is_some() && self.sender.is_ready()
    }

    async fn send(
        &mut self,
        request: Request<Upload>,
    ) -> Result<Response<Incoming>, Box<TrySendError<Request<Upload>>>> {
        self.socket.begin_request();
        let mut response = pin!(self.sender.try_send_request(request));
        poll_fn(|cx| {
            self.drive(cx);
            response.as_mut().poll(cx).map_err(Box::new)
        })
        .await
    }
}

/// The fields are dropped in this order.
struct InUse {
    connection: UpstreamConnection,
    /// Where the connection goes after its response, if anywhere.
    idle: Weak<Idle>,
    _place: Place,
}

/// A response's body, which owns its connection.
pub(super) struct Download {
    body: Incoming,
    in_use: Option<InUse>,
}

impl Download {
    fn finish(&mut self) {
        if let Some(mut in_use) = self.in_use.take()
            && let Some(idle) = in_use.idle.upgrade()
            && in_use.connection.is_ready()
        {
            idle.lock().push_back((in_use.connection, Instant::now()));
        }
    }

    /// After a 101, hands the socket to whoever waits for the upgrade. The place stays here.
    pub(super) async fn hand_over(&mut self) {
        if let Some(driver) = self.in_use.as_mut().and_then(|it| it.connection.driver.take()) {
            let _ = driver.await;
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Some(in_use) = &mut self.in_use {
            in_use.connection.drive(cx);
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        match &frame {
            Some(Err(_)) => self.in_use = None,
            Some(Ok(frame)) if frame.is_data() && !self.body.is_end_stream() => {}
            _ => self.finish(),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Each connection with the time that it fell idle, the latest last.
#[derive(Default)]
struct Idle(Mutex<VecDeque<(UpstreamConnection, Instant)>>);

impl Idle {
    fn poll_take(&self, cx: &mut Context<'_>) -> Poll<Option<UpstreamConnection>> {
        loop {
            // A task that has used up its turn would not be shown that a socket has closed.
            drop(ready!(tokio::task::coop::poll_proceed(cx)));
            let Some((mut connection, since)) = self.lock().pop_back() else {
                return Poll::Ready(None);
            };
            if since.elapsed() < IDLE_TIMEOUT && connection.is_ready() {
                return Poll::Ready(Some(connection));
            }
        }
    }

    fn keep_at_most(&self, count: usize) {
        let mut idle = self.lock();
        let surplus = idle.len().saturating_sub(count);
        idle.drain(..surplus);
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<(UpstreamConnection, Instant)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Nobody drives an idle connection, so one that the upstream has closed is noticed only here.
async fn close_unused(idle: Weak<Idle>) {
    loop {
        tokio::time::sleep(IDLE_TIMEOUT / 8).await;
        let Some(idle) = idle.upgrade() else { return };
        idle.lock().retain_mut(|(it, since)| since.elapsed() < IDLE_TIMEOUT && it.is_ready());
    }
}

#[derive(Debug)]
struct CannotConnect(BoxError);

impl fmt::Display for CannotConnect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot connect to the upstream")
    }
}

impl Error for CannotConnect {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}
