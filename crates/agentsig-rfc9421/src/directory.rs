//! Key directories: where they are served, and the response signatures by which a directory proves
//! that it holds its keys. The hidden functions for those are for agentsig's own crates.

use std::time::Duration;

use agentsig_core::keys::{Algorithm, KeySet, PublishedKey, SigningKey, VerifyingKey};
use agentsig_core::scheme::Validity;
use agentsig_core::{BoxError, Failure, Reason, RequestView, UnixTime};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use serde_json::Value;

use crate::{Component, Message, Signature, SignatureParams, digest, malformed, unsupported};

/// The path at which an origin serves its directory.
pub const WELL_KNOWN_PATH: &str = "/.well-known/http-message-signatures-directory";
/// The media type of a directory.
pub const MEDIA_TYPE: &str = "application/http-message-signatures-directory+json";

const TAG: &str = "http-message-signatures-directory";
/// How many keys that share a `keyid` are tried.
const MAX_TRIES: usize = 4;
const SKEW: Duration = Duration::from_secs(30);

/// The headers that sign `body` as the answer to `request`: its digest, and one signature by each
/// key over that and the request's authority.
#[doc(hidden)]
pub async fn sign(
    request: RequestView<'_>,
    body: &[u8],
    keys: &[SigningKey],
    created: UnixTime,
    lifetime: Duration,
) -> Result<HeaderMap, BoxError> {
    let mut headers = HeaderMap::new();
    digest::set(&mut headers, body);
    for (index, key) in keys.iter().enumerate() {
        let thumbprint =
            key.verifying_key().thumbprint().ok_or("a shared secret cannot be published")?;
        let covered =
            [Component::new("@authority")?.with_flag("req")?, Component::new("content-digest")?];
        let params = SignatureParams::new(covered)
            .with_time("created", created)?
            .with_time("expires", created + lifetime)?
            .with_string("keyid", thumbprint)?
            .with_string("alg", key.algorithm().as_str())?
            .with_string("tag", TAG)?;
        let base = params.base(&Message::response(StatusCode::OK, &headers, Some(request)))?;
        let bytes = key.sign(base.as_bytes()).await?;
        Signature::new(&format!("sig{}", index + 1), params, bytes)?.append_to(&mut headers)?;
    }
    Ok(headers)
}

/// Those of `keys`, as read from `body`, that signed this response to `request`. It is an error if
/// none did.
///
/// A signature must cover the request's authority. It need not cover `content-digest`, which some
/// deployed directories leave out, but if it does the body must match.
#[doc(hidden)]
pub fn verify(
    request: RequestView<'_>,
    headers: &HeaderMap,
    body: &[u8],
    keys: &KeySet,
    now: UnixTime,
) -> Result<KeySet, Failure> {
    let message = Message::response(StatusCode::OK, headers, Some(request));
    let mut failure =
        Failure::new(Reason::InsufficientCoverage, "the directory's response is not signed");
    let mut proven = Vec::new();
    for signature in Signature::parse_all(headers)? {
        if signature.params().string("tag") == Ok(Some(TAG)) {
            match signer(&signature, &message, body, keys, now) {
                Ok(key) => proven.push(key),
                Err(cause) => failure = cause,
            }
        }
    }
    if proven.is_empty() {
        return Err(failure);
    }
    Ok(KeySet::new(keys.keys().iter().filter(|it| proven.contains(&it.key())).cloned()))
}

fn signer<'k>(
    signature: &Signature<'_>,
    message: &Message<'_>,
    body: &[u8],
    keys: &'k KeySet,
    now: UnixTime,
) -> Result<&'k VerifyingKey, Failure> {
    let params = signature.params();
    let (Some(created), Some(expires), Some(key_id)) =
        (params.time("created")?, params.time("expires")?, params.string("keyid")?)
    else {
        return Err(malformed("a directory signature needs created, expires and keyid"));
    };
    let uncovered = |detail| Err(Failure::new(Reason::InsufficientCoverage, detail));
    match params.components().iter().find(|it| it.name() == "@authority") {
        None => return uncovered("a directory signature must cover @authority"),
        Some(authority) if !authority.flag("req") => {
            return uncovered(
                r#"the directory's signature covers "@authority" without ;req, but a response has no authority of its own"#,
            );
        }
        Some(_) => {}
    }
    Validity::between(created, expires, SKEW).check(now)?;
    let unlisted = || {
        Failure::new(Reason::UnknownKey, "the directory is signed by a key that it does not list")
    };
    let tries = keys.find_all(key_id).take(MAX_TRIES).map(PublishedKey::key);
    let tries = tries.map(|key| signature.verify(message, key).map(|()| key));
    let key = tries.reduce(Result::or).ok_or_else(unlisted)??;
    if !digest::covered(params, message)?.iter().all(|digest| digest.matches(body)) {
        return Err(Failure::new(
            Reason::DigestMismatch,
            "the directory does not match its content-digest",
        ));
    }
    Ok(key)
}

/// Whether this response to `request` is served as draft-ietf-webbotauth-httpsig-protocol-01
/// requires (5.5 and 5.5.1). `body` is decoded. The draft does not require a signature.
#[doc(hidden)]
pub fn conforms(request: RequestView<'_>, headers: &HeaderMap, body: &[u8]) -> Result<(), Failure> {
    // JOSE has `Ed25519` too (RFC 9864), and its names are case-sensitive.
    let is_jose =
        |alg: &str| alg == "Ed25519" || Algorithm::from_name(&alg.to_lowercase()).is_none();
    check_format(request, headers, body, is_jose, "a JOSE name such as EdDSA or PS512")
}

/// Like [`conforms`], for the drafts up to -00. They differ in the names of algorithms.
#[doc(hidden)]
pub fn conforms_to_earlier_drafts(
    request: RequestView<'_>,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<(), Failure> {
    let is_registered = |alg: &str| Algorithm::from_name(alg).is_some();
    check_format(request, headers, body, is_registered, "a name from RFC 9421 such as ed25519")
}

fn check_format(
    request: RequestView<'_>,
    headers: &HeaderMap,
    body: &[u8],
    is_alg: fn(&str) -> bool,
    an_alg: &str,
) -> Result<(), Failure> {
    let is_well_known = request.path() == WELL_KNOWN_PATH;
    if is_well_known && !has_media_type(headers) {
        return Err(unsupported(format!("the directory's Content-Type must be {MEDIA_TYPE}")));
    }
    let document: Value = serde_json::from_slice(body).unwrap_or_default();
    let Some(entries) = document["keys"].as_array() else {
        return Err(unsupported(r#"the directory must be UTF-8 JSON whose "keys" is an array"#));
    };
    for (number, entry) in (1..).zip(entries) {
        if let Some(alg) = entry["alg"].as_str().filter(|alg| !is_alg(alg)) {
            return Err(unsupported(format!("key {number} has the alg {alg:?}, not {an_alg}")));
        }
        if is_well_known
            && let Some(kid) = entry.get("kid")
            && let Ok(key) = VerifyingKey::from_bytes(entry.to_string())
            && let Some(thumbprint) = key.thumbprint().filter(|thumbprint| kid != thumbprint)
        {
            return Err(unsupported(format!(
                "the kid of key {number} must be its thumbprint, {thumbprint}"
            )));
        }
    }
    Ok(())
}

/// Whether a response has the [`MEDIA_TYPE`], with or without parameters.
#[doc(hidden)]
pub fn has_media_type(headers: &HeaderMap) -> bool {
    let given = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    given.is_some_and(|given| given.trim().eq_ignore_ascii_case(MEDIA_TYPE))
}
