//! Looking a cached answer up again because it has failed a request.

use std::sync::Arc;

use agentsig_core::keys::{KeySet, Secret};
use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_core::resolve::{KeyResolver, Query};
use agentsig_resolve::Secrets;
use agentsig_tests::eventually;
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::StatusCode;
use tokio::sync::Semaphore;

use crate::{World, directory_of, new_key};

#[tokio::test]
async fn a_key_that_took_an_old_kid_is_found_with_one_fetch_a_minute() {
    let (world, old, new) = (World::new().await, new_key(), new_key());
    let (resolver, url) = (Arc::new(world.resolver()), world.url("/"));
    let as_k1 = |key| directory_of(key).replace(key.thumbprint().unwrap(), "k1");
    let k1 = async || {
        resolver.directory(&url, "k1", Stranger).await.unwrap().find("k1").unwrap().key().clone()
    };
    world.web.respond(as_k1(&old));
    assert_eq!(k1().await, old);
    world.web.respond(as_k1(&new));
    for (wait, key, fetches) in [(59, &old, 1), (1, &new, 2), (59, &new, 2)] {
        world.advance(wait);
        let forgers = (0..100).map(|_| resolver.refetch(Query::Directory(&url), Stranger));
        assert!(join_all(forgers).await.into_iter().all(|ask_again| ask_again));
        assert_eq!((&k1().await, world.web.requests()), (key, fetches));
    }
}

#[tokio::test]
async fn good_requests_neither_wait_for_a_refetch_nor_lose_their_key_when_it_fails() {
    let (world, key, gate) = (World::new().await, new_key(), Arc::new(Semaphore::new(0)));
    let (resolver, url, id) = (world.resolver(), world.url("/"), key.thumbprint().unwrap());
    world.web.respond(directory_of(&key));
    resolver.directory(&url, id, Named).await.unwrap();
    let at_once = || resolver.directory(&url, id, Named).now_or_never().unwrap().unwrap();

    let opened = gate.clone();
    world.web.respond(async move || opened.acquire().await.map(|_| StatusCode::GONE).unwrap());
    world.advance(60);
    let meanwhile = async {
        eventually("the refetch starts", async || world.web.requests() == 2).await;
        assert!(at_once().find(id).is_some());
        gate.add_permits(1);
    };
    tokio::join!(resolver.refetch(Query::Directory(&url), Named), meanwhile);
    world.advance(59);
    resolver.refetch(Query::Directory(&url), Named).await;
    assert!(at_once().find(id).is_some());
    assert_eq!(world.web.requests(), 2);
}

#[tokio::test]
async fn what_is_pinned_or_was_never_asked_for_is_not_fetched() {
    let world = World::new().await;
    let (pinned, other) = (world.url("/pinned"), world.url("/other"));
    let builder = world.builder().pin_directory(&pinned, KeySet::new([new_key()]));
    let resolver = builder.pin_txt("a.test", ["key"]).build().unwrap();
    world.advance(60);
    let urls = [Query::Directory(&pinned), Query::Directory(&other)];
    for query in urls.into_iter().chain([Query::Txt("a.test"), Query::Secret("a")]) {
        assert!(!resolver.refetch(query, Named).await, "{query:?}");
    }
    assert_eq!((world.web.connections(), world.dns.queries().len()), (0, 0));
}

#[tokio::test]
async fn txt_records_and_stored_secrets_are_looked_up_again_too() {
    let world = World::new().await;
    let limits = crate::limits(|it| it.secret_ttl *= 10);
    let secrets = Secrets::from_fn(async |_| Ok(Some(Secret::generate())));
    let resolver = world.builder().limits(limits).secrets(secrets).build().unwrap();
    let both = async || {
        (resolver.txt("a.test", Named).await.unwrap(), resolver.secret("a", Named).await.unwrap())
    };
    world.dns.set_txt("a.test", 3600, &["old"]);
    let before = both().await;
    world.dns.set_txt("a.test", 3600, &["new"]);
    for (wait, changed) in [(59, false), (1, true)] {
        world.advance(wait);
        assert!(resolver.refetch(Query::Txt("a.test"), Named).await);
        assert!(resolver.refetch(Query::Secret("a"), Named).await);
        let now = both().await;
        assert_eq!((now.0 != before.0, now.1 != before.1), (changed, changed));
    }

    // Asking again would be a second query for each forged request.
    world.dns.set_txt("uncached.test", 0, &["key"]);
    resolver.txt("uncached.test", Named).await.unwrap();
    assert!(!resolver.refetch(Query::Txt("uncached.test"), Named).await);
}
