//! Agents, and the requests that they sign.

use agentsig::sign::{AnySigner, OutgoingRequest};
use agentsig::{Clock, Signer, SystemClock, UnixTime};
use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{ACCEPT, USER_AGENT};
use http::{Method, Request};

pub(crate) const ORIGIN: &str = "https://shop.example";
const URL: &str = "https://shop.example/catalogue/items/42";
const BROWSER_HEADERS: [(&str, &str); 12] = [
    ("sec-ch-ua", r#""Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140""#),
    ("sec-ch-ua-mobile", "?0"),
    ("sec-ch-ua-platform", r#""Linux""#),
    ("upgrade-insecure-requests", "1"),
    (
        "user-agent",
        "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 \
         Safari/537.36",
    ),
    ("accept", "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,*/*;q=0.8"),
    ("sec-fetch-site", "none"),
    ("sec-fetch-mode", "navigate"),
    ("sec-fetch-user", "?1"),
    ("sec-fetch-dest", "document"),
    ("accept-encoding", "gzip, deflate, br, zstd"),
    ("accept-language", "en-US,en;q=0.9"),
];

/// A signer, and the id that a verifier must find for it.
#[derive(Clone)]
pub(crate) struct Agent {
    pub(crate) id: String,
    signer: AnySigner,
}

impl Agent {
    pub(crate) fn new(id: impl Into<String>, signer: impl Signer) -> Self {
        Self { id: id.into(), signer: AnySigner::new(signer) }
    }

    /// A GET with a new signature and nonce.
    pub(crate) fn get(&self) -> Request<Bytes> {
        self.sign(request(Bytes::new()))
    }

    pub(crate) fn sign(&self, request: Request<Bytes>) -> Request<Bytes> {
        self.sign_at(request, SystemClock.now())
    }

    pub(crate) fn sign_at(&self, request: Request<Bytes>, now: UnixTime) -> Request<Bytes> {
        let (mut head, body) = request.into_parts();
        let outgoing = OutgoingRequest::new(&mut head, Some(&body)).expect("the URL is https");
        let signed = self.signer.sign(&mut outgoing.with_time(now)).now_or_never();
        signed.expect("the key is in memory").expect("the request can be signed");
        Request::from_parts(head, body)
    }
}

/// An unsigned request as HTTP/2 delivers it: a POST if it has a body, and otherwise a GET.
pub(crate) fn request(body: Bytes) -> Request<Bytes> {
    Request::builder()
        .method(if body.is_empty() { Method::GET } else { Method::POST })
        .uri(URL)
        .header(USER_AGENT, "ExampleBot/1.0")
        .header(ACCEPT, "*/*")
        .body(body)
        .expect("these parts are valid")
}

/// An unsigned GET with the headers that Chrome sends for a page.
pub(crate) fn browser_request() -> Request<Bytes> {
    let request = Request::get(URL);
    let request = BROWSER_HEADERS.iter().fold(request, |it, &(name, value)| it.header(name, value));
    request.body(Bytes::new()).expect("these parts are valid")
}

pub(crate) fn body(len: usize) -> Bytes {
    vec![b'x'; len].into()
}
