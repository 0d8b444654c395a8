//! What the application reads is what was verified.

use agentsig_core::keys::SigningKey;
use agentsig_core::{Mode, Reason, Verdict, VerifiedAgent};
use axum::Router;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Version};
use http_body_util::Full;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::support::*;

const OTHER: &str = "https://other.example";

fn with(headers: &[(&'static str, &'static str)]) -> Request<Full<Bytes>> {
    let mut request = get("/");
    for &(name, value) in headers {
        request.headers_mut().append(name, HeaderValue::from_static(value));
    }
    request
}

async fn cookies_read(version: Version, signed: &'static str, sent: &[&'static str]) -> String {
    let read =
        async |headers: HeaderMap| format!("{:?}", Vec::from_iter(headers.get_all("cookie")));
    let address = serve(|_| Router::new().fallback(read).layer(layer(Mode::Require))).await;
    let mut request = with(&[("cookie", signed)]);
    sign_by_hand(&mut request, "sig1", BOT, &key(), &["cookie"], 0);
    request.headers_mut().remove("cookie");
    sent.iter().for_each(|line| _ = request.headers_mut().append("cookie", line.parse().unwrap()));
    text(send(address, version, request).await).await
}

#[tokio::test]
async fn cookies_that_http2_split_are_verified_and_read_as_one_line() {
    assert_eq!(cookies_read(Version::HTTP_2, "a=1; b=2", &["a=1", "b=2"]).await, r#"["a=1; b=2"]"#);
}

#[tokio::test]
async fn a_cookie_cannot_be_split_into_two_at_its_comma() {
    let (signed, sent) = ("note=x, role=admin", ["note=x", "role=admin"]);
    assert!(cookies_read(Version::HTTP_2, signed, &sent).await.contains("bad_signature"));
    assert_eq!(cookies_read(Version::HTTP_11, signed, &sent).await, r#"["note=x, role=admin"]"#);
}

#[tokio::test]
async fn without_the_layer_split_cookies_are_verified_and_can_be_aligned() {
    let mut request = with(&[("cookie", "a=1; b=2")]).map(|_| Bytes::new());
    sign_by_hand(&mut request, "sig1", BOT, &key(), &["cookie"], 0);
    *request.version_mut() = Version::HTTP_2;
    request.headers_mut().insert("cookie", "a=1".parse().unwrap());
    request.headers_mut().append("cookie", "b=2".parse().unwrap());
    let verdict = verifier(SHOP).build().unwrap().verify(&request).await;
    assert!(verdict.agent().is_some() && verdict.align_headers(request.headers_mut()));
    assert_eq!(request.headers()["cookie"], "a=1; b=2");
    assert!(!verdict.align_headers(request.headers_mut()));
}

#[tokio::test]
async fn no_added_signature_keeps_a_look_alike_beside_a_signed_header() {
    for (key, age) in [(SigningKey::generate(), 0), (key(), 9000), (key(), 0)] {
        let mut request = with(&[("x-tenant", "7"), ("x_tenant", "8"), ("x_other", "1")]);
        sign_by_hand(&mut request, "sig1", BOT, &self::key(), &["x-tenant"], 0);
        sign_by_hand(&mut request, "sig2", OTHER, &key, &["x_tenant"], age);
        let (verdict, headers) = seen(&layer(Mode::Require), request).await.unwrap();
        assert_eq!(verdict.agents().map(VerifiedAgent::id).collect::<Vec<_>>(), [BOT]);
        assert_eq!((&headers["x-tenant"], headers.get("x_tenant")), (&7.into(), None));
        assert_eq!(headers["x_other"], "1");
    }
}

#[tokio::test]
async fn a_signature_that_covers_both_spellings_gets_both() {
    let mut request = with(&[("x-tenant", "7"), ("x_tenant", "8")]);
    sign_by_hand(&mut request, "sig1", BOT, &key(), &["x-tenant", "x_tenant"], 0);
    let (_, headers) = seen(&layer(Mode::Require), request).await.unwrap();
    assert_eq!([&headers["x-tenant"], &headers["x_tenant"]], ["7", "8"]);
}

#[tokio::test]
async fn an_unsigned_override_does_not_replace_a_signed_method() {
    for name in ["x-http-method-override", "x_http_method"] {
        for (covered, is_kept) in
            [(&["@method"][..], false), (&["@method", name], true), (&[], true)]
        {
            let mut request = with(&[(name, "DELETE")]);
            sign_by_hand(&mut request, "sig1", BOT, &key(), covered, 0);
            let (_, headers) = seen(&layer(Mode::Require), request).await.unwrap();
            assert_eq!(headers.contains_key(name), is_kept, "{name} {covered:?}");
        }
    }
}

const SIGNED: [(&str, &str); 4] = [
    ("x-tenant", "7"),
    ("x-roles", "reader, not-admin"),
    ("cookie", "note=x, role=admin; b=2"),
    ("x_plan", "free"),
];

#[tokio::test]
async fn whatever_is_done_to_a_request_a_verified_agents_headers_read_as_it_signed_them() {
    let (mut rng, layer) = (StdRng::seed_from_u64(10), layer(Mode::Observe));
    let (mut verified, mut refused) = (0, 0);
    for _ in 0..1500 {
        let mut request = with(&SIGNED);
        let stranger_goes_first = rng.random_ratio(1, 6);
        if stranger_goes_first {
            add_signature(&mut rng, &mut request, "sig0");
        }
        sign_by_hand(&mut request, "sig1", BOT, &key(), &SIGNED.map(|(name, _)| name), 0);
        for label in ["sig2", "sig3"] {
            (0..rng.random_range(0..3)).for_each(|_| tamper(&mut rng, request.headers_mut()));
            if rng.random_ratio(1, 3) {
                add_signature(&mut rng, &mut request, label);
            }
        }
        *request.version_mut() = *VERSIONS.choose(&mut rng).unwrap();
        let sent = request.headers().clone();
        let (verdict, headers): (Verdict, _) = seen(&layer, request).await.unwrap();
        if verdict.find_agent(BOT).is_none() {
            refused += usize::from(verdict.reason() == Some(Reason::BadSignature));
            continue;
        }
        verified += 1;
        let fold = |name: &str| name.replace(['_', '.'], "-");
        for (name, value) in SIGNED {
            let read = headers.iter().filter(|(other, _)| fold(other.as_str()) == fold(name));
            assert_eq!(read.map(|(_, line)| line).collect::<Vec<_>>(), [value], "{sent:#?}");
        }
    }
    assert!(verified > 500 && refused > 200, "{verified} verified, {refused} refused");
}

fn respelt(rng: &mut StdRng) -> HeaderName {
    let punctuation = *["-", "_", "."].choose(rng).unwrap();
    SIGNED.choose(rng).unwrap().0.replace(['-', '_'], punctuation).parse().unwrap()
}

fn tamper(rng: &mut StdRng, headers: &mut HeaderMap) {
    let mut lines: Vec<_> =
        headers.iter().map(|(name, line)| (name.clone(), line.clone())).collect();
    match rng.random_range(0..5) {
        0 | 1 => lines.push((respelt(rng), HeaderValue::from_static("admin"))),
        2 => lines.shuffle(rng),
        _ => {
            let (name, separator) =
                (SIGNED.choose(rng).unwrap().0, *[", ", "; "].choose(rng).unwrap());
            let split = |(other, line): (HeaderName, HeaderValue)| {
                let parts =
                    line.to_str().unwrap().splitn(if other == name { 9 } else { 1 }, separator);
                parts.map(|part| (other.clone(), part.parse().unwrap())).collect::<Vec<_>>()
            };
            lines = lines.into_iter().flat_map(split).collect();
        }
    }
    *headers = lines.into_iter().collect();
}

/// A junk, an expired or a stranger's valid signature over some spelling of a signed header.
fn add_signature<B>(rng: &mut StdRng, request: &mut Request<B>, label: &str) {
    let name = respelt(rng);
    request.headers_mut().entry(&name).or_insert(HeaderValue::from_static("admin"));
    let (key, age) = [(SigningKey::from_ed25519_seed(&[1; 32]), 0), (key(), 9000), (key(), 0)]
        .choose(rng)
        .unwrap()
        .clone();
    sign_by_hand(request, label, OTHER, &key, &[name.as_str()], age);
}

#[tokio::test]
async fn leading_punctuation_hides_no_look_alike_and_no_override() {
    for name in ["_x-tenant", "-x-tenant", ".._x_tenant", "_x-http-method", "-x-method-override"] {
        let mut request = get("/");
        for name in ["x-tenant", name, "_x-other"] {
            request.headers_mut().insert(name, 7.into());
        }
        sign_by_hand(&mut request, "sig1", BOT, &key(), &["x-tenant", "@method"], 0);
        let mut headers = request.headers().clone();
        let response = echo(&layer(Mode::Require), request).await;
        response.extensions().get::<Verdict>().unwrap().align_headers(&mut headers);
        let kept = ["x-tenant", name, "_x-other"].map(|name| headers.contains_key(name));
        assert_eq!(kept, [true, false, true], "{name}");
    }
}
