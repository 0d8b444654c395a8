//! Sigilum's own conformance cases, and requests that its Python SDK signed.

use std::time::Duration;

use agentsig_core::{UnixTime, Verdict, Verifier};
use agentsig_schemes::sigilum::{Identity, Sigilum, SigilumSigner};
use serde_json::{Value, json};

use crate::support::*;

const ID: &str = "did:sigilum:fixture-alice";
const RECORD: &str = "../shared/vectors/sigilum-identity-record.json";
const CASES: &str = "../shared/vectors/sigilum-http-signatures.json";
const CREATED: UnixTime = UnixTime::from_secs(1_700_000_000);
const CERT: &str = "sigilum-agent-cert";

fn fixture() -> Identity {
    Identity::from_json(&read(RECORD)).unwrap()
}

fn unsigned(case: &Value) -> Request {
    request(text(&case["method"]), text(&case["url"]), case["body"].as_str().unwrap_or_default())
}

/// Signs with the fixed values of upstream's cases, allowing for our backdating.
async fn sign_fixed(request: Request) -> Request {
    let (time, nonce) = (CREATED + Duration::from_secs(2), "123e4567-e89b-12d3-a456-426614174000");
    let signing = Signing { time: Some(time), nonce: Some(nonce), ..Signing::default() };
    signing.sign(&SigilumSigner::new(fixture()), request).await.unwrap()
}

async fn verify(request: &Request) -> Verdict {
    let approval = json!({ "namespace": "fixture-alice", "public_key": fixture().public_key() });
    let builder =
        Verifier::builder("https://api.sigilum.local").origin("https://api.sigilum.local:8443");
    let scheme = Sigilum::new(Sources::new(json!({ "approvals": [approval] })));
    builder.clock(CREATED).scheme(scheme).build().unwrap().verify(request).await
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn the_positive_cases_give_the_expected_components() {
    let cases = read_json::<Value>(CASES)["vectors"].take();
    for case in serde_json::from_value::<[Value; 4]>(cases).unwrap() {
        let request = sign_fixed(unsigned(&case)).await;
        let digest = request.headers().get("content-digest").map(|it| it.to_str().unwrap());
        assert_eq!(digest, case["expected_content_digest"].as_str());
        let verdict = verify(&request).await;
        assert_eq!(
            json!(verdict.agent().unwrap().covered().collect::<Vec<_>>()),
            case["expected_components"]
        );
        let (method, uri) =
            (text(&case["expected_method_component"]), text(&case["expected_target_uri"]));
        let base = verdict.signatures()[0].claim().unwrap().base().unwrap();
        assert!(
            base.starts_with(&format!("\"@method\": {method}\n\"@target-uri\": {uri}\n")),
            "{base}"
        );
    }
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn the_negative_cases_fail_for_the_expected_cause() {
    let file: Value = read_json(CASES);
    let mut codes = Vec::new();
    for case in file["negative_vectors"].as_array().unwrap() {
        let source = file["vectors"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == case["source_vector"]);
        let (mut request, value) =
            (sign_fixed(unsigned(source.unwrap())).await, text(&case["value"]));
        match text(&case["mutation"]) {
            "method" => *request.method_mut() = value.parse().unwrap(),
            "header" => request = with_header(request, text(&case["field"]), value),
            _ => *request.body_mut() = value.to_owned().into(),
        }
        let failure = verify(&request).await.failure().unwrap().clone();
        assert!(failure.detail().contains(text(&case["expected_reason_contains"])), "{failure}");
        codes.extend(failure.code());
    }
    assert_eq!(
        codes,
        ["SIG_INVALID_SIGNATURE", "SIG_NAMESPACE_MISMATCH", "SIG_CONTENT_DIGEST_MISMATCH"]
    );
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn the_sdks_requests_verify_and_we_send_the_same_headers() {
    let cases = read_json::<Value>("../shared/vectors/sigilum-sdk-signed.json")["requests"].take();
    for case in serde_json::from_value::<[Value; 4]>(cases).unwrap() {
        let lines = case["headers"].as_object().unwrap().iter();
        let theirs = lines.fold(unsigned(&case), |request, (name, value)| {
            with_header(request, name, text(value))
        });
        assert_eq!(summary(&verify(&theirs).await), ID);
        // The SDK writes its certificate's JSON with spaces.
        let ours =
            sign_fixed(with_header(unsigned(&case), CERT, header(theirs.headers(), CERT))).await;
        assert_eq!(ours.headers(), theirs.headers());
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_identity_record_is_saved_without_loss() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("identity.json");
    fixture().save(&path).unwrap();
    let saved: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert_eq!(saved, read_json::<Value>(RECORD));
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn the_pages_certificate_header_fails_for_its_one_wrong_character() {
    let page = read("../shared/specs/sigilum-profile.txt");
    let printed = page.lines().find_map(|line| line.strip_prefix("Sigilum-Agent-Cert: ")).unwrap();
    let request = with_header(sign_fixed(request_to_root()).await, CERT, printed);
    let failure = verify(&request).await.failure().unwrap().clone();
    assert!(failure.detail().contains("key"), "{failure}");
    assert_ne!(failure.code(), Some("SIG_INVALID_SIGNATURE"), "it must fail before the signature");

    let mended = printed.replace("hekhZVVE3", "hekNZVVE3");
    let request = sign_fixed(with_header(request_to_root(), CERT, &mended)).await;
    assert_eq!(
        (header(request.headers(), CERT), &*summary(&verify(&request).await)),
        (&*mended, ID)
    );
}

fn request_to_root() -> Request {
    request("GET", "https://api.sigilum.local/", "")
}
