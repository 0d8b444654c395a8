//! Signing UCP.

use agentsig::UcpSigner;
use agentsig::keys::Secret;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha512};

use crate::support::*;

fn signer() -> UcpSigner {
    UcpSigner::new(key(1), PROFILE).unwrap().key_id("k").unwrap()
}

#[tokio::test]
async fn it_covers_what_is_present_and_sends_no_alg() {
    let agent = format!("profile=\"{PROFILE}\"");
    let params = r#"created=1800000000;keyid="k""#;
    let expected = get().with("ucp-agent", &agent);
    let expected = expected.signed(&key(1), "@method @authority @path ucp-agent", params);
    assert_eq!(sign(&signer(), get()).await.headers(), expected.headers());

    let bare = request("POST", "/orders?dry=1", BODY).with("idempotency-key", "i-1");
    let covers =
        "@method @authority @path @query ucp-agent idempotency-key content-digest content-type";
    let expected = post().with("ucp-agent", &agent).with("idempotency-key", "i-1");
    let expected = expected.signed(&key(1), covers, params);
    assert_eq!(sign(&signer(), bare).await.headers(), expected.headers());
}

#[tokio::test]
async fn each_change_of_state_gets_a_fresh_idempotency_key() {
    let mut keys = std::collections::HashSet::new();
    for method in ["POST", "POST", "PUT", "PATCH", "DELETE"] {
        let signed = sign(&signer(), request(method, "/carts/1", "")).await;
        assert!(header(signed.headers(), "signature-input").contains("\"idempotency-key\""));
        let key = header(signed.headers(), "idempotency-key").to_owned();
        assert!(key.len() == 36 && keys.insert(key));
    }
}

#[tokio::test]
async fn the_digest_is_sha_256_whatever_the_request_had() {
    let sha512 = format!("sha-512=:{}:", STANDARD.encode(Sha512::digest(BODY)));
    let signed = sign(&signer(), post().with("content-digest", &sha512)).await;
    assert_eq!(header(signed.headers(), "content-digest"), digest(BODY));
}

#[tokio::test]
async fn a_signature_for_web_bot_auth_too_has_all_that_both_demand() {
    let dual = UcpSigner::new(key(1), PROFILE).unwrap().also_web_bot_auth().unwrap();
    let signed = sign(&dual, post()).await;
    let headers = signed.headers();
    assert_eq!(header(headers, "signature-agent"), format!("sig1=\"{PROFILE}\";type=jwks_uri"));
    let (before, after) = header(headers, "signature-input").split_once(";nonce=").unwrap();
    assert_eq!(
        before,
        format!(
            r#"sig1=("@method" "@authority" "@path" "@query" "signature-agent";key="sig1" "ucp-agent" "idempotency-key" "content-digest" "content-type");created=1800000000;keyid="{}";expires=1800000300"#,
            thumbprint(&key(1))
        )
    );
    assert_eq!(&after[88..], r#";tag="web-bot-auth""#);
    assert!(dual.key_id("k").is_err() && signer().also_web_bot_auth().is_err());
}

#[tokio::test]
async fn a_callers_ucp_agent_stays_if_it_names_our_profile() {
    let own = format!("profile=\"{PROFILE}\";version=\"2026-04-08\"");
    let signed = sign(&signer(), get().with("ucp-agent", &own)).await;
    assert_eq!(header(signed.headers(), "ucp-agent"), own);
    let other = get().with("ucp-agent", "profile=\"https://other.example/\"");
    assert!(try_sign(&signer(), other).await.unwrap_err().to_string().contains("another profile"));
}

#[test]
fn it_needs_a_private_key_and_an_https_profile() {
    assert!(UcpSigner::new(Secret::generate().into(), PROFILE).is_err());
    assert!(UcpSigner::new(key(1), "http://platform.example/ucp").is_err());
}

#[tokio::test]
async fn a_call_over_mcp_sends_the_idempotency_key_of_its_body() {
    let call = |key: serde_json::Value| {
        let arguments = serde_json::json!({ "meta": { "idempotency-key": key }, "id": "c-1" });
        let params = serde_json::json!({ "name": "complete_checkout", "arguments": arguments });
        let call = serde_json::json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params });
        request("POST", "/mcp", &call.to_string())
    };
    let signed = sign(&signer(), call("i-1".into())).await;
    assert_eq!(header(signed.headers(), "idempotency-key"), "i-1");
    assert!(header(signed.headers(), "signature-input").contains("\"idempotency-key\""));

    let own = sign(&signer(), call("i-1".into()).with("idempotency-key", "i-2")).await;
    assert_eq!(header(own.headers(), "idempotency-key"), "i-2");
    for unfit in ["a\r\nb".into(), "é".into(), "".into(), 7.into()] {
        let error = try_sign(&signer(), call(unfit)).await.unwrap_err();
        assert!(error.to_string().contains("idempotency-key"), "{error}");
    }
}
