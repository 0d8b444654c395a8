use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::{Reason, UnixTime};
use agentsig_rfc9421::{SIGNATURE, SIGNATURE_INPUT, directory};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::Request;

#[tokio::test]
async fn a_directory_proves_only_the_keys_that_signed_it_for_that_host_body_and_time() {
    let [signing, silent] = [(); 2].map(|()| SigningKey::generate());
    let keys = KeySet::new([&silent, &signing].map(|key| key.verifying_key().clone()));
    let (body, now, hour) =
        (keys.to_directory(), UnixTime::from_secs(1_800_000_000), Duration::from_secs(3600));
    let [ours, other] =
        ["https://bot.example/", "https://copy.example/"].map(|uri| Request::new("GET", uri, &[]));
    let headers =
        directory::sign(ours.view(), body.as_bytes(), std::slice::from_ref(&signing), now, hour)
            .await
            .unwrap();
    let verify = |request: &Request, headers, body: &str, now| {
        directory::verify(request.view(), headers, body.as_bytes(), &keys, now)
            .map_err(|failure| failure.reason())
    };

    assert_eq!(
        verify(&ours, &headers, &body, now),
        Ok(KeySet::new([signing.verifying_key().clone()]))
    );
    assert_eq!(verify(&other, &headers, &body, now), Err(Reason::BadSignature));
    assert_eq!(verify(&ours, &headers, "{}", now), Err(Reason::DigestMismatch));
    assert_eq!(verify(&ours, &headers, &body, now + 2 * hour), Err(Reason::Expired));
    let unsigned = http::HeaderMap::new();
    assert_eq!(verify(&ours, &unsigned, &body, now), Err(Reason::InsufficientCoverage));
}

/// A directory signature over `components`, by a key that it calls `shared`.
fn proof(key: &SigningKey, request: &Request, components: &str) -> http::HeaderMap {
    let input = format!(
        r#"a=({components});created=1;expires=9;keyid="shared";tag="http-message-signatures-directory""#
    );
    let authority = request.view().origin().authority().to_owned();
    let base = format!("{components}: {authority}\n\"@signature-params\": {}", &input[2..]);
    let bytes = STANDARD.encode(key.sign_local(base.as_bytes()).unwrap());
    let fields = [(&SIGNATURE_INPUT, input), (&SIGNATURE, format!("a=:{bytes}:"))];
    fields.into_iter().map(|(name, value)| (name.clone(), value.parse().unwrap())).collect()
}

fn jwk(key: &SigningKey, changes: Value) -> Value {
    let listed = KeySet::new([key.verifying_key().clone()]).to_directory();
    let mut jwk = serde_json::from_str::<Value>(&listed).unwrap()["keys"][0].take();
    jwk.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    jwk
}

#[test]
fn a_proof_is_tried_with_each_key_of_its_kid_and_a_missing_req_is_named() {
    let keys = [(); 2].map(|()| SigningKey::generate());
    let body = json!({ "keys": keys.each_ref().map(|key| jwk(key, json!({ "kid": "shared" }))) });
    let listed = KeySet::from_bytes(body.to_string()).unwrap();
    let request = Request::new("GET", "https://bot.example/", &[]);
    let verify = |components| {
        let headers = proof(&keys[1], &request, components);
        directory::verify(request.view(), &headers, b"", &listed, UnixTime::from_secs(5))
    };
    assert_eq!(verify(r#""@authority";req"#).unwrap().keys(), &listed.keys()[1..]);
    assert!(verify(r#""@authority""#).unwrap_err().detail().contains("without ;req"));
}

#[test]
fn a_directory_conforms_to_the_draft_or_is_told_why_not() {
    let key = SigningKey::generate();
    let set = |changes| json!({ "keys": [jwk(&key, changes)] });
    let (known, typed) = (directory::WELL_KNOWN_PATH, directory::MEDIA_TYPE);
    for (path, media_type, body, fault) in [
        (known, typed, set(json!({ "alg": "EdDSA" })), None),
        (known, &*format!("{typed}; charset=utf-8"), set(json!({ "alg": "Ed25519" })), None),
        ("/keys", "application/json", set(json!({ "kid": "mine" })), None),
        (known, "application/json", set(json!({})), Some("Content-Type")),
        (known, typed, set(json!({ "kid": "mine" })), Some("thumbprint")),
        ("/keys", typed, set(json!({ "alg": "ed25519" })), Some("JOSE")),
        ("/keys", typed, json!({ "keys": jwk(&key, json!({})) }), Some("array")),
        ("/keys", typed, jwk(&key, json!({})), Some("array")),
    ] {
        let request = Request::new("GET", &format!("https://bot.example{path}"), &[]);
        let headers =
            [(http::header::CONTENT_TYPE, media_type.parse().unwrap())].into_iter().collect();
        match (directory::conforms(request.view(), &headers, body.to_string().as_bytes()), fault) {
            (Ok(()), None) => {}
            (Err(failure), Some(fault)) if failure.detail().contains(fault) => {}
            (result, _) => panic!("{path} {media_type} {body}: {result:?}"),
        }
    }
}
