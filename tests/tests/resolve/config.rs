//! Building a resolver, and pins.

use std::time::Duration;

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::{KeyResolver, Source, Standing::Stranger};
use agentsig_resolve::{Approvals, Resolver, ResolverBuilder, Secrets};
use agentsig_rfc9421::directory::WELL_KNOWN_PATH;
use futures_util::FutureExt;

use crate::{World, assert_fails, limits, new_key};

fn no_secrets() -> Secrets {
    Secrets::from_fn(async |_| Ok(None))
}

#[test]
fn a_resolver_is_built_without_a_runtime_and_says_when_it_needs_one() {
    let builder = Resolver::builder().nameservers([([127, 0, 0, 1], 0).into()]);
    let resolver = builder.secrets(no_secrets()).build().unwrap();
    assert_fails(resolver.secret("a", Stranger).now_or_never().unwrap(), "tokio runtime");
}

#[tokio::test]
async fn pins_are_found_under_their_canonical_names_without_a_lookup() {
    let (world, keys) = (World::new().await, KeySet::new([new_key()]));
    let builder = world.builder().pin_txt("Bot.Test.", ["key"]);
    let builder = builder.pin_directory("https://Bot.Test:443", keys.clone());
    let resolver =
        builder.pin_directory("https://bot.test/keys?v=1", keys.clone()).build().unwrap();
    for path in [WELL_KNOWN_PATH, "/keys?v=1", "/keys?v=2", "/keys"] {
        let url = format!("https://bot.test{path}");
        assert_eq!(resolver.directory(&url, "unknown", Stranger).await.unwrap(), keys);
    }
    assert!(resolver.txt("bot.test", Stranger).await.unwrap().iter().eq(["key"]));
    assert!(world.dns.queries().is_empty());
}

#[tokio::test]
async fn a_missing_source_is_not_served_and_is_never_a_no() {
    let world = World::new().await;
    let sources = [Source::Directory, Source::Txt, Source::Secret, Source::Approval];
    let bare = world.resolver();
    assert_eq!(sources.map(|source| bare.serves(source)), [true, true, false, false]);
    assert_fails(bare.secret("a", Stranger).await, "without secrets");
    assert_fails(bare.approval("a", &new_key(), Stranger).await, "without approvals");
    let full = world.builder().secrets(no_secrets()).approvals(Approvals::list([("a", new_key())]));
    let full = full.build().unwrap();
    assert!(sources.into_iter().all(|source| full.serves(source)));
}

#[tokio::test]
async fn settings_that_cannot_work_are_named() {
    let world = World::new().await;
    let base = || world.builder();
    let cases: [(ResolverBuilder, &str); _] = [
        (Resolver::builder().nameservers([]), "name servers"),
        (base().extra_ca("ca.pem"), "extra CA"),
        (base().extra_ca([0x30, 0x82, 0xff]), "extra CA"),
        (base().dangerous_allow_networks(["127.0.0.0/33"]), "not a network"),
        (base().user_agent("a\r\nb: c"), "user agent"),
        (base().dnssec_trust_anchor(""), "DNSKEY"),
        (base().dnssec_trust_anchor("a.test. IN DNSKEY 257"), "DNSKEY"),
        (base().pin_directory("http://a.test", KeySet::default()), "https"),
        (base().pin_txt("a b.test", ["x"]), "DNS name"),
        (base().pin_txt("a.test", ["x"]).pin_txt("A.test", ["y"]), "pinned already"),
        (base().secrets(no_secrets()).secrets(no_secrets()), "one source"),
        (base().limits(limits(|it| it.max_ttl = Duration::ZERO)), "min_ttl"),
        (base().limits(limits(|it| it.max_cache_bytes = 0)), "max_cache_bytes"),
        (base().limits(limits(|it| it.lookup_timeout = Duration::ZERO)), "lookup_timeout"),
        (base().limits(limits(|it| it.max_feed_age = Duration::ZERO)), "feed_interval"),
    ];
    for (builder, cause) in cases {
        let error = builder.build().expect_err(cause).to_string();
        assert!(error.contains(cause), "{cause:?} is not in {error:?}");
    }
}
