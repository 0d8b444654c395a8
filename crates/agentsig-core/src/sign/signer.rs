use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};

use super::error::{SignError, SignErrorKind};
use super::outgoing::OutgoingRequest;
use crate::RequestView;

/// Signs requests in one scheme. Signing is async, so that a key can stay in an HSM or KMS; to use
/// such a key with a built-in scheme, see [`SigningKey::remote`](crate::keys::SigningKey::remote).
///
/// # Security
///
/// - Make a new signature with a new nonce on every call. Each retry and redirect calls again.
/// - Never treat a body that is not at hand as empty.
/// - Claim [`Scope::AnyOrigin`] only if the signature covers the destination's authority. Otherwise
///   a redirect would hand another site a signature that it can use here.
pub trait Signer: Send + Sync + 'static {
    /// Adds the signature's headers to `request`. After an error, the request must not be sent.
    fn sign(
        &self,
        request: &mut OutgoingRequest<'_>,
    ) -> impl Future<Output = Result<(), SignError>> + Send;

    /// The signer that this one wraps. Every method below then defaults to what that signer does,
    /// so a wrapper keeps answering challenges and verifying responses.
    ///
    /// ```
    /// use agentsig_core::sign::{OutgoingRequest, SignError, Signer};
    ///
    /// struct WithTenant<S>(S, http::HeaderValue);
    ///
    /// impl<S: Signer> Signer for WithTenant<S> {
    ///     async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
    ///         request.headers_mut().insert("x-tenant", self.1.clone());
    ///         self.0.sign(request).await
    ///     }
    ///
    ///     fn wrapped(&self) -> Option<&impl Signer> {
    ///         Some(&self.0)
    ///     }
    /// }
    /// ```
    fn wrapped(&self) -> Option<&impl Signer> {
        None::<&NoSigner>
    }

    /// Whether a streamed body must be buffered so that [`sign`](Self::sign) can see it.
    /// Default: it must.
    fn needs_body(&self) -> bool {
        self.wrapped().is_none_or(Signer::needs_body)
    }

    /// Which hops of a redirect may be signed. Default: [`Scope::FirstOrigin`].
    fn scope(&self) -> Scope {
        self.wrapped().map_or(Scope::FirstOrigin, Signer::scope)
    }

    /// Whether this response is a challenge: it asks for a signature that the signer can give.
    /// Default: it is not.
    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        self.wrapped().is_some_and(|inner| inner.answers(status, headers))
    }

    /// Whether the refused request, `sent`, is to be sent once more, with these headers as its
    /// [`challenge`](OutgoingRequest::challenge). Default: whenever [`answers`](Self::answers).
    ///
    /// Override it to narrow that to challenges which ask for something that `sent` lacked. Any
    /// other would be refused again, and the request may not be safe to repeat.
    fn answers_refusal(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        self.answers(status, headers)
            && self.wrapped().is_none_or(|inner| inner.answers_refusal(sent, status, headers))
    }

    /// Sees the head of the response to each request that went through [`sign`](Self::sign),
    /// whatever its status, and before it is verified.
    fn observe_response(&self, sent: RequestView<'_>, status: StatusCode, headers: &HeaderMap) {
        if let Some(inner) = self.wrapped() {
            inner.observe_response(sent, status, headers);
        }
    }

    /// Whether responses may be signed. A client must then leave their bodies encoded as sent.
    fn verifies_responses(&self) -> bool {
        self.wrapped().is_some_and(Signer::verifies_responses)
    }

    /// Whether this response is to be buffered and given to
    /// [`verify_response`](Self::verify_response). An error if it lacks a signature that is required.
    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        self.wrapped().map_or(Ok(false), |inner| inner.must_verify(status, headers))
    }

    /// Checks the signature on the response to `request`.
    fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> impl Future<Output = Result<(), SignError>> + Send {
        async move {
            let message = "this signer verifies no responses";
            match self.wrapped() {
                Some(inner) => inner.verify_response(request, response).await,
                None => Err(SignError::new(SignErrorKind::Response, message)),
            }
        }
    }
}

impl<S: Signer> Signer for Arc<S> {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        S::sign(self, request).await
    }

    fn wrapped(&self) -> Option<&impl Signer> {
        Some(&**self)
    }
}

/// The type of what a signer wraps when it wraps nothing.
enum NoSigner {}

impl Signer for NoSigner {
    async fn sign(&self, _: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        match *self {}
    }

    // The default's future would contain itself.
    async fn verify_response(
        &self,
        _: RequestView<'_>,
        _: &Response<Bytes>,
    ) -> Result<(), SignError> {
        match *self {}
    }
}

/// Which hops of a redirect a [`Signer`] may sign. The others are sent unsigned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// Those to the origin of the first request, for as long as no hop has left it.
    FirstOrigin,
    /// All of them.
    AnyOrigin,
}

/// In a response's extensions: its signature was checked and holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VerifiedResponse;
