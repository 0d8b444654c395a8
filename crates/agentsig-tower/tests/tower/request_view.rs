//! The request as the server sees it.

use std::net::SocketAddr;

use agentsig_core::{Mode, Verdict};
use agentsig_tower::VerifyLayer;
use axum::Router;
use bytes::Bytes;
use http::{Request, Uri, Version};
use http_body_util::Full;

use crate::support::*;

/// A server that answers with the reason, or with the signature base if there is none.
async fn server(origin: &str) -> SocketAddr {
    let verifier = verifier(origin).host_alias("app:8080", origin).build().unwrap();
    let report = async |verdict: Verdict| match verdict.reason() {
        Some(reason) => reason.to_string(),
        None => verdict.signatures()[0].claim().unwrap().base().unwrap().to_owned(),
    };
    serve(|_| Router::new().fallback(report).layer(VerifyLayer::new(verifier).mode(Mode::Observe)))
        .await
}

async fn signed_for(url: &str) -> Request<Full<Bytes>> {
    sign(bot(), Request::get(url).body(Full::default()).unwrap(), Some(b"")).await
}

fn with<B>(mut request: Request<B>, name: &'static str, value: &str) -> Request<B> {
    request.headers_mut().insert(name, value.parse().unwrap());
    request
}

#[track_caller]
fn assert_line(base: String, line: &str) {
    assert!(base.lines().any(|it| it == line), "{base}");
}

#[tokio::test]
async fn inside_a_nested_router_the_whole_path_is_verified() {
    let routed = async |uri: Uri| uri.to_string();
    let inner = Router::new().fallback(routed).layer(layer(Mode::Require));
    let address = serve(|_| Router::new().nest("/v2", inner)).await;
    for version in VERSIONS {
        let seen = text(send(address, version, signed_get(bot(), "/v2/items?p=3").await).await);
        assert_eq!(seen.await.trim_start_matches(SHOP), "/items?p=3");

        let mut request = signed_get(bot(), "/items?p=3").await;
        *request.uri_mut() = get("/v2/items?p=3").uri().clone();
        assert_eq!(send(address, version, request).await.status(), 403);
    }
}

#[tokio::test]
async fn host_and_authority_name_the_same_origin_and_must_agree() {
    let address = server(SHOP).await;
    let mut host_only = with(signed_for(SHOP).await, "host", "shop.example");
    *host_only.uri_mut() = Uri::from_static("/");
    for (version, request) in [
        (Version::HTTP_11, signed_for(SHOP).await),
        (Version::HTTP_2, signed_for(SHOP).await),
        (Version::HTTP_2, host_only),
    ] {
        let base = text(send(address, version, request).await).await;
        assert_line(base, r#""@authority": shop.example"#);
    }
    let both = with(signed_for(SHOP).await, "host", "other.example");
    assert_eq!(text(send(address, Version::HTTP_2, both).await).await, "malformed");
}

#[tokio::test]
async fn forwarded_headers_are_not_read() {
    let address = server(SHOP).await;
    let request = with(signed_for(SHOP).await, "forwarded", "host=other.example");
    let request = with(request, "x-forwarded-host", "other.example");
    let base = text(send(address, Version::HTTP_11, request).await).await;
    assert_line(base, r#""@authority": shop.example"#);
}

#[tokio::test]
async fn an_alias_over_plain_http_stands_for_the_https_origin() {
    let request = sign(bot().cover(["@target-uri"]).unwrap(), get("/a?b=1"), Some(b"")).await;
    let request = with(request, "host", "app:8080");
    let base = text(send(server(SHOP).await, Version::HTTP_11, request).await).await;
    assert_line(base, r#""@target-uri": https://shop.example/a?b=1"#);
}

#[tokio::test]
async fn a_signature_for_another_site_is_for_the_wrong_origin() {
    let address = server(SHOP).await;
    for version in VERSIONS {
        let request = signed_for("https://other.example/").await;
        assert_eq!(text(send(address, version, request).await).await, "wrong_origin");
    }
}

#[tokio::test]
async fn case_and_only_the_default_port_are_normalised() {
    for (origin, line) in [
        ("https://Shop.Example:443", r#""@authority": shop.example"#),
        ("https://shop.example:80", r#""@authority": shop.example:80"#),
    ] {
        for version in VERSIONS {
            let response = send(server(origin).await, version, signed_for(origin).await).await;
            assert_line(text(response).await, line);
        }
    }
}
