use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::handler::Handler;
use http::Request;
use http::request::Parts;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use crate::{Certificate, TestCa};

/// An HTTPS server on 127.0.0.1 that speaks HTTP/1.1 and 2. It answers 404 until it is told what to
/// serve, which can change at any time.
#[derive(Debug)]
pub struct TlsServer {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    task: JoinHandle<()>,
}

#[derive(Debug, Default)]
struct State {
    router: Router,
    connections: usize,
    open_connections: usize,
    requests: usize,
    last_request: Option<Parts>,
}

impl TlsServer {
    /// Starts a server whose certificate is good for any name.
    pub async fn start(ca: &TestCa) -> Self {
        Self::start_with(ca, Certificate::Valid).await
    }

    /// Starts a server with this kind of certificate.
    pub async fn start_with(ca: &TestCa, certificate: Certificate) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::<Mutex<State>>::default());
        let acceptor = TlsAcceptor::from(Arc::new(ca.server_config(certificate)));
        let task = tokio::spawn(accept(listener, acceptor, state.clone()));
        Self { address, state, task }
    }

    /// Serves `router` from the next request on.
    pub fn serve(&self, router: Router) {
        self.state.lock().unwrap().router = router;
    }

    /// Answers every path with an axum handler, or with a fixed response such as `(status, body)`.
    pub fn respond<T: 'static>(&self, handler: impl Handler<T, ()>) {
        self.serve(Router::new().fallback(handler));
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// `https://localhost:<port>`, which needs no DNS.
    pub fn origin(&self) -> String {
        self.origin_as("localhost")
    }

    /// Its origin under a name that the test maps to 127.0.0.1.
    pub fn origin_as(&self, host: &str) -> String {
        format!("https://{host}:{}", self.address.port())
    }

    /// TCP connections accepted so far.
    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    /// Those of them that have not ended.
    pub fn open_connections(&self) -> usize {
        self.state.lock().unwrap().open_connections
    }

    /// Requests received so far, answered or not.
    pub fn requests(&self) -> usize {
        self.state.lock().unwrap().requests
    }

    /// The head of the latest request. Panics if there was none.
    pub fn last_request(&self) -> Parts {
        self.state.lock().unwrap().last_request.clone().expect("no request has arrived")
    }
}

impl Drop for TlsServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, acceptor: TlsAcceptor, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    while let Ok((tcp, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let mut counts = state.lock().unwrap();
        counts.connections += 1;
        counts.open_connections += 1;
        let (acceptor, state) = (acceptor.clone(), state.clone());
        connections.spawn(async move {
            // Clients hang up and refuse certificates; the tests judge that from their side.
            let _ = converse(tcp, acceptor, state.clone()).await;
            state.lock().unwrap().open_connections -= 1;
        });
    }
}

async fn converse(
    tcp: TcpStream,
    acceptor: TlsAcceptor,
    state: Arc<Mutex<State>>,
) -> Result<(), axum::BoxError> {
    tcp.set_nodelay(true)?;
    let stream = TokioIo::new(acceptor.accept(tcp).await?);
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let (head, body) = request.into_parts();
        let mut state = state.lock().unwrap();
        state.requests += 1;
        state.last_request = Some(head.clone());
        state.router.clone().oneshot(Request::from_parts(head, body))
    });
    auto::Builder::new(TokioExecutor::new()).serve_connection(stream, service).await
}
