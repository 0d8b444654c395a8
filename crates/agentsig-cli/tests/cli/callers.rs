//! Callers that sign in this process, and keep one connection in either protocol.

use std::net::SocketAddr;

use agentsig::sign::OutgoingRequest;
use agentsig::tower::DirectoryService;
use agentsig::{Clock, Signer, SigningKey, SystemClock, UnixTime, WebBotAuthSigner};
use agentsig_tests::{DnsServer, TestCa, TlsServer};
use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request, Response, Version};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::net::TcpStream;

use crate::running::PATIENCE;
use crate::support::Folder;

pub(crate) const VERSIONS: [Version; 2] = [Version::HTTP_11, Version::HTTP_2];
/// Lets only verified requests through. Both agents are as good as each other.
pub(crate) const TWO_AGENTS: &str = "origins = ['https://api.example']\n\
    web_bot_auth.agents = [{ url = 'https://bot.example', keys = 'agent.key' }, \
    { url = 'https://stranger.example', keys = 'agent.key' }]";

pub(crate) fn signer(folder: &Folder, url: &str) -> WebBotAuthSigner {
    WebBotAuthSigner::new(SigningKey::from_file(folder.path("agent.key")).unwrap(), url).unwrap()
}

pub(crate) fn request(method: &str, path: &str, headers: &[(&str, &str)]) -> Request<Bytes> {
    let request = Request::builder().method(method).uri(format!("https://api.example{path}"));
    let request = headers.iter().fold(request, |request, &(name, it)| request.header(name, it));
    request.body(Bytes::new()).unwrap()
}

pub(crate) async fn signed(signer: &impl Signer, request: Request<Bytes>) -> Request<Bytes> {
    signed_at(signer, request, SystemClock.now()).await
}

pub(crate) async fn signed_at(
    signer: &impl Signer,
    request: Request<Bytes>,
    time: UnixTime,
) -> Request<Bytes> {
    let (mut head, body) = request.into_parts();
    let mut outgoing = OutgoingRequest::new(&mut head, Some(&body)).unwrap().with_time(time);
    signer.sign(&mut outgoing).await.unwrap();
    Request::from_parts(head, body)
}

pub(crate) enum Connection {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

impl Connection {
    pub(crate) async fn open(address: SocketAddr, version: Version) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let stream = TokioIo::new(stream);
        if version == Version::HTTP_2 {
            let (sender, connection) =
                http2::handshake(TokioExecutor::new(), stream).await.unwrap();
            tokio::spawn(connection);
            Self::Http2(sender)
        } else {
            let (sender, connection) = http1::handshake(stream).await.unwrap();
            tokio::spawn(connection);
            Self::Http1(sender)
        }
    }

    pub(crate) async fn send(&mut self, request: Request<Bytes>) -> Response<String> {
        let mut request = request.map(Full::new);
        let exchange = async {
            let response = match self {
                Self::Http2(sender) => sender.send_request(request).await?,
                Self::Http1(sender) => {
                    request.headers_mut().insert(HOST, HeaderValue::from_static("api.example"));
                    *request.uri_mut() = request.uri().path_and_query().cloned().unwrap().into();
                    sender.ready().await?;
                    sender.send_request(request).await?
                }
            };
            let (head, body) = response.into_parts();
            let body = String::from_utf8(body.collect().await?.to_bytes().into()).unwrap();
            hyper::Result::Ok(Response::from_parts(head, body))
        };
        tokio::time::timeout(PATIENCE, exchange).await.expect("no answer").unwrap()
    }

    /// The headers that the echoing upstream saw.
    pub(crate) async fn seen(&mut self, request: Request<Bytes>) -> Value {
        let response = self.send(request).await;
        assert_eq!(response.status(), 200, "{response:?}");
        serde_json::from_str::<Value>(response.body()).unwrap()["headers"].take()
    }
}

/// An agent whose key the proxy has to fetch.
pub(crate) struct Published {
    pub(crate) site: TlsServer,
    pub(crate) dns: DnsServer,
    pub(crate) url: String,
    /// The key `discovery`, which finds it.
    pub(crate) discovery: String,
}

impl Published {
    pub(crate) async fn start(folder: &Folder) -> Self {
        let (ca, dns) = (TestCa::new(), DnsServer::start().await);
        let site = TlsServer::start(&ca).await;
        dns.set_addresses("published.example", &["127.0.0.1"]);
        folder.write("ca.pem", ca.pem());
        let url = site.origin_as("published.example");
        let key = SigningKey::from_file(folder.path("agent.key")).unwrap();
        site.serve(
            axum::Router::new().fallback_service(DirectoryService::new(&url, [key]).unwrap()),
        );
        let discovery = format!(
            "discovery = {{ nameservers = ['{}'], extra_ca = 'ca.pem', lookup_timeout_secs = 600, \
             dangerous_allow_networks = ['127.0.0.1/32'] }}",
            dns.address()
        );
        Self { site, dns, url, discovery }
    }
}
