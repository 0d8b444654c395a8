//! Accepts connections and serves HTTP/1.1 and HTTP/2 on them, within limits.

mod socket;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use self::socket::Socket;
use crate::reply::Body;
use crate::shutdown::Stopping;

const MAX_HEAD_BYTES: u32 = 64 << 10;
const MAX_STREAMS: u32 = 100;

/// What callers may take of a listener.
#[derive(Clone, Copy, PartialEq)]
pub struct Limits {
    /// Further callers wait in the kernel's backlog.
    pub max_connections: NonZeroU32,
    /// For the TLS handshake, for a request's head, and between requests.
    pub header_timeout: Duration,
    /// For a connection on which no byte moves, even once it is upgraded.
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: const { NonZeroU32::new(4096).unwrap() },
            header_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(300),
        }
    }
}

/// A bound port.
pub struct Listener {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    limits: Limits,
}

impl Listener {
    /// Binds `address`, where callers wait until [`run`](Self::run).
    pub async fn bind(
        address: SocketAddr,
        tls: Option<TlsAcceptor>,
        limits: Limits,
    ) -> Result<Self> {
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        Ok(Self { listener, tls, limits })
    }

    /// The address, with the port that was chosen for port 0.
    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// The address as a URL.
    pub fn url(&self) -> Result<String> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        Ok(format!("{scheme}://{}", self.address()?))
    }

    /// Serves until the shutdown begins, and then until every connection has ended.
    pub async fn run<A, F>(self, answer: A, mut stopping: Stopping)
    where
        A: Fn(Request<Incoming>, SocketAddr) -> F + Clone + Send + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let places = Arc::new(Semaphore::new(self.limits.max_connections.get() as usize));
        loop {
            let (socket, peer) = tokio::select! {
                accepted = self.accept(&places) => match accepted {
                    Ok(accepted) => accepted,
                    Err(error) => {
                        // Most likely out of file descriptors, which a pause may mend.
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                        continue;
                    }
                },
                _ = stopping.begun() => break,
            };
            let (tls, limit) = (self.tls.clone(), self.limits.header_timeout);
            let (answer, stopping) = (answer.clone(), stopping.clone());
            let answer = move |request| answer(request, peer);
            tokio::spawn(async move {
                let Some(tls) = tls else { return serve(socket, answer, limit, stopping).await };
                if let Ok(Ok(stream)) = timeout(limit, tls.accept(socket)).await {
                    serve(stream, answer, limit, stopping).await;
                }
            });
        }
        drop(self.listener);
        let _ = places.acquire_many(self.limits.max_connections.get()).await;
    }

    /// At the limit, callers wait in the kernel's backlog.
    async fn accept(&self, places: &Arc<Semaphore>) -> Result<(Socket, SocketAddr)> {
        let place = places.clone().acquire_owned().await?;
        let (stream, peer) = self.listener.accept().await?;
        Ok((Socket::new(stream, place, self.limits.idle_timeout), peer))
    }
}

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
        .max_concurrent_streams(MAX_STREAMS);

    let (load, mut watched) = watch::channel(Load::default());
    let service = service_fn(move |request| {
        let (in_flight, response) = (InFlight::new(&load), answer(request));
        async move { Ok::<_, Infallible>(response.await.map(|body| in_flight.until_end_of(body))) }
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

    fn until_end_of(self, body: Body) -> Body {
        let holding = move |error| {
            let _held = &self;
            error
        };
        body.map_err(holding).boxed_unsync()
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.send_modify(|load| load.in_flight -= 1);
    }
}
