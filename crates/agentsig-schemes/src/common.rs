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

/// Whether any of these headers is present. Most names differ in length, so looking through those of
/// a request is quicker than hashing even one.
#[inline]
pub(crate) fn has_any<const N: usize>(headers: &HeaderMap, names: [&HeaderName; N]) -> bool {
    headers.keys().any(|key| names.contains(&key))
}

/// The value of a header that must occur exactly once.
pub(crate) fn single<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a str, Failure> {
    let mut lines = headers.get_all(name).iter();
    only_line(name, lines.next(), lines.next().is_some())
}

/// [`single`] for several headers, in one pass.
pub(crate) fn singles<'a, 'n, const N: usize>(
    headers: &'a HeaderMap,
    names: [&'n HeaderName; N],
) -> [impl FnOnce() -> Result<&'a str, Failure> + use<'a, 'n, N>; N] {
    let mut found = names.map(|name| (name, None, false));
    for (key, line) in headers {
        if let Some((_, last, is_repeated)) = found.iter_mut().find(|(name, ..)| *name == key) {
            *is_repeated = last.replace(line).is_some();
        }
    }
    found.map(|(name, line, is_repeated)| move || only_line(name, line, is_repeated))
}

fn only_line<'a>(
    name: &HeaderName,
    line: Option<&'a HeaderValue>,
    is_repeated: bool,
) -> Result<&'a str, Failure> {
    let problem = match line.map(|line| str::from_utf8(line.as_bytes())) {
        None => "is missing",
        Some(_) if is_repeated => "occurs more than once",
        Some(Ok(text)) if text.is_ascii() => return Ok(text.trim_ascii()),
        Some(_) => "is not ASCII",
    };
    Err(malformed(format!("{name} {problem}")))
}

pub(crate) fn header_value(text: impl Into<String>) -> Result<HeaderValue, Failure> {
    HeaderValue::try_from(text.into())
        .map_err(|_| malformed("a header value has a control character"))
}

/// Joins `before`, `hash` in hex and `after`. The `hex` crate takes longer than hashing a short body.
#[cfg(any(feature = "aip", feature = "apertoid"))]
pub(crate) fn around_hex(before: &str, hash: &[u8; 32], after: &str) -> String {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    let digits = hash.map(|byte| [digit(byte >> 4), digit(byte & 15)]);
    [before, str::from_utf8(digits.as_flattened()).expect("hex is ASCII"), after].concat()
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
