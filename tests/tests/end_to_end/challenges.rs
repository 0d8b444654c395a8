//! How often our client sends a request that our layer refuses.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use agentsig::keys::{KeySet, Secret};
use agentsig::policy::{Policy, PolicyBuilder, Rate, Rule};
use agentsig::sign::{AnySigner, OutgoingRequest};
use agentsig::web_bot_auth::AgentPolicy;
use agentsig::{
    Part, Resolver, Signer, SigningKey, Verifier, VerifierBuilder, VerifyLayer, WebBotAuth,
    WebBotAuthSigner,
};
use agentsig_tests::{Site, Visit};
use axum::Router;
use axum::middleware::map_request;
use tokio::net::TcpListener;

use crate::aip::partner;
use crate::world::{AIP_SECRET, World, client, http};

const BOT: &str = "https://bot.test";

async fn pinning(
    configure: fn(WebBotAuth<Resolver>) -> WebBotAuth<Resolver>,
) -> (Site, WebBotAuthSigner) {
    let (key, resolver) = (SigningKey::generate(), World::new().await.resolver().build().unwrap());
    let policy = AgentPolicy::new().pinned_keys(KeySet::new([key.verifying_key().clone()]));
    let scheme = configure(WebBotAuth::new(resolver).agent(BOT, policy));
    (Site::start(|site| site.scheme(scheme)).await, WebBotAuthSigner::new(key, BOT).unwrap())
}

fn visits(site: &Site) -> Vec<String> {
    site.visits().iter().map(Visit::summary).collect()
}

#[tokio::test]
async fn a_request_that_no_new_signature_would_help_is_sent_once() {
    let (site, signer) = pinning(WebBotAuth::require_covered_body).await;
    client(signer).get(site.url("/")).header("host", "other.test").send().await.unwrap();
    let unknown = WebBotAuthSigner::new(SigningKey::generate(), BOT).unwrap();
    client(unknown).post(site.url("/")).body("order").send().await.unwrap();
    assert_eq!(visits(&site), ["wrong_origin", "unknown_key"]);
}

#[tokio::test]
async fn a_request_that_lacked_a_nonce_or_a_component_is_sent_again() {
    let demands: [fn(WebBotAuth<Resolver>) -> _; 2] =
        [|it| it.issue_nonces(Secret::generate()), |it| it.require_components(["@query"])];
    for demand in demands {
        let (site, signer) = pinning(demand).await;
        client(signer.quoted_agent()).post(site.url("/")).body("order").send().await.unwrap();
        assert_eq!(visits(&site), ["insufficient_coverage", BOT]);
    }
}

/// Serves a site with a policy, and gives its URL and a count of the requests that reach it.
async fn with_policy(
    schemes: impl FnOnce(VerifierBuilder) -> VerifierBuilder,
    policy: fn(PolicyBuilder) -> PolicyBuilder,
) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, count) =
        (format!("http://{}", listener.local_addr().unwrap()), Arc::<AtomicUsize>::default());
    let verifier = schemes(Verifier::builder(&url)).build().unwrap();
    let policy = policy(Policy::builder(&verifier)).build().unwrap();
    let counter = count.clone();
    let counting = map_request(move |request: axum::extract::Request| {
        counter.fetch_add(1, Relaxed);
        async { request }
    });
    let app = Router::new().fallback(()).layer(VerifyLayer::new(verifier).policy(policy));
    tokio::spawn(axum::serve(listener, app.layer(counting)).into_future());
    (url, count)
}

#[tokio::test]
async fn a_rate_limit_is_a_429_in_every_scheme_and_no_challenge() {
    let world = World::new().await;
    let (schemes, [web, dns, sigilum, _]) = world.four_agents();
    let (url, count) =
        with_policy(schemes, |it| it.rate(Rate::new(1, Duration::from_hours(1)))).await;
    let signers: [AnySigner; 4] = [web.1, dns.1, sigilum.1, partner(AIP_SECRET)];
    for client in signers.map(client) {
        assert_eq!(client.get(&url).send().await.unwrap().status(), 200);
        let refusal = client.get(&url).send().await.unwrap();
        assert_eq!((refusal.status().as_u16(), count.swap(0, Relaxed)), (429, 2));
        let headers = refusal.headers();
        assert!(headers.contains_key("retry-after") && !headers.contains_key("accept-signature"));
        assert!(refusal.text().await.unwrap().contains("rate_limited"));
    }
}

#[tokio::test]
async fn what_a_rule_misses_is_asked_for() {
    let world = World::new().await;
    let scheme = WebBotAuth::new(world.resolver().build().unwrap());
    let rule = |it: PolicyBuilder| it.rule(Rule::new("writes").require([Part::Query, Part::Body]));
    let (url, _) = with_policy(|site| site.scheme(scheme), rule).await;
    // The quoted form leaves an absent query open, so the one that is added here is not covered.
    let (mut head, ()) = http::Request::get(&url).body(()).unwrap().into_parts();
    let signer = world.web_agent().quoted_agent();
    signer.sign(&mut OutgoingRequest::new(&mut head, Some(b"")).unwrap()).await.unwrap();
    let request = http().build().unwrap().get(format!("{url}/?a=1")).headers(head.headers);
    let refusal = request.send().await.unwrap();
    assert_eq!(refusal.status(), 403);
    let asked = refusal.headers()["accept-signature"].to_str().unwrap();
    assert!(asked.contains(r#""@query""#), "{asked}");
}
