//! TXT records from a real DNS server.

use std::time::Duration;

use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_core::resolve::{KeyResolver, ResolveError};
use agentsig_resolve::Resolver;
use agentsig_tests::{DnsFault, DnsServer, eventually};

use crate::{World, assert_fails};

async fn txt(resolver: &Resolver, name: &str) -> Result<Vec<String>, ResolveError> {
    let mut records: Vec<_> = resolver.txt(name, Stranger).await?.iter().map(Into::into).collect();
    records.sort();
    Ok(records)
}

/// Asserts that what `prepare` puts at a name is kept for exactly `ttl`.
async fn assert_kept_for(ttl: u64, prepare: impl Fn(&DnsServer, &str)) {
    let world = World::new().await;
    let (resolver, mut before) = (world.resolver(), Vec::new());
    for name in ["early.test", "late.test"] {
        prepare(&world.dns, name);
        before = txt(&resolver, name).await.unwrap();
        world.dns.remove(name);
        world.dns.set_txt(name, 60, &["revoked"]);
    }
    world.advance(ttl - 1);
    assert_eq!(txt(&resolver, "early.test").await.unwrap(), before, "{ttl}");
    world.advance(1);
    assert_eq!(txt(&resolver, "late.test").await.unwrap(), ["revoked"], "{ttl}");
}

#[tokio::test]
async fn strings_are_joined_and_records_kept_apart() {
    let world = World::new().await;
    let resolver = world.resolver();
    world.dns.set_txt_strings("bot._apertoid.one.test", 60, &["v=APERTOID1; pk=AB", "CD"]);
    world.dns.set_txt("two.test", 60, &["a", "b"]);
    assert_eq!(txt(&resolver, "bot._apertoid.one.test").await.unwrap(), ["v=APERTOID1; pk=ABCD"]);
    assert_eq!(txt(&resolver, "two.test").await.unwrap(), ["a", "b"]);
    assert!(!resolver.txt("two.test", Stranger).await.unwrap().dnssec());
    assert!(world.dns.queries().iter().all(|query| !query.tcp));
}

#[tokio::test]
async fn a_truncated_answer_is_fetched_over_tcp() {
    let (world, long) = (World::new().await, "x".repeat(5000));
    world.dns.set_txt("long.test", 60, &[&long]);
    assert_eq!(txt(&world.resolver(), "long.test").await.unwrap(), [long]);
    assert!(world.dns.queries().iter().any(|query| query.tcp));
    world.dns.set_fault(DnsFault::Truncate);
    assert!(txt(&world.resolver(), "none.test").await.unwrap().is_empty());
}

#[tokio::test]
async fn absence_is_an_answer_and_only_the_exact_name_is_asked() {
    let world = World::new().await;
    let resolver = world.resolver();
    world.dns.set_txt("*.search.test", 60, &["wildcard"]);
    world.dns.set_addresses("no-txt.test", &["127.0.0.1"]);
    world.dns.set_fault(DnsFault::StrayRecord);
    let names = ["bot", "missing.test", "no-txt.test"];
    for name in names {
        assert!(txt(&resolver, name).await.unwrap().is_empty());
    }
    let mut asked: Vec<_> = world.dns.queries().into_iter().map(|query| query.name).collect();
    asked.dedup();
    assert_eq!(asked, names.map(|name| format!("{name}.")));
    assert_eq!(txt(&resolver, "bot.search.test").await.unwrap(), ["wildcard"]);
    assert_fails(txt(&resolver, &"x".repeat(64)).await, "not a DNS name");
}

#[tokio::test]
async fn servfail_and_silence_are_errors_and_nothing_outlives_its_ttl() {
    for (fault, cause) in [(DnsFault::ServFail, "Server Failure"), (DnsFault::Silence, "timed out")]
    {
        let world = World::new().await;
        let resolver = world.limited(|limits| limits.lookup_timeout = Duration::from_secs(2));
        world.dns.set_txt("a.test", 60, &["key"]);
        txt(&resolver, "a.test").await.unwrap();
        world.dns.set_fault(fault);
        world.advance(60);
        assert_fails(txt(&resolver, "a.test").await, cause);
        world.dns.set_fault(None);
        world.advance(4);
        assert_eq!(txt(&resolver, "a.test").await.unwrap(), ["key"]);
    }
}

#[tokio::test]
async fn strangers_unanswered_queries_do_not_block_a_named_agent() {
    let world = World::new().await;
    let resolver = world.resolver();
    world.dns.set_fault(DnsFault::SilenceOnA);
    world.dns.set_txt("named.test", 60, &["key"]);
    for n in 0..64 {
        let (resolver, url) = (resolver.clone(), world.web.origin_as(&format!("{n}.test")));
        tokio::spawn(async move { resolver.directory(&url, "", Stranger).await });
    }
    let asked = |n| world.dns.queries().iter().any(|it| it.name == format!("{n}.test."));
    eventually("all are in flight", async || (0..64).all(asked)).await;
    assert_fails(txt(&resolver, "named.test").await, "too many lookups");
    assert_eq!(resolver.txt("named.test", Named).await.unwrap().iter().count(), 1);
}

#[tokio::test]
async fn records_are_kept_for_their_ttl_up_to_an_hour() {
    for (ttl, kept) in [(1, 1), (3599, 3599), (3601, 3600)] {
        assert_kept_for(kept, |dns, name| dns.set_txt(name, ttl, &["key"])).await;
    }
}

#[tokio::test]
async fn an_absence_is_kept_for_its_ttl_up_to_five_minutes() {
    for (ttl, kept) in [(299, 299), (301, 300)] {
        assert_kept_for(kept, |dns, _| dns.set_negative_ttl(ttl)).await;
    }
}

#[tokio::test]
async fn a_ttl_of_zero_is_used_once() {
    let world = World::new().await;
    let resolver = world.resolver();
    for record in ["one", "two"] {
        world.dns.set_txt("a.test", 0, &[record]);
        assert_eq!(txt(&resolver, "a.test").await.unwrap(), [record]);
    }
}

#[tokio::test]
async fn the_shortest_ttl_in_a_cname_chain_rules() {
    for fault in [None, Some(DnsFault::BareAliases)] {
        for (middle, target) in [(20, &["key"][..]), (900, &["key"]), (20, &[])] {
            assert_kept_for(middle.min(40).into(), |dns, name| {
                dns.set_fault(fault);
                dns.set_cname(name, 900, "middle.test");
                dns.set_cname("middle.test", middle, "target.test");
                dns.set_txt("target.test", 40, target);
            })
            .await;
        }
    }
}

#[tokio::test]
async fn a_chain_may_have_eight_cnames() {
    let world = World::new().await;
    let resolver = world.resolver();
    world.dns.set_txt("0.test", 60, &["key"]);
    for n in 1..=9 {
        world.dns.set_cname(&format!("{n}.test"), 60, &format!("{}.test", n - 1));
    }
    world.dns.set_cname("loop.test", 60, "loop.test");
    assert_eq!(txt(&resolver, "8.test").await.unwrap(), ["key"]);
    assert_fails(txt(&resolver, "9.test").await, "CNAMEs");
    assert_fails(txt(&resolver, "loop.test").await, "CNAMEs");
}

async fn signed_world() -> (World, Resolver) {
    let world = World::new().await;
    let resolver = world.builder().dnssec_trust_anchor(world.dns.sign_zone("signed.test"));
    world.dns.add_zone("plain.signed.test");
    world.dns.set_txt("a.signed.test", 60, &["key"]);
    world.dns.set_txt("a.plain.signed.test", 60, &["key"]);
    world.dns.set_cname("in.signed.test", 60, "a.signed.test");
    world.dns.set_cname("out.signed.test", 60, "a.plain.signed.test");
    world.dns.set_cname("in.plain.signed.test", 60, "a.signed.test");
    (world, resolver.build().unwrap())
}

#[tokio::test]
async fn dnssec_holds_only_if_every_link_is_signed() {
    for fault in [None, Some(DnsFault::BareAliases)] {
        let (world, resolver) = signed_world().await;
        world.dns.set_fault(fault);
        for (name, records, secure) in [
            ("a", 1, true),
            ("in", 1, true),
            ("missing", 0, true),
            ("a.plain", 1, false),
            ("missing.plain", 0, false),
            ("out", 1, false),
            ("in.plain", 1, false),
        ] {
            let answer = resolver.txt(&format!("{name}.signed.test"), Stranger).await.unwrap();
            assert_eq!((answer.iter().count(), answer.dnssec()), (records, secure), "{name}");
        }
    }
}

#[tokio::test]
async fn bad_or_stripped_signatures_are_errors() {
    for fault in [DnsFault::BadSignatures, DnsFault::NoSignatures] {
        let (world, resolver) = signed_world().await;
        world.dns.set_fault(fault);
        for name in ["a.signed.test", "in.signed.test", "missing.signed.test"] {
            assert_fails(txt(&resolver, name).await, "DNSSEC validation failed");
        }
        assert_eq!(txt(&world.resolver(), "a.signed.test").await.unwrap(), ["key"]);
    }
}

#[tokio::test]
async fn a_zone_signed_by_an_untrusted_key_is_an_error() {
    let (world, resolver) = signed_world().await;
    world.dns.sign_zone("signed.test");
    for resolver in [resolver, world.builder().dnssec().build().unwrap()] {
        assert_fails(txt(&resolver, "a.signed.test").await, "DNSSEC validation failed");
    }
}
