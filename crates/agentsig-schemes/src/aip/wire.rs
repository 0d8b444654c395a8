//! The `X-AIP-*` headers, and the text that they sign.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::time::Duration;

use agentsig_core::keys::Secret;
use agentsig_core::{Failure, RequestView, UnixTime, text};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use crate::common::{around_hex, has_any, header_value, malformed, singles, unsupported};
use crate::rfc3339;

pub(super) static VERSION: HeaderName = HeaderName::from_static("x-aip-version");
pub(super) static KEY_ID: HeaderName = HeaderName::from_static("x-aip-key-id");
pub(super) static TIMESTAMP: HeaderName = HeaderName::from_static("x-aip-timestamp");
pub(super) static NONCE: HeaderName = HeaderName::from_static("x-aip-nonce");
pub(super) static SIGNATURE: HeaderName = HeaderName::from_static("x-aip-signature");

pub(super) const WINDOW: Duration = Duration::from_secs(300);
/// `v1=` and 32 bytes in base64. A text with no room to spare becomes a header without a copy.
const SIGNATURE_LEN: usize = 47;
/// The same algorithm under two numbers. We send the first.
const VERSIONS: [&str; 2] = ["0.1", "1.0"];

/// The headers of a request or a response.
pub(super) struct Headers<'a> {
    pub(super) version: &'static str,
    pub(super) key_id: &'a str,
    pub(super) time: UnixTime,
    pub(super) nonce: &'a str,
    pub(super) signature: Vec<u8>,
    timestamp: &'a str,
}

impl<'a> Headers<'a> {
    /// Unrelated webhooks use `X-AIP-Signature` too, so that one does not count.
    pub(super) fn detect(headers: &HeaderMap) -> bool {
        has_any(headers, [&KEY_ID, &VERSION])
    }

    pub(super) fn parse(headers: &'a HeaderMap) -> Result<Self, Failure> {
        let [version, timestamp, signature, given_key_id, given_nonce] =
            singles(headers, [&VERSION, &TIMESTAMP, &SIGNATURE, &KEY_ID, &NONCE]);
        let version = version()?;
        let version = VERSIONS.into_iter().find(|&known| known == version);
        let version = version.ok_or_else(|| unsupported("x-aip-version is neither 0.1 nor 1.0"))?;
        let timestamp = timestamp()?;
        let time = rfc3339::parse(timestamp)
            .ok_or_else(|| malformed("x-aip-timestamp is not RFC 3339"))?;
        let signature = signature()?.strip_prefix("v1=").and_then(text::decode_base64);
        let signature = signature.filter(|bytes| bytes.len() == 32);
        let signature = signature
            .ok_or_else(|| malformed("x-aip-signature is not v1= and 32 bytes in base64"))?;
        let (key_id, nonce) = (key_id(given_key_id()?)?, nonce(given_nonce()?)?);
        Ok(Self { version, key_id, time, nonce, signature, timestamp })
    }

    /// The canonical string, as a function of the body's SHA-256.
    pub(super) fn base(&self, method: &str, target: &str) -> impl Fn(&[u8; 32]) -> String + use<> {
        base(method, target, self.timestamp, self.nonce)
    }
}

/// What a signature binds, beside its time and nonce. For a response, `method` is the status code.
pub(super) struct Content<'a> {
    pub(super) method: &'a str,
    pub(super) target: &'a str,
    pub(super) body_sha256: [u8; 32],
}

impl Content<'_> {
    pub(super) fn sign(
        &self,
        headers: &mut HeaderMap,
        key_id: &str,
        secret: &Secret,
        now: UnixTime,
        given_nonce: Option<&str>,
    ) -> Result<(), Failure> {
        let mut digits = [0; 32];
        let nonce = match given_nonce {
            Some(given) => nonce(given)?,
            None => {
                hex::encode_to_slice(rand::random::<[u8; 16]>(), &mut digits)
                    .expect("each byte takes two digits");
                str::from_utf8(&digits).expect("hex is ASCII")
            }
        };
        let timestamp = rfc3339::format(now);
        let tag = secret
            .sign(base(self.method, self.target, &timestamp, nonce)(&self.body_sha256).as_bytes());
        let mut signature = String::with_capacity(SIGNATURE_LEN);
        signature.push_str("v1=");
        STANDARD.encode_string(tag, &mut signature);
        headers.insert(&VERSION, const { HeaderValue::from_static(VERSIONS[0]) });
        headers.insert(&KEY_ID, header_value(key_id)?);
        headers.insert(&TIMESTAMP, header_value(timestamp)?);
        headers.insert(&NONCE, header_value(nonce)?);
        headers.insert(&SIGNATURE, header_value(signature)?);
        Ok(())
    }
}

fn base(
    method: &str,
    target: &str,
    timestamp: &str,
    nonce: &str,
) -> impl Fn(&[u8; 32]) -> String + use<> {
    let frame = [method, "\n", target, "\n\n", timestamp, "\n", nonce].concat();
    let gap = method.len() + target.len() + 2;
    move |body| around_hex(&frame[..gap], body, &frame[gap..])
}

/// `REQUEST_PATH`.
pub(super) fn target(request: RequestView<'_>, with_query: bool) -> Result<Cow<'_, str>, Failure> {
    // With a status code for its method, a signed response could be sent back as a request.
    if request.method() == Method::CONNECT
        || request.method().as_str().bytes().all(|byte| byte.is_ascii_digit())
    {
        return Err(unsupported(format!("AIP does not apply to the method {}", request.method())));
    }
    Ok(if with_query { request.target() } else { request.path().into() })
}

pub(super) fn key_id(text: &str) -> Result<&str, Failure> {
    visible(text, 1..=128, "key id")
}

fn nonce(text: &str) -> Result<&str, Failure> {
    visible(text, 8..=128, "nonce")
}

fn visible<'a>(text: &'a str, len: RangeInclusive<usize>, what: &str) -> Result<&'a str, Failure> {
    if len.contains(&text.len()) && text.bytes().fold(true, |all, it| all & it.is_ascii_graphic()) {
        return Ok(text);
    }
    Err(malformed(format!(
        "an AIP {what} is {} to {} visible ASCII characters",
        len.start(),
        len.end()
    )))
}
