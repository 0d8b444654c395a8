//! Extractors, and routes for certain agents.

use agentsig_core::{Mode, Part, Reason, Verdict, VerifiedAgent};
use agentsig_tower::RequireAgentLayer;
use axum::{Router, routing};
use tower::ServiceExt;

use crate::support::*;

fn routes() -> Router {
    Router::new()
        .route("/required", routing::get(async |agent: VerifiedAgent| agent.id().to_owned()))
        .route("/optional", routing::get(whoami))
        .route("/verdict", routing::get(async |verdict: Verdict| verdict.outcome().to_string()))
        .route("/partner", routing::get(whoami).layer(RequireAgentLayer::new([PARTNER])))
}

async fn call(
    request: http::Request<http_body_util::Full<bytes::Bytes>>,
) -> axum::response::Response {
    routes().layer(layer(Mode::Optional)).oneshot(request).await.unwrap()
}

#[tokio::test]
async fn extractors_give_the_agent_and_the_verdict() {
    for (path, expected) in [("/required", BOT), ("/optional", BOT), ("/verdict", "verified")] {
        assert_eq!(text(call(signed_get(bot(), path).await).await).await, expected);
    }
    assert_eq!(text(call(get("/optional")).await).await, "nobody");
    assert_eq!(text(call(get("/verdict")).await).await, "unsigned");
    let refusal = call(get("/required")).await;
    assert_eq!(refusal.status(), 403);
    assert!(refusal.headers().contains_key("accept-signature"));
}

#[tokio::test]
async fn a_missing_layer_is_a_500_that_says_so() {
    for path in ["/required", "/optional", "/verdict", "/partner"] {
        let response = routes().oneshot(signed_get(partner(), path).await).await.unwrap();
        assert_eq!(response.status(), 500);
        assert!(text(response).await.contains("VerifyLayer"));
    }
    let unguarded = routing::get(async || "open").layer(RequireAgentLayer::new([PARTNER]));
    assert_eq!(Router::new().route("/", unguarded).oneshot(get("/")).await.unwrap().status(), 500);
}

#[tokio::test]
async fn a_route_for_one_agent_refuses_all_others() {
    assert_eq!(text(call(signed_get(partner(), "/partner").await).await).await, PARTNER);
    assert_eq!(outcome(&call(get("/partner")).await), (403, None));
    let unverified = call(signed_get(stranger(), "/partner").await).await;
    assert_eq!(outcome(&unverified), (403, Some(Reason::UnknownKey)));
    let other = call(signed_get(bot(), "/partner").await).await;
    assert_eq!(other.status(), 403);
    assert!(text(other).await.contains("not_allowed"));
}

#[tokio::test]
async fn a_route_takes_an_id_in_any_spelling_that_the_allow_list_does() {
    let only = RequireAgentLayer::new([format!("{}:443/", BOT.to_uppercase())]);
    let app =
        Router::new().route("/", routing::get(whoami).layer(only)).layer(layer(Mode::Optional));
    assert_eq!(text(app.clone().oneshot(signed_get(bot(), "/").await).await.unwrap()).await, BOT);
    assert_eq!(app.oneshot(signed_get(partner(), "/").await).await.unwrap().status(), 401);
}

#[tokio::test]
async fn of_two_signatures_the_one_that_the_route_wants_is_the_agent() {
    for (path, expected) in [("/optional", BOT), ("/partner", PARTNER)] {
        let request = sign(partner(), signed_get(bot(), path).await, Some(b"")).await;
        assert_eq!(text(call(request).await).await, expected);
    }
}

#[tokio::test]
async fn a_route_can_require_what_is_covered_of_any_agent() {
    let strict = RequireAgentLayer::any().require([Part::Method, Part::Path]);
    let app =
        Router::new().route("/", routing::get(whoami).layer(strict)).layer(layer(Mode::Optional));
    assert_eq!(text(app.clone().oneshot(signed_get(bot(), "/").await).await.unwrap()).await, BOT);
    let mut weak = get("/");
    sign_by_hand(&mut weak, "sig1", BOT, &key(), &["@method"], 0);
    let refusal = app.clone().oneshot(weak).await.unwrap();
    assert_eq!(outcome(&refusal), (403, Some(Reason::InsufficientCoverage)));
    assert!(refusal.headers()["accept-signature"].to_str().unwrap().contains("\"@path\""));
    assert_eq!(outcome(&app.oneshot(get("/")).await.unwrap()), (403, None));
}

#[tokio::test]
async fn a_route_takes_wildcards_and_names_an_id_that_can_match_nobody() {
    let (log, _guard) = capture_log();
    let call = async |id| {
        let route = routing::get(whoami).layer(RequireAgentLayer::new([id]));
        let app = Router::new().route("/", route).layer(layer(Mode::Optional));
        app.oneshot(signed_get(bot(), "/").await).await.unwrap()
    };
    assert_eq!(text(call("https://*.example").await).await, BOT);
    let refusal = call("bot.example").await;
    assert_eq!(outcome(&refusal), (403, Some(Reason::NotAllowed)));
    let detail = refusal.extensions().get::<Verdict>().unwrap().failure().unwrap().detail();
    assert!(detail.ends_with(r#"did you mean "https://bot.example"?"#), "{detail}");
    assert!(log().contains("ERROR") && log().contains("did you mean"));
}
