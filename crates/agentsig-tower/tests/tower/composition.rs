//! tower-http's layers, in the order that the crate's docs give.

use std::convert::Infallible;
use std::io::Read;
use std::time::Duration;

use agentsig_core::sign::Signer;
use agentsig_core::{Mode, Reason, RequestView, Verdict};
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body::Body;
use http_body_util::BodyExt;
use tower::{ServiceBuilder, ServiceExt};
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http::limit::RequestBodyLimitLayer;
use tower_http::timeout::TimeoutLayer;
use tower_http::trace::TraceLayer;

use crate::support::*;

const PAGE: &str = "a page that is long enough to be worth compressing";

async fn call<B>(request: Request<B>) -> Response<Bytes>
where
    B: Body<Error: std::error::Error + Send + Sync> + Send + 'static,
{
    let log_reason = |response: &Response<_>, _, _: &tracing::Span| {
        tracing::info!("traced {:?}", response.extensions().get().and_then(Verdict::reason));
    };
    let service = ServiceBuilder::new()
        .layer(TraceLayer::new_for_http().on_response(log_reason))
        .layer(TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, Duration::from_secs(9)))
        .layer(CorsLayer::permissive())
        .layer(RequestBodyLimitLayer::new(4))
        .layer(layer(Mode::Require))
        .layer(CompressionLayer::new())
        .service_fn(|_| std::future::ready(Ok::<_, Infallible>(Response::new(PAGE.to_owned()))));
    let (head, body) = service.oneshot(request).await.unwrap().into_parts();
    Response::from_parts(head, body.collect().await.unwrap().to_bytes())
}

#[tokio::test]
async fn a_compressed_response_is_signed_as_sent() {
    let mut request = signed_get(partner(), "/").await;
    request.headers_mut().insert("accept-encoding", "gzip".parse().unwrap());
    let response = call(request.clone()).await;
    let (origin, head) = (SHOP.parse().unwrap(), request.into_parts().0);
    partner().verify_response(RequestView::new(&origin, &head), &response).await.unwrap();
    let mut page = String::new();
    flate2::read::GzDecoder::new(&response.body()[..]).read_to_string(&mut page).unwrap();
    assert_eq!(page, PAGE);
}

#[tokio::test]
async fn a_preflight_needs_no_signature_and_a_refusal_is_traced_and_has_cors_headers() {
    let preflight = Request::options(SHOP).header("access-control-request-method", "POST");
    assert_eq!(call(preflight.body(String::new()).unwrap()).await.status(), 200);

    let (log, _guard) = capture_log();
    let refusal = call(signed_get(stranger(), "/").await).await;
    assert_eq!(refusal.status(), 403);
    assert_eq!(refusal.headers()["access-control-allow-origin"], "*");
    assert!(log().contains("traced Some(UnknownKey)"));
}

#[tokio::test(start_paused = true)]
async fn the_outer_timeout_and_body_limit_bound_what_the_layer_reads() {
    let slow = script([Step::Wait(Duration::from_secs(10)), data("a")]);
    assert_eq!(call(sign(bot(), post(slow), Some(b"a")).await).await.status(), 504);

    let large = async || sign(bot(), post(script([data("abcde")])), Some(b"abcde")).await;
    assert_eq!(outcome(&call(large().await).await), (400, Some(Reason::BodyUnreadable)));
    let mut declared = large().await;
    declared.headers_mut().insert("content-length", 5.into());
    assert_eq!(call(declared).await.status(), 413);
}
