//! UCP's error codes and statuses.

use agentsig_core::internal::JsonRpcCode;
use agentsig_core::resolve::ResolveError;
use agentsig_core::scheme::Refusal;
use agentsig_core::{Failure, Outcome, Reason};
use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::json;

pub(super) const MISSING: &str = "signature_missing";
pub(super) const INVALID: &str = "signature_invalid";
pub(super) const INVALID_URL: &str = "invalid_profile_url";
const UNREACHABLE: &str = "profile_unreachable";
const MALFORMED: &str = "profile_malformed";

/// Each code with its status, and a sentence that holds nothing of the operator's or the caller's.
const CODES: [(&str, StatusCode, &str); 9] = [
    (MISSING, StatusCode::UNAUTHORIZED, "The request needs a signature with a keyid."),
    (INVALID, StatusCode::UNAUTHORIZED, "The signature does not hold for this request."),
    ("key_not_found", StatusCode::UNAUTHORIZED, "The profile has no such key in force."),
    ("digest_mismatch", StatusCode::BAD_REQUEST, "Content-Digest is not the body's SHA-256."),
    ("algorithm_unsupported", StatusCode::BAD_REQUEST, "The key's algorithm is not supported."),
    (INVALID_URL, StatusCode::BAD_REQUEST, "UCP-Agent must name a profile by its https URL."),
    (UNREACHABLE, StatusCode::FAILED_DEPENDENCY, "The profile could not be fetched."),
    (MALFORMED, StatusCode::UNPROCESSABLE_ENTITY, "The profile could not be read."),
    ("profile_not_trusted", StatusCode::FORBIDDEN, "The profile is not one that is approved."),
];

pub(super) fn code(reason: Reason) -> Option<&'static str> {
    Some(match reason {
        Reason::UnknownKey | Reason::KeyExpired | Reason::KeyRevoked => "key_not_found",
        Reason::DigestMismatch => "digest_mismatch",
        Reason::Unsupported => "algorithm_unsupported",
        Reason::NotAllowed => "profile_not_trusted",
        Reason::KeyUnavailable => UNREACHABLE,
        _ if reason.outcome() == Outcome::Invalid => INVALID,
        _ => return None,
    })
}

/// A lookup's failure, with UCP's status in place of the 503 that other schemes give.
pub(super) fn of_lookup(error: ResolveError) -> Failure {
    let (code, status) = match error.is_unusable_document() {
        true => (MALFORMED, StatusCode::UNPROCESSABLE_ENTITY),
        false => (UNREACHABLE, StatusCode::FAILED_DEPENDENCY),
    };
    Failure::from(error).with_code(code).with_status(status)
}

pub(super) fn respond(refusal: &Refusal<'_>) -> Response<Bytes> {
    let reason = refusal.reason().map_or(Outcome::Unsigned.as_str(), Reason::as_str);
    let code = if refusal.reason().is_none() { MISSING } else { refusal.code().unwrap_or(reason) };
    // The other reasons are the server's own, and have a status that all schemes share.
    let other = (code, StatusCode::FORBIDDEN, "The request cannot be accepted now.");
    let (_, status, content) = CODES.into_iter().find(|it| it.0 == code).unwrap_or(other);
    let body = json!({ "code": code, "content": content, "reason": reason });
    let mut response = refusal.json(status, body.to_string());
    response.extensions_mut().insert(JsonRpcCode(match code {
        INVALID_URL | UNREACHABLE | MALFORMED => -32001,
        "digest_mismatch" | "algorithm_unsupported" => -32600,
        _ => -32000,
    }));
    response
}
