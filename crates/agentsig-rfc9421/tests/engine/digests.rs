use agentsig_core::Reason;
use agentsig_rfc9421::{Signature, digest};

use crate::{Request, headers, signature_headers};

// Of `{"n":1}`, from Python's hashlib.
const SHA256: &str = "sha-256=:K/0U9D0X/HzqJOCReoh5tLL4gLi67sG52Q+6rWVecb0=:";
const SHA512: &str = "sha-512=:gnFsmKMcFO5Ovtj5oLov6Gw/SnUFAox5fr9I9+KdSxy+AZn94GFtHknncpbOJZmd7zARCmCDUXLwXh93ZCUwLA==:";
const BODY: &[u8] = br#"{"n":1}"#;

/// Whether the body matches each digest that `covered` binds.
fn matches(covered: &str, field: &str) -> Result<Vec<bool>, Reason> {
    let (request, fields) =
        (Request::new("POST", "/", &[("content-digest", field)]), signature_headers(covered));
    let digests =
        digest::covered(Signature::parse_all(&fields).unwrap()[0].params(), &request.message());
    Ok(digests
        .map_err(|failure| failure.reason())?
        .iter()
        .map(|digest| digest.matches(BODY))
        .collect())
}

#[test]
fn every_known_algorithm_that_is_covered_counts_and_one_must_be_known() {
    let (whole, wrong) = (r#"("content-digest")"#, format!("sha-512=:{}==:", "A".repeat(86)));
    assert_eq!(matches(whole, &format!("md5=:AA==:, {SHA256}, {SHA512}")), Ok(vec![true, true]));
    assert_eq!(matches(whole, &format!("{SHA256}, {wrong}")), Ok(vec![true, false]));
    assert_eq!(matches(whole, "md5=:AA==:"), Err(Reason::Unsupported));
    assert_eq!(matches(whole, "sha-256=:AA==:"), Err(Reason::Malformed));
    assert_eq!(matches("()", SHA256), Ok(vec![]));
}

#[test]
fn an_uncovered_member_does_not_vouch_for_the_body() {
    let field = format!("md5=:AA==:, {SHA256}");
    assert_eq!(matches(r#"("content-digest";key="md5")"#, &field), Err(Reason::Unsupported));
    assert_eq!(matches(r#"("content-digest";key="sha-256")"#, &field), Ok(vec![true]));
}

#[test]
fn setting_keeps_a_true_digest_and_replaces_any_other() {
    for (before, after) in [
        (SHA512, SHA512),
        ("md5=:AA==:", SHA256),
        (&SHA512.replace('a', "b"), SHA256),
        ("?", SHA256),
    ] {
        let mut fields = headers(&[("content-digest", before)]);
        digest::set(&mut fields, BODY);
        assert_eq!(fields["content-digest"], after);
    }
}
