use std::error::Error;
use std::fmt;
use std::sync::Arc;

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::keys::{KeyError, KeyErrorKind};
use crate::{BoxError, Failure, Reason};

/// A request that could not be signed, or a response whose signature does not hold.
#[derive(Clone, Debug)]
pub struct SignError {
    kind: SignErrorKind,
    message: String,
    source: Option<Arc<dyn Error + Send + Sync>>,
    is_transient: bool,
    /// The status and `Retry-After` of a response that was not signed.
    unsigned: Option<Box<(StatusCode, Option<HeaderValue>)>>,
}

/// The kinds of [`SignError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SignErrorKind {
    /// The destination is neither https nor loopback, or is no URL.
    Destination,
    /// The request lacks something that is to be covered, or cannot be signed in this scheme.
    Request,
    /// A body that must be hashed is over the limit, or could not be read.
    Body,
    /// The key could not be had, or could not sign.
    Key,
    /// A redirect could not be followed.
    Redirect,
    /// The response's signature is wrong, or missing though required.
    Response,
}

impl SignError {
    /// An error with this message, which must hold no secret.
    pub fn new(kind: SignErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), source: None, is_transient: false, unsigned: None }
    }

    /// Attaches the underlying error.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.source = Some(source.into().into());
        self
    }

    /// Says whether the same request may well succeed later.
    #[must_use]
    pub fn with_transient(mut self, is_transient: bool) -> Self {
        self.is_transient = is_transient;
        self
    }

    /// Notes the head of the response that lacks a required signature.
    pub(super) fn of_unsigned(mut self, status: StatusCode, headers: &HeaderMap) -> Self {
        self.is_transient |= matches!(status.as_u16(), 408 | 429 | 500..600);
        self.unsigned = Some(Box::new((status, headers.get(RETRY_AFTER).cloned())));
        self
    }

    /// Whether the same request may well succeed later: a remote key or a store of secrets failed,
    /// or a response that had to be signed was an unsigned 408, 429 or 5xx.
    pub fn is_transient(&self) -> bool {
        self.is_transient
    }

    /// The status of the response, if the error is that it was not signed. Anyone on the way may
    /// have chosen it.
    pub fn status(&self) -> Option<StatusCode> {
        Some(self.unsigned.as_ref()?.0)
    }

    /// The `Retry-After` of that response.
    pub fn retry_after(&self) -> Option<&HeaderValue> {
        self.unsigned.as_ref()?.1.as_ref()
    }

    /// The kind of error.
    pub fn kind(&self) -> SignErrorKind {
        self.kind
    }

    /// Why a response's signature does not hold, if that is the error.
    pub fn reason(&self) -> Option<Reason> {
        self.source.as_ref()?.downcast_ref().map(Failure::reason)
    }
}

impl fmt::Display for SignError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for SignError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

impl From<KeyError> for SignError {
    fn from(error: KeyError) -> Self {
        // Only a remote key fails to sign with a cause of its own.
        let is_remote = error.kind() == KeyErrorKind::Signing && error.source().is_some();
        Self::new(SignErrorKind::Key, "the key could not sign")
            .with_source(error)
            .with_transient(is_remote)
    }
}
