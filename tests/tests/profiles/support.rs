//! Keys, a resolver that answers from a table, and requests that are signed without our signers.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig::keys::{Algorithm, KeySet};
use agentsig::resolve::{KeyFormat, Query, ResolveError, Source, Standing};
use agentsig::sign::{OutgoingRequest, SignError};
use agentsig::{
    KeyResolver, Reason, SignMiddleware, Signer, SigningKey, UnixTime, Verdict, Verifier,
    VerifierBuilder,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderMap, HeaderName};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub(crate) type Request = http::Request<Bytes>;

pub(crate) const T: UnixTime = UnixTime::from_secs(1_800_000_000);
pub(crate) const ORIGIN: &str = "https://api.example.com";
pub(crate) const PROFILE: &str = "https://platform.example/.well-known/ucp";
pub(crate) const PLATFORM: &str = "ucp:https://platform.example/.well-known/ucp";
pub(crate) const BODY: &str = r#"{"n":1}"#;

pub(crate) fn secs(secs: u64) -> Duration {
    Duration::from_secs(secs)
}

pub(crate) fn key(number: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[number; 32])
}

pub(crate) fn p256() -> SigningKey {
    SigningKey::generate_for(Algorithm::EcdsaP256Sha256).unwrap()
}

pub(crate) fn thumbprint(key: &SigningKey) -> &str {
    key.verifying_key().thumbprint().unwrap()
}

/// The key alone, with no `kid`.
pub(crate) fn lone(key: &SigningKey) -> KeySet {
    KeySet::new([key.verifying_key().clone()])
}

pub(crate) fn jwk(key: &SigningKey, kid: &str) -> Value {
    let mut set: Value = serde_json::from_str(&lone(key).to_directory()).unwrap();
    set["keys"][0]["kid"] = kid.into();
    set["keys"][0].take()
}

pub(crate) fn pinned(key: &SigningKey, kid: &str) -> KeySet {
    KeySet::from_bytes(jwk(key, kid).to_string()).unwrap()
}

/// JWKs by URL. Any other URL is down.
#[derive(Clone, Default)]
pub(crate) struct Published(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    cached: HashMap<String, KeySet>,
    newer: HashMap<String, KeySet>,
    asked: Vec<(String, Standing)>,
}

fn read(jwks: &[Value]) -> KeySet {
    KeySet::from_directory(json!({ "keys": jwks }).to_string().as_bytes(), 100).unwrap()
}

impl Published {
    pub(crate) fn at(url: &str, jwks: &[Value]) -> Self {
        Self::default().and(url, jwks)
    }

    pub(crate) fn and(self, url: &str, jwks: &[Value]) -> Self {
        self.set(url, read(jwks));
        self
    }

    pub(crate) fn set(&self, url: &str, keys: KeySet) {
        self.0.lock().unwrap().cached.insert(url.to_owned(), keys);
    }

    /// Changes the keys behind the cache, so that only a refetch finds them.
    pub(crate) fn rotate(&self, url: &str, jwks: &[Value]) {
        self.0.lock().unwrap().newer.insert(url.to_owned(), read(jwks));
    }

    /// The questions since the last call.
    pub(crate) fn asked(&self) -> Vec<(String, Standing)> {
        std::mem::take(&mut self.0.lock().unwrap().asked)
    }
}

impl KeyResolver for Published {
    async fn directory(
        &self,
        url: &str,
        _: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        let mut state = self.0.lock().unwrap();
        state.asked.push((url.to_owned(), standing));
        state.cached.get(url).cloned().ok_or_else(|| ResolveError::new("the source is down"))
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

    async fn refetch(&self, query: Query<'_>, _: Standing) -> bool {
        let Query::KeySet(url, _) = query else { return false };
        let newer = self.0.lock().unwrap().newer.remove(url);
        newer.map(|keys| self.set(url, keys)).is_some()
    }

    fn serves(&self, _: Source) -> bool {
        true
    }
}

pub(crate) fn server() -> VerifierBuilder {
    Verifier::builder(ORIGIN).clock(T)
}

pub(crate) fn request(method: &str, target: &str, body: &str) -> Request {
    let request = http::Request::builder().method(method).uri(format!("{ORIGIN}{target}"));
    request.body(Bytes::copy_from_slice(body.as_bytes())).unwrap()
}

pub(crate) fn get() -> Request {
    request("GET", "/items", "")
}

/// A request with a query and a body, whose type and digest are set.
pub(crate) fn post() -> Request {
    request("POST", "/orders?dry=1", BODY)
        .with("content-type", "application/json")
        .with("content-digest", &digest(BODY))
}

pub(crate) fn digest(body: &str) -> String {
    format!("sha-256=:{}:", STANDARD.encode(Sha256::digest(body)))
}

pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers[name].to_str().unwrap()
}

pub(crate) trait Edit: Sized {
    fn with(self, name: &str, value: &str) -> Self;
    fn without(self, name: &str) -> Self;
    fn with_body(self, body: &str) -> Self;
    fn at(self, target: &str) -> Self;
    /// Adds a signature over `components`, which are separated by spaces, with these parameters.
    /// The base is built here, so that a mistake in the engine or in a signer cannot cancel out.
    fn signed(self, key: &SigningKey, components: &str, params: &str) -> Self;
}

impl Edit for Request {
    fn with(mut self, name: &str, value: &str) -> Self {
        self.headers_mut().insert(HeaderName::try_from(name).unwrap(), value.parse().unwrap());
        self
    }

    fn without(mut self, name: &str) -> Self {
        self.headers_mut().remove(name).unwrap();
        self
    }

    fn with_body(self, body: &str) -> Self {
        self.map(|_| Bytes::copy_from_slice(body.as_bytes()))
    }

    fn at(mut self, target: &str) -> Self {
        *self.uri_mut() = format!("{ORIGIN}{target}").parse().unwrap();
        self
    }

    fn signed(mut self, key: &SigningKey, components: &str, params: &str) -> Self {
        let (mut base, mut names, uri) = (String::new(), Vec::new(), self.uri());
        for component in components.split_whitespace() {
            let (name, member) = component.split_once(';').unwrap_or((component, ""));
            let value = match name {
                "@method" => self.method().to_string(),
                "@authority" => uri.authority().unwrap().to_string(),
                "@path" => uri.path().to_owned(),
                "@query" => format!("?{}", uri.query().unwrap_or_default()),
                "@target-uri" => uri.to_string(),
                _ if member.is_empty() => header(self.headers(), name).to_owned(),
                _ => header(self.headers(), name)[member.len() + 1..].to_owned(),
            };
            let key = if member.is_empty() { String::new() } else { format!(";key=\"{member}\"") };
            base += &format!("\"{name}\"{key}: {value}\n");
            names.push(format!("\"{name}\"{key}"));
        }
        let input = format!("({});{params}", names.join(" "));
        let bytes = key.sign_local(format!("{base}\"@signature-params\": {input}").as_bytes());
        let label = format!("sig{}", self.headers().get_all("signature").iter().count() + 1);
        let signature = format!(":{}:", STANDARD.encode(bytes.unwrap()));
        for (name, value) in [("signature-input", input), ("signature", signature)] {
            self.headers_mut().append(name, format!("{label}={value}").parse().unwrap());
        }
        self
    }
}

pub(crate) async fn try_sign(signer: &impl Signer, request: Request) -> Result<Request, SignError> {
    let (mut head, body) = request.into_parts();
    signer.sign(&mut OutgoingRequest::new(&mut head, Some(&body))?.with_time(T)).await?;
    Ok(Request::from_parts(head, body))
}

pub(crate) async fn sign(signer: &impl Signer, request: Request) -> Request {
    try_sign(signer, request).await.unwrap()
}

/// The verified agent's id, or else the reason, or else `unsigned`.
pub(crate) fn summary(verdict: &Verdict) -> String {
    let reason = verdict.reason().map_or("unsigned", Reason::as_str);
    verdict.agent().map_or(reason, |agent| agent.id()).to_owned()
}

pub(crate) async fn result(verifier: &Verifier, request: &Request) -> String {
    summary(&verifier.verify(request).await)
}

/// One line for each signature: its scheme, and its agent or its reason.
pub(crate) async fn each(verifier: &Verifier, request: &Request) -> Vec<String> {
    let verdict = verifier.verify(request).await;
    let lines = verdict.signatures().iter().map(|it| match it.failure() {
        Some(failure) => format!("{}: {}", it.scheme(), failure.reason()),
        None => format!("{}: verified", it.scheme()),
    });
    lines.collect()
}

pub(crate) fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

pub(crate) fn signing(signer: impl Signer) -> reqwest_middleware::ClientWithMiddleware {
    reqwest_middleware::ClientBuilder::new(client()).with(SignMiddleware::new(signer)).build()
}
