//! What it takes to sign requests in a scheme.

mod any;
mod error;
mod outgoing;

use std::future::ready;

use http::{HeaderMap, Response, StatusCode};

pub use self::any::AnySigner;
pub use self::error::{SignError, SignErrorKind};
pub use self::outgoing::OutgoingRequest;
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

    /// Whether a streamed body must be buffered so that [`sign`](Self::sign) can see it.
    fn needs_body(&self) -> bool {
        true
    }

    /// Which hops of a redirect may be signed.
    fn scope(&self) -> Scope {
        Scope::FirstOrigin
    }

    /// Whether this response asks for a signature that the signer can give. If so the request is
    /// sent once more, with these headers as its [`challenge`](OutgoingRequest::challenge).
    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let _ = (status, headers);
        false
    }

    /// Whether responses may be signed. A client must then leave their bodies encoded as sent.
    fn verifies_responses(&self) -> bool {
        false
    }

    /// Whether this response is to be buffered and given to
    /// [`verify_response`](Self::verify_response). An error if it lacks a signature that is required.
    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        let _ = (status, headers);
        Ok(false)
    }

    /// Checks the signature on the response to `request`.
    fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<bytes::Bytes>,
    ) -> impl Future<Output = Result<(), SignError>> + Send {
        let _ = (request, response);
        ready(Err(SignError::new(SignErrorKind::Response, "this signer verifies no responses")))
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
