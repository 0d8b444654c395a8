//! Keys, signers, scripted bodies and loopback servers.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{io, mem};

use agentsig_core::keys::{KeySet, Secret, SigningKey};
use agentsig_core::resolve::{KeyResolver, ResolveError, Standing};
use agentsig_core::sign::{OutgoingRequest, Signer};
use agentsig_core::{
    Clock, Limits, Mode, Reason, SystemClock, Verdict, VerifiedAgent, Verifier, VerifierBuilder,
};
use agentsig_schemes::aip::{Aip, AipSigner};
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use agentsig_tower::{Body, VerifyLayer};
use axum::Router;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response, Version};
use http_body::{Body as HttpBody, Frame};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tower::{Layer, ServiceExt, service_fn};

pub(crate) const SHOP: &str = "https://shop.example";
pub(crate) const BOT: &str = "https://bot.example";
pub(crate) const PARTNER: &str = "aip:partner";
pub(crate) const VERSIONS: [Version; 2] = [Version::HTTP_11, Version::HTTP_2];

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

fn secret() -> Secret {
    Secret::new([9; 32]).unwrap()
}

pub(crate) fn bot() -> WebBotAuthSigner {
    WebBotAuthSigner::new(key(), BOT).unwrap()
}

/// A signer whose key is in no directory.
pub(crate) fn stranger() -> WebBotAuthSigner {
    WebBotAuthSigner::new(SigningKey::generate(), BOT).unwrap()
}

pub(crate) fn issuing_nonces() -> WebBotAuth<Keys> {
    WebBotAuth::new(Keys).issue_nonces(Secret::generate())
}

pub(crate) fn partner() -> AipSigner {
    AipSigner::new(secret(), "partner").unwrap()
}

pub(crate) fn verifier(origin: &str) -> VerifierBuilder {
    Verifier::builder(origin).scheme(WebBotAuth::new(Keys)).scheme(Aip::new(Keys))
}

pub(crate) fn layer(mode: Mode) -> VerifyLayer {
    limited(mode, |_| {})
}

pub(crate) fn limited(mode: Mode, change: impl FnOnce(&mut Limits)) -> VerifyLayer {
    let mut limits = Limits::default();
    change(&mut limits);
    VerifyLayer::new(verifier(SHOP).limits(limits).build().unwrap()).mode(mode)
}

pub(crate) fn get(path: &str) -> Request<Full<Bytes>> {
    Request::get(format!("{SHOP}{path}")).body(Full::default()).unwrap()
}

pub(crate) fn post<B>(body: B) -> Request<B> {
    Request::post(SHOP).body(body).unwrap()
}

/// `request`, signed as if its body were `body`. `None` stands for a stream.
pub(crate) async fn sign<B>(
    signer: impl Signer,
    request: Request<B>,
    body: Option<&[u8]>,
) -> Request<B> {
    let (mut head, actual) = request.into_parts();
    signer.sign(&mut OutgoingRequest::new(&mut head, body).unwrap()).await.unwrap();
    Request::from_parts(head, actual)
}

pub(crate) async fn signed_get(signer: impl Signer, path: &str) -> Request<Full<Bytes>> {
    sign(signer, get(path), Some(b"")).await
}

/// Adds a Web Bot Auth signature, made `age` seconds ago, over exactly `covered` and what it must.
/// The base is written out here, so that our own signer has no part in it.
pub(crate) fn sign_by_hand<B>(
    request: &mut Request<B>,
    label: &str,
    agent: &str,
    key: &SigningKey,
    covered: &[&str],
    age: u64,
) {
    let (created, nonce) = (SystemClock.now().as_secs() - age, rand::random::<u64>());
    let member = format!("\"signature-agent\";key=\"{label}\"");
    let mut components =
        vec![("\"@authority\"".into(), "shop.example".into()), (member, format!("{agent:?}"))];
    for &name in covered {
        let lines = request.headers().get_all(name).iter().map(|line| line.to_str().unwrap());
        components.push((
            format!("{name:?}"),
            match name {
                "@method" => request.method().to_string(),
                "@path" => request.uri().path().to_owned(),
                "@target-uri" => request.uri().to_string(),
                _ => lines.collect::<Vec<_>>().join(", "),
            },
        ));
    }
    let names: Vec<_> = components.iter().map(|(name, _)| name.as_str()).collect();
    let (names, expires, id) =
        (names.join(" "), created + 60, key.verifying_key().thumbprint().unwrap());
    let params = format!(
        r#"({names});created={created};expires={expires};keyid="{id}";nonce="{nonce}";tag="web-bot-auth""#
    );
    let lines: String =
        components.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
    let signature = key.sign_local(format!("{lines}\"@signature-params\": {params}").as_bytes());
    let signature = format!(":{}:", BASE64_STANDARD.encode(signature.unwrap()));
    for (name, value) in [
        ("signature-agent", format!("{agent:?}")),
        ("signature-input", params),
        ("signature", signature),
    ] {
        request.headers_mut().append(name, format!("{label}={value}").parse().unwrap());
    }
}

/// The verdict and the headers that the application behind `layer` gets, if it gets the request.
pub(crate) async fn seen(
    layer: &VerifyLayer,
    request: Request<Full<Bytes>>,
) -> Option<(Verdict, HeaderMap)> {
    let service = service_fn(|request: Request<Body<Full<Bytes>>>| {
        let mut response = Response::new(String::new());
        response.extensions_mut().insert(request.into_parts().0);
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let mut response = layer.layer(service).oneshot(request).await.unwrap();
    let mut head = response.extensions_mut().remove::<http::request::Parts>()?;
    Some((head.extensions.remove().unwrap(), head.headers))
}

/// The response of a service behind `layer` that sends back the request's body and extensions.
pub(crate) async fn echo<B>(layer: &VerifyLayer, request: Request<B>) -> Response<Body<Body<B>>>
where
    B: HttpBody<Error: std::fmt::Display + Send> + Send + 'static,
{
    let service = service_fn(async |request: Request<Body<B>>| {
        let (head, body) = request.into_parts();
        let mut response = Response::new(body);
        response.extensions_mut().insert(head.extensions);
        Ok::<_, Infallible>(response)
    });
    layer.layer(service).oneshot(request).await.unwrap()
}

pub(crate) fn outcome<B>(response: &Response<B>) -> (u16, Option<Reason>) {
    (response.status().as_u16(), response.extensions().get().and_then(Verdict::reason))
}

pub(crate) async fn whoami(agent: Option<VerifiedAgent>) -> String {
    agent.map_or("nobody".to_owned(), |agent| agent.id().to_owned())
}

pub(crate) async fn text<B: HttpBody<Error: std::fmt::Debug>>(response: Response<B>) -> String {
    String::from_utf8(response.into_body().collect().await.unwrap().to_bytes().into()).unwrap()
}

pub(crate) enum Step {
    Data(Bytes),
    Trailer,
    Break,
    Wait(Duration),
    Run(Box<dyn FnOnce() + Send>),
}

pub(crate) fn data(bytes: &'static str) -> Step {
    Step::Data(bytes.into())
}

/// A body of unknown size that is not `Unpin`, and takes these steps as it is read.
pub(crate) fn script(
    steps: impl IntoIterator<Item = Step, IntoIter: Send + 'static>,
) -> impl HttpBody<Data = Bytes, Error = io::Error> + Send + 'static {
    StreamBody::new(stream::iter(steps).filter_map(async |step| {
        match step {
            Step::Data(bytes) => return Some(Ok(Frame::data(bytes))),
            Step::Trailer => return Some(Ok(Frame::trailers(trailers()))),
            Step::Break => return Some(Err(io::Error::other("reset"))),
            Step::Wait(time) => tokio::time::sleep(time).await,
            Step::Run(action) => action(),
        }
        None
    }))
}

pub(crate) fn trailers() -> HeaderMap {
    [("checksum".parse().unwrap(), "1".parse().unwrap())].into_iter().collect()
}

#[derive(Clone, Default)]
pub(crate) struct Counter(Arc<AtomicUsize>);

impl Counter {
    /// Counts one, and gives the count before it.
    pub(crate) fn add(&self) -> usize {
        self.0.fetch_add(1, Ordering::SeqCst)
    }

    pub(crate) fn get(&self) -> usize {
        self.0.load(Ordering::SeqCst)
    }

    pub(crate) fn step(&self) -> Step {
        let counter = self.clone();
        Step::Run(Box::new(move || _ = counter.add()))
    }
}

/// Serves the app that `build` makes for its origin.
pub(crate) async fn serve(build: impl FnOnce(&str) -> Router) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, build(&format!("http://{address}"))).into_future());
    address
}

/// Sends `request` to `address` whatever its URI says, as a proxy would.
pub(crate) async fn send(
    address: SocketAddr,
    version: Version,
    mut request: Request<Full<Bytes>>,
) -> Response<hyper::body::Incoming> {
    let io = TokioIo::new(TcpStream::connect(address).await.unwrap());
    if version == Version::HTTP_2 {
        let (mut sender, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);
        return sender.send_request(request).await.unwrap();
    }
    let uri = mem::take(request.uri_mut());
    *request.uri_mut() = uri.path_and_query().unwrap().clone().into();
    let host = uri.authority().unwrap().as_str().parse().unwrap();
    request.headers_mut().entry("host").or_insert(host);
    let (mut sender, connection) = http1::handshake(io).await.unwrap();
    tokio::spawn(connection);
    sender.send_request(request).await.unwrap()
}

/// What this thread logs while the guard lives.
pub(crate) fn capture_log() -> (impl Fn() -> String, impl Drop) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let subscriber =
        tracing_subscriber::fmt().with_ansi(false).with_writer(file.reopen().unwrap()).finish();
    // With a single subscriber, tracing lets other threads cache that nobody is listening.
    let second = tracing::Dispatch::new(tracing_subscriber::registry());
    let guard = Box::new((tracing::subscriber::set_default(subscriber), second));
    (move || std::fs::read_to_string(file.path()).unwrap(), guard)
}
