use std::fmt::Display;
use std::task::{Context, Poll};

use agentsig_core::{Failure, Limits, Mode, Reason, Verdict, VerifiedAgent, Verifier};
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri};
use http_body::Body as HttpBody;
use tower_layer::Layer;
use tower_service::Service;

use crate::body::{Budget, ReadError, within};
use crate::{Body, ResponseFuture, take_ready};

/// Verifies each request, and refuses those that its [`Mode`] does not let through.
///
/// A request that passes has a [`Verdict`] in its extensions, and a [`VerifiedAgent`] if it is
/// verified. The response has the `Verdict` too, unless the request passed unsigned. Let a request
/// go through one such layer only: to a second, it is a replay.
///
/// # Bodies
///
/// A request body is read only if a signature covers it, within the verifier's [`Limits`]:
///
/// | The body | Reason | Status |
/// |---|---|---|
/// | is over `max_body_bytes` | `body_too_large` | 413 |
/// | takes longer than `body_timeout` | `body_unreadable` | 408 |
/// | breaks off | `body_unreadable` | 400 |
/// | finds `max_buffered_bytes` taken, across this layer and its clones | `body_unreadable` | 503 |
///
/// A request that passes all the same still has its whole body. Timeouts need a Tokio runtime.
///
/// Where a scheme signs responses, the response is buffered too. An event stream, or a response
/// beyond `max_body_bytes`, `response_timeout` or `max_buffered_bytes`, goes out whole and
/// unsigned, with a warning in the log.
#[derive(Clone, Debug)]
pub struct VerifyLayer {
    verifier: Verifier,
    mode: Mode,
    budget: Budget,
}

impl VerifyLayer {
    /// A layer that lets only verified requests through.
    pub fn new(verifier: Verifier) -> Self {
        let budget = Budget::new(verifier.limits().max_buffered_bytes);
        Self { verifier, mode: Mode::default(), budget }
    }

    /// Sets which other requests go through.
    #[must_use]
    pub fn mode(mut self, mode: Mode) -> Self {
        self.mode = mode;
        self
    }
}

impl<S> Layer<S> for VerifyLayer {
    type Service = Verify<S>;

    fn layer(&self, inner: S) -> Verify<S> {
        Verify { inner, layer: self.clone() }
    }
}

/// The service that [`VerifyLayer`] makes.
#[derive(Clone, Debug)]
pub struct Verify<S> {
    inner: S,
    layer: VerifyLayer,
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Verify<S>
where
    S: Service<Request<Body<ReqBody>>, Response = Response<ResBody>> + Clone + Send + 'static,
    S::Future: Send,
    ReqBody: HttpBody<Error: Display + Send> + Send + 'static,
    ResBody: HttpBody<Error: Display + Send> + Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future, ResBody, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let request = Incoming::new(request);
        match self.layer.verifier.verify_unsigned(&request.head) {
            Some(verdict) if verdict.passes(self.layer.mode) => {
                ResponseFuture::passed(self.inner.call(request.admit(verdict)))
            }
            Some(verdict) => ResponseFuture::refused(verdict.refusal()),
            None => {
                let (inner, layer) = (take_ready(&mut self.inner), self.layer.clone());
                ResponseFuture::verifying(Box::pin(serve(layer, inner, request)))
            }
        }
    }
}

async fn serve<S, ReqBody, ResBody>(
    VerifyLayer { verifier, mode, budget }: VerifyLayer,
    mut inner: S,
    mut request: Incoming<ReqBody>,
) -> Result<Response<Body<ResBody>>, S::Error>
where
    S: Service<Request<Body<ReqBody>>, Response = Response<ResBody>>,
    ReqBody: HttpBody<Error: Display + Send> + Send,
    ResBody: HttpBody<Error: Display>,
{
    let limits = verifier.limits();
    let read = async {
        let read = request.body.read(limits.max_body_bytes, Some(&budget));
        within(limits.body_timeout, read).await.map_err(failure)
    };
    let verdict = verifier.verify_streaming(&request.head, read).await;
    if !verdict.passes(mode) {
        return Ok(verdict.refusal().map(Body::fixed));
    }

    let is_head = request.head.method == Method::HEAD;
    let mut response = inner.call(request.admit(verdict.clone())).await?.map(Body::untouched);
    if verdict.signs_response() {
        let (mut head, mut body) = response.into_parts();
        let signed = match body_as_sent(is_head, &mut head, &mut body, limits, &budget).await {
            Ok(sent) => verdict
                .sign_response(head.status, &mut head.headers, sent)
                .await
                .map_err(|error| error.to_string()),
            Err(cause) => Err(cause),
        };
        if let Err(cause) = signed {
            tracing::warn!(cause, "the response goes out unsigned");
        }
        response = Response::from_parts(head, body);
    }
    if !verdict.signatures().is_empty() {
        response.extensions_mut().insert(verdict);
    }
    Ok(response)
}

/// A request as its sender made it.
struct Incoming<B: HttpBody> {
    head: Parts,
    body: Body<B>,
    /// The URI that a router had put in place of the sender's.
    routed_uri: Option<Uri>,
}

impl<B: HttpBody> Incoming<B> {
    fn new(request: Request<B>) -> Self {
        let (mut head, body) = request.into_parts();
        head.extensions.remove::<VerifiedAgent>();
        let routed_uri = original_uri(&head).map(|uri| std::mem::replace(&mut head.uri, uri));
        Self { head, body: Body::untouched(body), routed_uri }
    }

    fn admit(self, verdict: Verdict) -> Request<Body<B>> {
        let Self { mut head, body, routed_uri } = self;
        if let Some(uri) = routed_uri {
            head.uri = uri;
        }
        if let Some(agent) = verdict.agent() {
            head.extensions.insert(agent.clone());
        }
        head.extensions.insert(verdict);
        Request::from_parts(head, body)
    }
}

#[cfg(feature = "axum")]
fn original_uri(head: &Parts) -> Option<Uri> {
    head.extensions.get::<axum::extract::OriginalUri>().map(|original| original.0.clone())
}

#[cfg(not(feature = "axum"))]
fn original_uri(_: &Parts) -> Option<Uri> {
    None
}

fn failure(error: ReadError) -> Failure {
    let status = match error {
        ReadError::TooLarge(_) => return Failure::new(Reason::BodyTooLarge, error.to_string()),
        ReadError::TimedOut(_) => StatusCode::REQUEST_TIMEOUT,
        ReadError::NoRoom => StatusCode::SERVICE_UNAVAILABLE,
        ReadError::EmptyFrames | ReadError::Broken(_) => StatusCode::BAD_REQUEST,
    };
    Failure::new(Reason::BodyUnreadable, error.to_string()).with_status(status)
}

/// The response body that the client will see, or why it cannot be had.
async fn body_as_sent<'b, B: HttpBody<Error: Display>>(
    is_head: bool,
    response: &mut http::response::Parts,
    body: &'b mut Body<B>,
    limits: &Limits,
    budget: &Budget,
) -> Result<&'b [Bytes], String> {
    if is_head || matches!(response.status.as_u16(), 100..200 | 204 | 304) {
        if is_head && let Some(length @ 1..) = body.size_hint().exact() {
            response.headers.entry(CONTENT_LENGTH).or_insert(length.into());
        }
        // Such a response has no body, but over HTTP/2 hyper would send one that it was given.
        *body = Body::default();
        return Ok(&[]);
    }
    if is_event_stream(&response.headers) {
        return Err("the body is an event stream".to_owned());
    }
    let read = body.read(limits.max_body_bytes, Some(budget));
    within(limits.response_timeout, read).await.map_err(|error| error.to_string())
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    let media_type = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()?.split(';').next());
    media_type.is_some_and(|it| it.trim().eq_ignore_ascii_case("text/event-stream"))
}
