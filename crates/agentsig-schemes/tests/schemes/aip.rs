//! AIP's uniform refusal and its signed responses. Verdicts on requests are in vectors/.

use agentsig_core::keys::Secret;
use agentsig_core::resolve::Standing;
use agentsig_core::sign::Signer;
use agentsig_core::{Clock, Limits, Origin, Reason, RequestView, SystemClock, UnixTime};
use agentsig_schemes::aip::{Aip, AipSigner};
use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};

use crate::support::*;

const ID: &str = "aip:partner";

fn stranger(key_id: &str) -> AipSigner {
    AipSigner::new(Secret::generate(), key_id).unwrap()
}

/// The signed answer to `post()`, from a server whose clock shows `now`.
async fn response(now: UnixTime) -> Response<Bytes> {
    let verifier = server_for(&["aip"], &sources().await).clock(now).build().unwrap();
    let verdict = verifier.verify(&sign_at(now, &partner(), post()).await).await;
    let mut response = Response::new(Bytes::from("hello"));
    verdict
        .sign_response(StatusCode::OK, response.headers_mut(), &["hel".into(), "lo".into()])
        .await
        .unwrap();
    response
}

async fn check(signer: &AipSigner, request: Request, response: &Response<Bytes>) -> Option<Reason> {
    assert!(signer.must_verify(response.status(), response.headers()).unwrap());
    let (origin, (head, _)) = (ORIGIN.parse::<Origin>().unwrap(), request.into_parts());
    let checked = signer.verify_response(RequestView::new(&origin, &head), response).await;
    checked.err().map(|error| error.reason().unwrap())
}

#[tokio::test]
async fn every_authentication_failure_is_the_same_401() {
    let sources = sources().await;
    let verifier = server_for(&["aip"], &sources).allow([ID, "aip:gone"]).build().unwrap();
    let good = sign(&partner(), post()).await;
    assert_eq!(result(&verifier, &good).await, ID);
    let unsigned = verifier.verify(&post()).await.refusal();
    for (request, reason) in [
        (sign(&stranger("partner"), post()).await, "bad_signature"),
        (sign(&stranger("gone"), post()).await, "unknown_key"),
        (sign(&stranger("other"), post()).await, "not_allowed"),
        (sign_at(T - DAY, &partner(), post()).await, "expired"),
        (with_header(good.clone(), "x-aip-nonce", "x"), "malformed"),
        (with_header(good.clone(), "x-aip-version", "2"), "unsupported"),
        (good, "replayed"),
    ] {
        let verdict = verifier.verify(&request).await;
        let refusal = verdict.refusal();
        assert_eq!((&*summary(&verdict), refusal.status().as_u16()), (reason, 401));
        assert_eq!((refusal.headers(), refusal.body()), (unsigned.headers(), unsigned.body()));
        assert!(!verdict.signs_response());
    }
}

#[tokio::test]
async fn an_oversized_body_does_not_reveal_which_key_ids_exist() {
    let mut limits = Limits::default();
    limits.max_body_bytes = 1;
    let builder = server_for(&["aip"], &sources().await).limits(limits);
    let verifier = builder.allow([ID, "aip:gone"]).build().unwrap();
    let refusal = async |id| verifier.verify(&sign(&stranger(id), post()).await).await.refusal();
    let known = refusal("partner").await;
    assert_eq!(known.status(), 413);
    for other in [refusal("gone").await, refusal("other").await] {
        assert_eq!(
            (other.status(), other.headers(), other.body()),
            (known.status(), known.headers(), known.body())
        );
    }
}

#[tokio::test]
async fn a_response_is_signed_over_its_status_the_requests_path_and_its_body() {
    let response = response(T).await;
    let nonce = header(response.headers(), "x-aip-nonce");
    assert_eq!(hex::decode(nonce).unwrap().len(), 16);
    let hello = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";
    let base = format!("200\n/orders\n{hello}\n2027-01-15T08:00:00Z\n{nonce}");
    let tag = header(response.headers(), "x-aip-signature").strip_prefix("v1=").unwrap();
    let tag = agentsig_core::text::decode_base64(tag).unwrap();
    assert!(Secret::new(SECRET).unwrap().verify(base.as_bytes(), &tag));
}

#[tokio::test]
async fn the_client_takes_a_response_once_and_only_as_it_was_signed() {
    let (client, now) = (partner(), SystemClock.now());
    let good = response(now).await;
    let mut created = good.clone();
    *created.status_mut() = StatusCode::CREATED;
    for (client, request, response, expected) in [
        (&client, post(), good.clone().map(|_| "bye".into()), Some(Reason::BadSignature)),
        (&client, post(), created, Some(Reason::BadSignature)),
        (&client, get(), good.clone(), Some(Reason::BadSignature)),
        (&stranger("partner"), post(), good.clone(), Some(Reason::BadSignature)),
        (&stranger("other"), post(), good.clone(), Some(Reason::IdentityMismatch)),
        (&client, post(), response(now - DAY).await, Some(Reason::Expired)),
        (&partner().window(2 * DAY), post(), response(now - DAY).await, None),
        (&client, post(), good.clone(), None),
        (&client.clone(), post(), good, Some(Reason::Replayed)),
    ] {
        assert_eq!(check(client, request, &response).await, expected);
    }
}

#[test]
fn an_unsigned_response_is_an_error_only_when_a_signature_is_required() {
    for headers in [&HeaderMap::new(), with_header(get(), "x-aip-version", "0.1").headers()] {
        assert!(!partner().must_verify(StatusCode::OK, headers).unwrap());
        assert!(partner().require_signed_responses().must_verify(StatusCode::OK, headers).is_err());
    }
}

#[tokio::test]
async fn neither_a_response_nor_a_request_can_be_reflected() {
    let (head, body) = response(T).await.into_parts();
    for (method, expected) in [("200", "unsupported"), ("POST", "bad_signature")] {
        let mut reflected = request(method, "https://api.example.com/orders", &body);
        *reflected.headers_mut() = head.headers.clone();
        assert_eq!(result(&verifier(&["aip"]).await, &reflected).await, expected);
    }

    let (head, body) = sign_at(SystemClock.now(), &partner(), post()).await.into_parts();
    let mut echo = Response::new(body);
    *echo.headers_mut() = head.headers;
    assert_eq!(check(&partner(), post(), &echo).await, Some(Reason::BadSignature));
}

#[tokio::test]
async fn the_query_and_response_signatures_can_be_turned_off() {
    let scheme = Aip::new(sources().await).dangerous_exclude_query().unsigned_responses();
    let verifier = server().scheme(scheme).build().unwrap();
    let verdict = verifier.verify(&sign(&partner().dangerous_exclude_query(), get()).await).await;
    assert!(verdict.agent().unwrap().covered().eq(["@method", "@path"]));
    assert!(!verdict.signs_response());
}

#[tokio::test]
async fn a_signer_follows_its_resolvers_secret() {
    assert!(AipSigner::from_resolver(Sources::default(), "partner").is_err());
    let sources = sources().await;
    let signer = AipSigner::from_resolver(sources.clone(), "partner").unwrap();
    let verifier = server_for(&["aip"], &sources).build().unwrap();
    let before = sign(&signer, get()).await;
    assert_eq!(sources.asked(), [("partner".to_owned(), Standing::Named)]);
    sources.edit(|json| json["secrets"]["partner"] = hex::encode("rotated").into());
    assert_eq!(result(&verifier, &before).await, "bad_signature");
    assert_eq!(sources.asked(), [("partner".to_owned(), Standing::Stranger)]);
    assert_eq!(result(&verifier, &sign(&signer, get()).await).await, ID);
}
