//! HTTP/1.1 and HTTP/2 on one connection.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::time::timeout;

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

/// Serves one connection, until it ends or has been unused for `header_timeout`.
pub async fn serve<F: Future<Output = Response<Body>> + Send + 'static>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    answer: impl Fn(Request<Incoming>) -> F,
    header_timeout: Duration,
    mut stopping: Stopping,
) {
    let mut http = auto::Builder::new(TokioExecutor::new());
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

    let (load, mut watched) = watch::channel(Load::default());
    let service = service_fn(move |request: Request<Incoming>| {
        let is_head = request.method() == Method::HEAD;
        let (in_flight, response) = (InFlight::new(&load), answer(request));
        async move {
            let response = if is_head { without_body(response.await) } else { response.await };
            Ok::<_, Infallible>(response.map(|body| holding(body, in_flight)))
        }
    });
    let mut connection = pin!(http.serve_connection_with_upgrades(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        _ = stopping.begun() => {}
        // hyper's own timers start only once it knows the protocol.
        () = unused_for(header_timeout, &mut watched) => {
            if !watched.borrow().ever_used {
                return;
            }
        }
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

#[derive(Default)]
struct Load {
    in_flight: usize,
    ever_used: bool,
}

/// Ends when a connection has had no request in flight for `limit`.
async fn unused_for(limit: Duration, load: &mut watch::Receiver<Load>) {
    while load.wait_for(|load| load.in_flight == 0).await.is_ok() {
        if timeout(limit, load.changed()).await.is_err() {
            return;
        }
    }
}

/// Counts a request for as long as it lives.
struct InFlight(watch::Sender<Load>);

impl InFlight {
    fn new(load: &watch::Sender<Load>) -> Self {
        load.send_modify(|load| *load = Load { in_flight: load.in_flight + 1, ever_used: true });
        Self(load.clone())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.send_modify(|load| load.in_flight -= 1);
    }
}
