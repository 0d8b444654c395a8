//! Verifying UCP. docs/ucp.md names the requirement that each test pins.

use agentsig::keys::Secret;
use agentsig::resolve::Standing;
use agentsig::ucp::{Details, ReplayPolicy};
use agentsig::{Mode, SigningKey, Ucp, Verifier};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use sha2::{Digest, Sha512};

use crate::support::*;

const HEAD: &str = "@method @authority @path ucp-agent";
const ALL: &str = "@method @authority @path @query ucp-agent signature-agent;sig1 idempotency-key content-digest content-type";
const KEY_ID: &str = r#"keyid="k""#;

fn listing(jwks: &[Value]) -> Ucp<Published> {
    Ucp::new(Published::at(PROFILE, jwks))
}

fn scheme() -> Ucp<Published> {
    listing(&[jwk(&key(1), "k")])
}

fn verifier(scheme: Ucp<Published>) -> Verifier {
    server().scheme(scheme).build().unwrap()
}

fn named(request: Request) -> Request {
    request.with("ucp-agent", &format!("profile=\"{PROFILE}\""))
}

fn plain(key: &SigningKey, params: &str) -> Request {
    named(get()).signed(key, HEAD, params)
}

fn checkout() -> Request {
    named(post())
        .with("idempotency-key", "i-1")
        .with("signature-agent", "sig1=\"https://a.example\"")
}

/// The agent, or else the status and the code of the refusal.
async fn answer(verifier: &Verifier, request: &Request) -> String {
    let verdict = verifier.verify(request).await;
    if let Some(agent) = verdict.agent() {
        return agent.id().to_owned();
    }
    let refusal = verdict.refusal();
    let body: Value = serde_json::from_slice(refusal.body()).unwrap();
    assert_eq!(refusal.headers()["content-type"], "application/json");
    assert!(body["content"].is_string());
    format!("{} {}", refusal.status().as_u16(), body["code"].as_str().unwrap())
}

#[tokio::test]
async fn p256_p384_and_ed25519_verify_with_no_alg() {
    let p384 = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    for key in [p256(), SigningKey::from_bytes(p384.serialize_pem()).unwrap(), key(1)] {
        let verifier = verifier(listing(&[jwk(&key, "k")]));
        assert_eq!(answer(&verifier, &checkout().signed(&key, ALL, KEY_ID)).await, PLATFORM);
        let moved = plain(&key, KEY_ID).at("/admin");
        assert_eq!(answer(&verifier, &moved).await, "401 signature_invalid");
    }
}

#[tokio::test]
async fn a_key_of_an_unknown_type_spoils_only_its_own_signatures() {
    let future = json!({ "kid": "pq", "kty": "AKP", "alg": "ML-DSA-44", "pub": "AAAA" });
    let curve = json!({ "kid": "p521", "kty": "EC", "crv": "P-521", "x": "AA", "y": "AA" });
    let verifier = verifier(listing(&[future, curve, jwk(&key(1), "k")]));
    for params in [r#"keyid="pq""#, r#"keyid="p521""#, r#"keyid="k";alg="ml-dsa""#] {
        assert_eq!(answer(&verifier, &plain(&key(1), params)).await, "400 algorithm_unsupported");
    }
    let both = plain(&key(2), r#"keyid="pq""#).signed(&key(1), HEAD, KEY_ID);
    assert_eq!(answer(&verifier, &both).await, PLATFORM);
}

#[tokio::test]
async fn a_key_is_found_by_its_kid_and_only_if_it_is_for_verifying() {
    let marked = |name: &str, value: Value| {
        let mut jwk = jwk(&key(1), "k");
        jwk[name] = value;
        verifier(listing(&[jwk]))
    };
    let request = plain(&key(1), KEY_ID);
    assert_eq!(answer(&marked("key_ops", json!(["verify"])), &request).await, PLATFORM);
    for (name, value) in [("use", json!("enc")), ("key_ops", json!(["sign"])), ("kid", Value::Null)]
    {
        assert_eq!(answer(&marked(name, value), &request).await, "401 key_not_found", "{name}");
    }
    let by_thumbprint = plain(&key(1), &format!("keyid=\"{}\"", thumbprint(&key(1))));
    assert_eq!(answer(&verifier(scheme()), &by_thumbprint).await, "401 key_not_found");
}

#[tokio::test]
async fn everything_that_is_present_must_be_covered() {
    let verifier = verifier(scheme());
    for name in ALL.split(' ') {
        let request = checkout().signed(&key(1), &ALL.replace(name, ""), KEY_ID);
        assert_eq!(result(&verifier, &request).await, "insufficient_coverage", "{name}");
        assert_eq!(answer(&verifier, &request).await, "401 signature_invalid");
    }
    let good = || plain(&key(1), KEY_ID);
    for added in
        [good().with_body(BODY), good().with("idempotency-key", "i"), good().at("/items?a")]
    {
        assert_eq!(result(&verifier, &added).await, "insufficient_coverage");
    }
    let empty = named(get()).with("content-digest", &digest(""));
    let empty = empty.signed(&key(1), &format!("{HEAD} content-digest"), KEY_ID);
    assert_eq!(answer(&verifier, &empty).await, PLATFORM);
}

#[tokio::test]
async fn the_digest_is_sha_256_of_the_bytes_as_sent() {
    let verifier = verifier(scheme());
    let respaced = checkout().signed(&key(1), ALL, KEY_ID).with_body(r#"{"n": 1}"#);
    assert_eq!(answer(&verifier, &respaced).await, "400 digest_mismatch");
    let sha512 = format!("sha-512=:{}:", STANDARD.encode(Sha512::digest(BODY)));
    let other = checkout().with("content-digest", &sha512).signed(&key(1), ALL, KEY_ID);
    assert_eq!(answer(&verifier, &other).await, "400 digest_mismatch");
}

#[tokio::test]
async fn an_ecdsa_signature_in_der_is_refused() {
    let key = p256();
    let (verifier, good) = (verifier(listing(&[jwk(&key, "k")])), plain(&key, KEY_ID));
    let raw = STANDARD.decode(header(good.headers(), "signature")[5..].trim_matches(':')).unwrap();
    let integer = |half: &[u8]| {
        let digits = &half[half.iter().position(|&byte| byte != 0).unwrap()..];
        let sign = &[0][..usize::from(digits[0] >> 7)];
        [&[2, (sign.len() + digits.len()) as u8], sign, digits].concat()
    };
    let pair = [integer(&raw[..32]), integer(&raw[32..])].concat();
    let der = STANDARD.encode([&[0x30, pair.len() as u8], &pair[..]].concat());
    assert_eq!((raw.len(), &*answer(&verifier, &good).await), (64, PLATFORM));
    let der = good.with("signature", &format!("sig1=:{der}:"));
    assert_eq!(answer(&verifier, &der).await, "401 signature_invalid");
}

#[tokio::test]
async fn the_profile_is_a_quoted_https_url_in_a_dictionary() {
    let published = Published::at(PROFILE, &[jwk(&key(1), "k")]);
    let verifier = verifier(Ucp::new(published.clone()));
    let naming = |value: &str| get().with("ucp-agent", value).signed(&key(1), HEAD, KEY_ID);
    for value in [
        r#"profile="http://platform.example/.well-known/ucp""#,
        r#"profile="https://user@platform.example/.well-known/ucp""#,
        "profile=https://platform.example/.well-known/ucp",
        r#""https://platform.example/.well-known/ucp""#,
        r#"version="2026-04-08""#,
        "",
    ] {
        assert_eq!(answer(&verifier, &naming(value)).await, "400 invalid_profile_url", "{value}");
    }
    assert_eq!(published.asked(), []);
    let spelled = r#"v=1, profile="https://Platform.Example:443/.well-known/%75cp";version="2""#;
    assert_eq!(answer(&verifier, &naming(spelled)).await, PLATFORM);
}

#[tokio::test]
async fn a_receiver_of_webhooks_can_demand_the_well_known_profile() {
    let url = "https://shop.example/uploads/ucp";
    let published = Published::at(PROFILE, &[jwk(&key(1), "k")]).and(url, &[jwk(&key(1), "k")]);
    let other =
        get().with("ucp-agent", &format!("profile=\"{url}\"")).signed(&key(1), HEAD, KEY_ID);
    assert_eq!(answer(&verifier(Ucp::new(published.clone())), &other).await, format!("ucp:{url}"));
    let strict = verifier(Ucp::new(published).require_well_known_profile());
    assert_eq!(answer(&strict, &other).await, "400 invalid_profile_url");
    assert_eq!(answer(&strict, &plain(&key(1), KEY_ID)).await, PLATFORM);
}

#[tokio::test]
async fn a_query_is_fetched_as_a_strangers_and_is_no_part_of_the_id() {
    let url = format!("{PROFILE}?v=2");
    let published = Published::at(&url, &[jwk(&key(1), "k")]);
    let verifier = server().scheme(Ucp::new(published.clone())).allow([PLATFORM]).build().unwrap();
    let request =
        get().with("ucp-agent", &format!("profile=\"{url}\"")).signed(&key(1), HEAD, KEY_ID);
    assert_eq!(answer(&verifier, &request).await, PLATFORM);
    assert_eq!(published.asked(), [(url.clone(), Standing::Stranger)]);
    assert!(server().scheme(scheme()).allow([format!("ucp:{url}")]).build().is_err());
}

#[tokio::test]
async fn refusals_have_ucps_codes_and_statuses() {
    let (good, open) = (|| plain(&key(1), KEY_ID), verifier(scheme()));
    for request in [get(), named(get()), good().without("signature"), plain(&key(1), "created=1")] {
        assert_eq!(answer(&open, &request).await, "401 signature_missing");
    }
    assert_eq!(answer(&open, &good().with("signature", "!")).await, "401 signature_invalid");
    assert_eq!(answer(&open, &plain(&key(1), r#"keyid="x""#)).await, "401 key_not_found");
    let down = verifier(Ucp::new(Published::default()));
    assert_eq!(answer(&down, &good()).await, "424 profile_unreachable");
    let closed =
        server().scheme(scheme()).allow(["ucp:https://other.example/ucp"]).build().unwrap();
    assert_eq!(answer(&closed, &good()).await, "403 profile_not_trusted");
}

#[tokio::test]
async fn the_header_without_a_signature_of_ucps_is_an_unsigned_request() {
    for request in [named(get()), plain(&key(1), r#"keyid="k";tag="other""#)] {
        let verdict = verifier(scheme()).verify(&request).await;
        assert_eq!((&*summary(&verdict), verdict.passes(Mode::Optional)), ("unsigned", true));
    }
}

#[tokio::test]
async fn a_retry_passes_and_the_handler_gets_its_idempotency_key() {
    let (verifier, request) = (verifier(scheme()), checkout().signed(&key(1), ALL, KEY_ID));
    for _ in 0..2 {
        let verdict = verifier.verify(&request).await;
        let agent = verdict.agent().unwrap();
        let details = agent.details::<Details>().unwrap();
        assert_eq!((details.idempotency_key(), details.profile().as_str()), (Some("i-1"), PROFILE));
        assert!(!agent.replay_ruled_out() && !agent.is_dated() && agent.covers_body());
    }
}

#[tokio::test]
async fn times_and_a_nonce_are_enforced_when_they_are_sent() {
    let verifier = verifier(scheme());
    for (params, expected) in [
        ("created=1799999700", PLATFORM),
        ("created=1799999699", "expired"),
        ("created=1800000031", "not_yet_valid"),
        ("created=1799997000;expires=1800000600", PLATFORM),
        ("created=1800000000;expires=1800086401", "lifetime_too_long"),
        ("expires=1799999970", PLATFORM),
        ("expires=1799999969", "expired"),
        ("expires=1900000000", "lifetime_too_long"),
    ] {
        let request = plain(&key(1), &format!("{KEY_ID};{params}"));
        assert_eq!(result(&verifier, &request).await, expected, "{params}");
    }
    // A signature that never ends outlasts the record of its nonce.
    for (params, ruled_out) in [(r#"created=1800000000;nonce="a""#, true), (r#"nonce="b""#, false)]
    {
        let request = plain(&key(1), &format!("{KEY_ID};{params}"));
        assert_eq!(verifier.verify(&request).await.agent().unwrap().replay_ruled_out(), ruled_out);
        assert_eq!(result(&verifier, &request).await, "replayed");
    }
}

#[tokio::test]
async fn the_operator_can_require_each_of_them() {
    let nonce = || scheme().replay(ReplayPolicy::Require);
    for (scheme, lacking, enough) in [
        (scheme().require_created(), "expires=1800000009", "created=1800000000"),
        (scheme().require_expires(), "created=1800000000", "expires=1800000009"),
        (nonce(), "created=1800000000", r#"created=1800000000;nonce="n""#),
        (nonce(), r#"nonce="n""#, r#"expires=1800000009;nonce="n""#),
    ] {
        let verifier = verifier(scheme);
        for (params, expected) in [(lacking, "insufficient_coverage"), (enough, PLATFORM)] {
            let request = plain(&key(1), &format!("{KEY_ID};{params}"));
            assert_eq!(result(&verifier, &request).await, expected, "{params}");
        }
    }
}

#[tokio::test]
async fn a_signature_for_web_bot_auth_too_needs_its_times_and_a_thumbprint() {
    let id = thumbprint(&key(1)).to_owned();
    let verifier = verifier(listing(&[jwk(&key(1), &id), jwk(&key(1), "k"), jwk(&key(2), &id)]));
    let times = "created=1800000000;expires=1800000300";
    let dual = |number, covers: &str, id: &str, times: &str| {
        checkout().signed(
            &key(number),
            covers,
            &format!(r#"keyid="{id}";{times};tag="web-bot-auth""#),
        )
    };
    assert_eq!(answer(&verifier, &dual(1, ALL, &id, times)).await, PLATFORM);
    for request in [
        dual(1, ALL, "k", times),
        dual(2, ALL, &id, times),
        dual(1, ALL, &id, "created=1800000000"),
        dual(1, ALL, &id, "expires=1800000300"),
        dual(1, "@authority signature-agent;sig1", &id, times),
    ] {
        assert_eq!(answer(&verifier, &request).await, "401 signature_invalid", "{request:?}");
    }
}

#[tokio::test]
async fn no_secret_signs_and_a_public_key_is_never_used_as_one() {
    let forger =
        SigningKey::from(Secret::new(key(1).verifying_key().as_ed25519().unwrap()).unwrap());
    for params in [KEY_ID, r#"keyid="k";alg="hmac-sha256""#] {
        assert_eq!(result(&verifier(scheme()), &plain(&forger, params)).await, "bad_signature");
    }
    let (published, secret) = (Published::default(), r#"{"kty":"oct","kid":"k","k":"c2VjcmV0"}"#);
    published.set(PROFILE, agentsig::keys::KeySet::from_bytes(secret).unwrap());
    let request = plain(&SigningKey::from_bytes(secret).unwrap(), KEY_ID);
    assert_eq!(result(&verifier(Ucp::new(published)), &request).await, "unsupported");
    assert!(server().scheme(scheme().pinned_keys(PROFILE, lone(&forger))).build().is_err());
}

#[tokio::test]
async fn pinned_keys_replace_the_profile() {
    let published = Published::at(PROFILE, &[jwk(&key(1), "k")]);
    let verifier = verifier(Ucp::new(published.clone()).pinned_keys(PROFILE, lone(&key(2))));
    assert_eq!(result(&verifier, &plain(&key(2), KEY_ID)).await, PLATFORM);
    assert_eq!(result(&verifier, &plain(&key(1), KEY_ID)).await, "bad_signature");
    assert_eq!(published.asked(), []);
}

#[tokio::test]
async fn a_key_that_is_replaced_under_its_kid_is_found() {
    let published = Published::at(PROFILE, &[jwk(&key(1), "k")]);
    published.rotate(PROFILE, &[jwk(&key(2), "k")]);
    assert_eq!(result(&verifier(Ucp::new(published)), &plain(&key(2), KEY_ID)).await, PLATFORM);
}

#[tokio::test]
async fn a_refused_call_over_mcp_gets_a_json_rpc_error_with_its_id() {
    const MCP: &str = "application/json, text/event-stream";
    let layer = agentsig::VerifyLayer::new(verifier(scheme()));
    let app = axum::Router::new().fallback(async || "").layer(layer);
    let call = |id: Value, padding: usize| {
        let body = json!({ "jsonrpc": "2.0", "id": id, "method": "x".repeat(padding) }).to_string();
        let request = named(request("POST", "/mcp", &body)).with("accept", MCP);
        request.with("content-type", "application/json").with("content-digest", &digest(&body))
    };
    let signed = |request: Request| {
        request.signed(&key(1), &format!("{HEAD} content-digest content-type"), KEY_ID)
    };
    let send = async |request: Request| {
        let request = request.map(axum::body::Body::from);
        let response = tower::ServiceExt::oneshot(app.clone(), request).await.unwrap();
        let status = response.status().as_u16();
        let body = axum::body::to_bytes(response.into_body(), 1 << 20).await.unwrap();
        (status, serde_json::from_slice::<Value>(&body).unwrap())
    };

    let elsewhere = call("a\"b".into(), 1).with("ucp-agent", "profile=\"https://down.example/\"");
    let changed = signed(call(7.into(), 1).with("content-digest", &digest("")));
    for (request, status, id, number, code) in [
        (call(7.into(), 1), 401, json!(7), -32000, "signature_missing"),
        (signed(elsewhere), 424, json!("a\"b"), -32001, "profile_unreachable"),
        (changed, 400, json!(7), -32600, "digest_mismatch"),
    ] {
        let (got, body) = send(request).await;
        assert_eq!((got, &body["jsonrpc"], &body["id"]), (status, &json!("2.0"), &id), "{body}");
        assert_eq!(body["error"]["code"], number);
        assert_eq!(body["error"]["data"]["code"], code);
        assert!(body["error"]["message"].is_string());
    }

    // rmcp would drop an error that has no id, and wait for ever.
    let over_rest = call(7.into(), 1).with("accept", "application/json");
    for request in [over_rest, call(Value::Null, 1), call(7.into(), 64 << 10)] {
        assert_eq!(send(request).await.1["code"], "signature_missing");
    }
}
