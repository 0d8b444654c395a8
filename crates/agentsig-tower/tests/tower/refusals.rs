//! Refusals that the caller can read, over real sockets.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use agentsig_core::{Mode, Verdict, VerifiedAgent};
use agentsig_tower::RequireAgentLayer;
use axum::{Router, routing};
use http::{Method, Request, Version};
use http_body_util::BodyExt;
use tower::ServiceExt;

use crate::support::*;

/// Each path is refused by another part of the library.
const PATHS: [&str; 3] = ["/layer", "/route", "/extractor"];

fn app() -> Router {
    let inner = Router::new()
        .route("/route", routing::any(whoami).layer(RequireAgentLayer::new([PARTNER])))
        .route("/extractor", routing::any(async |_: VerifiedAgent| ()))
        .layer(layer(Mode::Optional));
    Router::new().route("/layer", routing::any(whoami).layer(layer(Mode::Require))).merge(inner)
}

/// Sends all of the body before it reads, as most simple clients do.
fn upload(address: SocketAddr, path: &str, more: &str, chunks: usize) -> std::io::Result<String> {
    let mut stream = TcpStream::connect(address)?;
    let length = chunks << 16;
    write!(
        stream,
        "POST {path} HTTP/1.1\r\nhost: shop.example\r\n{more}content-length: {length}\r\n\r\n"
    )?;
    for _ in 0..chunks {
        stream.write_all(&[0; 1 << 16])?;
        std::thread::sleep(Duration::from_millis(4));
    }
    let mut status = [0; 12];
    stream.read_exact(&mut status)?;
    Ok(String::from_utf8_lossy(&status).into_owned())
}

#[tokio::test]
async fn a_caller_that_is_still_uploading_reads_its_refusal() {
    let address = serve(|_| app()).await;
    for path in PATHS {
        for more in
            ["", "connection: close\r\n", "x-aip-version: junk\r\nx-aip-signature: junk\r\n"]
        {
            let status = tokio::task::spawn_blocking(move || upload(address, path, more, 16));
            assert!(status.await.unwrap().unwrap().starts_with("HTTP/1.1 4"), "{path} {more}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn draining_is_bounded_in_bytes_and_in_time() {
    let layer = limited(Mode::Require, |limits| limits.max_drain_bytes = 1000);
    let fast = || Step::Data(vec![0; 100].into());
    let slow = || Step::Wait(Duration::from_secs(3));
    for (step, expected) in [(fast as fn() -> Step, 10), (slow, 4)] {
        let reads = Counter::default();
        let steps: Vec<_> = (0..99).flat_map(|_| [reads.step(), step()]).collect();
        assert_eq!(echo(&layer, post(script(steps))).await.status(), 403);
        tokio::time::sleep(Duration::from_secs(999)).await;
        assert_eq!(reads.get(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_waits_for_leave_to_send_is_not_given_it() {
    let reads = Counter::default();
    let mut request = post(script([reads.step(), data("a")]));
    request.headers_mut().insert("expect", "100-continue".parse().unwrap());
    assert_eq!(echo(&layer(Mode::Require), request).await.status(), 403);
    tokio::time::sleep(Duration::from_secs(99)).await;
    assert_eq!(reads.get(), 0);
}

#[tokio::test]
async fn a_refused_head_has_no_body() {
    // Without a router around it, which would remove the body itself.
    let mut head = get("/");
    *head.method_mut() = Method::HEAD;
    for request in [head.clone(), sign(stranger(), head, Some(b"")).await] {
        let response = echo(&layer(Mode::Require), request).await;
        assert_eq!(response.status(), 403);
        assert_ne!(response.headers()["content-length"], "0");
        assert_eq!(text(response).await, "");
    }
}

#[tokio::test]
async fn a_refused_grpc_call_gets_a_status_and_never_a_200() {
    let address = serve(|_| app()).await;
    let call = |path: &str, media_type| {
        let request = Request::post(format!("{SHOP}{path}")).header("content-type", media_type);
        request.body("\0\0\0\0\0".into()).unwrap()
    };
    let other_agent = sign(bot(), call("/route", "application/grpc+proto"), None).await;
    let unsigned = PATHS.map(|path| (call(path, "application/grpc"), "16", "unsigned"));
    for (request, code, reason) in unsigned.into_iter().chain([(other_agent, "7", "not_allowed")]) {
        let (head, body) = send(address, Version::HTTP_2, request).await.into_parts();
        assert_eq!(head.status, 403);
        let headers =
            ["content-type", "grpc-status", "grpc-message"].map(|name| &head.headers[name]);
        assert_eq!(headers, ["application/grpc", code, reason]);
        assert!(body.collect().await.unwrap().to_bytes().is_empty());
    }
}

#[tokio::test]
async fn a_wrong_origin_names_the_right_ones_and_the_alias_that_would_mend_it() {
    let mut request = signed_get(bot(), "/layer").await;
    *request.uri_mut() = "http://app:8080/layer".parse().unwrap();
    let response = app().oneshot(request).await.unwrap();
    let detail = response.extensions().get::<Verdict>().unwrap().failure().unwrap().detail();
    assert!(detail.contains("origin (https://shop.example)"), "{detail}");
    assert!(detail.ends_with(r#"alias "app:8080" for "https://shop.example""#), "{detail}");
}
