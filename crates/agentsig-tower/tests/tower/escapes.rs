//! Once an agent's signature has held, nothing gets it round `deny` or its rate.

use std::time::Duration;

use agentsig_core::Reason::{NotAllowed, RateLimited};
use agentsig_core::keys::SigningKey;
use agentsig_core::nonce::{Freshness, Nonce, NonceStore};
use agentsig_core::{BoxError, Limits, Mode, VerifierBuilder};
use agentsig_policy::{Admission, Allowance, Policy, PolicyBuilder, Rate, RateStore, Rule};
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
use agentsig_tower::VerifyLayer;
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::rates::admitted;
use crate::support::*;

const HOUR: Duration = Duration::from_hours(1);
const DENIED: &str = "https://scraper.example";
const OTHER: &str = "https://other.example";

struct Down;

impl NonceStore for Down {
    async fn record(&self, _: &Nonce<'_>) -> Result<Freshness, BoxError> {
        Err("down".into())
    }
}

impl RateStore for Down {
    async fn take(&self, _: &Allowance<'_>) -> Result<Admission, BoxError> {
        Err("down".into())
    }
}

/// [`DENIED`] is denied, and [`BOT`] may send `requests`.
fn site(
    verifier: VerifierBuilder,
    requests: u32,
    add: impl FnOnce(PolicyBuilder) -> PolicyBuilder,
) -> VerifyLayer {
    let mut limits = Limits::default();
    limits.max_body_bytes = 8;
    let verifier = verifier.limits(limits).build().unwrap();
    let policy = Policy::builder(&verifier).deny([DENIED]);
    let policy = add(policy.rate(Rate::new(requests, HOUR).agents([BOT])));
    VerifyLayer::new(verifier).mode(Mode::Optional).policy(policy.build().unwrap())
}

async fn upload(agent: &str, body: &'static str) -> Request<Full<Bytes>> {
    let signer = WebBotAuthSigner::new(key(), agent).unwrap();
    sign(signer, post(body.into()), Some(body.as_bytes())).await
}

#[tokio::test]
async fn a_silent_nonce_store_suspends_neither_deny_nor_a_rate() {
    let site = site(verifier(SHOP).nonce_store(Down), 2, |policy| policy);
    assert_eq!(outcome(&echo(&site, upload(DENIED, "").await).await), (403, Some(NotAllowed)));
    assert_eq!(admitted(&site, BOT, "/").await, 2);
    assert_eq!(outcome(&echo(&site, upload(BOT, "").await).await), (429, Some(RateLimited)));
}

#[tokio::test]
async fn a_rate_counts_where_a_rule_leaves_its_agent_out() {
    let site = site(verifier(SHOP), 2, |policy| policy.rule(Rule::new("r").allow([OTHER])));
    assert_eq!(admitted(&site, BOT, "/").await, 2);
}

#[tokio::test]
async fn an_agent_that_is_refused_spends_nothing_of_a_shared_rate() {
    let site = site(verifier(SHOP), 2, |policy| {
        let rule = Rule::new("r").allow([OTHER]).mode(Mode::Require);
        policy.rule(rule).rate(Rate::new(3, HOUR).shared())
    });
    for (agent, expected) in [("https://stranger.example", 0), (DENIED, 0), (OTHER, 3)] {
        assert_eq!(admitted(&site, agent, "/").await, expected, "{agent}");
    }
}

#[tokio::test]
async fn a_body_too_large_to_check_counts_once_however_often_it_is_replayed() {
    let site = site(verifier(SHOP), 3, |policy| policy);
    let request = upload(BOT, "over eight bytes").await;
    for _ in 0..4 {
        assert_eq!(echo(&site, request.clone()).await.status(), 200);
    }
    assert_eq!(admitted(&site, BOT, "/").await, 2);
}

#[tokio::test]
async fn a_signature_whose_nonce_nobody_checks_spares_no_address_its_rate() {
    let site = site(verifier(SHOP), 1, |policy| policy.rate(Rate::new(2, HOUR).by_address()));
    let mut request = upload(OTHER, "over eight bytes").await;
    request.extensions_mut().insert(std::net::SocketAddr::from(([198, 51, 100, 1], 1)));
    for expected in [200, 200, 429] {
        assert_eq!(echo(&site, request.clone()).await.status(), expected);
    }
}

#[tokio::test]
async fn counting_a_body_too_large_to_check_is_no_use_of_it_for_a_layer_inside() {
    let store = std::sync::Arc::new(agentsig_core::nonce::MemoryNonceStore::default());
    let outer = site(verifier(SHOP).nonce_store(store.clone()), 9, |policy| policy);
    let inner = VerifyLayer::new(verifier(SHOP).nonce_store(store).build().unwrap());
    let app = axum::Router::new().fallback(whoami).layer(inner).layer(outer);
    let request = upload(BOT, "over eight bytes").await;
    for expected in [200, 429] {
        let response = tower::ServiceExt::oneshot(app.clone(), request.clone()).await.unwrap();
        assert_eq!(response.status(), expected);
    }
}

/// A fresh request of `agent`, with whatever it could think of to add.
async fn disguised(agent: &str, rng: &mut StdRng) -> Request<Full<Bytes>> {
    let body = *["", "short", "over eight bytes"].choose(rng).unwrap();
    let mut request = post(Full::from(body));
    request.headers_mut().insert("x-tenant", 1.into());
    request.headers_mut().insert("x_tenant", 2.into());
    let own_place = rng.random_range(0..3);
    for place in 0..3 {
        if place == own_place && rng.random() {
            sign_by_hand(&mut request, "own", agent, &key(), &["x-tenant"], 0);
        } else if place == own_place {
            let signer = WebBotAuthSigner::new(key(), agent).unwrap();
            request = sign(signer, request, Some(body.as_bytes())).await;
        } else if rng.random() {
            let key = if rng.random_ratio(2, 3) { key() } else { SigningKey::generate() };
            let covered = *[&[][..], &["x_tenant"]].choose(rng).unwrap();
            let (id, age) = (format!("https://{}.example", rng.random::<u32>()), [0, 0, 9000]);
            let age = *age.choose(rng).unwrap();
            sign_by_hand(&mut request, &format!("s{place}"), &id, &key, covered, age);
        }
    }
    let headers = [
        ("x-http-method-override", "GET"),
        ("x-forwarded-for", "203.0.113.9"),
        ("x-aip-signature", "?"),
        ("ucp-agent", "profile=\"https://a.example\""),
        ("signature-input", "other=();tag=\"other\""),
        ("content-type", "application/grpc"),
        ("expect", "100-continue"),
    ];
    for (name, value) in headers.into_iter().filter(|_| rng.random_ratio(1, 8)) {
        request.headers_mut().append(name, value.parse().unwrap());
    }
    request
}

#[tokio::test]
async fn no_header_signature_or_silent_store_lets_a_refused_agent_through() {
    let (mut rng, mut strangers_passed) = (StdRng::seed_from_u64(22), 0);
    for case in 0..16 {
        let [no_nonces, no_rates, left_out, requires] = [1, 2, 4, 8].map(|bit| case & bit != 0);
        let verifier = if no_nonces { verifier(SHOP).nonce_store(Down) } else { verifier(SHOP) };
        let site = site(verifier, 1, |policy| {
            let mode = if requires { Mode::Require } else { Mode::Optional };
            let rule = Rule::new("r").mode(mode);
            let policy = policy.rule(if left_out { rule.allow([OTHER]) } else { rule });
            if no_rates { policy.rate_store(Down) } else { policy }
        });
        admitted(&site, BOT, "/").await;
        for _ in 0..25 {
            for agent in [DENIED, BOT] {
                let request = disguised(agent, &mut rng).await;
                let status = echo(&site, request.clone()).await.status();
                assert_ne!(status, 200, "case {case}: {agent} {:#?}", request.headers());
            }
            let response = echo(&site, disguised(OTHER, &mut rng).await).await;
            strangers_passed += usize::from(response.status() == 200);
        }
    }
    assert!(strangers_passed > 100, "only {strangers_passed} of the disguises work at all");
}
