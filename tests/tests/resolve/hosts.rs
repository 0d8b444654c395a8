//! What a caller who makes up URLs can cost their host, and the agents that live there.

use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_core::resolve::{KeyResolver, Query, Standing};
use agentsig_resolve::Resolver;
use agentsig_rfc9421::directory::WELL_KNOWN_PATH;
use futures_util::future::join_all;

use crate::{World, assert_fails, directory_of, new_key};

/// Asks for 64 URLs that start with `stem`, and gives the number of fetches.
async fn flood(world: &World, resolver: &Resolver, stem: &str) -> usize {
    let before = world.web.requests();
    let ask = async |n| resolver.directory(&world.url(&format!("{stem}{n}")), "", Stranger).await;
    join_all((0..64).map(ask)).await;
    world.web.requests() - before
}

/// What a scheme does for a request that verifies.
async fn visit(resolver: &Resolver, url: &str, agent: Standing) {
    resolver.directory(url, "", Stranger).await.unwrap();
    resolver.confirm(Query::Directory(url), agent);
}

async fn serving() -> World {
    let world = World::new().await;
    world.web.respond(directory_of(&new_key()));
    world
}

#[tokio::test]
async fn made_up_urls_cost_a_host_16_fetches_a_minute_even_if_they_all_have_keys() {
    for stem in ["/keys?x=", "/keys/"] {
        let world = serving().await;
        let resolver = world.resolver();
        for (wait, fetches) in [(0, 16), (59, 0), (1, 16), (300, 16)] {
            world.advance(wait);
            assert_eq!(flood(&world, &resolver, stem).await, fetches, "{stem} after {wait} s");
        }
        let result = resolver.directory(&world.url(&format!("{stem}new")), "", Stranger).await;
        assert_fails(result, "unproven URLs of this host");
    }
}

#[tokio::test]
async fn a_flood_starves_no_plainer_url_no_other_host_and_no_configured_url() {
    let world = serving().await;
    let resolver = world.resolver();
    flood(&world, &resolver, "/keys?x=").await;
    resolver.directory(&world.url("/keys"), "", Stranger).await.unwrap();
    flood(&world, &resolver, "/keys/").await;
    resolver.directory(&world.url(WELL_KNOWN_PATH), "", Stranger).await.unwrap();
    resolver.directory(&world.url("/keys?v=1"), "", Named).await.unwrap();
    let elsewhere = world.web.origin_as("other.localhost") + "/keys?v=1";
    resolver.directory(&elsewhere, "", Stranger).await.unwrap();
}

#[tokio::test]
async fn a_url_that_has_verified_a_signature_is_refreshed_during_a_flood() {
    for agent in [Named, Stranger] {
        let world = serving().await;
        let (resolver, url) = (world.resolver(), world.url("/keys?v=1"));
        visit(&resolver, &url, agent).await;
        for _ in 0..2 {
            let key = new_key();
            world.web.respond(directory_of(&key));
            world.advance(300);
            assert_eq!(flood(&world, &resolver, "/keys?x=").await, 16);
            assert!(world.lists(&resolver, "/keys?v=1", &key).await.unwrap());
        }
    }
}

#[tokio::test]
async fn strangers_cannot_evict_the_url_that_a_named_agent_has_used() {
    let world = serving().await;
    let resolver = world.limited(|it| (it.max_cache_bytes, it.max_host_fetches) = (64 << 10, 100));
    let [named, stranger] = ["/keys?named", "/keys?stranger"].map(|path| world.url(path));
    visit(&resolver, &named, Named).await;
    visit(&resolver, &stranger, Stranger).await;
    assert_eq!(flood(&world, &resolver, "/keys?x=").await, 64);
    for (url, fetches) in [(named, 66), (stranger, 67)] {
        visit(&resolver, &url, Stranger).await;
        assert_eq!(world.web.requests(), fetches, "{url}");
    }
}

#[tokio::test]
async fn a_host_may_have_any_number_of_real_agents() {
    let world = serving().await;
    let resolver = world.resolver();
    for tenant in 0..40 {
        visit(&resolver, &world.url(&format!("/{tenant}/keys")), Stranger).await;
    }
    assert_eq!(flood(&world, &resolver, "/made-up/").await, 16);
}
