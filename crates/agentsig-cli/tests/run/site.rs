//! A site behind our layer, which remembers what reached it.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use agentsig::httpsig::Party;
use agentsig::keys::{KeySet, Secret};
use agentsig::resolve::{Approvals, Secrets};
use agentsig::sigilum::Identity;
use agentsig::{
    Aip, HttpSig, Mode, Resolver, Sigilum, SigningKey, Ucp, Verdict, Verifier, VerifyLayer,
    WebBotAuth,
};
use agentsig_tests::{Certificate, TestCa};
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::{Html, IntoResponse, Redirect};
use axum::routing::{any, get};
use base64::prelude::*;
use http::request::Parts;
use http::{Response, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use crate::support::Folder;

pub(crate) const PROFILE: &str = "https://bot.example/.well-known/ucp";

#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) port: u16,
    pub(crate) ca: TestCa,
    scheme: &'static str,
    max_streams: u32,
    arrivals: Arc<Mutex<Vec<Arrival>>>,
}

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) plain: bool,
    pub(crate) http1_only: bool,
    pub(crate) max_streams: Option<u32>,
    pub(crate) certificate: Option<Certificate>,
    /// Refuses whatever is not signed with a nonce that it has issued.
    pub(crate) challenges: bool,
    pub(crate) routes: Router,
}

#[derive(Debug)]
pub(crate) struct Arrival {
    pub(crate) head: Parts,
    pub(crate) verdict: Option<Verdict>,
    /// The caller's port, which tells connections apart.
    pub(crate) connection: u16,
}

impl Arrival {
    pub(crate) fn agent(&self) -> Option<&str> {
        Some(self.verdict.as_ref()?.agent()?.id())
    }

    pub(crate) fn is_unsigned(&self) -> bool {
        !self.head.headers.keys().any(|name| name.as_str().contains("signature"))
    }

    /// Panics unless it was verified.
    pub(crate) fn covers_body(&self) -> bool {
        self.verdict.as_ref().and_then(Verdict::agent).unwrap().covers_body()
    }
}

impl Site {
    pub(crate) async fn start(folder: &Folder) -> Self {
        Self::start_with(folder, Options::default()).await
    }

    /// It answers as `localhost`, `127.0.0.1` and `site.test`. Its authority goes in `ca.pem`.
    pub(crate) async fn start_with(folder: &Folder, options: Options) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let site = Self {
            port: listener.local_addr().unwrap().port(),
            ca: TestCa::new(),
            scheme: if options.plain { "http" } else { "https" },
            max_streams: options.max_streams.unwrap_or(200),
            arrivals: Arc::default(),
        };
        folder.write("ca.pem", site.ca.pem());
        let mut tls = site.ca.server_config(options.certificate.unwrap_or(Certificate::Valid));
        tls.alpn_protocols.retain(|protocol| !options.http1_only || protocol != b"h2");
        let tls = (!options.plain).then(|| TlsAcceptor::from(Arc::new(tls)));
        let app = routes().merge(options.routes).layer(site.layer(folder, options.challenges));
        let serving = site.clone();
        tokio::spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                tokio::spawn(serving.clone().converse(tcp, tls.clone(), app.clone()));
            }
        });
        site
    }

    pub(crate) fn url(&self, path: &str) -> String {
        self.url_as("localhost", path)
    }

    pub(crate) fn url_as(&self, host: &str, path: &str) -> String {
        format!("{}://{host}:{}{path}", self.scheme, self.port)
    }

    /// What has arrived since the last call.
    pub(crate) fn arrivals(&self) -> Vec<Arrival> {
        std::mem::take(&mut self.arrivals.lock().unwrap())
    }

    /// The one request that has arrived since the last call.
    #[track_caller]
    pub(crate) fn arrival(&self) -> Arrival {
        let [only] = self.arrivals().try_into().unwrap();
        only
    }

    fn layer(&self, folder: &Folder, challenges: bool) -> VerifyLayer {
        let key = SigningKey::from_file(folder.path("agent.key")).unwrap();
        let identity = Identity::from_file(folder.path("identity.json")).unwrap();
        let public = KeySet::new([key.verifying_key().clone()]);
        let partner = Party::pinned("acme", public.clone()).tags(["acme-v1"]);
        let keys = Resolver::builder()
            .pin_directory("https://bot.example", public.clone())
            .approvals(Approvals::list([("alice", identity.verifying_key().clone())]))
            .secrets(Secrets::from_file(folder.path("secrets.toml")).unwrap());
        let keys = keys.build().unwrap();
        let (web, mode) = match WebBotAuth::new(keys.clone()) {
            web if challenges => (web.issue_nonces(Secret::generate()), Mode::Require),
            web => (web, Mode::Observe),
        };
        let verifier = Verifier::builder(self.url(""))
            .origin(self.url_as("127.0.0.1", ""))
            .origin(self.url_as("site.test", ""))
            .dangerous_allow_http()
            .scheme(web)
            .scheme(Sigilum::new(keys.clone()))
            .scheme(Ucp::new(keys.clone()).pinned_keys(PROFILE, public))
            .scheme(HttpSig::new(keys.clone()).party(partner))
            .scheme(Aip::new(keys));
        VerifyLayer::new(verifier.build().unwrap()).mode(mode)
    }

    async fn converse(self, tcp: TcpStream, tls: Option<TlsAcceptor>, app: Router) -> Option<()> {
        tcp.set_nodelay(true).ok()?;
        let connection = tcp.peer_addr().ok()?.port();
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http2().max_concurrent_streams(self.max_streams);
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            let ((head, body), app, site) = (request.into_parts(), app.clone(), self.clone());
            async move {
                let response = app.oneshot(Request::from_parts(head.clone(), body)).await?;
                let verdict = response.extensions().get::<Verdict>().cloned();
                site.arrivals.lock().unwrap().push(Arrival { head, verdict, connection });
                Ok::<_, Infallible>(response)
            }
        });
        let served = match tls {
            Some(tls) => {
                let stream = TokioIo::new(tls.accept(tcp).await.ok()?);
                http.serve_connection_with_upgrades(stream, service).await
            }
            None => http.serve_connection_with_upgrades(TokioIo::new(tcp), service).await,
        };
        served.ok()
    }
}

fn routes() -> Router {
    let has_failed = Arc::new(AtomicBool::new(false));
    let flaky = async move || match has_failed.fetch_xor(true, Ordering::SeqCst) {
        false => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
        true => (StatusCode::OK, "arrived"),
    };
    let image = "<svg xmlns='http://www.w3.org/2000/svg' width='7' height='7'/>";
    Router::new()
        .route("/", any(async || "hello"))
        .route("/start", get(async || Redirect::temporary("/flaky?hop=2")))
        .route("/flaky", get(flaky))
        .route("/echo", any(async |body: Body| axum::body::to_bytes(body, 1 << 30).await.unwrap()))
        .route("/socket", get(websocket))
        .route("/page", get(Html(include_str!("agents/page.html"))))
        .route("/style.css", get(([("content-type", "text/css")], "body { margin: 3px }")))
        .route("/image.svg", get(([("content-type", "image/svg+xml")], image)))
        .route("/script.js", get(([("content-type", "text/javascript")], "var script = 'ran'")))
}

/// Sends back one short text message.
async fn websocket(request: Request) -> impl IntoResponse {
    let key = request.headers()["sec-websocket-key"].to_str().unwrap();
    let proof = format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11");
    let proof = BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, proof.as_bytes()));
    tokio::spawn(async move {
        let mut socket = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
        let mut head = [0; 6];
        socket.read_exact(&mut head).await.unwrap();
        let [kind, length, mask @ ..] = head;
        let mut text = vec![0; usize::from(length & 0x7f)];
        socket.read_exact(&mut text).await.unwrap();
        let text = text.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask);
        let frame: Vec<_> = [kind, length & 0x7f].into_iter().chain(text).collect();
        socket.write_all(&frame).await.unwrap();
        let _ = socket.read_u8().await;
    });
    let response = Response::builder().status(101).header("sec-websocket-accept", proof);
    response
        .header("connection", "upgrade")
        .header("upgrade", "websocket")
        .body(Body::empty())
        .unwrap()
}
