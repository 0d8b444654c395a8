//! HTTP/1.1 and HTTP/2 on one connection.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::MAX_HEAD_BYTES;
use super::bodies::{InFlight, ResponseBody};
use super::reader::Reader;
use super::streams::Streams;
use super::usage::Account;
use crate::reply::Body;
use crate::shutdown::Stopping;

const MAX_STREAMS: u32 = 100;
/// How much of a request's body may wait unread.
const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream's window, so that bodies which nobody reads yet cannot stall the others.
/// A load balancer puts many callers on one connection.
const CONNECTION_WINDOW: u32 = (MAX_STREAMS + 1) * STREAM_WINDOW;
/// How much of a response's body may wait for a stream that its caller does not read.
const STREAM_SEND_BYTES: usize = 32 << 10;

/// Serves one connection, until it ends or has been unused for `header_timeout`. An HTTP/2 response
/// may wait for its caller for `idle_timeout`.
pub async fn serve<F: Future<Output = Response<Body>> + Send + 'static>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    answer: impl Fn(Request<Incoming>) -> F,
    header_timeout: Duration,
    idle_timeout: Duration,
    stopping: Stopping,
) -> hyper::Result<()> {
    let account = Account::unlimited(idle_timeout);
    serve_counted(stream, answer, header_timeout, account, stopping).await
}

/// The same, and it counts in `account` what the caller makes us hold.
pub(super) async fn serve_counted<F: Future<Output = Response<Body>> + Send + 'static>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    answer: impl Fn(Request<Incoming>) -> F,
    header_timeout: Duration,
    account: Arc<Account>,
    stopping: Stopping,
) -> hyper::Result<()> {
    let (alarm, mut ending) = oneshot::channel();
    tokio::spawn(watch(account.clone(), header_timeout, stopping, alarm));
    let reader = tokio::select! {
        biased;
        reader = Reader::start(stream, &account) => reader.ok(),
        _ = &mut ending => None,
    };
    let Some(reader) = reader else { return Ok(()) };

    let streams = Streams(account.clone());
    let service = service_fn(move |request: Request<Incoming>| {
        let is_head = request.method() == Method::HEAD;
        // Boxed, since hyper would copy a future of this size several times.
        let (in_flight, response) = (InFlight::new(&account, &request), Box::pin(answer(request)));
        async move {
            let response = if is_head { without_body(response.await) } else { response.await };
            Ok::<_, Infallible>(response.map(|body| ResponseBody(body, in_flight)))
        }
    });
    if reader.is_http2() {
        // A caller that is halfway through a header block cannot answer a ping.
        let connection = http2::Builder::new(streams)
            .timer(TokioTimer::new())
            .keep_alive_interval(header_timeout)
            .keep_alive_timeout(header_timeout)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(STREAM_SEND_BYTES)
            .serve_connection(TokioIo::new(reader), service);
        drive(Box::pin(connection), ending, |it| it.graceful_shutdown()).await
    } else {
        // hyper takes 100 headers. Any other number would cost each request two allocations.
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(header_timeout)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(reader), service);
        drive(Box::pin(connection.with_upgrades()), ending, |it| it.graceful_shutdown()).await
    }
}

async fn drive<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<Box<C>>,
    ending: oneshot::Receiver<Ending>,
    shut_down: impl FnOnce(Pin<&mut C>),
) -> hyper::Result<()> {
    tokio::select! {
        biased;
        result = &mut connection => return result,
        ending = ending => if ending == Ok(Ending::AtOnce) {
            return Ok(());
        },
    }
    shut_down(connection.as_mut());
    connection.await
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
    account: Arc<Account>,
    limit: Duration,
    mut stopping: Stopping,
    mut alarm: oneshot::Sender<Ending>,
) {
    let ending = tokio::select! {
        () = alarm.closed() => return,
        () = stopping.begun() => Ending::Graceful,
        // hyper's own timers start only once it knows the protocol.
        was_used = unused_for(&account, limit) => if was_used { Ending::Graceful } else { Ending::AtOnce },
    };
    let _ = alarm.send(ending);
}

/// Ends when no request has been in flight for `limit`, and says whether there ever was one.
async fn unused_for(account: &Account, limit: Duration) -> bool {
    let mut deadline = Instant::now() + limit;
    loop {
        sleep_until(deadline).await;
        deadline = match account.update(|usage| (usage.requests, usage.request_ended)) {
            (1.., _) => Instant::now() + limit,
            (0, Some(ended)) if ended + limit > deadline => ended + limit,
            (0, ended) => return ended.is_some(),
        };
    }
}
