//! `Accept-Signature` on both sides, and the nonces that a server issues in it.

use std::time::Duration;

use agentsig_core::keys::{Secret, SigningKey};
use agentsig_core::{Failure, UnixTime};
use agentsig_rfc9421::{Component, Signature, SignatureParams, SignatureRequest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, StatusCode};

use super::{NAME, wire};
use crate::common::uncovered;

const LABEL: &str = "sig1";
const NONCE_LIFETIME: Duration = Duration::from_secs(300);

/// Whether a response with this status carries a challenge.
pub(super) fn goes_with(status: StatusCode) -> bool {
    matches!(status, StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS)
}

/// Asks for a signature over the usual components and `required`, unless the label is asked for
/// already: a field that has it twice cannot be read.
pub(super) fn ask<'a>(
    headers: &mut HeaderMap,
    required: impl Iterator<Item = &'a str>,
    nonce: Option<String>,
) -> Result<(), Failure> {
    if SignatureRequest::parse_all(headers)?.iter().any(|request| request.label() == LABEL) {
        return Ok(());
    }
    let mut components = Vec::new();
    for name in ["@authority", "@method", "@path", wire::FIELD].into_iter().chain(required) {
        let component =
            if name == wire::FIELD { wire::component(Some(LABEL)) } else { Component::new(name) }?;
        if !components.contains(&component) {
            components.push(component);
        }
    }
    let mut params = SignatureParams::new(components).with_flag("created")?.with_flag("expires")?;
    if let Some(nonce) = nonce {
        params = params.with_string("nonce", nonce)?;
    }
    SignatureRequest::new(LABEL, params.with_string("tag", NAME)?)?.append_to(headers)
}

/// The first request in `headers` that is for this scheme and that `key` can meet.
pub(super) fn find<'a>(headers: &'a HeaderMap, key: &SigningKey) -> Option<SignatureRequest<'a>> {
    let ours = [
        ("tag", Some(NAME)),
        ("keyid", key.verifying_key().thumbprint()),
        ("alg", Some(key.algorithm().as_str())),
    ];
    SignatureRequest::parse_all(headers).ok()?.into_iter().find(|request| {
        // A parameter that is absent, or has no value, leaves the choice to us.
        ours.iter().all(|&(name, ours)| {
            request.params().string(name).ok().flatten().is_none_or(|it| Some(it) == ours)
        })
    })
}

/// The components of `request` that are the server's to ask for. The signer's own member of
/// `Signature-Agent` is not among them: that is covered anyway, in the form in which it is sent.
pub(super) fn wanted<'r, 'a>(
    request: &'r SignatureRequest<'a>,
    sent: &'r HeaderMap,
) -> impl Iterator<Item = &'r Component<'a>> {
    request.params().components().iter().filter(|component| {
        let is_anothers = |key| key != request.label() && wire::has_member(sent, key);
        component.name() != wire::FIELD || component.string("key").is_some_and(is_anothers)
    })
}

/// Whether `request` asks for something that the signature of `key` in `sent` lacked. If not, a
/// second try would fail like the first, or worse, repeat what the first one did.
pub(super) fn asks_for_more(
    request: &SignatureRequest<'_>,
    sent: &HeaderMap,
    key: &SigningKey,
) -> bool {
    let Ok(signatures) = Signature::parse_all(sent) else { return false };
    let refused = signatures.iter().map(Signature::params).rfind(|params| {
        params.string("tag") == Ok(Some(NAME))
            && params.string("keyid") == Ok(key.verifying_key().thumbprint())
    });
    let Some(refused) = refused else { return true };
    let nonce = request.params().string("nonce").ok().flatten();
    nonce.is_some_and(|nonce| refused.string("nonce") != Ok(Some(nonce)))
        || wanted(request, sent).any(|component| !refused.components().contains(component))
}

/// A nonce that proves its own origin and age, so that issuing one stores nothing: its last second,
/// 24 random bytes, and an HMAC of both. The npm package signs only with 64 bytes in padded base64.
pub(super) fn issue_nonce(secret: &Secret, now: UnixTime) -> String {
    let last = (now + NONCE_LIFETIME).as_secs().to_be_bytes();
    let stamp = [&last[..], &rand::random::<[u8; 24]>()].concat();
    STANDARD.encode([&stamp[..], &secret.sign(&tagged(&stamp))].concat())
}

/// The last second at which a nonce that we issued may be used.
pub(super) fn issued_until(secret: &Secret, nonce: &str) -> Result<UnixTime, Failure> {
    // Only our own spelling: another would count as a new nonce.
    let bytes = STANDARD.decode(nonce).unwrap_or_default();
    let stamp =
        bytes.split_at_checked(32).filter(|(stamp, tag)| secret.verify(&tagged(stamp), tag));
    let last = stamp.and_then(|(stamp, _)| stamp.first_chunk());
    let last = last.ok_or_else(|| uncovered("the nonce is not one that this server issued"))?;
    Ok(UnixTime::from_secs(u64::from_be_bytes(*last)))
}

/// The same, without proof that we issued it.
pub(super) fn stated_end(nonce: &str) -> Option<UnixTime> {
    let bytes: [u8; 64] = STANDARD.decode(nonce).ok()?.try_into().ok()?;
    Some(UnixTime::from_secs(u64::from_be_bytes(*bytes.first_chunk()?)))
}

fn tagged(stamp: &[u8]) -> Vec<u8> {
    [b"agentsig nonce v1\n", stamp].concat()
}
