//! What the schemes would otherwise each write.

#![cfg_attr(
    not(all(
        feature = "aip",
        feature = "apertoid",
        feature = "sigilum",
        feature = "web-bot-auth"
    )),
    allow(dead_code, reason = "each scheme uses a different part")
)]

use agentsig_core::keys::{Algorithm, SigningKey};
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::sign::{SignError, SignErrorKind};
use agentsig_core::{ConfigError, Failure, Reason};
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) fn malformed(detail: impl Into<String>) -> Failure {
    Failure::new(Reason::Malformed, detail)
}

pub(crate) fn unsupported(detail: impl Into<String>) -> Failure {
    Failure::new(Reason::Unsupported, detail)
}

pub(crate) fn uncovered(detail: impl Into<String>) -> Failure {
    Failure::new(Reason::InsufficientCoverage, detail)
}

/// The value of a header that must occur exactly once.
pub(crate) fn single<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a str, Failure> {
    let mut lines = headers.get_all(name).iter();
    match (lines.next().map(|line| str::from_utf8(line.as_bytes())), lines.next()) {
        (Some(Ok(text)), None) if text.is_ascii() => Ok(text.trim_ascii()),
        (Some(_), None) => Err(malformed(format!("{name} is not ASCII"))),
        (Some(_), Some(_)) => Err(malformed(format!("{name} occurs more than once"))),
        (None, _) => Err(malformed(format!("{name} is missing"))),
    }
}

pub(crate) fn header_value(text: impl Into<String>) -> Result<HeaderValue, Failure> {
    HeaderValue::try_from(text.into())
        .map_err(|_| malformed("a header value has a control character"))
}

/// Joins `before`, `hash` in hex and `after`. `hex::encode` takes longer than hashing a short body.
#[cfg(any(feature = "aip", feature = "apertoid"))]
pub(crate) fn around_hex(before: &str, hash: &[u8; 32], after: &str) -> String {
    let mut digits = [0; 64];
    hex::encode_to_slice(hash, &mut digits).expect("each byte takes two digits");
    [before, str::from_utf8(&digits).expect("hex is ASCII"), after].concat()
}

pub(crate) fn cannot_sign(failure: Failure) -> SignError {
    SignError::new(SignErrorKind::Request, format!("cannot sign: {}", failure.detail()))
}

pub(crate) fn misconfigured(failure: Failure) -> ConfigError {
    ConfigError::new(failure.detail())
}

pub(crate) fn require_source(
    resolver: &impl KeyResolver,
    source: Source,
    message: &str,
) -> Result<(), ConfigError> {
    if resolver.serves(source) { Ok(()) } else { Err(ConfigError::new(message)) }
}

pub(crate) fn require_ed25519(key: &SigningKey, scheme: &str) -> Result<(), ConfigError> {
    match key.algorithm() {
        Algorithm::Ed25519 => Ok(()),
        other => {
            Err(ConfigError::new(format!("{scheme} needs an Ed25519 key, not one for {other}")))
        }
    }
}
