//! The connections to sites. hyper-util's pool puts all of a site's HTTP/2 requests on one
//! connection, where those beyond the site's limit on streams wait for as long as the others last.

use std::collections::HashMap;
use std::error::Error;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig::BoxError;
use agentsig_config::internal::grpc_media_type;
use bytes::Bytes;
use http::header::{CONNECTION, HOST, PROXY_AUTHORIZATION, TE, UPGRADE};
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use http_body::Body as HttpBody;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep};

use super::route::{Link, Offer, Route};
use crate::reply::{Body, boxed};

/// Under the 5 s after which Node and Apache close theirs, so that we do not send into a close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// A silent HTTP/2 connection that has requests is pinged after the first, and has the second to answer.
const PING: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(10));
/// What a site may send ahead of an agent that reads slowly.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// Room for many such streams, so that unread responses do not hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = 128 * STREAM_WINDOW_BYTES;
/// Stands for a site's limit on streams until it has stated one. No site would choose this number.
const UNSTATED: usize = 1_000_003;
/// How long other requests wait for that, before each opens a connection of its own.
const SETTINGS_TIMEOUT: Duration = Duration::from_secs(5);

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;
/// What runs a connection.
type Task = Boxed<hyper::Result<()>>;
type Sent = Boxed<Result<Response<Incoming>, TrySendError<Request<Body>>>>;

/// In a request's extensions: it is to be the first on a new connection.
#[derive(Clone)]
pub(super) struct OnNewConnection;

/// A request that was lost with its connection or its stream.
#[derive(Debug, thiserror::Error)]
#[error("the request got no response")]
pub(super) struct Lost {
    source: hyper::Error,
    /// Whether the site is known not to have acted on it.
    pub(super) is_unprocessed: bool,
}

#[derive(Clone)]
pub(super) struct Pool {
    route: Arc<Route>,
    sites: Arc<Sites>,
}

type Sites = Mutex<HashMap<Key, Arc<Site>>>;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    scheme: Option<Scheme>,
    authority: Option<Authority>,
    offer: Offer,
    /// gRPC's servers hang up on a client that pings.
    is_grpc: bool,
}

#[derive(Default)]
struct Site {
    connections: Mutex<Vec<Connection>>,
    /// Held while a connection that others may share is opened. It says whether the last one could
    /// not be shared, in which case nobody waits for the next.
    opening: Arc<tokio::sync::Mutex<bool>>,
}

struct Connection {
    sender: Sender,
    load: Arc<Load>,
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

struct Load {
    /// How many requests it takes at once: none, once it has turned one away.
    capacity: AtomicUsize,
    /// How many it has, and when the last one ended.
    requests: Mutex<(usize, Instant)>,
}

/// Counts a request until its response has ended.
struct Counted(Arc<Load>);

impl Drop for Counted {
    fn drop(&mut self) {
        let mut requests = lock(&self.0.requests);
        *requests = (requests.0 - 1, Instant::now());
    }
}

impl Pool {
    pub(super) fn new(route: Route) -> Self {
        let sites = Arc::default();
        tokio::spawn(close_idle(Arc::downgrade(&sites)));
        Self { route: route.into(), sites }
    }

    /// Sends a request that has its whole URL. Its version is HTTP/2 only if the site must speak that.
    pub(super) async fn send(self, mut request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let (uri, headers) = (request.uri().clone(), request.headers().clone());
        let offer = match request.version() {
            Version::HTTP_2 => Offer::Http2,
            _ if headers.contains_key(UPGRADE) => Offer::WebSocket,
            _ => Offer::Either,
        };
        let (scheme, authority) = (uri.scheme().cloned(), uri.authority().cloned());
        let is_grpc = grpc_media_type(request.method(), &headers).is_some();
        let key = Key { scheme, authority, offer, is_grpc };
        let site = lock(&self.sites).entry(key.clone()).or_default().clone();
        loop {
            let (sent, counted, is_new) = self.start(&site, &key, request).await?;
            let mut error = match sent.await {
                Ok(response) => {
                    let keep_counted = move |error| {
                        let _counted = &counted;
                        error
                    };
                    return Ok(response.map(|body| boxed(body.map_err(keep_counted))));
                }
                Err(error) => error,
            };
            let unsent = error.take_message();
            let error = error.into_error();
            let is_unprocessed = unsent.is_some() || is_refusal(&error);
            if is_unprocessed {
                counted.0.capacity.store(0, Relaxed);
            }
            // A kept connection had closed before we knew. Each is tried once, so this ends.
            let Some(unsent) = unsent.filter(|_| !is_new) else {
                return Err(Lost { source: error, is_unprocessed }.into());
            };
            request = unsent;
            (*request.uri_mut(), *request.headers_mut()) = (uri.clone(), headers.clone());
        }
    }

    /// Puts the request on a connection, and says whether that is a new one.
    async fn start(
        &self,
        site: &Site,
        key: &Key,
        request: Request<Body>,
    ) -> Result<(Sent, Counted, bool), BoxError> {
        let mut turn = None;
        if request.extensions().get::<OnNewConnection>().is_none() {
            loop {
                if let Some(kept) = lock(&site.connections).iter_mut().find(|it| it.has_room()) {
                    return kept.send(request, &self.route, key, false);
                } else if turn.is_some() {
                    break;
                }
                turn = Some(site.opening.clone().lock_owned().await);
            }
        }
        let mut turn = turn.filter(|is_unshared| !**is_unshared);
        // Until the site turns out to speak HTTP/2, so that a failure is not waited for twice.
        turn.iter_mut().for_each(|is_unshared| **is_unshared = true);
        let (link, is_http2) = self.route.connect(request.uri(), key.offer).await?;
        let (mut connection, task) = match is_http2 {
            true => {
                let turn = turn.or_else(|| site.opening.clone().try_lock_owned().ok());
                Connection::http2(link, key, turn).await?
            }
            false => Connection::http1(link).await?,
        };
        let started = connection.send(request, &self.route, key, true);
        lock(&site.connections).push(connection);
        tokio::spawn(task);
        started
    }
}

impl Connection {
    async fn http1(link: Link) -> hyper::Result<(Self, Task)> {
        let (sender, connection) = http1::Builder::new()
            .title_case_headers(true)
            // hyper's 100 headers are fewer than the cookies and policies of some sites.
            .max_headers(1024)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(link)
            .await?;
        Ok((Self::new(Sender::Http1(sender)), Box::pin(connection.with_upgrades())))
    }

    /// Its task keeps `turn` until the site has stated how many streams it takes.
    async fn http2(
        link: Link,
        key: &Key,
        mut turn: Option<OwnedMutexGuard<bool>>,
    ) -> hyper::Result<(Self, Task)> {
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval((!key.is_grpc).then_some(PING.0))
            .keep_alive_timeout(PING.1)
            .initial_max_send_streams(UNSTATED)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_header_list_size(256 << 10)
            .handshake(link)
            .await?;
        let opened = Self::new(Sender::Http2(sender));
        let load = opened.load.clone();
        let deadline = Instant::now() + SETTINGS_TIMEOUT;
        let task = async move {
            let (mut connection, mut tick) = (pin!(connection), pin!(sleep(Duration::ZERO)));
            poll_fn(|cx| {
                match connection.current_max_send_streams() {
                    UNSTATED if Instant::now() >= deadline => turn = None,
                    // hyper does not wake us when the limit arrives.
                    UNSTATED => {
                        while tick.as_mut().poll(cx).is_ready() {
                            tick.as_mut().reset(Instant::now() + Duration::from_millis(2));
                        }
                    }
                    limit => {
                        // hyper holds back the request that fills a connection, and after a failure
                        // cannot tell whether it went out.
                        let capacity = limit.saturating_sub(1).max(1);
                        let unless_retired = |old| (old > 0).then_some(capacity);
                        let _ = load.capacity.fetch_update(Relaxed, Relaxed, unless_retired);
                        if let Some(mut is_unshared) = turn.take() {
                            *is_unshared = capacity == 1;
                        }
                    }
                }
                connection.as_mut().poll(cx)
            })
            .await
        };
        Ok((opened, Box::pin(task)))
    }

    fn new(sender: Sender) -> Self {
        let load = Load { capacity: 1.into(), requests: (0, Instant::now()).into() };
        Self { sender, load: load.into() }
    }

    fn is_spent(&self) -> bool {
        let (requests, ended) = *lock(&self.load.requests);
        let is_closed = match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender) => sender.is_closed(),
        };
        is_closed || (requests == 0 && ended.elapsed() >= IDLE_TIMEOUT)
    }

    fn has_room(&self) -> bool {
        let capacity = self.load.capacity.load(Relaxed);
        let has_room = match &self.sender {
            Sender::Http1(sender) => sender.is_ready() && capacity > 0,
            Sender::Http2(_) => lock(&self.load.requests).0 < capacity,
        };
        has_room && !self.is_spent()
    }

    fn send(
        &mut self,
        mut request: Request<Body>,
        route: &Route,
        key: &Key,
        is_new: bool,
    ) -> Result<(Sent, Counted, bool), BoxError> {
        let sent: Sent = match &mut self.sender {
            Sender::Http2(sender) => Box::pin(sender.try_send_request(request)),
            Sender::Http1(sender) => {
                write_as_http1(&mut request, route, key.offer)?;
                Box::pin(sender.try_send_request(request))
            }
        };
        lock(&self.load.requests).0 += 1;
        Ok((sent, Counted(self.load.clone()), is_new))
    }
}

fn write_as_http1(
    request: &mut Request<Body>,
    route: &Route,
    offer: Offer,
) -> Result<(), BoxError> {
    let uri = request.uri().clone();
    let host = HeaderValue::from_str(uri.authority().map_or("", Authority::as_str))?;
    request.headers_mut().insert(HOST, host);
    if request.headers().contains_key(TE) {
        request.headers_mut().append(CONNECTION, HeaderValue::from_static("te"));
    }
    match route.proxy_that_reads(&uri, offer) {
        Some(proxy) => {
            request
                .headers_mut()
                .extend(proxy.basic_auth().map(|it| (PROXY_AUTHORIZATION, it.clone())));
        }
        None => {
            *request.uri_mut() = uri.path_and_query().cloned().map(Uri::from).unwrap_or_default()
        }
    }
    Ok(())
}

/// Whether the site said that it never began the stream (RFC 9113, 8.7). Only the streams beyond a
/// `GOAWAY`'s last one fail with that.
fn is_refusal(error: &hyper::Error) -> bool {
    error.source().and_then(|cause| cause.downcast_ref::<h2::Error>()).is_some_and(|cause| {
        cause.is_remote()
            && (cause.is_go_away() || cause.reason() == Some(h2::Reason::REFUSED_STREAM))
    })
}

async fn close_idle(sites: Weak<Sites>) {
    while let Some(sites) = sites.upgrade() {
        lock(&sites).retain(|_, site| {
            let mut connections = lock(&site.connections);
            connections.retain(|connection| !connection.is_spent());
            !connections.is_empty() || Arc::strong_count(site) > 1
        });
        sleep(Duration::from_secs(1)).await;
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<B> tower::Service<Request<B>> for Pool
where
    B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = Boxed<Result<Response<Body>, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        Box::pin(self.clone().send(request.map(boxed)))
    }
}
