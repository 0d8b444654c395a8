//! What is taken from a key directory, and for how long.

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_core::{Clock, Origin, Reason, RequestView};
use agentsig_rfc9421::directory::{self, MEDIA_TYPE};
use agentsig_tests::eventually;
use axum::response::AppendHeaders;
use futures_util::future::join_all;
use http::{Request, StatusCode};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use crate::{World, assert_fails, directory_of, new_key};

const DAY: u64 = 86_400;

type Headers = &'static [(&'static str, &'static str)];

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_first_lookups_cause_one_fetch_even_if_the_first_hangs_up() {
    let (world, key, gate) = (Arc::new(World::new().await), new_key(), Arc::new(Semaphore::new(0)));
    let (body, opened) = (directory_of(&key), gate.clone());
    world.web.respond(async move || opened.acquire().await.map(|_| body).unwrap());
    let resolver = world.resolver();
    let lookup = || {
        let (world, resolver, key) = (world.clone(), resolver.clone(), key.clone());
        tokio::spawn(async move { world.lists(&resolver, "/", &key).await })
    };

    let first = lookup();
    eventually("the fetch starts", async || world.web.requests() == 1).await;
    first.abort();
    assert!(first.await.unwrap_err().is_cancelled());
    let rest: Vec<_> = (0..1000).map(|_| lookup()).collect();
    gate.add_permits(1);
    assert!(join_all(rest).await.into_iter().all(|found| found.unwrap().unwrap()));
    assert_eq!(world.web.connections(), 1);
}

#[tokio::test]
async fn freshness_follows_http_caching_within_the_clamp() {
    const DATE: (&str, &str) = ("date", "Mon, 01 Jan 2024 00:00:00 GMT");
    const EXPIRES: (&str, &str) = ("expires", "Mon, 01 Jan 2024 01:00:00 GMT");
    let cases: [(Headers, u64); 12] = [
        (&[], 300),
        (&[("cache-control", "max-age=299")], 300),
        (&[("cache-control", "public, Max-Age=\"301\"")], 301),
        (&[("cache-control", "max-age=86400")], DAY),
        (&[("cache-control", "max-age=86401")], DAY),
        (&[("cache-control", "max-age=99999999999999999999999")], DAY),
        (&[("cache-control", "max-age=-1")], 300),
        (&[("cache-control", "max-age=1000"), ("cache-control", "no-store")], 300),
        (&[("cache-control", "max-age=1000"), ("age", "400")], 600),
        (&[("cache-control", "max-age=1000"), ("age", "4000")], 300),
        (&[DATE, EXPIRES], 3600),
        (&[DATE, EXPIRES, ("cache-control", "max-age=500")], 500),
    ];
    for (headers, lifetime) in cases {
        let (world, key) = (World::new().await, new_key());
        let resolver = world.resolver();
        world.web.respond((AppendHeaders(headers.to_vec()), directory_of(&key)));
        for path in ["/early", "/late"] {
            assert!(world.lists(&resolver, path, &key).await.unwrap());
        }
        world.web.respond(directory_of(&new_key()));
        world.advance(lifetime - 1);
        assert!(world.lists(&resolver, "/early", &key).await.unwrap(), "{headers:?}");
        world.advance(1);
        assert!(!world.lists(&resolver, "/late", &key).await.unwrap(), "{headers:?}");
    }
}

#[tokio::test]
async fn a_304_renews_the_keys_for_their_first_lifetime() {
    let modified = "Mon, 01 Jan 2024 00:00:00 GMT";
    for (given, asked, value) in
        [("etag", "if-none-match", "\"v1\""), ("last-modified", "if-modified-since", modified)]
    {
        let (world, key) = (World::new().await, new_key());
        let resolver = world.resolver();
        world.web.respond(([(given, value), ("cache-control", "max-age=900")], directory_of(&key)));
        world.lists(&resolver, "/", &key).await.unwrap();
        world.web.respond(StatusCode::NOT_MODIFIED);
        world.advance(900);
        assert!(world.lists(&resolver, "/", &key).await.unwrap());
        assert_eq!(world.web.last_request().headers[asked], value);
        assert_fails(world.lists(&resolver, "/unasked", &key).await, "304");

        world.web.respond(directory_of(&new_key()));
        world.advance(899);
        assert!(world.lists(&resolver, "/", &key).await.unwrap());
    }
}

#[tokio::test]
async fn an_unchanged_directory_keeps_the_keys_that_are_in_use() {
    let world = World::new().await;
    world.web.respond(directory_of(&new_key()));
    let (resolver, url) = (world.resolver(), world.url("/"));
    let first = resolver.directory(&url, "", Stranger).await.unwrap();
    world.advance(300);
    let second = resolver.directory(&url, "", Stranger).await.unwrap();
    assert_eq!(world.web.requests(), 2);
    assert!(std::ptr::eq(first.keys(), second.keys()));
}

#[tokio::test]
async fn a_failed_fetch_leaves_the_old_keys_for_a_day() {
    for failure in
        [(StatusCode::FORBIDDEN, ""), (StatusCode::NOT_FOUND, ""), (StatusCode::OK, "<p>")]
    {
        let (world, key) = (World::new().await, new_key());
        let resolver = world.resolver();
        world.web.respond(directory_of(&key));
        world.lists(&resolver, "/", &key).await.unwrap();
        world.web.respond(failure);
        assert!(world.lists(&resolver, "/never-seen", &key).await.is_err());

        world.advance(300);
        assert!(world.lists(&resolver, "/", &key).await.unwrap());
        assert!(world.lists(&resolver, "/", &new_key()).await.is_err(), "stale proves no absence");
        world.advance(DAY - 1);
        assert!(world.lists(&resolver, "/", &key).await.unwrap());
        world.advance(1);
        assert!(world.lists(&resolver, "/", &key).await.is_err());
    }
}

#[tokio::test]
async fn only_a_recent_failure_spares_a_request_the_wait() {
    let (world, key) = (World::new().await, new_key());
    let resolver = world.resolver();
    for failing in [false, true] {
        match failing {
            false => world.web.respond(directory_of(&key)),
            true => world.web.respond(StatusCode::BAD_GATEWAY),
        }
        for path in ["/busy", "/idle"] {
            assert!(world.lists(&resolver, path, &key).await.unwrap());
        }
        world.advance(if failing { 4 } else { 300 });
    }
    world.web.respond(directory_of(&new_key()));
    assert!(world.lists(&resolver, "/busy", &key).await.unwrap());
    let removed = async || !world.lists(&resolver, "/busy", &key).await.unwrap();
    eventually("the retry removes the key", removed).await;
    world.advance(60);
    assert!(!world.lists(&resolver, "/idle", &key).await.unwrap());
}

#[tokio::test]
async fn unknown_keys_refetch_a_directory_once_a_minute() {
    let (world, old, new) = (World::new().await, new_key(), new_key());
    let resolver = world.resolver();
    world.web.respond(directory_of(&old));
    world.lists(&resolver, "/", &old).await.unwrap();
    world.web.respond(directory_of(&new));
    world.advance(59);
    assert!(!world.lists(&resolver, "/", &new).await.unwrap());
    world.advance(1);
    assert!(world.lists(&resolver, "/", &new).await.unwrap());
    for key in [old, new_key(), new_key()] {
        assert!(!world.lists(&resolver, "/", &key).await.unwrap());
    }
    assert_eq!(world.web.requests(), 2);

    world.web.respond(StatusCode::BAD_GATEWAY);
    for wait in [60, 59] {
        world.advance(wait);
        assert!(!world.lists(&resolver, "/", &new_key()).await.unwrap());
        assert_eq!(world.web.requests(), 3);
    }
}

#[tokio::test]
async fn retry_after_is_respected_up_to_five_minutes() {
    let date = "Mon, 01 Jan 2024 00:00:00 GMT";
    for (value, wait) in [("120", 120), ("301", 300), ("Mon, 01 Jan 2024 00:01:30 GMT", 90)] {
        let (world, key) = (World::new().await, new_key());
        let resolver = world.resolver();
        world
            .web
            .respond((StatusCode::TOO_MANY_REQUESTS, [("retry-after", value), ("date", date)]));
        world.lists(&resolver, "/", &key).await.unwrap_err();
        world.web.respond(directory_of(&key));
        world.advance(wait - 1);
        assert_fails(world.lists(&resolver, "/", &key).await, "429");
        world.advance(1);
        assert!(world.lists(&resolver, "/", &key).await.unwrap());
    }
}

#[tokio::test]
async fn a_cached_key_says_nothing_about_another_directory() {
    let (world, key) = (World::new().await, new_key());
    let resolver = world.resolver();
    world.web.respond(directory_of(&key));
    assert!(world.lists(&resolver, "/a", &key).await.unwrap());
    world.web.respond(directory_of(&new_key()));
    assert!(!world.lists(&resolver, "/b", &key).await.unwrap());
    assert!(!world.lists(&resolver, "/a?b", &key).await.unwrap());
}

#[tokio::test]
async fn directories_are_read_as_they_are_served() {
    let (world, keys) = (World::new().await, [new_key(), new_key()]);
    let [mut impostor, mut real] = keys
        .each_ref()
        .map(|key| serde_json::from_str::<Value>(&directory_of(key)).unwrap()["keys"][0].take());
    let thumbprint = keys[1].thumbprint().unwrap();
    (impostor["kid"], impostor["exp"]) = (thumbprint.into(), 1_600_000_000_000_u64.into());
    (real["kid"], real["nbf"]) = ("short".into(), 1_700_000_000_000_u64.into());
    world.web.respond(json!({ "keys": [impostor, { "kty": "?" }, real] }).to_string());

    let found = world.resolver().directory(&world.url("/"), thumbprint, Stranger).await.unwrap();
    let in_force = |id| found.find(id).unwrap().in_force(world.clock.now(), Duration::ZERO);
    assert_eq!(in_force(thumbprint).unwrap(), &keys[1]);
    assert_eq!(in_force(keys[0].thumbprint().unwrap()).unwrap_err().reason(), Reason::KeyExpired);
    let headers = world.web.last_request().headers;
    assert!(headers["accept"].to_str().unwrap().starts_with(MEDIA_TYPE));
    assert!(headers["user-agent"].to_str().unwrap().starts_with("agentsig/"));
}

#[tokio::test]
async fn a_directory_may_have_a_hundred_keys() {
    let (world, keys) = (World::new().await, Vec::from_iter((0..101).map(|_| new_key())));
    let resolver = world.resolver();
    world.web.respond(KeySet::new(keys[..100].to_vec()).to_directory());
    assert!(world.lists(&resolver, "/100", &keys[99]).await.unwrap());
    let small = world.limited(|limits| limits.max_cache_bytes = 64 << 10);
    assert_fails(world.lists(&small, "/100", &keys[0]).await, "too large to cache");
    world.web.respond(KeySet::new(keys.clone()).to_directory());
    assert_fails(world.lists(&resolver, "/101", &keys[0]).await, "the limit is 100");
}

#[tokio::test]
async fn when_signatures_are_required_only_the_signers_count() {
    let (world, signer, bystander) = (World::new().await, SigningKey::generate(), new_key());
    let resolver = world.builder().require_signed_directories().build().unwrap();
    let key = signer.verifying_key().clone();
    let body = KeySet::new([key.clone(), bystander.clone()]).to_directory();
    let serve_as = async |origin: &str| {
        let (origin, head) = (origin.parse::<Origin>().unwrap(), Request::new(()).into_parts().0);
        let (request, signers) = (RequestView::new(&origin, &head), std::slice::from_ref(&signer));
        let (now, lifetime) = (world.clock.now(), Duration::from_secs(DAY));
        let headers = directory::sign(request, body.as_bytes(), signers, now, lifetime).await;
        world.web.respond((headers.unwrap(), [("etag", "\"v1\"")], body.clone()));
    };

    world.web.respond(body.clone());
    assert_fails(world.lists(&resolver, "/unsigned", &key).await, "not signed");
    serve_as("https://elsewhere.test").await;
    assert_fails(world.lists(&resolver, "/copied", &key).await, "signature");
    serve_as(&world.web.origin()).await;
    assert!(world.lists(&resolver, "/", &key).await.unwrap());
    world.advance(300);
    assert!(!world.lists(&resolver, "/", &bystander).await.unwrap());
    assert!(!world.web.last_request().headers.contains_key("if-none-match"));

    // An unsigned response adds no key, but can drop one: no key is left to sign that.
    world.web.respond(KeySet::new([bystander.clone()]).to_directory());
    world.advance(300);
    for key in [&key, &bystander] {
        assert!(!world.lists(&resolver, "/", key).await.unwrap());
    }
}
