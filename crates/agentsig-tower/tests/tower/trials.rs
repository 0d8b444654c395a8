//! Rules and rates on trial.

use std::net::SocketAddr;
use std::time::Duration;

use agentsig_core::resolve::Standing;
use agentsig_core::{Mode, Part, Verdict};
use agentsig_policy::{
    Admission, Allowance, CustomRefusal, Policy, PolicyBuilder, Rate, RateStore, Rule,
};
use agentsig_tower::VerifyLayer;
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::rates::{admitted, rated};
use crate::support::*;

const HOUR: Duration = Duration::from_hours(1);
const OTHER: &str = "https://other.example";

/// The status, and what trials would have refused.
async fn tried(layer: &VerifyLayer, request: Request<Full<Bytes>>) -> (u16, String) {
    let response = echo(layer, request).await;
    let trials = response.extensions().get().map_or(&[][..], Verdict::trials).iter();
    (response.status().as_u16(), trials.map(|it| format!("{}={};", it.name(), it.code())).collect())
}

#[tokio::test]
async fn a_rule_reports_what_it_would_refuse_from_its_place_in_the_list() {
    let strict = |name| Rule::new(name).mode(Mode::Require).trial();
    let layer = rated(Mode::Optional, |policy| {
        policy
            .rule(Rule::new("open").paths(["/orders/help"]))
            .rule(strict("orders").paths(["/orders/*"]).allow([OTHER]))
            .rule(strict("all").allow([BOT]))
    });
    let (log, _guard) = capture_log();
    let cases = [
        (get("/orders/1"), "orders=unsigned;all=unsigned;"),
        (get("/orders/help"), ""),
        (signed_get(bot(), "/orders/1").await, "orders=not_allowed;"),
        (signed_get(bot(), "/").await, ""),
    ];
    for (request, expected) in cases {
        assert_eq!(tried(&layer, request).await, (200, expected.to_owned()));
    }
    assert!(log().contains(r#"trial="orders" reason="not_allowed""#), "{}", log());
    let (verdict, _) = seen(&layer, signed_get(bot(), "/orders/1").await).await.unwrap();
    assert_eq!((verdict.rule(), verdict.agent().unwrap().standing()), (None, Standing::Stranger));
}

#[tokio::test]
async fn a_rate_keeps_counts_of_its_own() {
    let layer = rated(Mode::Require, |policy| {
        policy.rate(Rate::new(1, HOUR).trial()).rate(Rate::new(3, HOUR))
    });
    let over = "rate 1=rate_limited;";
    for (status, trials) in [(200, ""), (200, over), (200, over), (429, "")] {
        assert_eq!(tried(&layer, signed_get(bot(), "/").await).await, (status, trials.to_owned()));
    }
    layer.replace(rated(Mode::Require, |policy| policy.rate(Rate::new(5, HOUR))));
    assert_eq!(admitted(&layer, BOT, "/").await, 2);
}

#[tokio::test]
async fn a_rate_is_not_reported_where_it_would_refuse_nothing() {
    let layer = rated(Mode::Observe, |policy| policy.rate(Rate::new(1, HOUR).trial()));
    for _ in 0..2 {
        assert_eq!(tried(&layer, signed_get(bot(), "/").await).await, (200, String::new()));
    }
}

struct Unwanted;

impl RateStore for Unwanted {
    async fn take(&self, _: &Allowance<'_>) -> Result<Admission, agentsig_core::BoxError> {
        panic!("a trial has used the store");
    }
}

#[tokio::test]
async fn a_rate_takes_nothing_of_the_store() {
    let layer = rated(Mode::Require, |it| it.rate_store(Unwanted).rate(Rate::new(1, HOUR).trial()));
    for trials in ["", "rate 1=rate_limited;"] {
        assert_eq!(tried(&layer, signed_get(bot(), "/").await).await, (200, trials.to_owned()));
    }
}

const AGENTS: [&str; 3] = [BOT, OTHER, "https://third.example"];
const MODES: [Mode; 3] = [Mode::Require, Mode::Optional, Mode::Observe];

/// Applies `set` to a builder now and then.
fn maybe<T>(rng: &mut StdRng, it: T, set: impl FnOnce(T, &mut StdRng) -> T) -> T {
    if rng.random_ratio(1, 3) { set(it, rng) } else { it }
}

fn one<'a>(rng: &mut StdRng, of: &[&'a str]) -> [&'a str; 1] {
    [of.choose(rng).unwrap()]
}

fn rule(rng: &mut StdRng) -> Rule {
    let mut it = Rule::new(rng.random::<u64>().to_string());
    it = maybe(rng, it, |it, rng| it.paths(one(rng, &["/a/*", "/**/*.pdf", "/b"])));
    it = maybe(rng, it, |it, rng| it.methods(one(rng, &["GET", "DELETE"])));
    it = maybe(rng, it, |it, _| it.hosts(["shop.example"]));
    it = maybe(rng, it, |it, _| it.addresses(["192.0.2.0/31"]));
    it = maybe(rng, it, |it, rng| it.mode(*MODES.choose(rng).unwrap()));
    it = maybe(rng, it, |it, rng| it.allow(one(rng, &AGENTS)));
    it = maybe(rng, it, |it, rng| it.deny(one(rng, &AGENTS)));
    it = maybe(rng, it, |it, _| it.require([Part::Path]).require_headers(["x-tenant"]));
    it = maybe(rng, it, |it, _| it.refusal(CustomRefusal::new().status(402).body("pay")));
    maybe(rng, it, |it, _| it.refuse_unlisted())
}

fn rate(rng: &mut StdRng) -> Rate {
    let mut it = Rate::new(rng.random_range(1..4), HOUR);
    it = maybe(rng, it, |it, rng| it.paths(one(rng, &["/a/*", "/b"])));
    it = maybe(rng, it, |it, _| it.continuing());
    if rng.random_ratio(1, 3) {
        return it.by_address();
    }
    it = maybe(rng, it, |it, rng| it.agents(one(rng, &AGENTS)));
    maybe(rng, it, |it, _| it.shared())
}

fn request(rng: &mut StdRng) -> Request<Full<Bytes>> {
    let [path] = one(rng, &["/", "/a/x.pdf", "/b", "/B/", "/b/../a"]);
    let mut request = get(path);
    *request.method_mut() = one(rng, &["GET", "POST"])[0].parse().unwrap();
    request.extensions_mut().insert(SocketAddr::from(([192, 0, 2, rng.random_range(0..4)], 1)));
    for (name, value) in [("x-tenant", "1"), ("via", "1.1 a"), ("x-http-method", "DELETE")] {
        if rng.random_ratio(1, 4) {
            request.headers_mut().insert(name, value.parse().unwrap());
        }
    }
    for label in ["a", "b"].into_iter().take(*[0, 1, 1, 2].choose(rng).unwrap()) {
        let ([agent], covered) = (one(rng, &AGENTS), ["@path"]);
        let (covered, age) =
            (&covered[..rng.random_range(0..2)], *[0, 0, 0, 9000].choose(rng).unwrap());
        sign_by_hand(&mut request, label, agent, &key(), covered, age);
    }
    request
}

/// All that a caller sees of a response but the time to wait, and what the application was given.
async fn visible(layer: &VerifyLayer, request: Request<Full<Bytes>>) -> (String, usize) {
    let mut response = echo(layer, request).await;
    let waits = response.headers_mut().remove("retry-after").is_some();
    let given = response.extensions().get::<http::Extensions>().and_then(|it| it.get::<Verdict>());
    let trials = given.map_or(0, |verdict| verdict.trials().len());
    let given =
        given.map(|it| (it.agent().map(|it| (it.id(), it.standing())), it.reason(), it.rule()));
    let head = format!("{} {:?} {waits} {given:?}", response.status(), response.headers());
    (head + &text(response).await, trials)
}

#[tokio::test]
async fn adding_trials_to_any_policy_changes_no_response() {
    let (rng, mut reports, mut refusals) = (&mut StdRng::seed_from_u64(22), 0, 0);
    for _ in 0..60 {
        let start = || Policy::builder(&verifier(SHOP).build().unwrap());
        let (mut plain, mut with_trials) = (start(), start());
        for _ in 0..rng.random_range(1..7) {
            let (rule, rate) = (rule(rng), rate(rng));
            if rng.random() {
                with_trials = with_trials.rule(rule.trial()).rate(rate.trial());
            } else {
                plain = plain.rule(rule.clone()).rate(rate.clone());
                with_trials = with_trials.rule(rule).rate(rate);
            }
        }
        let mode = *MODES.choose(rng).unwrap();
        let [plain, with_trials] = [plain, with_trials].map(|policy: PolicyBuilder| {
            let layer = VerifyLayer::new(verifier(SHOP).build().unwrap());
            layer.mode(mode).policy(policy.build().unwrap())
        });
        for _ in 0..25 {
            let request = request(rng);
            let (expected, _) = visible(&plain, request.clone()).await;
            let (found, trials) = visible(&with_trials, request).await;
            assert_eq!(found, expected);
            (reports, refusals) =
                (reports + trials, refusals + usize::from(found.starts_with('4')));
        }
    }
    assert!(reports > 100 && refusals > 100, "{reports} reports, {refusals} refusals");
}
