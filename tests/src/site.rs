use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use agentsig::{Verdict, VerifiedAgent, Verifier, VerifierBuilder, VerifyLayer};
use axum::Router;
use bytes::Bytes;
use http::{Request, Response, Version};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tower::util::BoxCloneSyncService;
use tower::{Layer, Service, ServiceExt, service_fn};

/// A service behind a `VerifyLayer` on 127.0.0.1, over cleartext HTTP/1.1 and 2. Its handler
/// answers with the agent's id, followed by the request's body.
#[derive(Debug)]
pub struct Site {
    origin: String,
    log: Arc<Mutex<Log>>,
    _server: JoinSet<()>,
}

/// A request that a [`Site`] has answered.
#[derive(Clone, Debug)]
pub struct Visit {
    /// The version of HTTP that the server saw.
    pub version: Version,
    /// The layer's verdict.
    pub verdict: Verdict,
}

#[derive(Debug, Default)]
struct Log {
    waiting: usize,
    visits: Vec<Visit>,
}

impl Site {
    /// Starts an axum application. `configure` adds schemes to a verifier for its origin.
    pub async fn start(configure: impl FnOnce(VerifierBuilder) -> VerifierBuilder) -> Self {
        let hello = async |agent: VerifiedAgent, body: Bytes| greeting(&agent, &body);
        Self::serve(configure, |layer| Router::new().fallback(hello).layer(layer)).await
    }

    /// Starts the same as a plain hyper service, with no axum.
    pub async fn start_hyper(configure: impl FnOnce(VerifierBuilder) -> VerifierBuilder) -> Self {
        let hello = service_fn(async |request: Request<agentsig::tower::Body<Incoming>>| {
            let (head, body) = request.into_parts();
            let body = body.collect().await.unwrap().to_bytes();
            Ok(Response::new(Full::new(greeting(head.extensions.get().unwrap(), &body))))
        });
        Self::serve(configure, |layer| layer.layer(hello)).await
    }

    /// The URL of `target`, such as `/a?b=1`.
    pub fn url(&self, target: &str) -> String {
        format!("{}{target}", self.origin)
    }

    /// How many requests have arrived, and are neither answered nor abandoned.
    pub fn waiting(&self) -> usize {
        self.log.lock().unwrap().waiting
    }

    /// The requests answered so far.
    pub fn visits(&self) -> Vec<Visit> {
        self.log.lock().unwrap().visits.clone()
    }

    /// The latest of them. Panics if there was none.
    pub fn last(&self) -> Visit {
        self.log.lock().unwrap().visits.last().expect("no request was answered").clone()
    }

    async fn serve<S, B>(
        configure: impl FnOnce(VerifierBuilder) -> VerifierBuilder,
        app: impl FnOnce(VerifyLayer) -> S,
    ) -> Self
    where
        S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>,
        S: Clone + Send + Sync + 'static,
        B: http_body::Body<Data = Bytes, Error: Into<axum::BoxError>> + Send + 'static,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let app = app(VerifyLayer::new(configure(Verifier::builder(&origin)).build().unwrap()));
        let app = App::new(app.map_response(|response| response.map(axum::body::Body::new)));
        let (log, mut server) = (Arc::<Mutex<Log>>::default(), JoinSet::new());
        server.spawn(accept(listener, app, log.clone()));
        Self { origin, log, _server: server }
    }
}

impl Visit {
    /// The verified agent's id, or else the reason, or else `unsigned`.
    pub fn summary(&self) -> String {
        let reason = self.verdict.reason().map_or("unsigned", |reason| reason.as_str());
        self.verdict.agent().map_or(reason, VerifiedAgent::id).to_owned()
    }
}

type App = BoxCloneSyncService<Request<Incoming>, axum::response::Response, Infallible>;

/// Counts a request as waiting until it is dropped.
struct Waiting(Arc<Mutex<Log>>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.lock().unwrap().waiting -= 1;
    }
}

async fn accept(listener: TcpListener, app: App, log: Arc<Mutex<Log>>) {
    let service = TowerToHyperService::new(service_fn(move |request| {
        log.lock().unwrap().waiting += 1;
        answer(app.clone(), request, Waiting(log.clone()))
    }));
    let mut connections = JoinSet::new();
    while let Ok((tcp, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        tcp.set_nodelay(true).unwrap();
        let http = auto::Builder::new(TokioExecutor::new());
        connections.spawn(http.serve_connection(TokioIo::new(tcp), service.clone()).into_owned());
    }
}

async fn answer(
    app: App,
    request: Request<Incoming>,
    waiting: Waiting,
) -> Result<axum::response::Response, Infallible> {
    let version = request.version();
    let response = app.oneshot(request).await?;
    let verdict = response.extensions().get::<Verdict>().unwrap().clone();
    waiting.0.lock().unwrap().visits.push(Visit { version, verdict });
    Ok(response)
}

fn greeting(agent: &VerifiedAgent, body: &[u8]) -> Bytes {
    [agent.id().as_bytes(), body].concat().into()
}
