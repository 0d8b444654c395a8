use std::convert::Infallible;
use std::future::ready;

use agentsig_core::test_util::verified_agent;
use agentsig_core::{Mode, Outcome, Reason, Verdict, VerifiedAgent};
use axum::{Router, routing};
use futures_util::FutureExt;
use http::{Extensions, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceExt, service_fn};

use crate::support::*;

#[tokio::test]
async fn each_mode_passes_and_refuses_as_documented() {
    let nobody = Some("nobody");
    for (mode, expected) in [
        (Mode::Require, [Some(BOT), None, None, None]),
        (Mode::Optional, [Some(BOT), nobody, nobody, None]),
        (Mode::Observe, [Some(BOT), nobody, nobody, nobody]),
    ] {
        let address = serve(|_| Router::new().fallback(whoami).layer(layer(mode))).await;
        for version in VERSIONS {
            let mut invalid = signed_get(bot(), "/other").await;
            *invalid.uri_mut() = get("/").uri().clone();
            let unverified = signed_get(stranger(), "/").await;
            let requests = [signed_get(bot(), "/").await, get("/"), unverified, invalid];
            for (request, expected) in requests.into_iter().zip(expected) {
                let response = send(address, version, request).await;
                if let Some(expected) = expected {
                    assert_eq!(text(response).await, expected, "{mode:?}");
                } else {
                    assert_eq!(response.status(), 403, "{mode:?}");
                    assert_eq!(response.headers()["cache-control"], "no-store");
                    assert!(text(response).await.contains("\"reason\""));
                }
            }
        }
    }
}

#[tokio::test]
async fn plain_hyper_admits_a_request_once() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let service = layer(Mode::Require).layer(service_fn(|request: Request<_>| {
        let agent = request.extensions().get::<VerifiedAgent>().unwrap();
        ready(Ok::<_, Infallible>(Response::new(agent.id().to_owned())))
    }));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let service = TowerToHyperService::new(service.clone());
            tokio::spawn(async {
                let server = auto::Builder::new(TokioExecutor::new());
                server.serve_connection(TokioIo::new(stream), service).await
            });
        }
    });
    for version in VERSIONS {
        let request = sign(bot(), post("order".into()), Some(b"order")).await;
        assert_eq!(text(send(address, version, request.clone()).await).await, BOT);
        assert_eq!(send(address, version, request).await.status(), 429);
    }
}

#[tokio::test]
async fn an_agent_already_in_the_extensions_is_removed() {
    for mut request in [get("/"), signed_get(stranger(), "/").await] {
        request.extensions_mut().insert(verified_agent("test", "test:intruder", ()));
        let response = echo(&layer(Mode::Optional), request).await;
        let seen = response.extensions().get::<Extensions>().unwrap();
        assert!(seen.get::<VerifiedAgent>().is_none());
        assert!(seen.get::<Verdict>().is_some());
    }
}

#[tokio::test]
async fn the_response_has_the_verdict_unless_the_request_passed_unsigned() {
    let verdict = async |mode, request| {
        echo(&layer(mode), request).await.extensions().get().map(Verdict::outcome)
    };
    assert_eq!(verdict(Mode::Require, get("/")).await, Some(Outcome::Unsigned));
    assert_eq!(verdict(Mode::Optional, get("/")).await, None);
    assert_eq!(verdict(Mode::Require, signed_get(bot(), "/").await).await, Some(Outcome::Verified));
    let response = echo(&layer(Mode::Observe), signed_get(stranger(), "/").await).await;
    assert_eq!(outcome(&response), (200, Some(Reason::UnknownKey)));
}

#[tokio::test]
async fn the_inner_services_capacity_is_taken_only_once_a_request_has_passed() {
    let inner = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(String::new()))));
    let mut service = layer(Mode::Require).layer(ConcurrencyLimit::new(inner, 1));
    let request = signed_get(bot(), "/").await;
    let is_ready = |service: &mut _| {
        ServiceExt::<Request<http_body_util::Full<bytes::Bytes>>>::ready(service)
            .now_or_never()
            .is_some()
    };
    assert!(is_ready(&mut service));
    let response = service.call(request);
    let mut other = service.clone();
    assert!(is_ready(&mut other), "the unverified request holds no permit");
    assert!(!is_ready(&mut service.clone()), "callers still see that the service is full");
    assert_eq!(other.call(get("/")).await.unwrap().status(), 403);
    assert_eq!(response.await.unwrap().status(), 200, "the refusal gave its permit back");
}

#[tokio::test]
async fn an_unsigned_request_allocates_only_for_its_verdict() {
    let verdict = verifier(SHOP).build().unwrap().verify_unsigned(&get("/").into_parts().0);
    let mut extensions = Extensions::new();
    let expected = allocation_counter::measure(|| _ = extensions.insert(verdict.unwrap()));

    let allocates_when_cloned = vec![0_u8; 64];
    let mut service = layer(Mode::Optional).layer(service_fn(move |_| {
        let _ = &allocates_when_cloned;
        ready(Ok::<_, Infallible>(Response::new(String::new())))
    }));
    let mut pass = |request| {
        assert_eq!(service.call(request).now_or_never().unwrap().unwrap().status(), 200);
    };
    pass(get("/warm-up"));
    let request = get("/");
    assert_eq!(allocation_counter::measure(|| pass(request)).count_total, expected.count_total);
}

#[tokio::test]
async fn as_a_route_layer_it_leaves_unknown_paths_alone() {
    let app = Router::new().route("/", routing::get(whoami)).route_layer(layer(Mode::Require));
    assert_eq!(app.clone().oneshot(get("/")).await.unwrap().status(), 403);
    assert_eq!(app.oneshot(get("/nowhere")).await.unwrap().status(), 404);
}

#[tokio::test]
async fn a_layer_can_ask_unsigned_callers_for_signatures() {
    let asking = layer(Mode::Optional).ask_for_signatures();
    let asks = async |layer, request| {
        echo(layer, request).await.headers().contains_key("accept-signature")
    };
    assert!(asks(&asking, get("/")).await);
    assert!(!asks(&asking, signed_get(bot(), "/").await).await);
    let silent = layer(Mode::Optional);
    assert!(!asks(&silent, get("/")).await);
}
