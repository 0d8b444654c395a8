//! `SignLayer` on hyper's client, against `VerifyLayer`.

use std::net::SocketAddr;
use std::time::Duration;

use agentsig_core::sign::{SignError, SignErrorKind, VerifiedResponse, WhenAsked};
use agentsig_core::{BoxError, Reason, VerifiedAgent, Verifier};
use agentsig_tower::{Body, SignLayer, VerifyLayer};
use axum::middleware::{map_request, map_response};
use axum::response::Response;
use axum::{Router, routing};
use bytes::Bytes;
use http::{Request, StatusCode, Version};
use http_body_util::Full;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

fn app(origin: &str) -> Router {
    let describe =
        async |agent: VerifiedAgent, body: String| format!("{} {body}", agent.covers_body());
    Router::new()
        .route("/", routing::any(describe))
        .route("/204", routing::any(async || (StatusCode::NO_CONTENT, "never sent")))
        .route("/304", routing::any(async || (StatusCode::NOT_MODIFIED, "never sent")))
        .layer(VerifyLayer::new(verifier(origin).build().unwrap()))
}

type Reply = Result<http::Response<Body<hyper::body::Incoming>>, BoxError>;

async fn call<B>(layer: &SignLayer, version: Version, request: Request<B>) -> Reply
where
    B: http_body::Body<Error: std::error::Error + Send + Sync> + Send + Unpin + 'static,
{
    let client =
        Client::builder(TokioExecutor::new()).http2_only(version == Version::HTTP_2).build_http();
    // The limit panics if it is called without having been readied.
    layer.layer(ConcurrencyLimit::new(client, 1)).oneshot(request).await
}

async fn post_to<B>(address: SocketAddr, layer: &SignLayer, body: B) -> Reply
where
    B: http_body::Body<Error: std::error::Error + Send + Sync> + Send + 'static,
{
    let request = Request::post(format!("http://{address}/")).body(Box::pin(body)).unwrap();
    call(layer, Version::HTTP_11, request).await
}

fn sign_error<T: std::fmt::Debug>(result: Result<T, BoxError>) -> SignError {
    *result.unwrap_err().downcast().unwrap()
}

#[tokio::test]
async fn a_body_in_memory_is_covered_and_a_stream_is_left_alone() {
    let (address, layer) = (serve(app).await, SignLayer::new(bot()).max_body_bytes(1));
    let in_memory = post_to(address, &layer, Full::new(Bytes::from("ab"))).await;
    assert_eq!(text(in_memory.unwrap()).await, "true ab");
    let stream = post_to(address, &layer, script([data("a"), data("b")])).await;
    assert_eq!(text(stream.unwrap()).await, "false ab");
}

#[tokio::test]
async fn a_stream_that_must_be_covered_is_buffered_within_the_limit() {
    let (address, layer) = (serve(app).await, SignLayer::new(partner()).max_body_bytes(10));
    let stream = |last| script([data("01234"), Step::Wait(Duration::from_millis(1)), data(last)]);
    let past = post_to(address, &layer, stream("56789a")).await;
    assert_eq!(sign_error(past).kind(), SignErrorKind::Body);
    let broken = post_to(address, &layer, script([Step::Break])).await;
    assert_eq!(sign_error(broken).kind(), SignErrorKind::Body);
    assert_eq!(text(post_to(address, &layer, stream("")).await.unwrap()).await, "true 01234");
    let response_past = sign_error(post_to(address, &layer, stream("5")).await);
    assert!(response_past.to_string().contains("response: the body is over 10 bytes"));
}

#[tokio::test]
async fn signed_responses_verify_even_where_no_body_is_sent() {
    let (address, layer) = (serve(app).await, SignLayer::new(partner()));
    for (method, path) in [("GET", "/"), ("HEAD", "/"), ("GET", "/204"), ("GET", "/304")] {
        for version in VERSIONS {
            let request = Request::builder().method(method).uri(format!("http://{address}{path}"));
            let response = call(&layer, version, request.body(String::new()).unwrap()).await;
            let response = response.unwrap();
            assert!(response.extensions().get::<VerifiedResponse>().is_some(), "{method} {path}");
        }
    }
}

#[tokio::test]
async fn a_changed_response_is_an_error() {
    let change = async |response: Response| response.map(|_| axum::body::Body::from("fake "));
    let address = serve(|origin| app(origin).layer(map_response(change))).await;
    let error = sign_error(post_to(address, &SignLayer::new(partner()), String::new()).await);
    assert_eq!(
        (error.kind(), error.reason()),
        (SignErrorKind::Response, Some(Reason::BadSignature))
    );
}

#[tokio::test]
async fn a_challenge_is_answered_once_if_the_body_can_be_sent_again() {
    let requests = Counter::default();
    let counted = |app: Router| {
        let requests = requests.clone();
        app.layer(map_request(move |request: axum::extract::Request| {
            requests.add();
            async { request }
        }))
    };
    let address = serve(|origin| {
        let verifier = Verifier::builder(origin).scheme(issuing_nonces()).build().unwrap();
        counted(Router::new().fallback(async |body: String| body).layer(VerifyLayer::new(verifier)))
    })
    .await;
    let layer = SignLayer::new(bot());
    let answered = post_to(address, &layer, String::from("ab")).await.unwrap();
    assert_eq!((text(answered).await.as_str(), requests.get()), ("ab", 2));
    let spent = post_to(address, &layer, script([data("ab")])).await.unwrap();
    assert!(spent.status().is_client_error());
    assert_eq!(requests.get(), 3);
    let hopeless = post_to(address, &SignLayer::new(stranger()), String::new()).await.unwrap();
    assert_eq!(hopeless.status(), 403);
    assert!(requests.get() <= 5, "a challenge is answered once at most");
}

#[tokio::test]
async fn plain_http_is_signed_only_when_allowed() {
    let inner = service_fn(async |request: Request<_>| {
        Ok::<_, BoxError>(http::Response::new(
            request.headers().contains_key("signature").to_string(),
        ))
    });
    let request = || Request::get("http://shop.example/").body(String::new()).unwrap();
    let refused = SignLayer::new(bot()).layer(inner).oneshot(request()).await;
    assert_eq!(sign_error(refused).kind(), SignErrorKind::Destination);
    let allowed = SignLayer::new(bot()).dangerous_allow_http().layer(inner).oneshot(request());
    assert_eq!(text(allowed.await.unwrap()).await, "true");
}

#[tokio::test]
async fn a_relative_uri_is_named_as_the_cause_and_signed_once_the_origin_is_known() {
    let address = serve(app).await;
    let inner = service_fn(move |request: Request<Body<String>>| async move {
        assert_eq!(request.uri(), "/?a=b");
        let mut request = request.map(|_| Full::default());
        *request.uri_mut() = format!("http://{address}/?a=b").parse().unwrap();
        Ok::<_, BoxError>(send(address, Version::HTTP_11, request).await)
    });
    let call = |layer: SignLayer, uri| {
        layer.layer(inner).oneshot(Request::get(uri).body(String::new()).unwrap())
    };
    for (uri, cause) in
        [("/?a=b", "relative"), ("shop.example:443", "no scheme"), ("ftp://a/", "is ftp")]
    {
        let error = sign_error(call(SignLayer::new(bot()), uri).await);
        assert!(error.to_string().contains(cause), "{error}");
    }
    let layer = SignLayer::new(bot()).origin(format!("http://{address}")).unwrap();
    assert_eq!(call(layer, "/?a=b").await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_stream_that_must_be_covered_fails_at_the_body_timeout() {
    let layer = SignLayer::new(partner()).body_timeout(Duration::from_millis(1));
    let stalled = script([data("a"), Step::Wait(Duration::from_hours(1))]);
    let error = sign_error(post_to(serve(app).await, &layer, stalled).await);
    assert!(error.to_string().contains("still open"), "{error}");
}

#[tokio::test]
async fn an_origin_that_asks_on_a_success_is_signed_for_but_a_rate_limit_is_not_answered() {
    let calls = Counter::default();
    let counter = calls.clone();
    let inner = service_fn(move |request: Request<Body<String>>| {
        counter.add();
        let response = http::Response::builder()
            .status(&request.uri().path()[1..])
            .header("accept-signature", r#"sig1=("@authority");nonce="n";tag="web-bot-auth""#)
            .header("retry-after", "1");
        std::future::ready(response.body(request.headers().contains_key("signature").to_string()))
    });
    let layer = SignLayer::new(WhenAsked::new(bot()));
    let signed = async |status| {
        let request = Request::get(format!("{SHOP}/{status}")).body(String::new()).unwrap();
        text(layer.layer(inner.clone()).oneshot(request).await.unwrap()).await
    };
    assert_eq!(
        [signed(200).await, signed(200).await, signed(429).await],
        ["false", "true", "true"]
    );
    assert_eq!(calls.get(), 3);
}

#[tokio::test]
async fn a_refusal_that_asks_for_nothing_new_is_not_repeated() {
    for (configured, signer) in [(Some(SHOP), bot()), (None, stranger())] {
        let requests = Counter::default();
        let counter = requests.clone();
        let count = map_response(move |response: Response| {
            counter.add();
            async { response }
        });
        let address = serve(|origin| app(configured.unwrap_or(origin)).layer(count)).await;
        let response = post_to(address, &SignLayer::new(signer), String::from("order")).await;
        assert_eq!((response.unwrap().status().as_u16(), requests.get()), (403, 1));
    }
}

#[tokio::test]
async fn a_websockets_url_is_signed_as_the_http_url_that_it_stands_for() {
    let inner = service_fn(async |request: Request<Body<String>>| {
        let (mut head, _) = request.into_parts();
        head.uri = head.uri.to_string().replacen("ws", "http", 1).parse().unwrap();
        let origin = head.uri.to_string().replace("/socket", "");
        let request = Request::from_parts(head, Bytes::new());
        let verdict = verifier(&origin).build().unwrap().verify(&request).await;
        Ok::<_, BoxError>(http::Response::new(verdict.outcome().as_str().to_owned()))
    });
    let layer = SignLayer::new(bot().cover(["@target-uri"]).unwrap());
    let call = |uri| layer.layer(inner).oneshot(Request::get(uri).body(String::new()).unwrap());
    for uri in ["wss://shop.example/socket", "ws://localhost:8080/socket"] {
        assert_eq!(text(call(uri).await.unwrap()).await, "verified");
    }
    let error = sign_error(call("ws://shop.example/socket").await);
    assert!(error.to_string().contains("dangerous_allow_http"), "{error}");
}
