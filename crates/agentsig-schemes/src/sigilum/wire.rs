//! Sigilum's headers and names, and the text that it signs.

use agentsig_core::keys::{KeyError, KeyErrorKind, VerifyingKey};
use agentsig_core::{Failure, RequestView, text};
use agentsig_rfc9421::{Message, SignatureParams};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderName;
use sha2::{Digest, Sha256};

pub(super) use crate::profile::ownership::{SIGILUM_CERT as AGENT_CERT, SIGILUM_DID as DID_PREFIX};

pub(super) static NAMESPACE: HeaderName = HeaderName::from_static("sigilum-namespace");
pub(super) static SUBJECT: HeaderName = HeaderName::from_static("sigilum-subject");
pub(super) static AGENT_KEY: HeaderName = HeaderName::from_static("sigilum-agent-key");

const KEY_PREFIX: &str = "ed25519:";

/// What a signature must cover, in upstream's order. `content-digest` goes third if there is a body.
pub(super) const COVERED: [&str; 6] = [
    "@method",
    "@target-uri",
    "sigilum-namespace",
    "sigilum-subject",
    "sigilum-agent-key",
    "sigilum-agent-cert",
];

/// Reads a key as Sigilum writes it: `ed25519:` and 32 bytes in base64.
pub fn parse_public_key(text: &str) -> Result<VerifyingKey, KeyError> {
    let bytes = text.trim().strip_prefix(KEY_PREFIX).and_then(text::decode_base64);
    let malformed =
        || KeyError::new(KeyErrorKind::Malformed, "a Sigilum key is ed25519: followed by base64");
    VerifyingKey::from_ed25519(&bytes.ok_or_else(malformed)?)
}

pub(super) fn public_key(key: &[u8; 32]) -> String {
    [KEY_PREFIX, &STANDARD.encode(key)].concat()
}

pub(super) fn key_id(did: &str, key: &[u8; 32]) -> String {
    format!("{did}#ed25519-{}", hex::encode(&Sha256::digest(key)[..8]))
}

pub(super) fn is_namespace(text: &str) -> bool {
    (3..=64).contains(&text.len())
        && !text.starts_with('-')
        && !text.ends_with('-')
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// RFC 9421's base, except that the method is in lower case.
pub(super) fn base(
    params: &SignatureParams<'_>,
    request: RequestView<'_>,
    max_components: usize,
) -> Result<String, Failure> {
    let method = request.method().as_str().to_ascii_lowercase();
    params.base(&Message::request(request).with_method(&method).with_max_components(max_components))
}
