use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderMap, Response, StatusCode};

use super::error::SignError;
use super::outgoing::OutgoingRequest;
use super::signer::{Scope, Signer, VerifiedResponse};
use crate::{BoxFuture, RequestView};

/// Any [`Signer`], for when the scheme is chosen at run time. Cheap to clone.
#[derive(Clone)]
pub struct AnySigner(Arc<dyn Erased>);

impl AnySigner {
    /// Wraps `signer`.
    pub fn new(signer: impl Signer) -> Self {
        Self(Arc::new(Adapter(signer)))
    }

    /// Shows the signer the head of the response to `sent`, and says whether the request is to be
    /// sent again in answer to it. A client calls this once for every response.
    ///
    /// A 429 with `Retry-After` is a rate limit and never a challenge, whatever else it carries.
    #[must_use]
    pub fn review_response(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        self.observe_response(sent, status, headers);
        let must_wait =
            status == StatusCode::TOO_MANY_REQUESTS && headers.contains_key(RETRY_AFTER);
        !must_wait && self.answers_refusal(sent, status, headers)
    }

    /// Calls [`verify_response`](Signer::verify_response), and marks a response that passes with
    /// [`VerifiedResponse`].
    pub async fn verify_and_mark(
        &self,
        request: RequestView<'_>,
        response: &mut Response<Bytes>,
    ) -> Result<(), SignError> {
        self.verify_response(request, response).await?;
        response.extensions_mut().insert(VerifiedResponse);
        Ok(())
    }

    /// Signs, and warns if the signature covers a body of over `max_body_bytes`. A server that does
    /// not require a signature gives no sign of having found the body too large to check.
    pub async fn sign_within(
        &self,
        request: &mut OutgoingRequest<'_>,
        max_body_bytes: usize,
    ) -> Result<(), SignError> {
        self.sign(request).await?;
        if let Some(body) = request.body().ok().filter(|it| it.len() > max_body_bytes)
            && (self.needs_body() || request.view().headers().contains_key("content-digest"))
        {
            tracing::warn!(
                to = %request.view().origin(),
                "the signature covers a body of {} bytes, which by default a server finds too large \
                 to verify; raise max_body_bytes on both sides",
                body.len()
            );
        }
        Ok(())
    }
}

impl Signer for AnySigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        self.0.sign(request).await
    }

    fn needs_body(&self) -> bool {
        self.0.needs_body()
    }

    fn scope(&self) -> Scope {
        self.0.scope()
    }

    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        self.0.answers(status, headers)
    }

    fn answers_refusal(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        self.0.answers_refusal(sent, status, headers)
    }

    fn observe_response(&self, sent: RequestView<'_>, status: StatusCode, headers: &HeaderMap) {
        self.0.observe_response(sent, status, headers);
    }

    fn verifies_responses(&self) -> bool {
        self.0.verifies_responses()
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        self.0.must_verify(status, headers).map_err(|error| error.of_unsigned(status, headers))
    }

    async fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> Result<(), SignError> {
        self.0.verify_response(request, response).await
    }
}

impl fmt::Debug for AnySigner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnySigner").finish_non_exhaustive()
    }
}

type Done<'a> = BoxFuture<'a, Result<(), SignError>>;

trait Erased: Send + Sync {
    fn sign<'a>(&'a self, request: &'a mut OutgoingRequest<'_>) -> Done<'a>;
    fn needs_body(&self) -> bool;
    fn scope(&self) -> Scope;
    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool;
    fn answers_refusal(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool;
    fn observe_response(&self, sent: RequestView<'_>, status: StatusCode, headers: &HeaderMap);
    fn verifies_responses(&self) -> bool;
    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError>;
    fn verify_response<'a>(
        &'a self,
        request: RequestView<'a>,
        response: &'a Response<Bytes>,
    ) -> Done<'a>;
}

struct Adapter<S>(S);

impl<S: Signer> Erased for Adapter<S> {
    fn sign<'a>(&'a self, request: &'a mut OutgoingRequest<'_>) -> Done<'a> {
        Box::pin(self.0.sign(request))
    }

    fn needs_body(&self) -> bool {
        self.0.needs_body()
    }

    fn scope(&self) -> Scope {
        self.0.scope()
    }

    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        self.0.answers(status, headers)
    }

    fn answers_refusal(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        self.0.answers_refusal(sent, status, headers)
    }

    fn observe_response(&self, sent: RequestView<'_>, status: StatusCode, headers: &HeaderMap) {
        self.0.observe_response(sent, status, headers);
    }

    fn verifies_responses(&self) -> bool {
        self.0.verifies_responses()
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        self.0.must_verify(status, headers)
    }

    fn verify_response<'a>(
        &'a self,
        request: RequestView<'a>,
        response: &'a Response<Bytes>,
    ) -> Done<'a> {
        Box::pin(self.0.verify_response(request, response))
    }
}
