use std::time::Duration;

use agentsig::bytes::Bytes;
use agentsig::http::{Request, Response};
use agentsig::keys::KeySet;
use agentsig::resolve::{KeyFormat, ResolveError, Source, Standing};
use agentsig::sign::OutgoingRequest;
use agentsig::tower::SignLayer;
use agentsig::{BoxError, KeyResolver, Reason, Scheme, Signer, SigningKey, Verdict};
use agentsig::{VerifiedAgent, Verifier, VerifyLayer, WebBotAuth, WebBotAuthSigner};
use axum::Router;
use axum::body::{Body, to_bytes};
use tower::{Layer, ServiceExt};

pub type Test = Result<(), BoxError>;

pub const SITE: &str = "https://api.example";
pub const BOT: &str = "https://bot.example";
pub const OTHER: &str = "https://other.example";
pub const PROFILE: &str = "https://platform.example/.well-known/ucp";
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

pub fn key(seed: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[seed; 32])
}

pub fn keys(seed: u8) -> KeySet {
    KeySet::new([key(seed).verifying_key().clone()])
}

/// Finds `key(1)` at every URL.
pub struct Everywhere;

impl KeyResolver for Everywhere {
    async fn directory(&self, _: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(KeySet::from_bytes(keys(1).to_directory()).unwrap())
    }

    async fn key_set(
        &self,
        url: &str,
        _: KeyFormat,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        self.directory(url, key_id, standing).await
    }

    fn serves(&self, _: Source) -> bool {
        true
    }
}

pub fn verifier_of(scheme: impl Scheme) -> Verifier {
    Verifier::builder(SITE).scheme(scheme).build().unwrap()
}

/// Verifies every signer that `bot` makes.
pub fn verifier() -> Verifier {
    verifier_of(WebBotAuth::new(Everywhere))
}

pub fn bot(url: &str) -> WebBotAuthSigner {
    WebBotAuthSigner::new(key(1), url).unwrap()
}

/// A request to `SITE`. A POST has a body.
pub fn unsigned(method: &str, path: &str) -> Request<Bytes> {
    let request = Request::builder().method(method).uri(format!("{SITE}{path}"));
    let body = Bytes::from(if method == "POST" { "{}" } else { "" });
    request.header("x-tenant", "7").body(body).unwrap()
}

pub async fn sign(signer: &impl Signer, request: Request<Bytes>) -> Request<Bytes> {
    let (mut head, body) = request.into_parts();
    let mut outgoing = OutgoingRequest::new(&mut head, Some(&body[..])).unwrap();
    signer.sign(&mut outgoing).await.unwrap();
    Request::from_parts(head, body)
}

pub async fn signed(signer: &impl Signer, method: &str, path: &str) -> Request<Bytes> {
    sign(signer, unsigned(method, path)).await
}

pub async fn who(agent: Option<VerifiedAgent>) -> String {
    agent.as_ref().map_or("nobody", VerifiedAgent::id).to_owned()
}

/// Answers every request that `layer` lets through with its agent's id.
pub fn app(layer: &VerifyLayer) -> Router {
    Router::new().fallback(who).layer(layer.clone())
}

pub async fn read(response: Response<Body>) -> Response<String> {
    let (head, body) = response.into_parts();
    let body = to_bytes(body, 1 << 20).await.unwrap();
    Response::from_parts(head, String::from_utf8(body.to_vec()).unwrap())
}

pub async fn send(layer: &VerifyLayer, request: Request<Bytes>) -> Response<String> {
    read(app(layer).oneshot(request.map(Body::from)).await.unwrap()).await
}

/// Sends a POST from a client's layer to a server's.
pub async fn call(client: &SignLayer, server: &VerifyLayer) -> Result<Response<String>, BoxError> {
    let request: Request<String> = unsigned("POST", "/orders?page=2").map(|_| "{}".to_owned());
    let response = client.layer(app(server)).oneshot(request).await?;
    Ok(read(response.map(Body::new)).await)
}

/// The status, and the reason that an outer layer would find.
pub fn result(response: &Response<String>) -> (u16, Option<Reason>) {
    (response.status().as_u16(), response.extensions().get::<Verdict>().and_then(Verdict::reason))
}
