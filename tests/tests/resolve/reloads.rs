//! A resolver that takes over from a running one.

use std::time::Duration;

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::KeyResolver;
use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_resolve::{Resolver, ResolverBuilder};
use agentsig_tests::{DnsServer, TestCa};
use futures_util::FutureExt;
use http::StatusCode;

use crate::{World, directory_of, limits, new_key};

/// A resolver that has a directory and a TXT record, both good for an hour.
async fn running() -> (World, Resolver) {
    let world = World::new().await;
    world.web.respond(([("cache-control", "max-age=3600")], directory_of(&new_key())));
    world.dns.set_txt("a.test", 3600, &["key"]);
    let resolver = world.resolver();
    resolver.directory(&world.url("/"), "", Stranger).await.unwrap();
    resolver.txt("a.test", Named).await.unwrap();
    (world, resolver)
}

/// Whether each of the two is answered from the cache.
fn cached(world: &World, resolver: &Resolver) -> [bool; 2] {
    let keys = resolver.directory(&world.url("/"), "", Stranger).now_or_never();
    let txt = resolver.txt("a.test", Named).now_or_never();
    [keys.is_some_and(|it| it.is_ok()), txt.is_some_and(|it| it.is_ok())]
}

#[tokio::test]
async fn keys_are_kept_and_go_on_ageing_through_any_number_of_reloads() {
    let (world, mut resolver) = running().await;
    for (wait, fresh) in [(10, true), (10, true), (10, true), (3570, false)] {
        world.advance(wait);
        resolver = world.builder().keep_cache_of(&resolver).build().unwrap();
        assert_eq!(cached(&world, &resolver), [fresh; 2]);
    }
}

#[tokio::test]
async fn what_the_new_settings_might_have_refused_is_left_behind() {
    let (world, running) = running().await;
    let other_dns = DnsServer::start().await;
    let bare = || Resolver::builder().nameservers([world.dns.address()]).clock(world.clock.clone());
    let (same, other_ca) = (|| world.builder(), TestCa::new().pem());
    let short = Duration::from_secs(5);
    let cases: [(&str, ResolverBuilder, [bool; 2]); 10] = [
        ("wider", same().extra_ca(&other_ca).dangerous_allow_networks(["::1"]), [true, true]),
        ("guard", bare().extra_ca(world.ca.pem()), [false, true]),
        ("CA", bare().extra_ca(&other_ca).dangerous_allow_networks(["127.0.0.0/8"]), [false, true]),
        ("signed", same().require_signed_directories(), [false, true]),
        ("proxy", same().proxy(format!("http://{}", world.web.address())), [false, true]),
        ("keys", same().limits(limits(|it| it.max_directory_keys = 0)), [false, true]),
        (
            "TTL",
            same().limits(limits(|it| (it.min_ttl, it.max_ttl) = (short, short))),
            [false, true],
        ),
        ("DNS TTL", same().limits(limits(|it| it.max_dns_ttl = short)), [true, false]),
        ("servers", same().nameservers([other_dns.address()]), [true, false]),
        ("DNSSEC", same().dnssec(), [true, false]),
    ];
    world.advance(5);
    for (change, builder, kept) in cases {
        let resolver = builder.keep_cache_of(&running).build().unwrap();
        assert_eq!(cached(&world, &resolver), kept, "{change}");
    }
    assert_eq!(cached(&world, &running), [true, true]);
}

#[tokio::test]
async fn a_new_pin_wins_and_a_newly_named_agent_keeps_its_keys() {
    let (world, running) = running().await;
    let (url, pinned) = (world.url("/"), KeySet::new([new_key()]));
    let resolver = world.builder().keep_cache_of(&running).build().unwrap();
    resolver.directory(&url, "", Named).await.unwrap();
    let builder = world.builder().keep_cache_of(&running).pin_directory(&url, pinned.clone());
    assert_eq!(builder.build().unwrap().directory(&url, "", Stranger).await.unwrap(), pinned);
    assert_eq!(world.web.requests(), 1);
}

#[tokio::test]
async fn a_reload_during_an_outage_keeps_the_old_keys_but_not_the_failures() {
    let (world, running) = running().await;
    let key = running.directory(&world.url("/"), "", Stranger).await.unwrap().keys()[0].clone();
    world.web.respond(StatusCode::BAD_GATEWAY);
    world.advance(3600);
    assert!(world.lists(&running, "/", key.key()).await.unwrap());
    world.lists(&running, "/failed", key.key()).await.unwrap_err();

    let resolver = world.builder().keep_cache_of(&running).build().unwrap();
    assert!(world.lists(&resolver, "/", key.key()).now_or_never().unwrap().unwrap());
    let strict = world.builder().limits(limits(|it| it.max_stale = Duration::ZERO));
    let strict = strict.keep_cache_of(&running).build().unwrap();
    world.lists(&strict, "/", key.key()).await.unwrap_err();
    world.web.respond(directory_of(key.key()));
    assert!(world.lists(&resolver, "/failed", key.key()).await.unwrap());
}
