//! Rules and rates, in the layer and without tower.

use std::collections::HashMap;
use std::future::ready;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig::Reason::{NotAllowed, RateLimited, Replayed};
use agentsig::bytes::Bytes;
use agentsig::http::request::Parts;
use agentsig::http::{HeaderValue, Request, Response};
use agentsig::policy::{Admission, Allowance, Policy, Rate, RateStore, Rule};
use agentsig::resolve::Standing;
use agentsig::{BoxError, Check, Mode, Part, Verdict, Verifier, VerifyLayer};

use crate::support::*;

const SCRAPER: &str = "https://scraper.example";
const REGIONAL: &str = "https://eu.signer.example";

fn rules(verifier: &Verifier) -> Policy {
    let writes = Rule::new("writes")
        .methods(["POST"])
        .paths(["/api/*"])
        .hosts(["api.example"])
        .mode(Mode::Require)
        .allow([BOT, "https://*.signer.example"])
        .require([Part::Method, Part::Path, Part::Query, Part::Body, Part::Nonce]);
    Policy::builder(verifier)
        .deny([SCRAPER])
        .rule(Rule::new("open").paths(["/static/*"]).mode(Mode::Observe))
        .rule(writes)
        .rule(Rule::new("papers").paths(["/papers"]).deny([BOT]))
        .rate(Rate::new(1, DAY).paths(["/limited"]))
        .build()
        .unwrap()
}

#[tokio::test]
async fn the_first_rule_that_matches_decides() {
    let verifier = verifier();
    let layer = VerifyLayer::new(verifier.clone()).mode(Mode::Optional).policy(rules(&verifier));
    for (agent, method, path, expected, rule) in [
        (None, "GET", "/api/orders", (200, None), None),
        (None, "GET", "/static/a.css", (200, None), Some("open")),
        (None, "POST", "/api/orders", (403, None), Some("writes")),
        (None, "POST", "/%61pi/orders", (403, None), Some("writes")),
        (Some(BOT), "POST", "/api/orders?page=2", (200, None), Some("writes")),
        (Some(REGIONAL), "POST", "/api", (200, None), Some("writes")),
        (Some(OTHER), "POST", "/api/orders", (403, Some(NotAllowed)), Some("writes")),
        (Some(BOT), "GET", "/papers", (403, Some(NotAllowed)), Some("papers")),
        (Some(SCRAPER), "GET", "/", (403, Some(NotAllowed)), None),
    ] {
        let request = match agent {
            Some(url) => signed(&bot(url), method, path).await,
            None => unsigned(method, path),
        };
        let response = send(&layer, request).await;
        assert_eq!(result(&response), expected, "{agent:?} {method} {path}");
        assert_eq!(response.extensions().get::<Verdict>().and_then(Verdict::rule), rule);
        if response.status().is_success() {
            assert_eq!(response.body().as_str(), agent.unwrap_or("nobody"));
        }
    }
}

#[test]
fn mistakes_are_errors_and_doubts_are_warnings() -> Test {
    let with = |rule: Rule| Policy::builder(&verifier()).rule(Rule::new("all")).rule(rule).build();
    assert!(with(Rule::new("all")).is_err());
    let warnings: Vec<String> = with(Rule::new("hidden").paths(["/a"]))?.warnings().collect();
    assert!(!warnings.is_empty());
    Ok(())
}

#[tokio::test]
async fn allowances_and_nonces_outlast_a_replacement() {
    let settings = |mode: Mode| {
        let own = Rate::new(1, DAY).burst(2).agents([BOT]);
        let own = own.paths(["/api/*"]).methods(["GET"]).hosts(["api.example"]);
        let verifier = verifier();
        let policy = Policy::builder(&verifier).rate(own).rate(Rate::new(1, DAY).shared());
        VerifyLayer::new(verifier).mode(mode).policy(policy.build().unwrap())
    };
    let (layer, over) = (settings(Mode::Optional), Some(RateLimited));
    for (agent, expected) in [
        (BOT, (200, None)),
        (BOT, (200, None)),
        (BOT, (429, over)),
        (OTHER, (200, None)),
        (REGIONAL, (429, over)),
    ] {
        let response = send(&layer, signed(&bot(agent), "GET", "/api/a").await).await;
        assert_eq!(result(&response), expected, "{agent}");
        assert_eq!(response.headers().contains_key("retry-after"), expected.1.is_some());
    }
    assert_eq!(result(&send(&layer, unsigned("GET", "/api/a")).await), (200, None));

    layer.clone().replace(settings(Mode::Observe));
    let request = signed(&bot(BOT), "GET", "/api/a").await;
    let observed = send(&layer, request.clone()).await;
    assert_eq!((result(&observed), observed.body().as_str()), ((200, over), BOT));

    layer.replace(settings(Mode::Require));
    assert_eq!(result(&send(&layer, request).await).1, Some(Replayed));
    assert_eq!(result(&send(&layer, unsigned("GET", "/api/a")).await), (403, None));
}

#[derive(Default)]
struct Counts {
    spent: Mutex<HashMap<[u8; 32], u32>>,
    last: Mutex<Option<(Duration, u32, Standing)>>,
}

impl RateStore for Counts {
    async fn take(&self, allowance: &Allowance<'_>) -> Result<Admission, BoxError> {
        let (interval, burst) = (allowance.interval(), allowance.burst());
        *self.last.lock().unwrap() = Some((interval, burst, allowance.standing()));
        let mut counts = self.spent.lock().unwrap();
        let spent = counts.entry(allowance.key()).or_default();
        if *spent >= burst {
            return Ok(Admission::Wait(interval));
        }
        *spent += 1;
        Ok(Admission::Admitted)
    }
}

struct Down;

impl RateStore for Down {
    fn take(&self, _: &Allowance<'_>) -> impl Future<Output = Result<Admission, BoxError>> + Send {
        ready(Err::<Admission, BoxError>("no answer".into()))
    }
}

fn node(store: impl RateStore) -> VerifyLayer {
    let (verifier, rate) = (verifier(), Rate::new(24, DAY).burst(1).agents([BOT]));
    let policy = Policy::builder(&verifier).rate(rate).rate_store(store).build().unwrap();
    VerifyLayer::new(verifier).policy(policy)
}

#[tokio::test]
async fn a_rate_store_of_ones_own() {
    let (store, bot) = (Arc::new(Counts::default()), bot(BOT));
    let first = send(&node(store.clone()), signed(&bot, "GET", "/").await).await;
    let second = send(&node(store.clone()), signed(&bot, "GET", "/").await).await;
    assert_eq!([result(&first), result(&second)], [(200, None), (429, Some(RateLimited))]);
    assert_eq!(second.headers()["retry-after"], "3600");
    assert_eq!(*store.last.lock().unwrap(), Some((HOUR, 1, Standing::Named)));

    let alone = node(Down);
    for status in [200, 429] {
        assert_eq!(result(&send(&alone, signed(&bot, "GET", "/").await).await).0, status);
    }
}

/// What a server does that has no tower.
async fn admit(
    verifier: &Verifier,
    policy: &Policy,
    request: Request<Bytes>,
) -> Result<Parts, Response<Bytes>> {
    let (mut head, body) = request.into_parts();
    let chunks = [body];
    let mut verdict = match verifier.verify_unsigned(&head) {
        Some(verdict) => verdict,
        None => verifier.verify_streaming(&head, ready(Ok(&chunks[..]))).await,
    };
    let mode: Mode = policy.apply(&head, &mut verdict, Mode::Optional).await;
    if !verdict.passes(mode) {
        return Err(verdict.refusal());
    }
    let _: bool = verdict.align_headers(&mut head.headers);
    Ok(head)
}

#[tokio::test]
async fn the_same_decisions_without_tower() -> Test {
    let verifier = verifier();
    let policy = rules(&verifier);
    for (request, expected) in [
        (unsigned("GET", "/"), 200),
        (unsigned("POST", "/api/orders"), 403),
        (signed(&bot(SCRAPER), "GET", "/").await, 403),
        (signed(&bot(BOT), "GET", "/limited").await, 200),
        (signed(&bot(BOT), "GET", "/limited").await, 429),
    ] {
        let decision = admit(&verifier, &policy, request).await;
        assert_eq!(decision.err().map_or(200, |it| it.status().as_u16()), expected);
    }

    let mut request = signed(&bot(BOT).cover(["x-tenant"])?, "POST", "/api/orders").await;
    request.headers_mut().insert("x_tenant", HeaderValue::from_static("8"));
    let head = admit(&verifier, &policy, request).await.unwrap();
    assert!(head.headers["x-tenant"] == "7" && !head.headers.contains_key("x_tenant"));

    let request = signed(&bot(OTHER), "POST", "/api/orders").await;
    let refusal = admit(&verifier, &policy, request).await.unwrap_err();
    let verdict = refusal.extensions().get::<Verdict>().unwrap();
    assert!(verdict.agent().is_none() && verdict.rule() == Some("writes"));
    assert!(verdict.signatures()[0].checks().any(|it| it == (Check::Rules, false)));
    Ok(())
}
