use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};

use super::{OutgoingRequest, Scope, SignError, Signer, VerifiedResponse};
use crate::{BoxFuture, RequestView};

/// Any [`Signer`], for when the scheme is chosen at run time. Cheap to clone.
#[derive(Clone)]
pub struct AnySigner(Arc<dyn Erased>);

impl AnySigner {
    /// Wraps `signer`.
    pub fn new(signer: impl Signer) -> Self {
        Self(Arc::new(Adapter(signer)))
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

    fn verifies_responses(&self) -> bool {
        self.0.verifies_responses()
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        self.0.must_verify(status, headers)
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
