//! HTTP/1.1 and HTTP/2 on one connection.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::streams::{Streams, Watched};
use crate::reply::{Body, holding};
use crate::shutdown::Stopping;

const MAX_HEAD_BYTES: u32 = 64 << 10;
const MAX_STREAMS: u32 = 100;
/// How much of a request's body may wait unread.
const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream's window, so that bodies which nobody reads yet cannot stall the others.
/// A load balancer puts many callers on one connection.
const CONNECTION_WINDOW: u32 = (MAX_STREAMS + 1) * STREAM_WINDOW;
/// How much of a response's body may wait for a stream that its caller does not read.
const STREAM_SEND_BYTES: usize = 128 << 10;

/// Serves one connection, until it ends or has been unused for `header_timeout`. An HTTP/2 response
/// may wait for its caller for `idle_timeout`.
pub async fn serve<F: Future<Output = Response<Body>> + Send + 'static>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    answer: impl Fn(Request<Incoming>) -> F,
    header_timeout: Duration,
    idle_timeout: Duration,
    stopping: Stopping,
) {
    let mut http = auto::Builder::new(Streams(idle_timeout));
    // hyper takes 100 headers. Any other number would cost each request two allocations.
    http.http1()
        .timer(TokioTimer::new())
        .header_read_timeout(header_timeout)
        .max_buf_size(MAX_HEAD_BYTES as usize);
    // A caller that is halfway through a header block cannot answer a ping.
    http.http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(header_timeout)
        .keep_alive_timeout(header_timeout)
        .max_header_list_size(MAX_HEAD_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(STREAM_SEND_BYTES);

    let load = Arc::new(Load::default());
    let (alarm, rung) = oneshot::channel();
    tokio::spawn(watch(load.clone(), header_timeout, stopping, alarm));
    let service = service_fn(move |request: Request<Incoming>| {
        let is_head = request.method() == Method::HEAD;
        // Boxed, since hyper would copy a future of this size several times.
        let (in_flight, response) = (InFlight::new(&load), Box::pin(answer(request)));
        async move {
            let response = if is_head { without_body(response.await) } else { response.await };
            Ok::<_, Infallible>(response.map(|body| holding(Watched(body), in_flight)))
        }
    });
    let mut connection = pin!(http.serve_connection_with_upgrades(TokioIo::new(stream), service));
    tokio::select! {
        biased;
        _ = &mut connection => return,
        ending = rung => if ending == Ok(Ending::AtOnce) {
            return;
        },
    }
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}

/// Over HTTP/2, hyper sends any body that it is given, even in answer to HEAD.
fn without_body(mut response: Response<Body>) -> Response<Body> {
    if let Some(length @ 1..) = std::mem::take(response.body_mut()).size_hint().exact() {
        response.headers_mut().entry(CONTENT_LENGTH).or_insert(length.into());
    }
    response
}

#[derive(PartialEq)]
enum Ending {
    Graceful,
    AtOnce,
}

/// Says when a connection should end. As a task of its own, it is not polled along with each read.
async fn watch(
    load: Arc<Load>,
    limit: Duration,
    mut stopping: Stopping,
    mut alarm: oneshot::Sender<Ending>,
) {
    let ending = tokio::select! {
        () = alarm.closed() => return,
        () = stopping.begun() => Ending::Graceful,
        // hyper's own timers start only once it knows the protocol.
        was_used = load.unused_for(limit) => if was_used { Ending::Graceful } else { Ending::AtOnce },
    };
    let _ = alarm.send(ending);
}

/// The number of requests in flight, and when the last one ended.
#[derive(Default)]
struct Load(Mutex<(usize, Option<Instant>)>);

impl Load {
    /// Ends when no request has been in flight for `limit`, and says whether there ever was one.
    async fn unused_for(&self, limit: Duration) -> bool {
        let mut deadline = Instant::now() + limit;
        loop {
            sleep_until(deadline).await;
            deadline = match *self.lock() {
                (1.., _) => Instant::now() + limit,
                (0, Some(ended)) if ended + limit > deadline => ended + limit,
                (0, ended) => return ended.is_some(),
            };
        }
    }

    fn lock(&self) -> MutexGuard<'_, (usize, Option<Instant>)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Counts a request for as long as it lives.
struct InFlight(Arc<Load>);

impl InFlight {
    fn new(load: &Arc<Load>) -> Self {
        load.lock().0 += 1;
        Self(load.clone())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut load = self.0.lock();
        *load = (load.0 - 1, Some(Instant::now()));
    }
}
