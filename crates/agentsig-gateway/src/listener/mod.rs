//! Accepts connections and serves HTTP/1.1 and HTTP/2 on them, within limits.

mod connection;
mod socket;
mod streams;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

pub use self::connection::serve;
use self::socket::Socket;
use crate::reply::Body;
use crate::shutdown::Stopping;

/// How many callers the kernel keeps waiting, if it allows as many.
const BACKLOG: u32 = 4096;

/// What callers may take of a listener.
#[derive(Clone, Copy, PartialEq)]
pub struct Limits {
    /// Further callers wait in the kernel's backlog.
    pub max_connections: NonZeroU32,
    /// For the TLS handshake, for a request's head, and between requests.
    pub header_timeout: Duration,
    /// For a connection on which no byte moves, even once it is upgraded, and for an HTTP/2
    /// response that is not read.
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
    terms: Terms,
}

/// How a listener treats new connections. Clones share it.
#[derive(Clone)]
pub(crate) struct Terms(Arc<ArcSwap<(Option<TlsAcceptor>, Limits)>>);

impl Terms {
    /// Changes the certificate and the timeouts. `max_connections` stays as it was.
    pub(crate) fn replace(&self, tls: Option<TlsAcceptor>, limits: Limits) {
        self.0.store(Arc::new((tls, limits)));
    }
}

impl Listener {
    /// Binds `address`, where callers wait until [`run`](Self::run).
    pub async fn bind(
        address: SocketAddr,
        tls: Option<TlsAcceptor>,
        limits: Limits,
    ) -> Result<Self> {
        let listener = listen(address).with_context(|| format!("cannot listen on {address}"))?;
        Ok(Self { listener, terms: Terms(Arc::new(ArcSwap::from_pointee((tls, limits)))) })
    }

    pub(crate) fn terms(&self) -> Terms {
        self.terms.clone()
    }

    /// The address, with the port that was chosen for port 0.
    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// The address as a URL.
    pub fn url(&self) -> Result<String> {
        let scheme = if self.terms.0.load().0.is_some() { "https" } else { "http" };
        Ok(format!("{scheme}://{}", self.address()?))
    }

    /// Serves until the shutdown begins, and then until every connection has ended.
    pub async fn run<A, F>(self, answer: A, mut stopping: Stopping)
    where
        A: Fn(Request<Incoming>, SocketAddr) -> F + Clone + Send + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let max_connections = self.terms.0.load().1.max_connections.get();
        let places = Arc::new(Semaphore::new(max_connections as usize));
        loop {
            let (stream, peer, place) = tokio::select! {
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
            let (tls, Limits { header_timeout, idle_timeout, .. }) =
                (**self.terms.0.load()).clone();
            let socket = Socket::new(stream, place, idle_timeout);
            let (answer, mut stopping) = (answer.clone(), stopping.clone());
            let answer = move |request| answer(request, peer);
            tokio::spawn(async move {
                let Some(tls) = tls else {
                    return serve(socket, answer, header_timeout, idle_timeout, stopping).await;
                };
                let handshake = tokio::select! {
                    handshake = timeout(header_timeout, tls.accept(socket)) => handshake,
                    () = stopping.begun() => return,
                };
                if let Ok(Ok(stream)) = handshake {
                    serve(stream, answer, header_timeout, idle_timeout, stopping).await;
                }
            });
        }
        drop(self.listener);
        let _ = places.acquire_many(max_connections).await;
    }

    /// At the limit, callers wait in the kernel's backlog.
    async fn accept(
        &self,
        places: &Arc<Semaphore>,
    ) -> Result<(TcpStream, SocketAddr, OwnedSemaphorePermit)> {
        let place = places.clone().acquire_owned().await?;
        let (stream, peer) = self.listener.accept().await?;
        Ok((stream, peer, place))
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // For a quick restart. On Windows it would let another process take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
