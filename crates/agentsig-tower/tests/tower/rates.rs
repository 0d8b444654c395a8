//! Rates, through the layer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use agentsig_core::{BoxError, Mode, Reason};
use agentsig_policy::{Admission, Allowance, Policy, PolicyBuilder, Rate, RateStore};
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
use agentsig_tower::VerifyLayer;

use crate::support::*;

const HOUR: Duration = Duration::from_hours(1);

pub(crate) fn rated(mode: Mode, add: impl FnOnce(PolicyBuilder) -> PolicyBuilder) -> VerifyLayer {
    let verifier = verifier(SHOP).build().unwrap();
    let policy = add(Policy::builder(&verifier)).build().unwrap();
    VerifyLayer::new(verifier).mode(mode).policy(policy)
}

/// How many of five requests pass.
pub(crate) async fn admitted(layer: &VerifyLayer, agent: &str, path: &str) -> usize {
    let mut admitted = 0;
    for _ in 0..5 {
        let request = signed_get(WebBotAuthSigner::new(key(), agent).unwrap(), path).await;
        admitted += usize::from(echo(layer, request).await.status() == 200);
    }
    admitted
}

#[tokio::test]
async fn the_first_rate_that_matches_counts_for_each_agent_or_for_all_together() {
    let layer = rated(Mode::Optional, |policy| {
        policy
            .rate(Rate::new(100, HOUR).burst(3).agents([BOT]))
            .rate(Rate::new(2, HOUR).agents(["https://*.signer.example"]))
            .rate(Rate::new(4, HOUR).paths(["/search/*"]).shared())
    });
    let cases = [
        (BOT, "/search", 3),
        ("https://a.signer.example", "/", 2),
        ("https://b.signer.example", "/", 2),
        ("https://one.example", "/", 5),
        ("https://one.example", "/search", 4),
        ("https://two.example", "/x/../%73earch", 0),
    ];
    for (agent, path, expected) in cases {
        assert_eq!(admitted(&layer, agent, path).await, expected, "{agent} {path}");
    }
}

#[tokio::test]
async fn continuing_rates_count_in_order_and_a_refusal_spends_none_after_it() {
    let rates = |first: u32, second: u32, last: u32| {
        rated(Mode::Require, |policy| {
            policy
                .rate(Rate::new(first, HOUR).agents([BOT]).continuing())
                .rate(Rate::new(second, HOUR * 2).continuing())
                .rate(Rate::new(last, HOUR * 24))
                .rate(Rate::new(1, HOUR).paths(["/"]))
        })
    };
    let layer = rates(2, 9, 9);
    assert_eq!(admitted(&layer, BOT, "/").await, 2);
    layer.replace(rates(99, 5, 9));
    assert_eq!(admitted(&layer, BOT, "/").await, 3);
    layer.replace(rates(99, 99, 9));
    assert_eq!(admitted(&layer, BOT, "/").await, 4);
}

#[tokio::test]
async fn a_request_that_could_be_for_every_route_spends_from_no_end_of_rates() {
    let layer = rated(Mode::Require, |policy| {
        (0..100).fold(policy, |policy, n| policy.rate(Rate::new(1, HOUR).paths([format!("/{n}")])))
    });
    assert_eq!(admitted(&layer, BOT, &format!("/%{}61", "25".repeat(200))).await, 0);
    assert_eq!(admitted(&layer, BOT, "/7").await, 1);
}

#[tokio::test]
async fn over_the_rate_is_a_429_that_says_when_and_is_no_challenge() {
    let layer = rated(Mode::Optional, |policy| policy.rate(Rate::new(1, HOUR).shared()));
    assert_eq!(admitted(&layer, BOT, "/").await, 1);
    for request in [signed_get(bot(), "/").await, signed_get(partner(), "/").await] {
        let response = echo(&layer, request).await;
        assert_eq!(outcome(&response), (429, Some(Reason::RateLimited)));
        let wait: u32 = response.headers()["retry-after"].to_str().unwrap().parse().unwrap();
        assert!((3000..=3600).contains(&wait), "{wait}");
        assert!(!response.headers().contains_key("accept-signature"));
    }
}

#[tokio::test]
async fn an_allowance_comes_back_with_time() {
    let layer = rated(Mode::Require, |policy| policy.rate(Rate::new(1, Duration::from_millis(20))));
    for _ in 0..3 {
        assert!(admitted(&layer, BOT, "/").await >= 1);
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

#[tokio::test]
async fn forgeries_and_replays_spend_nothing() {
    let layer = rated(Mode::Require, |policy| policy.rate(Rate::new(3, HOUR)));
    let once = signed_get(bot(), "/").await;
    let mut forged = signed_get(bot(), "/other").await;
    *forged.uri_mut() = once.uri().clone();
    for request in [&once, &once, &once, &forged, &forged] {
        echo(&layer, request.clone()).await;
    }
    assert_eq!(admitted(&layer, BOT, "/").await, 2);
}

#[tokio::test]
async fn a_throwaway_signature_in_front_does_not_hide_an_agent_from_its_rate() {
    let layer = rated(Mode::Require, |policy| policy.rate(Rate::new(1, HOUR)));
    for (n, status) in [(0, 200), (1, 429)] {
        let mut request = get("/");
        sign_by_hand(&mut request, "a", &format!("https://{n}.example"), &key(), &[], 0);
        sign_by_hand(&mut request, "b", BOT, &key(), &[], 0);
        sign_by_hand(&mut request, "c", BOT, &key(), &[], 0);
        assert_eq!(echo(&layer, request).await.status(), status);
    }
}

#[tokio::test]
async fn observe_only_reports() {
    let layer = rated(Mode::Observe, |policy| policy.rate(Rate::new(1, HOUR)));
    assert_eq!(admitted(&layer, BOT, "/").await, 5);
    let (verdict, _) = seen(&layer, signed_get(bot(), "/").await).await.unwrap();
    assert_eq!((verdict.agent().unwrap().id(), verdict.reason()), (BOT, Some(Reason::RateLimited)));
}

/// Admits one request in all, and fails once it is told to.
#[derive(Default)]
struct One(Counter, AtomicBool);

impl RateStore for One {
    async fn take(&self, _: &Allowance<'_>) -> Result<Admission, BoxError> {
        match self.1.load(SeqCst) {
            true => Err("down".into()),
            false if self.0.add() == 0 => Ok(Admission::Admitted),
            false => Ok(Admission::Wait(HOUR)),
        }
    }
}

#[tokio::test]
async fn a_store_decides_and_without_it_the_node_counts_on_alone() {
    let ((log, _guard), store) = (capture_log(), Arc::new(One::default()));
    let layer =
        rated(Mode::Require, |policy| policy.rate(Rate::new(3, HOUR)).rate_store(store.clone()));
    assert_eq!(admitted(&layer, BOT, "/").await, 1);
    store.1.store(true, SeqCst);
    assert_eq!(admitted(&layer, BOT, "/").await, 2);
    assert_eq!(log().matches("counts alone").count(), 1);
}

#[test]
fn a_rate_that_cannot_be_counted_is_an_error() {
    let verifier = verifier(SHOP).build().unwrap();
    let cases = [
        (Rate::new(0, HOUR), "requests"),
        (Rate::new(u32::MAX, Duration::from_secs(1)), "requests"),
        (Rate::new(1, Duration::ZERO), "per_secs"),
        (Rate::new(1, Duration::MAX), "per_secs"),
        (Rate::new(1, HOUR).burst(0), "burst"),
        (Rate::new(1, HOUR).burst(u32::MAX), "burst"),
        (Rate::new(1, HOUR).agents(["bot.example"]), "agents"),
        (Rate::new(1, HOUR).agents([BOT]).by_address(), "agents"),
        (Rate::new(1, HOUR).shared().by_address(), "shared"),
    ];
    for (rate, key) in cases {
        let error = Policy::builder(&verifier).rate(rate).build().unwrap_err().to_string();
        assert!(error.starts_with(&format!("rate 1: {key}: ")), "{error}");
    }
}
