//! Signers, and a loopback site that records what reaches it.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig_core::keys::{KeySet, Secret, SigningKey};
use agentsig_core::resolve::{KeyResolver, ResolveError, Standing};
use agentsig_core::scheme::Scheme;
use agentsig_core::sign::{SignErrorKind, Signer};
use agentsig_core::{Mode, Verdict, Verifier};
use agentsig_reqwest::{SignMiddleware, sign_error};
use agentsig_schemes::aip::{Aip, AipSigner};
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use agentsig_tower::VerifyLayer;
use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use reqwest::{Body, ClientBuilder, Url};
use reqwest_middleware::ClientWithMiddleware;
use reqwest_retry::RetryTransientMiddleware;
use reqwest_retry::policies::ExponentialBackoff;
use tokio::net::TcpListener;
use tower_http::compression::CompressionLayer;

pub(crate) const BOT: &str = "https://bot.example";
pub(crate) const PARTNER: &str = "aip:partner";
pub(crate) const PAGE: &str = "a page that is long enough to be worth compressing";

#[derive(Clone)]
pub(crate) struct Keys;

impl KeyResolver for Keys {
    fn serves(&self, _: agentsig_core::resolve::Source) -> bool {
        true
    }

    async fn directory(&self, _: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(KeySet::new([key().verifying_key().clone()]))
    }

    async fn secret(&self, _: &str, _: Standing) -> Result<Option<Secret>, ResolveError> {
        Ok(Some(secret()))
    }
}

pub(crate) fn key() -> SigningKey {
    SigningKey::from_ed25519_seed(&[7; 32])
}

pub(crate) fn secret() -> Secret {
    Secret::new([9; 32]).unwrap()
}

pub(crate) fn bot() -> WebBotAuthSigner {
    WebBotAuthSigner::new(key(), BOT).unwrap()
}

pub(crate) fn issuing_nonces() -> WebBotAuth<Keys> {
    WebBotAuth::new(Keys).issue_nonces(Secret::generate())
}

pub(crate) fn partner() -> AipSigner {
    AipSigner::new(secret(), "partner").unwrap()
}

pub(crate) fn builder() -> ClientBuilder {
    reqwest::Client::builder().no_proxy()
}

pub(crate) fn client(signer: impl Signer) -> ClientWithMiddleware {
    SignMiddleware::new(signer).client(builder()).unwrap()
}

pub(crate) fn retry() -> RetryTransientMiddleware<ExponentialBackoff> {
    let policy = ExponentialBackoff::builder().retry_bounds(Duration::ZERO, Duration::ZERO);
    RetryTransientMiddleware::new_with_policy(policy.build_with_max_retries(1))
}

pub(crate) fn stream(text: &'static str) -> Body {
    Body::wrap_stream(futures_util::stream::iter(text.as_bytes().chunks(2).map(io::Result::Ok)))
}

pub(crate) fn kind(result: reqwest_middleware::Result<reqwest::Response>) -> SignErrorKind {
    sign_error(&result.unwrap_err()).unwrap().kind()
}

/// A server that verifies every request, records it, and does what its query says: wait `sleep`
/// milliseconds, then answer with `status` and the location `to`. The first request to `/flaky`
/// gets a 503.
pub(crate) struct Site {
    pub(crate) address: SocketAddr,
    seen: Log,
}

type Log = Arc<Mutex<Vec<Seen>>>;

#[derive(Clone)]
pub(crate) struct Seen {
    pub(crate) head: Parts,
    pub(crate) body: Bytes,
}

impl Site {
    pub(crate) async fn start() -> Self {
        Self::with(WebBotAuth::new(Keys), |app| app).await
    }

    /// A site with its own settings for Web Bot Auth, and with layers around it.
    pub(crate) async fn with(scheme: impl Scheme, wrap: impl FnOnce(Router) -> Router) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, seen) = (listener.local_addr().unwrap(), Log::default());
        let verifier = Verifier::builder(format!("http://{address}"))
            .origin(format!("http://shop.test:{}", address.port()))
            .dangerous_allow_http()
            .scheme(scheme)
            .scheme(Aip::new(Keys));
        let app = Router::new()
            .fallback(respond)
            .with_state(seen.clone())
            .layer(CompressionLayer::new())
            .layer(VerifyLayer::new(verifier.build().unwrap()).mode(Mode::Observe));
        tokio::spawn(axum::serve(listener, wrap(app)).into_future());
        Self { address, seen }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// This site under a name that is not loopback, and a builder that resolves the name to it.
    pub(crate) fn insecure(&self) -> (String, ClientBuilder) {
        let url = format!("http://shop.test:{}/", self.address.port());
        (url, builder().resolve("shop.test", self.address))
    }

    pub(crate) fn redirect(&self, status: u16, to: &str) -> String {
        let query = [("status", status.to_string()), ("to", to.to_owned())];
        Url::parse_with_params(&self.url("/"), query).unwrap().into()
    }

    pub(crate) fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    pub(crate) fn last(&self) -> Seen {
        self.seen().pop().unwrap()
    }

    /// For each request, the agent or the reason of each signature.
    pub(crate) fn agents(&self) -> Vec<String> {
        let agents = |seen: &Seen| {
            let signatures = seen.verdict().signatures().iter().map(|it| match it.agent() {
                Some(agent) => agent.id(),
                None => it.failure().unwrap().reason().as_str(),
            });
            signatures.collect::<Vec<_>>().join(" ")
        };
        self.seen().iter().map(agents).collect()
    }
}

impl Seen {
    pub(crate) fn verdict(&self) -> &Verdict {
        self.head.extensions.get().unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

async fn respond(State(log): State<Log>, request: Request) -> Response {
    let url = Url::parse(&format!("http://site/?{}", request.uri().query().unwrap_or(""))).unwrap();
    let query: HashMap<_, _> = url.query_pairs().into_owned().collect();
    let (head, body) = request.into_parts();
    let seen = Seen { head, body: axum::body::to_bytes(body, usize::MAX).await.unwrap() };
    let is_first = log.lock().unwrap().is_empty();
    log.lock().unwrap().push(seen.clone());
    if seen.verdict().signatures().iter().any(|signature| signature.failure().is_some()) {
        return seen.verdict().refusal().map(Into::into);
    }
    if is_first && seen.head.uri.path() == "/flaky" {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    }
    if let Some(millis) = query.get("sleep") {
        tokio::time::sleep(Duration::from_millis(millis.parse().unwrap())).await;
    }
    let status = query.get("status").map_or(StatusCode::OK, |status| status.parse().unwrap());
    (status, query.get("to").map(|to| [("location", to)]), PAGE).into_response()
}

/// What this thread logs while the guard lives.
pub(crate) fn capture_log() -> (impl Fn() -> String, impl Drop) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_writer(file.reopen().unwrap()).finish();
    // With a single subscriber, tracing lets other threads cache that nobody is listening.
    let second = tracing::Dispatch::new(tracing_subscriber::registry());
    let guard = Box::new((tracing::subscriber::set_default(subscriber), second));
    (move || std::fs::read_to_string(file.path()).unwrap(), guard)
}
