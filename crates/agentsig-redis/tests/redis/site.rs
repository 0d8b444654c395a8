//! An axum server behind `VerifyLayer`, and agents that call it.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::nonce::NonceStore;
use agentsig_core::resolve::{KeyResolver, ResolveError, Standing};
use agentsig_core::sign::{OutgoingRequest, Signer};
use agentsig_core::{VerifiedAgent, Verifier};
use agentsig_policy::{Policy, PolicyBuilder};
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use agentsig_tower::VerifyLayer;
use axum::body::Body;
use axum::{Router, routing::get};
use http::header::RETRY_AFTER;
use http::request::Parts;
use http::{Request, StatusCode};
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};

pub(crate) const NAMED: &str = "https://named.example";
const ORIGIN: &str = "https://api.example.com";
/// hyper serves 200 streams on each.
const CONNECTIONS: usize = 5;

pub(crate) static KEY: LazyLock<SigningKey> = LazyLock::new(SigningKey::generate);

/// Every agent publishes the same key.
pub(crate) struct OneKey(pub(crate) KeySet);

impl KeyResolver for OneKey {
    fn serves(&self, _: agentsig_core::resolve::Source) -> bool {
        true
    }

    async fn directory(&self, _: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(self.0.clone())
    }
}

pub(crate) async fn signed(agent: &str) -> Parts {
    let (mut head, ()) = Request::get(format!("{ORIGIN}/")).body(()).unwrap().into_parts();
    let signer = WebBotAuthSigner::new(KEY.clone(), agent).unwrap();
    signer.sign(&mut OutgoingRequest::new(&mut head, Some(b"")).unwrap()).await.unwrap();
    head
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Admitted,
    Replayed,
    /// A 429 with this many seconds in `Retry-After`.
    Limited(u64),
    /// A 503 with `Retry-After`.
    Unavailable,
}

pub(crate) struct Site {
    connections: Vec<SendRequest<Body>>,
    sent: AtomicUsize,
    handled: Arc<AtomicUsize>,
}

impl Site {
    pub(crate) async fn start(store: impl NonceStore) -> Self {
        Self::with_policy(store, |policy| policy).await
    }

    pub(crate) async fn with_policy(
        store: impl NonceStore,
        policy: impl FnOnce(PolicyBuilder) -> PolicyBuilder,
    ) -> Self {
        let keys = OneKey(KeySet::new([KEY.verifying_key().clone()]));
        let verifier = Verifier::builder(ORIGIN).scheme(WebBotAuth::new(keys));
        let verifier = verifier.name_agents([NAMED]).nonce_store(store).build().unwrap();
        let handled = Arc::new(AtomicUsize::new(0));
        let count = Arc::clone(&handled);
        let handler = async move |_: VerifiedAgent| {
            count.fetch_add(1, SeqCst);
        };
        let policy = policy(Policy::builder(&verifier)).build().unwrap();
        let app =
            Router::new().route("/", get(handler)).layer(VerifyLayer::new(verifier).policy(policy));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, app).into_future());

        let mut connections = Vec::new();
        for _ in 0..CONNECTIONS {
            let stream = TcpStream::connect(address).await.unwrap();
            stream.set_nodelay(true).unwrap();
            let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(stream));
            let (sender, connection) = handshake.await.unwrap();
            tokio::spawn(connection);
            connections.push(sender);
        }
        Self { connections, sent: 0.into(), handled }
    }

    pub(crate) async fn send(&self, head: &Parts) -> Answer {
        let mut connection = self.connections[self.sent.fetch_add(1, SeqCst) % CONNECTIONS].clone();
        let request = Request::from_parts(head.clone(), Body::empty());
        let response = connection.send_request(request).await.unwrap();
        match response.status() {
            StatusCode::OK => Answer::Admitted,
            StatusCode::TOO_MANY_REQUESTS => match response.headers().get(RETRY_AFTER) {
                Some(secs) => Answer::Limited(secs.to_str().unwrap().parse().unwrap()),
                None => Answer::Replayed,
            },
            StatusCode::SERVICE_UNAVAILABLE if response.headers().contains_key(RETRY_AFTER) => {
                Answer::Unavailable
            }
            _ => panic!("unexpected {response:?}"),
        }
    }

    pub(crate) async fn send_fresh(&self, agent: &str) -> Answer {
        self.send(&signed(agent).await).await
    }

    /// How many requests have reached the handler.
    pub(crate) fn handled(&self) -> usize {
        self.handled.load(SeqCst)
    }
}
