//! Several name servers are asked in their order.

use std::time::Duration;

use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_resolve::Resolver;
use agentsig_tests::{DnsFault, DnsServer};

use crate::{World, assert_fails, directory_of, new_key};

/// Two name servers. The second is asked after 2 s of silence, and believed after 5.
async fn two() -> (World, DnsServer, Resolver) {
    let (world, second) = (World::new().await, DnsServer::start().await);
    let resolver = world.builder().nameservers([second.address()]).build().unwrap();
    (world, second, resolver)
}

async fn records(resolver: &Resolver, name: &str) -> Vec<String> {
    resolver.txt(name, Stranger).await.unwrap().iter().map(Into::into).collect()
}

#[tokio::test]
async fn a_quicker_second_server_does_not_overrule_a_healthy_first() {
    for fault in [Some(DnsFault::Refused), None] {
        let (world, second, resolver) = two().await;
        world.web.respond(directory_of(&new_key()));
        world.dns.set_txt("a.test", 60, &["key"]);
        world.dns.set_addresses("a.test", &["127.0.0.1"]);
        world.dns.set_delay(Duration::from_millis(50));
        second.set_fault(fault);
        assert_eq!(records(&resolver, "a.test").await, ["key"]);
        resolver.directory(&world.web.origin_as("a.test"), "", Stranger).await.unwrap();

        second.set_fault(None);
        second.set_txt("b.test", 60, &["key"]);
        assert!(records(&resolver, "b.test").await.is_empty(), "absence is an answer");
    }
}

#[tokio::test]
async fn a_slow_first_server_outranks_a_later_denial() {
    let (world, second, resolver) = two().await;
    world.dns.set_txt("a.test", 60, &["key"]);
    world.dns.set_delay(Duration::from_millis(2500));
    assert_eq!(records(&resolver, "a.test").await, ["key"]);
    assert!(!second.queries().is_empty());
}

#[tokio::test]
async fn a_server_that_fails_or_is_silent_is_passed_over_until_it_is_back() {
    for fault in [DnsFault::Refused, DnsFault::ServFail, DnsFault::Silence] {
        let (world, second, resolver) = two().await;
        world.dns.set_fault(fault);
        second.set_txt("a.test", 60, &["second"]);
        assert_eq!(records(&resolver, "a.test").await, ["second"]);
        assert!(records(&resolver, "missing.test").await.is_empty());
        world.dns.set_fault(None);
        world.dns.set_txt("b.test", 60, &["first"]);
        assert_eq!(records(&resolver, "b.test").await, ["first"]);
    }
}

#[tokio::test]
async fn when_all_fail_the_first_error_is_given() {
    let (world, second, resolver) = two().await;
    world.dns.set_fault(DnsFault::Refused);
    second.set_fault(DnsFault::ServFail);
    assert_fails(resolver.txt("a.test", Stranger).await, "Refused");
}
