use std::io;
use std::path::Path;

use crate::{BoxError, text};

/// A key that cannot be loaded or used. The message names the cause and holds no key material.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct KeyError {
    kind: KeyErrorKind,
    message: String,
    source: Option<BoxError>,
    /// In place of a source that the message quotes.
    pub(crate) io_kind: Option<io::ErrorKind>,
}

/// The kinds of [`KeyError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KeyErrorKind {
    /// The file could not be read.
    Io,
    /// This is no key, or a damaged one.
    Malformed,
    /// This is a public key, where a private one is needed.
    PublicKey,
    /// The format, algorithm or operation is not supported.
    Unsupported,
    /// The key is too weak to trust.
    Weak,
    /// A sound key failed to sign.
    Signing,
}

impl KeyError {
    /// An error with this message, which must hold no key material.
    pub fn new(kind: KeyErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), source: None, io_kind: None }
    }

    /// Attaches the underlying error.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.source = Some(source.into());
        self
    }

    /// Names the file that the error is about.
    #[must_use]
    pub fn in_file(mut self, path: &Path) -> Self {
        self.message = format!("{}: {}", text::printable(&path.to_string_lossy()), self.message);
        self
    }

    /// The kind of error.
    pub fn kind(&self) -> KeyErrorKind {
        self.kind
    }

    pub(super) fn malformed(message: impl Into<String>) -> Self {
        Self::new(KeyErrorKind::Malformed, message)
    }

    pub(super) fn unsupported(message: impl Into<String>) -> Self {
        Self::new(KeyErrorKind::Unsupported, message)
    }

    pub(super) fn public_key() -> Self {
        Self::new(KeyErrorKind::PublicKey, "this is a public key; signing needs the private key")
    }

    pub(super) fn encrypted(tool: &str) -> Self {
        Self::unsupported(format!("this key is encrypted; decrypt it with {tool}"))
    }

    pub(super) fn mismatched_halves() -> Self {
        Self::malformed("the public half of the key does not belong to the private half")
    }

    #[cfg(not(feature = "aws-lc"))]
    pub(super) fn needs_aws_lc() -> Self {
        Self::unsupported("RSA and ECDSA keys need agentsig's aws-lc feature")
    }
}

impl From<io::Error> for KeyError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::malformed(error.to_string()),
            kind => Self { io_kind: Some(kind), ..Self::new(KeyErrorKind::Io, error.to_string()) },
        }
    }
}
