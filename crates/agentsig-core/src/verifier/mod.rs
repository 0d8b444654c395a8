mod body;
mod builder;
mod origins;
mod pipeline;
mod refusal;
mod telemetry;

use std::collections::HashSet;
use std::fmt;
use std::future::ready;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Request, Response};

pub(crate) use self::body::hash_chunks;
pub use self::builder::VerifierBuilder;
use self::origins::Origins;
use crate::nonce::AnyNonceStore;
use crate::scheme::erased::AnyScheme;
use crate::{Clock, Failure, Limits, UnixTime, Verdict};

/// Decides who sent a request. Cheap to clone; clones share their nonce store.
///
/// Every signature goes through the same steps, with the cheap ones first and state changes last:
/// parse; check origin, coverage, time and allow-list; find the key; check the signature and the
/// body; record the nonce.
#[derive(Clone)]
pub struct Verifier(Arc<Config>);

struct Config {
    origins: Origins,
    schemes: Vec<Box<dyn AnyScheme>>,
    /// Every scheme's headers, each once.
    headers: Vec<HeaderName>,
    /// `None` allows any agent.
    allowed: Option<HashSet<String>>,
    named: HashSet<String>,
    nonces: AnyNonceStore,
    clock: Box<dyn Clock>,
    limits: Limits,
    map_refusal: Option<MapRefusal>,
}

type MapRefusal = Box<dyn Fn(&Verdict, Response<Bytes>) -> Response<Bytes> + Send + Sync>;

impl Verifier {
    /// Starts a verifier for requests to `origin`, such as `https://api.example.com`: the URL that
    /// agents use, whatever proxies stand in between. Its first label may be `*`.
    ///
    /// Signatures are checked against the configured origins, and `Host` only picks among them.
    /// Otherwise any site that an agent visits could replay its signature here.
    pub fn builder(origin: impl Into<String>) -> VerifierBuilder {
        VerifierBuilder::new(origin.into())
    }

    /// Verifies a request whose body is in memory, and records its nonces.
    pub async fn verify(&self, request: &Request<Bytes>) -> Verdict {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = request.method().clone();
        head.uri = request.uri().clone();
        head.version = request.version();
        head.headers = request.headers().clone();
        head.extensions = request.extensions().clone();
        self.verify_streaming(&head, ready(Ok(std::slice::from_ref(request.body())))).await
    }

    /// Verifies a request whose body has yet to be read, and records its nonces.
    ///
    /// `body` yields the whole body in chunks, within the [`limits`](Self::limits). It is polled
    /// only if a signature covers the body and has passed every check that can come first.
    pub async fn verify_streaming<'b>(
        &self,
        head: &Parts,
        body: impl Future<Output = Result<&'b [Bytes], Failure>> + Send,
    ) -> Verdict {
        let timer = telemetry::Timer::start();
        let body = pin!(body);
        let mut body = body::Body::new(body, self.0.limits.max_body_bytes);
        let verdict = self.run(head, &mut body).await;
        telemetry::report(&verdict, timer);
        verdict
    }

    /// The verdict, if the request is plainly unsigned. This is the fast path for most traffic: it
    /// neither waits nor allocates. On `None`, verify the request.
    pub fn verify_unsigned(&self, head: &Parts) -> Option<Verdict> {
        let mut schemes = self.0.schemes.iter();
        if schemes.any(|it| it.detect(&head.headers) || it.demands_signature(head).is_some()) {
            return None;
        }
        telemetry::report_unsigned();
        Some(Verdict { verifier: self.clone(), signatures: None, demanded_by: None })
    }

    /// The limits in force.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    pub(crate) fn canonical_id(&self, id: &str) -> Option<String> {
        self.0.schemes.iter().find_map(|scheme| scheme.canonical_id(id))
    }

    pub(crate) fn now(&self) -> UnixTime {
        self.0.clock.now()
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schemes: Vec<_> = self.0.schemes.iter().map(|scheme| scheme.name()).collect();
        f.debug_struct("Verifier")
            .field("origins", &self.0.origins)
            .field("schemes", &schemes)
            .finish_non_exhaustive()
    }
}
