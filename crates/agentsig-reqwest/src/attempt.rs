//! One request on the wire: signed, sent, and its response verified.

use std::mem;

use agentsig_core::sign::{AnySigner, OutgoingRequest, Scope, SignError, SignErrorKind, Signer};
use agentsig_core::{Origin, RequestView};
use http::header::{ACCEPT_ENCODING, RETRY_AFTER};
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderValue, StatusCode};
use reqwest::{Request, Response, ResponseBuilderExt, Url};
use reqwest_middleware::{Next, Result};
use tokio::time::{Instant, timeout_at};

use crate::body::{self, Buffered};
use crate::error::{redact, timed_out, wrap};
use crate::redirect::strip_private_parts;
use crate::settings::ClientSettings;

/// Where a request stands. The outermost `SignMiddleware` decides, and those inside it find this
/// in the extensions.
#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub(crate) left_first_origin: bool,
    /// Whether a challenge in the response would be answered.
    pub(crate) may_resend: bool,
    /// The response that this attempt answers.
    pub(crate) challenge: Option<(StatusCode, HeaderMap)>,
    /// The redirect that led here: its status, where it came from, and how many came before it.
    pub(crate) hop: Option<(StatusCode, reqwest::Url, usize)>,
}

/// In a response's extensions: a signer wants the request to be sent again.
#[derive(Clone)]
pub(crate) struct Challenged;

/// The head of a request as it was sent.
struct Signed {
    origin: Origin,
    head: Parts,
}

impl Signed {
    fn view(&self) -> RequestView<'_> {
        RequestView::new(&self.origin, &self.head)
    }
}

/// A signer, and how it is applied to one request.
#[derive(Clone, Debug)]
pub(crate) struct Signing {
    pub(crate) signer: AnySigner,
    pub(crate) max_body_bytes: usize,
    pub(crate) allow_http: bool,
}

impl Signing {
    pub(crate) async fn attempt(
        &self,
        progress: &Progress,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        if progress.left_first_origin && self.signer.scope() != Scope::AnyOrigin {
            let response = send(request, extensions, next).await?;
            // Another origin's response cannot be verified, which is an error if it has to be.
            let wait = response.headers().get(RETRY_AFTER).map(|it| (RETRY_AFTER, it.clone()));
            self.signer
                .must_verify(response.status(), &HeaderMap::from_iter(wait))
                .map_err(wrap)?;
            return Ok(response);
        }
        let settings = extensions.get::<ClientSettings>();
        let keeps_encoding = settings.is_some_and(|it| it.keeps_encoding);
        let limit = request.timeout().copied().or(settings.and_then(|it| it.timeout));
        let deadline = limit.and_then(|limit| Instant::now().checked_add(limit));
        self.buffer_if_needed(&mut request).await?;
        if self.signer.verifies_responses() && !keeps_encoding {
            // This client may decompress the response before it can be verified.
            let identity = HeaderValue::from_static("identity");
            request.headers_mut().entry(ACCEPT_ENCODING).or_insert(identity);
        }
        let signing = async { self.sign(progress, &mut request, extensions).await.map_err(wrap) };
        let signed = before(deadline, SignErrorKind::Key, "signing the request", signing).await?;
        if let Some((left, deadline)) = request.timeout_mut().as_mut().zip(deadline) {
            *left = deadline.saturating_duration_since(Instant::now());
        }
        let mut response = send(request, extensions, next).await?;
        if self.signer.review_response(signed.view(), response.status(), response.headers())
            && progress.may_resend
        {
            response.extensions_mut().insert(Challenged);
        }
        if response.extensions().get::<Challenged>().is_some()
            || !self.signer.must_verify(response.status(), response.headers()).map_err(wrap)?
        {
            return Ok(response);
        }
        self.verify(&signed, response, deadline).await
    }

    pub(crate) async fn buffer_if_needed(&self, request: &mut Request) -> Result<()> {
        if self.signer.needs_body() {
            body::buffer_request(request, self.max_body_bytes).await.map_err(wrap)?;
        }
        Ok(())
    }

    async fn sign(
        &self,
        progress: &Progress,
        request: &mut Request,
        extensions: &Extensions,
    ) -> std::result::Result<Signed, SignError> {
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.method = request.method().clone();
        head.uri = request.url().as_str().parse().map_err(|error| {
            SignError::new(SignErrorKind::Destination, "cannot sign: the URL is not a valid URI")
                .with_source(error)
        })?;
        head.version = request.version();
        head.headers = mem::take(request.headers_mut());
        head.extensions = extensions.clone();

        let outgoing = match self.allow_http {
            true => OutgoingRequest::dangerous_allow_http(&mut head, body::in_memory(request)),
            false => OutgoingRequest::new(&mut head, body::in_memory(request)),
        };
        let challenge = progress.challenge.as_ref();
        let challenge = challenge.filter(|(status, headers)| self.signer.answers(*status, headers));
        let outgoing = outgoing?.with_challenge(challenge.map(|(_, headers)| headers));
        let mut outgoing = outgoing.with_redirect(progress.hop.is_some());
        self.signer.sign_within(&mut outgoing, self.max_body_bytes).await?;
        let origin = outgoing.view().origin().clone();
        request.headers_mut().clone_from(&head.headers);
        Ok(Signed { origin, head })
    }

    async fn verify(
        &self,
        request: &Signed,
        response: Response,
        deadline: Option<Instant>,
    ) -> Result<Response> {
        let url = response.url().clone();
        let (head, body) = http::Response::from(response).into_parts();
        let max = self.max_body_bytes;
        let body = Buffered::read(body, max).await.map_err(|error| redact(error.into()))?;
        let body = body.ok_or_else(|| {
            let message = format!("cannot verify the response: its body is over {max} bytes");
            wrap(SignError::new(SignErrorKind::Body, message))
        })?;
        let mut response = http::Response::from_parts(head, body.bytes.clone());
        let check = async {
            self.signer.verify_and_mark(request.view(), &mut response).await.map_err(wrap)
        };
        before(deadline, SignErrorKind::Response, "verifying the response", check).await?;
        response.extensions_mut().extend(url_extension(url));
        Ok(response.map(|_| body.into_body()).into())
    }
}

/// A key or a secret may be remote, and reqwest's own timeout runs only while it sends.
async fn before<T>(
    deadline: Option<Instant>,
    kind: SignErrorKind,
    step: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(deadline) = deadline else { return work.await };
    match timeout_at(deadline, work).await {
        Ok(result) => result,
        Err(_) => Err(timed_out(SignError::new(kind, format!("{step} took too long"))).await),
    }
}

async fn send(request: Request, extensions: &mut Extensions, next: Next<'_>) -> Result<Response> {
    let mut url = request.url().clone();
    strip_private_parts(&mut url);
    let response = next.run(request, extensions).await.map_err(redact)?;
    if *response.url() != url {
        tracing::warn!(
            from = url.origin().ascii_serialization(),
            to = response.url().origin().ascii_serialization(),
            "the client followed a redirect and took the signature along; \
             build it with SignMiddleware::client"
        );
    }
    Ok(response)
}

/// reqwest takes a rebuilt response's URL from a private extension, which only a builder can make.
fn url_extension(url: Url) -> Extensions {
    http::Response::builder().url(url).extensions_mut().map(mem::take).unwrap_or_default()
}
