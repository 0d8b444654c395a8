use crate::keys::KeyError;
use crate::{BoxError, Failure, Reason};

/// A request that could not be signed, or a response whose signature does not hold.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct SignError {
    kind: SignErrorKind,
    message: String,
    source: Option<BoxError>,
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
        Self { kind, message: message.into(), source: None }
    }

    /// Attaches the underlying error.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.source = Some(source.into());
        self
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

impl From<KeyError> for SignError {
    fn from(error: KeyError) -> Self {
        Self::new(SignErrorKind::Key, "the key could not sign").with_source(error)
    }
}
