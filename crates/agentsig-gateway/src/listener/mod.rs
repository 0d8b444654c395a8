//! Accepts connections and serves HTTP/1.1 and HTTP/2 on them, within limits.

mod bodies;
mod connection;
mod reader;
mod socket;
mod streams;
mod usage;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsAcceptor;

pub use self::bodies::RequestBody;
pub(crate) use self::bodies::{Chunk, InFlight};
pub use self::connection::serve;
use self::connection::serve_counted;
use self::socket::Socket;
pub(crate) use self::socket::limit_unsent;
pub(crate) use self::usage::{Account, Budget};
use crate::reply::Body;
use crate::shutdown::Stopping;

/// How many callers the kernel keeps waiting, if it allows as many.
const BACKLOG: u32 = 4096;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// hyper doubles a connection's buffer when a read fills it, so this keeps the buffer at 16 KiB.
pub(crate) const MAX_READ_BYTES: u64 = (16 << 10) - 1;
/// What TLS may hold for a caller that does not read.
const TLS_SEND_BYTES: usize = 16 << 10;
/// How often a full listener looks through its connections for those that may give way.
const SEARCH_INTERVAL: Duration = Duration::from_millis(100);

/// What callers may take of a listener.
#[derive(Clone, Copy, PartialEq)]
pub struct Limits {
    /// Further callers wait, unless a connection gives way to them.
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
    address: SocketAddr,
    options: ListenerOptions,
    /// Without one, no connection is ever closed to make room.
    budget: Option<Arc<Budget>>,
    on_unparsed: Option<OnUnparsed>,
}

type OnUnparsed = Arc<dyn Fn(SocketAddr, &hyper::Error) + Send + Sync>;

/// The connection that a request came on.
#[derive(Clone)]
pub struct Caller {
    /// Who connected.
    pub address: SocketAddr,
    pub(crate) account: Arc<Account>,
}

/// How a listener treats new connections. Clones share it.
#[derive(Clone)]
pub(crate) struct ListenerOptions(Arc<ArcSwap<(Option<TlsAcceptor>, Limits)>>);

impl ListenerOptions {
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
        let options = ListenerOptions(Arc::new(ArcSwap::from_pointee((tls, limits))));
        let address = listener.local_addr()?;
        Ok(Self { listener, address, options, budget: None, on_unparsed: None })
    }

    /// Has its callers share `budget`, and has strangers give way to new connections.
    pub(crate) fn within(self, budget: Arc<Budget>) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Reports the requests that hyper refuses by itself.
    pub(crate) fn on_unparsed(
        self,
        report: impl Fn(SocketAddr, &hyper::Error) + Send + Sync + 'static,
    ) -> Self {
        Self { on_unparsed: Some(Arc::new(report)), ..self }
    }

    pub(crate) fn options(&self) -> ListenerOptions {
        self.options.clone()
    }

    /// The address, with the port that was chosen for port 0.
    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.address)
    }

    /// The address as a URL.
    pub fn url(&self) -> Result<String> {
        let scheme = if self.options.0.load().0.is_some() { "https" } else { "http" };
        Ok(format!("{scheme}://{}", self.address()?))
    }

    /// Serves until the shutdown begins, and then until every connection has ended.
    pub async fn run<A, F>(self, answer: A, mut stopping: Stopping)
    where
        A: Fn(Request<Incoming>, Caller) -> F + Clone + Send + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let max_connections = self.options.0.load().1.max_connections.get();
        let places = Arc::new(Semaphore::new(max_connections as usize));
        let mut dispensable = (Vec::new(), Instant::now());
        loop {
            let (stream, peer, place) = tokio::select! {
                accepted = self.accept(&places, &mut dispensable) => match accepted {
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
                (**self.options.0.load()).clone();
            let account = match &self.budget {
                Some(budget) => budget.account(self.address, idle_timeout),
                None => Account::unlimited(idle_timeout),
            };
            let socket = Socket::new(stream, place, account.clone());
            let (answer, caller) =
                (answer.clone(), Caller { address: peer, account: account.clone() });
            let answer = move |request| answer(request, caller.clone());
            let (stopping, on_unparsed) = (stopping.clone(), self.on_unparsed.clone());
            tokio::spawn(async move {
                let served = tokio::select! {
                    biased;
                    served = serve_socket(socket, tls, answer, header_timeout, account.clone(), stopping) => served,
                    // Last, so that one which has just closed itself is dropped in the same turn.
                    () = account.closed() => return,
                };
                if let (Err(error), Some(report)) = (served, on_unparsed)
                    && error.is_parse()
                {
                    report(peer, &error);
                }
            });
        }
        drop(self.listener);
        let _ = places.acquire_many(max_connections).await;
    }

    /// At the limit, one caller waits here for a place and the others in the kernel's backlog.
    /// `dispensable` has the connections that were last found to give way, and when.
    async fn accept(
        &self,
        places: &Arc<Semaphore>,
        (dispensable, searched): &mut (Vec<Weak<Account>>, Instant),
    ) -> Result<(TcpStream, SocketAddr, OwnedSemaphorePermit)> {
        let (stream, peer) = self.listener.accept().await?;
        loop {
            if let Some(budget) = self.budget.as_ref().filter(|_| places.available_permits() == 0) {
                if searched.elapsed() >= SEARCH_INTERVAL {
                    (*dispensable, *searched) = (budget.dispensable(self.address), Instant::now());
                }
                while let Some(next) = dispensable.pop()
                    && !next.upgrade().is_some_and(|account| account.give_way())
                {}
            }
            if let Ok(place) = timeout(SEARCH_INTERVAL, places.clone().acquire_owned()).await {
                return Ok((stream, peer, place?));
            }
        }
    }
}

async fn serve_socket<F: Future<Output = Response<Body>> + Send + 'static>(
    socket: Socket,
    tls: Option<TlsAcceptor>,
    answer: impl Fn(Request<Incoming>) -> F,
    header_timeout: Duration,
    account: Arc<Account>,
    mut stopping: Stopping,
) -> hyper::Result<()> {
    let Some(tls) = tls else {
        return serve_counted(socket, answer, header_timeout, account, stopping).await;
    };
    // Boxed, so that a connection without TLS does not pay for the room that it takes.
    Box::pin(async move {
        let accept = tls.accept_with(socket, |tls| tls.set_buffer_limit(Some(TLS_SEND_BYTES)));
        let handshake = tokio::select! {
            handshake = timeout(header_timeout, accept) => handshake,
            () = stopping.begun() => return Ok(()),
        };
        let Ok(Ok(stream)) = handshake else { return Ok(()) };
        serve_counted(Box::new(stream), answer, header_timeout, account, stopping).await
    })
    .await
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // For a quick restart. On Windows it would let another process take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
