//! Others' vectors for Web Bot Auth, and directories as they were served.

use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::{Origin, Reason, RequestView, UnixTime, Verdict, Verifier};
use agentsig_rfc9421::{Message, Signature, directory};
use agentsig_schemes::web_bot_auth::{AgentPolicy, WebBotAuth};
use http::HeaderMap;
use serde_json::{Value, json};

use crate::support::*;

const AGENT: &str = "https://signature-agent.test";
const URL: &str = "https://example.com/path/to/resource";
const CREATED: UnixTime = UnixTime::from_secs(1_735_689_600);

/// The asymmetric test keys of RFC 9421, without their private halves.
fn test_keys() -> KeySet {
    let mut file: Value = read_json("../shared/vectors/rfc9421-appendix-b.json");
    file["keys"].as_array_mut().unwrap().retain(|key| key["kty"] != "oct");
    KeySet::from_bytes(json!({ "keys": file["keys"] }).to_string()).unwrap()
}

fn scheme() -> WebBotAuth<Sources> {
    let keys: Value = serde_json::from_str(&test_keys().to_directory()).unwrap();
    let url = [AGENT, directory::WELL_KNOWN_PATH].concat();
    let sources = Sources::new(json!({ "directories": { url: keys } }));
    WebBotAuth::new(sources).pinned_keys(test_keys()).max_lifetime(Duration::MAX)
}

async fn verify(scheme: WebBotAuth<Sources>, request: &Request) -> Verdict {
    let builder = Verifier::builder("https://example.com").clock(CREATED);
    builder.scheme(scheme).build().unwrap().verify(request).await
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn cloudflares_vectors_verify_and_ed25519_is_reproduced() {
    let file = |version| {
        read_json::<Vec<Value>>(&format!(
            "../shared/vectors/web_bot_auth_architecture_{version}.json"
        ))
    };
    let (cases, mut reproduced) = ([file("v1"), file("v2")].concat(), 0);
    for case in &cases {
        let mut request = request("GET", text(&case["target_url"]), "");
        for name in ["signature", "signature_input", "signature_agent"] {
            if let Some(value) = case[name].as_str() {
                request = with_header(request, &name.replace('_', "-"), value);
            }
        }
        let key = SigningKey::from_bytes(case["key"].to_string()).unwrap();
        let urn = format!(
            "urn:ietf:params:oauth:jwk-thumbprint:sha-256:{}",
            key.verifying_key().thumbprint().unwrap()
        );
        let id = if case.get("signature_agent").is_some() { AGENT } else { &urn };
        assert_eq!(summary(&verify(scheme().dangerous_allow_test_keys(), &request).await), id);
        assert_eq!(summary(&verify(scheme(), &request).await), "unknown_key");

        // Our signer always covers more than these do, so the engine signs.
        if case["key"]["kty"] == "OKP" {
            let (head, _) = request.into_parts();
            let (origin, mut ours) = (Origin::of(&head.uri).unwrap(), HeaderMap::new());
            let params = Signature::parse_all(&head.headers).unwrap()[0].params().clone();
            let base = params.base(&Message::request(RequestView::new(&origin, &head))).unwrap();
            let signature = Signature::new(
                text(&case["label"]),
                params,
                key.sign_local(base.as_bytes()).unwrap(),
            );
            signature.unwrap().append_to(&mut ours).unwrap();
            assert_eq!(ours["signature"], text(&case["signature"]));
            assert_eq!(ours["signature-input"], text(&case["signature_input"]));
            reproduced += 1;
        }
    }
    assert_eq!((cases.len(), reproduced), (8, 4));
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn four_vectors_of_the_draft_verify_and_the_two_that_were_signed_wrongly_fail() {
    let draft = read("../shared/specs/web-bot-auth-architecture-05.txt").replace("\\\n ", "");
    let (_, appendix) = draft.split_once("\nAppendix A.  Test Vectors").unwrap();
    let (mut next, mut results) = (request("GET", URL, ""), Vec::new());
    for (name, value) in appendix.lines().filter_map(|line| line.trim().split_once(": ")) {
        if name.starts_with("Signature") {
            next = with_header(next, name, value);
        }
        if name == "Signature" {
            let request = std::mem::replace(&mut next, request("GET", URL, ""));
            let verdict = verify(scheme().dangerous_allow_test_keys(), &request).await;
            let signature = &verdict.signatures()[0];
            let base = signature.claim().unwrap().base().unwrap();
            assert!(appendix.contains(base), "{base}");
            let unquoted = signature.would_match(&base.replace(&format!("\"{AGENT}\""), AGENT));
            results.push((verdict.reason(), unquoted));
        }
    }
    let (good, bad) = ((None, false), (Some(Reason::BadSignature), true));
    assert_eq!(results, [good, bad, good, good, bad, good]);
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn all_four_asymmetric_test_keys_are_refused() {
    let keys = test_keys();
    assert_eq!(keys.keys().len(), 4);
    for key in keys.keys() {
        let input = format!(
            r#"a=("@authority");created={CREATED};expires={CREATED};keyid="{}";tag="web-bot-auth""#,
            key.kid().unwrap()
        );
        let request = with_header(request("GET", URL, ""), "signature-input", &input);
        let request = with_header(request, "signature", "a=:AA==:");
        assert_eq!(summary(&verify(scheme(), &request).await), "unknown_key");
        assert_eq!(
            summary(&verify(scheme().dangerous_allow_test_keys(), &request).await),
            "bad_signature"
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn live_directories_are_read_and_prove_the_key_that_signed_them() {
    let [chatgpt, google]: [Value; 2] = read_json("../shared/vectors/live-directories.json");
    for (case, listed, signer, covers_body) in [
        (chatgpt, 1, "ArwjqcCqtA5oxEWkzXGC-To_0A9whHmajCHtfe8I9aY", true),
        (google, 5, "DYiMjA", false),
    ] {
        let (host, body, now) = (text(&case["authority"]), text(&case["body"]), time(&case["now"]));
        let headers = headers_of(&case);
        let read = |body: &str| KeySet::from_directory(body.as_bytes(), 100).unwrap();
        let prove = |host: &str, headers: &HeaderMap, body: &str, now| {
            let (head, _) =
                request("GET", &format!("https://{host}{}", directory::WELL_KNOWN_PATH), "")
                    .into_parts();
            let origin = Origin::of(&head.uri).unwrap();
            let proven = directory::verify(
                RequestView::new(&origin, &head),
                headers,
                body.as_bytes(),
                &read(body),
                now,
            );
            proven.map_err(|failure| failure.reason())
        };

        let keys = read(body);
        assert_eq!((keys.keys().len(), keys.skipped().count()), (listed, 0));
        let signer = keys.find(signer).unwrap();
        signer.in_force(now, Duration::ZERO).unwrap();
        assert_eq!(prove(host, &headers, body, now).unwrap().keys(), std::slice::from_ref(signer));

        assert_eq!(prove("other.example", &headers, body, now), Err(Reason::BadSignature));
        assert_eq!(prove(host, &headers, body, now + 2 * DAY), Err(Reason::Expired));
        assert_eq!(prove(host, &HeaderMap::new(), body, now), Err(Reason::InsufficientCoverage));
        // A key slipped into the list is never among the proven ones.
        let added = format!("[{},", crate::support::directory(&key(2))["keys"][0]);
        let expected = if covers_body {
            Err(Reason::DigestMismatch)
        } else {
            Ok(KeySet::new([signer.clone()]))
        };
        assert_eq!(prove(host, &headers, &body.replacen('[', &added, 1), now), expected);
    }
}

fn headers_of(case: &Value) -> HeaderMap {
    let lines = case["headers"].as_object().unwrap().iter();
    lines.map(|(name, value)| (name.parse().unwrap(), text(value).parse().unwrap())).collect()
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn the_working_groups_requests_verify_over_the_published_base() {
    let file: Value = read_json("../shared/vectors/web-bot-auth-protocol-01.json");
    let cases = file["requests"].as_array().unwrap();
    assert_eq!(cases.len(), 2);
    for case in cases {
        let mut request = request("GET", &format!("https://{}/", text(&case["authority"])), "");
        *request.headers_mut() = headers_of(case);
        // They name an origin, so under the draft's own rule the keys would be at its root.
        let strict = scheme().strict().agent(AGENT, AgentPolicy::new().pinned_keys(test_keys()));
        for scheme in [scheme(), strict] {
            let verdict = verify(scheme.dangerous_allow_test_keys(), &request).await;
            assert_eq!(summary(&verdict), AGENT, "{}", case["name"]);
            assert_eq!(verdict.signatures()[0].claim().unwrap().base(), case["base"].as_str());
        }
        assert_eq!(summary(&verify(scheme(), &request).await), "unknown_key");
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_working_groups_directory_proves_its_key_and_conforms() {
    let file: Value = read_json("../shared/vectors/web-bot-auth-protocol-01.json");
    let case = &file["directory"];
    let (mut headers, body) = (headers_of(case), text(&case["body"]).as_bytes());
    let url = format!("https://{}{}", text(&case["authority"]), directory::WELL_KNOWN_PATH);
    let (head, _) = request("GET", &url, "").into_parts();
    let origin = Origin::of(&head.uri).unwrap();
    let (request, keys) =
        (RequestView::new(&origin, &head), KeySet::from_directory(body, 1).unwrap());

    let message = Message::response(http::StatusCode::OK, &headers, Some(request));
    let base = Signature::parse_all(&headers).unwrap()[0].params().base(&message).unwrap();
    assert_eq!(base, text(&case["base"]));
    assert_eq!(directory::verify(request, &headers, body, &keys, CREATED), Ok(keys));
    headers.insert("content-type", directory::MEDIA_TYPE.parse().unwrap());
    assert_eq!(directory::conforms(request, &headers, body), Ok(()));
}
