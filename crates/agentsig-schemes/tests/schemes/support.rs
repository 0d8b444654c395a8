//! One agent that is known in every scheme, and a server that knows it.

use std::time::Duration;

use agentsig_core::keys::{KeySet, Secret, SigningKey};
use agentsig_core::sign::{AnySigner, OutgoingRequest, SignError, Signer};
use agentsig_core::{Reason, UnixTime, Verdict, Verifier, VerifierBuilder};
use agentsig_schemes::aip::{Aip, AipSigner};
use agentsig_schemes::apertoid::{ApertoId, ApertoIdSigner, Zone};
use agentsig_schemes::sigilum::{Identity, Sigilum, SigilumSigner};
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use bytes::Bytes;
use http::{HeaderMap, HeaderName};
use serde_json::{Value, json};

pub(crate) use crate::sources::Sources;

pub(crate) type Request = http::Request<Bytes>;

pub(crate) const T: UnixTime = UnixTime::from_secs(1_800_000_000);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);
pub(crate) const ORIGIN: &str = "https://api.example.com";
pub(crate) const BOT: &str = "https://bot.example";
pub(crate) const DIRECTORY: &str =
    "https://bot.example/.well-known/http-message-signatures-directory";
pub(crate) const SECRET: &str = "correct horse battery staple";
pub(crate) const SCHEMES: [&str; 4] = ["web-bot-auth", "apertoid", "sigilum", "aip"];

/// The agent's own key is number 1.
pub(crate) fn key(number: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[number; 32])
}

pub(crate) fn key_set(key: &SigningKey) -> KeySet {
    KeySet::new([key.verifying_key().clone()])
}

pub(crate) fn directory(key: &SigningKey) -> Value {
    serde_json::from_str(&key_set(key).to_directory()).unwrap()
}

pub(crate) fn zone(key: &SigningKey) -> Zone {
    Zone::new("bot@example.com", "https://example.com/bot", key.verifying_key(), T + 9 * DAY)
        .unwrap()
}

pub(crate) fn dns(zone: &Zone) -> Value {
    zone.records().map(|(name, text)| (name, json!([text]))).collect()
}

pub(crate) async fn identity(key: SigningKey) -> Identity {
    Identity::certify("alice", key, T, None).await.unwrap()
}

pub(crate) async fn sources() -> Sources {
    Sources::new(json!({
        "directories": { DIRECTORY: directory(&key(1)) },
        "dns": dns(&zone(&key(1))),
        "approvals": [{ "namespace": "alice", "public_key": identity(key(1)).await.public_key() }],
        "secrets": { "partner": hex::encode(SECRET) },
    }))
}

pub(crate) fn server() -> VerifierBuilder {
    Verifier::builder(ORIGIN).clock(T)
}

pub(crate) fn server_for(schemes: &[&str], sources: &Sources) -> VerifierBuilder {
    schemes.iter().fold(server(), |server, &scheme| match scheme {
        "web-bot-auth" => server.scheme(WebBotAuth::new(sources.clone())),
        "apertoid" => server.scheme(ApertoId::new(sources.clone())),
        "sigilum" => server.scheme(Sigilum::new(sources.clone())),
        _ => server.scheme(Aip::new(sources.clone())),
    })
}

pub(crate) async fn verifier(schemes: &[&str]) -> Verifier {
    server_for(schemes, &sources().await).build().unwrap()
}

pub(crate) fn bot() -> WebBotAuthSigner {
    WebBotAuthSigner::new(key(1), BOT).unwrap()
}

pub(crate) fn partner() -> AipSigner {
    AipSigner::new(Secret::new(SECRET).unwrap(), "partner").unwrap()
}

pub(crate) async fn signer(scheme: &str) -> AnySigner {
    match scheme {
        "web-bot-auth" => AnySigner::new(bot()),
        "apertoid" => AnySigner::new(ApertoIdSigner::new(key(1), "bot@example.com").unwrap()),
        "sigilum" => AnySigner::new(SigilumSigner::new(identity(key(1)).await)),
        _ => AnySigner::new(partner()),
    }
}

pub(crate) fn request(method: &str, url: &str, body: impl AsRef<[u8]>) -> Request {
    let body = Bytes::copy_from_slice(body.as_ref());
    http::Request::builder().method(method).uri(url).body(body).unwrap()
}

pub(crate) fn get() -> Request {
    request("GET", "https://api.example.com/items?page=2", "")
}

pub(crate) fn post() -> Request {
    request("POST", "https://api.example.com/orders", r#"{"n":1}"#)
}

pub(crate) fn with_header(mut request: Request, name: &str, value: &str) -> Request {
    request.headers_mut().insert(HeaderName::try_from(name).unwrap(), value.parse().unwrap());
    request
}

pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers[name].to_str().unwrap()
}

/// How to sign, where it is not at `T` with a random nonce.
#[derive(Default)]
pub(crate) struct Signing<'a> {
    pub(crate) time: Option<UnixTime>,
    pub(crate) nonce: Option<&'a str>,
    pub(crate) challenge: Option<&'a HeaderMap>,
    pub(crate) streamed: bool,
}

impl Signing<'_> {
    pub(crate) async fn sign(
        &self,
        signer: &impl Signer,
        request: Request,
    ) -> Result<Request, SignError> {
        let (mut head, body) = request.into_parts();
        let mut outgoing = OutgoingRequest::new(&mut head, (!self.streamed).then_some(&body[..]))?
            .with_time(self.time.unwrap_or(T))
            .with_challenge(self.challenge);
        if let Some(nonce) = self.nonce {
            outgoing = outgoing.with_nonce(nonce);
        }
        signer.sign(&mut outgoing).await?;
        Ok(Request::from_parts(head, body))
    }
}

pub(crate) async fn sign(signer: &impl Signer, request: Request) -> Request {
    Signing::default().sign(signer, request).await.unwrap()
}

pub(crate) async fn sign_at(time: UnixTime, signer: &impl Signer, request: Request) -> Request {
    Signing { time: Some(time), ..Signing::default() }.sign(signer, request).await.unwrap()
}

/// The verified agent's id, or else the reason, or else `unsigned`.
pub(crate) fn summary(verdict: &Verdict) -> String {
    let reason = verdict.reason().map_or("unsigned", Reason::as_str);
    verdict.agent().map_or(reason, |agent| agent.id()).to_owned()
}

pub(crate) async fn result(verifier: &Verifier, request: &Request) -> String {
    summary(&verifier.verify(request).await)
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

pub(crate) fn time(value: &Value) -> UnixTime {
    UnixTime::from_secs(value.as_u64().unwrap())
}

/// A file, by its path from the workspace's root.
pub(crate) fn read(path: &str) -> String {
    std::fs::read_to_string(format!("{}/../../{path}", env!("CARGO_MANIFEST_DIR"))).expect(path)
}

pub(crate) fn read_json<J: serde::de::DeserializeOwned>(path: &str) -> J {
    serde_json::from_str(&read(path)).unwrap()
}
