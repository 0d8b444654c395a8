//! A user's own function has the last word.

use std::future::pending;
use std::time::Duration;

use agentsig_core::Reason::{DecisionUnavailable, NotAllowed, RateLimited};
use agentsig_core::{Mode, Verdict};
use agentsig_policy::{CustomRefusal, Policy, Rate, Rule, Ruling};
use agentsig_tower::VerifyLayer;
use http::request::Parts;

use crate::deadlines::impatient;
use crate::support::*;

fn site(mode: Mode) -> VerifyLayer {
    let verifier = impatient(verifier(SHOP));
    let policy = Policy::builder(&verifier)
        .refusal(CustomRefusal::new().status(402))
        .rule(Rule::new("closed").paths(["/closed"]).mode(Mode::Require))
        .rule(Rule::new("others").paths(["/others"]).allow([PARTNER]))
        .last_word(async |request: Parts, verdict: Verdict| {
            let hourly = |requests| Rate::new(requests, Duration::from_hours(1));
            Ok(match request.uri.path() {
                "/refuse" => Ruling::refuse("the account is closed"),
                "/others" if verdict.facts().agents().any(|it| it.id() == BOT) => {
                    Ruling::refuse("")
                }
                "/tenant" if request.headers.contains_key("x_tenant") => Ruling::refuse(""),
                "/count" => Ruling::count(request.uri.query().unwrap_or_default(), hourly(1)),
                "/no-rate" => Ruling::count("", hourly(0)),
                "/fail" => return Err("the database is down".into()),
                "/hang" => pending().await,
                _ => Ruling::pass(),
            })
        });
    VerifyLayer::new(verifier).mode(mode).policy(policy.build().unwrap())
}

#[tokio::test]
async fn it_passes_refuses_or_counts_and_a_fault_of_its_own_is_a_503() {
    let (log, _guard) = capture_log();
    for (mode, is_signed) in
        [(Mode::Optional, true), (Mode::Optional, false), (Mode::Observe, true)]
    {
        let cases = [
            ("/", 200, None),
            ("/refuse", 402, Some(NotAllowed)),
            ("/count?a", 200, None),
            ("/count?a", 429, Some(RateLimited)),
            ("/count?b", 200, None),
            ("/no-rate", 503, Some(DecisionUnavailable)),
            ("/fail", 503, Some(DecisionUnavailable)),
            ("/hang", 503, Some(DecisionUnavailable)),
        ];
        let site = site(mode);
        for (path, status, reason) in cases {
            let request = if is_signed { signed_get(bot(), path).await } else { get(path) };
            let response = echo(&site, request).await;
            assert_eq!(outcome(&response), (status, reason), "{path}");
            assert!(!text(response).await.contains("the "), "only the log has the cause");
        }
    }
    assert!(log().contains("the account is closed") && log().contains("the database is down"));
}

#[tokio::test]
async fn it_cannot_open_what_a_rule_has_closed() {
    assert_eq!(outcome(&echo(&site(Mode::Optional), get("/closed")).await), (402, None));
}

#[tokio::test]
async fn it_has_the_facts_and_the_headers_as_they_were_signed() {
    let site = site(Mode::Optional);
    assert_eq!(echo(&site, signed_get(bot(), "/others").await).await.status(), 402);
    let mut request = get("/tenant");
    request.headers_mut().insert("x-tenant", 1.into());
    sign_by_hand(&mut request, "a", BOT, &key(), &["x-tenant"], 0);
    request.headers_mut().insert("x_tenant", 2.into());
    assert_eq!(echo(&site, request).await.status(), 200);
}
