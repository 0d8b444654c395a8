//! Request bodies: what is read, the limits, and what the application gets.

use std::collections::VecDeque;
use std::iter::repeat_with;
use std::pin::pin;
use std::time::Duration;

use agentsig_core::Reason::{BadSignature, BodyTooLarge, BodyUnreadable, DigestMismatch, Expired};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Clock, Mode, SystemClock};
use agentsig_tower::VerifyLayer;
use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http_body::Body as _;
use http_body_util::{BodyExt, Full};

use crate::support::*;

async fn covering<B>(signed: &str, body: B) -> Request<B> {
    sign(bot(), post(body), Some(signed.as_bytes())).await
}

fn full(text: &'static str) -> Full<Bytes> {
    text.into()
}

#[tokio::test]
async fn a_changed_body_is_refused() {
    let request = covering(r#"{"n":1}"#, full(r#"{"n":2}"#)).await;
    assert_eq!(outcome(&echo(&layer(Mode::Optional), request).await), (403, Some(DigestMismatch)));
}

#[tokio::test]
async fn the_size_limit_holds_at_and_just_past_its_bound() {
    let layer = limited(Mode::Require, |limits| limits.max_body_bytes = 4);
    assert_eq!(text(echo(&layer, covering("abcd", full("abcd")).await).await).await, "abcd");
    let at = covering("abcd", script([data("ab"), data("cd")])).await;
    assert_eq!(text(echo(&layer, at).await).await, "abcd");

    let reads = Counter::default();
    let past = covering("abcde", script([data("ab"), data("cde"), reads.step()])).await;
    assert_eq!(outcome(&echo(&layer, past).await), (413, Some(BodyTooLarge)));
    assert_eq!(reads.get(), 0);
}

#[tokio::test]
async fn a_declared_size_over_the_limit_is_refused_before_the_body_is_sent() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let layer = limited(Mode::Require, |limits| limits.max_body_bytes = 4);
    let address = serve(|_| axum::Router::new().fallback(whoami).layer(layer)).await;
    let mut head = "POST / HTTP/1.1\r\nhost: shop.example\r\ncontent-length: 5\r\n".to_owned();
    for (name, value) in covering("abcde", ()).await.headers() {
        head += &format!("{name}: {}\r\n", value.to_str().unwrap());
    }
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    stream.write_all(format!("{head}\r\n").as_bytes()).await.unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[tokio::test(start_paused = true)]
async fn the_time_limit_is_for_the_whole_body() {
    for (last, expected) in [(9_999, (200, None)), (10_001, (408, Some(BodyUnreadable)))] {
        let waits = [10_000, 10_000, last].map(Duration::from_millis);
        let steps = waits.into_iter().flat_map(|wait| [Step::Wait(wait), data("a")]);
        let response = echo(&layer(Mode::Require), covering("aaa", script(steps)).await).await;
        assert_eq!(outcome(&response), expected);
    }
}

#[tokio::test]
async fn the_budget_is_shared_by_clones_and_freed_as_bodies_are_drained_or_dropped() {
    let layer = limited(Mode::Require, |it| (it.max_body_bytes, it.max_buffered_bytes) = (4, 6));
    let hold = async |body| echo(&layer.clone(), covering(body, full(body)).await).await;
    let (mut four, two) = (hold("abcd").await, hold("ab").await);
    assert_eq!([outcome(&four), outcome(&two)], [(200, None); 2]);
    let refusal = hold("a").await;
    assert_eq!(outcome(&refusal), (503, Some(BodyUnreadable)));
    assert!(refusal.headers().contains_key("retry-after"));

    drop(two);
    assert_eq!(hold("abc").await.status(), 503);
    assert_eq!(hold("ab").await.status(), 200);
    four.body_mut().frame().await.unwrap().unwrap();
    assert_eq!(hold("abcd").await.status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_body_holds_only_what_has_arrived_and_only_until_it_is_cancelled() {
    let layer = limited(Mode::Require, |it| (it.max_body_bytes, it.max_buffered_bytes) = (4, 4));
    let status = async |body| echo(&layer, covering(body, full(body)).await).await.status();
    let stalled = script([data("ab"), Step::Wait(Duration::from_secs(9))]);
    let mut stalled = Box::pin(echo(&layer, covering("abcd", stalled).await));
    assert!(stalled.as_mut().now_or_never().is_none());
    assert_eq!(status("ab").await, 200);
    assert_eq!(status("abc").await, 503);
    drop(stalled);
    assert_eq!(status("abcd").await, 200);
}

#[tokio::test]
async fn a_body_that_trickles_past_the_signatures_window_is_not_admitted() {
    let clock = ManualClock::new(SystemClock.now());
    let layer = VerifyLayer::new(verifier(SHOP).clock(clock.clone()).build().unwrap());
    let original = covering("ab", full("ab")).await;
    let later = Step::Run(Box::new(move || clock.advance(Duration::from_hours(1))));
    let replay = original.clone().map(|_| script([data("a"), later, data("b")]));
    assert_eq!(outcome(&echo(&layer, original).await), (200, None));
    assert_eq!(outcome(&echo(&layer, replay).await), (403, Some(Expired)));
}

#[tokio::test]
async fn an_uncovered_body_streams_through_unread() {
    let reads = Counter::default();
    let request = sign(bot(), post(script([reads.step(), data("abcde")])), None).await;
    let response = echo(&limited(Mode::Require, |it| it.max_body_bytes = 4), request).await;
    assert_eq!((outcome(&response), reads.get()), ((200, None), 0));
    assert_eq!(text(response).await, "abcde");
}

#[tokio::test]
async fn a_forged_signature_makes_us_read_nothing() {
    let reads = Counter::default();
    let mut request = covering("a", script([reads.step(), data("a")])).await;
    let other = signed_get(bot(), "/").await.headers()["signature"].clone();
    request.headers_mut().insert("signature", other);
    let response = echo(&layer(Mode::Require), request).await;
    assert_eq!((outcome(&response), reads.get()), ((403, Some(BadSignature)), 0));
}

#[tokio::test(start_paused = true)]
async fn whatever_passes_has_its_whole_body_and_trailers() {
    for (max_bytes, seconds, reason) in
        [(9, 0, None), (3, 0, Some(BodyTooLarge)), (9, 31, Some(BodyUnreadable))]
    {
        let wait = Step::Wait(Duration::from_secs(seconds));
        let body = script([data("ab"), data("cd"), wait, data("ef"), Step::Trailer]);
        let layer = limited(Mode::Optional, |limits| limits.max_body_bytes = max_bytes);
        let response = echo(&layer, covering("abcdef", body).await).await;
        assert_eq!(outcome(&response), (200, reason));
        assert_eq!(response.body().size_hint().exact(), None);
        let body = response.into_body().collect().await.unwrap();
        assert_eq!(body.trailers(), Some(&trailers()));
        assert_eq!(body.to_bytes(), "abcdef");
    }
}

#[tokio::test]
async fn a_broken_body_is_a_400_or_passes_with_its_error() {
    let request = async || covering("ab", script([data("a"), Step::Break])).await;
    let refusal = echo(&layer(Mode::Require), request().await).await;
    assert_eq!(outcome(&refusal), (400, Some(BodyUnreadable)));

    let mut body = pin!(echo(&layer(Mode::Observe), request().await).await.into_body());
    assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "a");
    assert!(!body.is_end_stream());
    assert_eq!(body.frame().await.unwrap().unwrap_err().to_string(), "reset");
}

#[tokio::test]
async fn data_after_the_trailers_never_reaches_the_application() {
    let request = covering("a", script([data("a"), Step::Trailer, data("unsigned")])).await;
    assert_eq!(text(echo(&layer(Mode::Require), request).await).await, "a");
}

#[tokio::test]
async fn data_need_not_be_bytes() {
    let request = covering("abc", Full::new(VecDeque::from(*b"abc"))).await;
    assert_eq!(text(echo(&layer(Mode::Require), request).await).await, "abc");
}

#[tokio::test]
async fn one_byte_frames_are_joined_and_large_ones_are_not_copied() {
    let large = Bytes::from("b".repeat(1 << 19));
    let small = || repeat_with(|| data("a")).take(10_000);
    let body = script(small().chain([Step::Data(large.clone())]).chain(small()));
    let whole = format!("{0}{1}{0}", "a".repeat(10_000), str::from_utf8(&large).unwrap());
    let mut body = pin!(echo(&layer(Mode::Require), covering(&whole, body).await).await);
    let mut chunks = Vec::new();
    while let Some(frame) = body.frame().await {
        chunks.push(frame.unwrap().into_data().unwrap());
    }
    assert_eq!(chunks.concat(), whole.as_bytes());
    assert!(chunks.len() < 10, "{} chunks", chunks.len());
    assert!(chunks.iter().any(|chunk| chunk.as_ptr() == large.as_ptr()));
}

#[tokio::test]
async fn endless_empty_frames_are_refused() {
    let request = covering("a", script(repeat_with(|| data("")))).await;
    assert_eq!(outcome(&echo(&layer(Mode::Require), request).await), (400, Some(BodyUnreadable)));
}

// Outside a runtime, a timer would panic.
#[test]
fn a_ready_body_needs_no_timer_and_keeps_its_size_hint() {
    let exchange = async {
        let request = covering("abc", full("abc")).await;
        let mut body = echo(&layer(Mode::Require), request).await.into_body();
        assert_eq!(body.size_hint().exact(), Some(3));
        assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "abc");
        assert_eq!((body.size_hint().exact(), body.is_end_stream()), (Some(0), true));
    };
    exchange.now_or_never().unwrap();
}
