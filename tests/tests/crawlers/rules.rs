//! Crawlers under modes, rules and rates.

use agentsig::Part;
use agentsig::policy::{Rate, Rule};

use super::*;

#[tokio::test]
async fn a_name_is_enough_to_be_denied_but_not_at_robots_txt() {
    let world = World::new().await;
    let deny = |policy: PolicyBuilder| policy.deny(["purpose:training", "crawler:googlebot"]);
    let site = world.site(Mode::Optional, deny);
    assert_eq!(send(&site, get("/", "Bytespider", OTHER)).await, "403 claimed (not_allowed)");
    assert_eq!(googlebot(&site, LISTED).await, "403 verified (not_allowed)");
    assert_eq!(send(&site, get("/robots.txt", "Bytespider", OTHER)).await, CLAIMED);
    assert_eq!(send(&site, get("/robots.txt", "Googlebot", OTHER)).await, "200 impostor");
    let observing = world.site(Mode::Observe, deny);
    assert_eq!(googlebot(&observing, OTHER).await, "200 impostor (impostor)");
    assert_eq!(googlebot(&observing, LISTED).await, "200 verified (not_allowed)");
}

#[tokio::test]
async fn where_a_signature_is_required_allow_must_name_a_verified_crawler() {
    let world = World::new().await;
    let site = world.site(Mode::Require, |policy| {
        let named = |name: &str| {
            Rule::new(name)
                .paths([format!("/{name}/*")])
                .allow(["purpose:search", "crawler:bytespider"])
        };
        policy
            .rule(named("a"))
            .rule(named("b").require([Part::Path]))
            .rule(Rule::new("c").paths(["/c"]))
    });
    let cases = [
        ("/a/1", "Googlebot", LISTED, VERIFIED),
        ("/a/1", "Googlebot", OTHER, IMPOSTOR),
        ("/a/1", "Bytespider", OTHER, "403 claimed"),
        ("/a/../c", "Googlebot", LISTED, "403 verified"),
        ("/b/1", "Googlebot", LISTED, "403 verified"),
        ("/c", "Googlebot", LISTED, "403 verified"),
        ("/", "Googlebot", LISTED, "403 verified"),
    ];
    for (path, name, address, expected) in cases {
        assert_eq!(send(&site, get(path, name, address)).await, expected, "{path} {name}");
    }
    for (id, expected) in [("crawler:googlebot", VERIFIED), ("crawler:bingbot", "403 verified")] {
        let site = super::site(verifier(world.crawlers()).allow([id]), Mode::Require, |it| it);
        assert_eq!(googlebot(&site, LISTED).await, expected);
    }
}

#[tokio::test]
async fn a_crawler_is_never_an_agent() {
    let layer = World::new().await.open_site();
    let app = Router::new().fallback(async |_: agentsig::VerifiedAgent| ()).layer(layer);
    assert_eq!(app.oneshot(get("/", "Googlebot", "127.0.0.1")).await.unwrap().status(), 403);
}

#[tokio::test]
async fn a_rule_can_admit_people_and_these_crawlers_but_no_other_bots() {
    let world = World::new().await;
    let rule = Rule::new("r").allow(["purpose:search"]).refuse_unlisted();
    let site = world.site(Mode::Optional, |policy| policy.rule(rule));
    assert_eq!(send(&site, get("/", "Mozilla/5.0", OTHER)).await, "200");
    assert_eq!(googlebot(&site, LISTED).await, VERIFIED);
    assert_eq!(googlebot(&site, "127.0.0.1").await, "403 claimed (not_allowed)");
    world.dns.set_fault(agentsig_tests::DnsFault::ServFail);
    assert_eq!(googlebot(&site, OTHER).await, "503 claimed (lookup_unavailable)");
    assert_eq!(send(&site, get("/", "Bytespider", OTHER)).await, "403 claimed (not_allowed)");
}

#[tokio::test]
async fn a_false_name_neither_spends_a_crawlers_allowance_nor_earns_a_better_one() {
    let world = World::new().await;
    let crawlers =
        Crawlers::new(world.resolver.clone()).custom(world.googlebot().also_from_elsewhere());
    let site = site(verifier(crawlers), Mode::Optional, |policy| {
        policy
            .rate(Rate::new(4, HOUR).agents(["crawler:googlebot"]).shared())
            .rate(Rate::new(1, HOUR).agents(["purpose:training"]))
            .rate(Rate::new(2, HOUR).by_address())
    });
    let admitted = async |path: &str, name: &str, addresses: &[&str]| {
        let mut count = 0;
        for address in addresses.repeat(6) {
            count += usize::from(send(&site, get(path, name, address)).await.starts_with("200"));
        }
        count
    };
    assert_eq!(admitted("/", "Googlebot", &[OTHER]).await, 2);
    assert_eq!(admitted("/", "Googlebot", &[LISTED, "192.0.2.2"]).await, 4);
    assert_eq!(admitted("/robots.txt", "Googlebot", &[LISTED]).await, 6);
    assert_eq!(admitted("/", "Bytespider", &["203.0.113.1", "203.0.113.2"]).await, 2);
}

#[tokio::test]
async fn a_verified_crawler_that_allow_leaves_out_is_counted_by_its_address() {
    let world = World::new().await;
    let verifier = verifier(world.crawlers()).allow(["crawler:bingbot"]);
    let site = site(verifier, Mode::Optional, |it| it.rate(Rate::new(1, HOUR).by_address()));
    assert_eq!(googlebot(&site, LISTED).await, "200 verified");
    assert_eq!(googlebot(&site, LISTED).await, "429 verified (rate_limited)");
}

#[tokio::test]
async fn a_name_that_the_catalogue_lacks_is_an_error_in_every_list() {
    let verifier = verifier(World::new().await.crawlers()).build().unwrap();
    let policy = || Policy::builder(&verifier);
    let policies = [
        policy().deny(["crawler:gtpbot"]),
        policy().deny(["GPTBot"]),
        policy().rule(Rule::new("r").allow(["crawler:gtpbot"])),
        policy().rate(Rate::new(1, HOUR).agents(["crawler:gtpbot"])),
    ];
    for policy in policies {
        let error = policy.build().unwrap_err().to_string();
        assert!(error.contains(r#"did you mean "crawler:gptbot"?"#), "{error}");
    }
}
