//! Signed responses that cannot be buffered. Those that can are verified in `sign`.

use std::convert::Infallible;
use std::future::ready;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig_core::Mode;
use agentsig_tower::{Body, VerifyLayer};
use http::Response;
use http_body::Body as HttpBody;
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

/// `response`, as it leaves `layer` in answer to a scheme that signs responses.
async fn respond<B>(layer: &VerifyLayer, response: Response<B>) -> Response<Body<B>>
where
    B: HttpBody<Error = std::io::Error> + Send + 'static,
{
    let response = Arc::new(Mutex::new(Some(response)));
    let inner =
        service_fn(move |_| ready(Ok::<_, Infallible>(response.lock().unwrap().take().unwrap())));
    layer.layer(inner).oneshot(signed_get(partner(), "/").await).await.unwrap()
}

fn is_signed<B>(response: &Response<B>) -> bool {
    response.headers().contains_key("x-aip-signature")
}

#[tokio::test(start_paused = true)]
async fn a_response_too_large_or_slow_goes_out_whole_and_unsigned_with_a_warning() {
    for (max_bytes, millis, warning) in
        [(4, 4_999, None), (3, 0, Some("over 3 bytes")), (4, 5_001, Some("over 5s"))]
    {
        let (log, _guard) = capture_log();
        let wait = Step::Wait(Duration::from_millis(millis));
        let body = script([data("ab"), wait, data("cd"), Step::Trailer]);
        let layer = limited(Mode::Require, |limits| limits.max_body_bytes = max_bytes);
        let response = respond(&layer, Response::new(body)).await;
        assert_eq!(is_signed(&response), warning.is_none());
        assert_eq!(log().contains("goes out unsigned"), warning.is_some());
        assert!(log().contains(warning.unwrap_or_default()));
        let body = response.into_body().collect().await.unwrap();
        assert_eq!(body.trailers(), Some(&trailers()));
        assert_eq!(body.to_bytes(), "abcd");
    }
}

#[tokio::test]
async fn responses_count_towards_the_budget() {
    let layer = limited(Mode::Require, |it| (it.max_body_bytes, it.max_buffered_bytes) = (4, 4));
    let held = respond(&layer, Response::new(script([data("abcd")]))).await;
    let crowded_out = respond(&layer, Response::new(script([data("e")]))).await;
    assert!(is_signed(&held) && !is_signed(&crowded_out));
    assert_eq!(text(crowded_out).await, "e");
}

#[tokio::test]
async fn an_event_stream_is_not_held_up() {
    let reads = Counter::default();
    let response = Response::builder().header("content-type", "Text/Event-Stream; charset=utf-8");
    let response = response.body(script([reads.step(), data("data: 1\n\n")])).unwrap();
    let response = respond(&layer(Mode::Require), response).await;
    assert_eq!((is_signed(&response), reads.get()), (false, 0));
    assert_eq!(text(response).await, "data: 1\n\n");
}

#[tokio::test]
async fn the_answer_to_head_keeps_its_length_and_loses_its_body() {
    let request = http::Request::head(SHOP).body(String::from("abc")).unwrap();
    let response = echo(&layer(Mode::Require), sign(partner(), request, Some(b"abc")).await).await;
    assert!(is_signed(&response));
    assert_eq!(response.headers()["content-length"], "3");
    assert_eq!(text(response).await, "");
}

#[tokio::test]
async fn a_refusal_is_not_signed() {
    let request = sign(partner(), post(String::from("b")), Some(b"a")).await;
    let response = echo(&layer(Mode::Require), request).await;
    assert_eq!((response.status().as_u16(), is_signed(&response)), (401, false));
}
