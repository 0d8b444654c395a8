//! The bodies and headers of refusals. The status for each reason is in vectors/.

use bytes::Bytes;
use http::Response;
use serde_json::{Value, json};

use crate::support::*;

fn body(response: &Response<Bytes>) -> Value {
    serde_json::from_slice(response.body()).unwrap()
}

#[tokio::test]
async fn a_replay_is_refused_in_the_format_of_its_scheme() {
    let (problem, plain) = ("application/problem+json", "application/json");
    let auth_failed = json!({ "code": "auth_failed", "message": "Invalid signature" });
    let expected = [
        (
            429,
            problem,
            json!({ "title": "Too Many Requests", "status": 429, "reason": "replayed" }),
        ),
        (
            403,
            problem,
            json!({ "title": "Forbidden", "status": 403, "reason": "replayed", "code": "nonce_reused" }),
        ),
        (401, plain, json!({ "error": "replayed", "code": "SIG_NONCE_REPLAY" })),
        (401, plain, json!({ "aip_version": "0.1", "status": "error", "error": auth_failed })),
    ];
    let verifier = verifier(&SCHEMES).await;
    for (scheme, expected) in SCHEMES.into_iter().zip(expected) {
        let request = sign(&signer(scheme).await, get()).await;
        verifier.verify(&request).await;
        let refusal = verifier.verify(&request).await.refusal();
        let headers = refusal.headers();
        assert_eq!(
            (refusal.status().as_u16(), header(headers, "content-type"), body(&refusal)),
            expected
        );
        assert_eq!(headers["cache-control"], "no-store");
        assert_eq!(headers.contains_key("accept-signature"), scheme == "web-bot-auth");
    }
}

#[tokio::test]
async fn an_unsigned_request_gets_the_first_schemes_refusal_and_one_challenge() {
    for (schemes, status) in [(["aip", "web-bot-auth"], 401), (["web-bot-auth", "aip"], 403)] {
        let refusal = verifier(&schemes).await.verify(&get()).await.refusal();
        assert_eq!(refusal.status(), status);
        assert_eq!(header(refusal.headers(), "accept-signature").matches("tag=").count(), 1);
    }
}

#[tokio::test]
async fn a_source_that_is_down_is_a_503_that_keeps_the_cause_from_the_caller() {
    let verifier = server_for(&SCHEMES, &Sources::new(json!({}))).build().unwrap();
    for scheme in SCHEMES {
        let verdict = verifier.verify(&sign(&signer(scheme).await, get()).await).await;
        assert_eq!(verdict.failure().unwrap().detail(), "the source is down");
        let refusal = verdict.refusal();
        assert_eq!(refusal.status(), 503);
        assert!(refusal.headers().contains_key("retry-after"));
        assert!(!refusal.headers().contains_key("accept-signature"));
        let body = body(&refusal).to_string();
        assert!(body.contains("key_unavailable") && !body.contains("down"), "{body}");
    }
}

#[test]
fn a_scheme_without_its_source_cannot_be_built() {
    for (scheme, needs) in [("apertoid", "DNS"), ("sigilum", "approvals"), ("aip", "secrets")] {
        let error = server_for(&[scheme], &Sources::default()).build().unwrap_err();
        assert!(error.to_string().contains(needs), "{error}");
    }
}

#[tokio::test]
async fn an_unreadable_signature_input_is_blamed_only_on_a_scheme_that_the_request_shows() {
    let verifier = verifier(&SCHEMES).await;
    let foreign = |request| {
        let request = with_header(request, "signature-input", r#"sig1=("@path");keyId="k""#);
        with_header(request, "signature", "sig1=:a-b_c:")
    };
    assert_eq!(result(&verifier, &foreign(get())).await, "unsigned");
    let oversized = with_header(get(), "signature-input", &"x".repeat(20_000));
    assert_eq!(result(&verifier, &oversized).await, "unsigned");
    for (scheme, expected) in SCHEMES.into_iter().zip([
        "malformed",
        "apertoid:bot@example.com",
        "malformed",
        "aip:partner",
    ]) {
        let verdict = verifier.verify(&foreign(sign(&signer(scheme).await, get()).await)).await;
        let schemes: Vec<_> = verdict.signatures().iter().map(|it| it.scheme()).collect();
        assert_eq!((&*summary(&verdict), schemes), (expected, vec![scheme]));
    }
}
