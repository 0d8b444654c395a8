//! Keys that are published in other ways than a directory.

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::KeyFormat::{JwkSet, Profile, StrictDirectory};
use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_resolve::Resolver;
use agentsig_resolve::internal::ResolverExt;
use agentsig_rfc9421::directory::{MEDIA_TYPE, WELL_KNOWN_PATH};
use http::StatusCode;
use serde_json::{Value, json};

use crate::{World, assert_fails, directory_of, new_key};

#[tokio::test]
async fn a_profile_has_its_keys_under_either_name() {
    let (world, keys) = (World::new().await, [new_key(), new_key()]);
    let [one, other] = keys
        .each_ref()
        .map(|key| serde_json::from_str::<Value>(&directory_of(key)).unwrap()["keys"].take());
    for (profile, expected) in [
        (json!({ "ucp": {}, "keys": one }), &keys[..1]),
        (json!({ "ucp": {}, "signing_keys": other }), &keys[1..]),
        (json!({ "signing_keys": other, "keys": one }), &keys[..1]),
        (json!({ "ucp": {}, "keys": [], "signing_keys": other }), &[]),
        (json!({ "ucp": {} }), &[]),
    ] {
        world.web.respond(profile.to_string());
        let found = world.resolver().key_set(&world.url("/"), Profile, "", Stranger).await.unwrap();
        assert!(found.keys().iter().map(|it| it.key()).eq(expected), "{profile}");
    }
}

#[tokio::test]
async fn a_document_that_is_of_no_use_is_told_from_one_that_did_not_arrive() {
    let world = World::new().await;
    for (status, body, cause) in [
        (StatusCode::OK, "<p>", "cannot use the profile"),
        (StatusCode::OK, "[]", "none of"),
        (StatusCode::OK, r#"{"keys":{}}"#, "not a list"),
        (StatusCode::NOT_FOUND, "", "cannot get the profile"),
    ] {
        world.web.respond((status, body));
        let result = world.resolver().key_set(&world.url("/"), Profile, "", Stranger).await;
        assert_eq!(result.as_ref().unwrap_err().is_unusable_document(), status == StatusCode::OK);
        assert_fails(result, cause);
    }
}

#[tokio::test]
async fn only_directories_must_be_signed_and_no_format_answers_for_another() {
    let world = World::new().await;
    let resolver = world.builder().require_signed_directories().build().unwrap();
    let url = world.url("/keys");
    world.web.respond(directory_of(&new_key()));
    for format in [JwkSet, Profile, JwkSet] {
        assert_eq!(resolver.key_set(&url, format, "", Stranger).await.unwrap().keys().len(), 1);
    }
    assert_eq!(world.web.requests(), 2);
    assert_fails(resolver.directory(&url, "", Stranger).await, "cannot use the directory");
    assert_fails(resolver.key_set(&url, StrictDirectory, "", Stranger).await, "not signed");
}

#[tokio::test]
async fn a_strict_directory_needs_its_media_type() {
    let (world, body) = (World::new().await, directory_of(&new_key()));
    let url = world.url(WELL_KNOWN_PATH);
    let strict = async || world.resolver().key_set(&url, StrictDirectory, "", Stranger).await;
    world.web.respond(body.clone());
    assert_fails(strict().await, "Content-Type");
    world.web.respond(([("content-type", MEDIA_TYPE)], body));
    strict().await.unwrap();
}

#[tokio::test]
async fn every_format_obeys_the_guard_and_the_pins() {
    let (world, keys) = (World::new().await, KeySet::new([new_key()]));
    let builder = Resolver::builder().nameservers([world.dns.address()]).extra_ca(world.ca.pem());
    let resolver = builder.pin_directory(world.web.origin(), keys.clone()).build().unwrap();
    for format in [JwkSet, Profile, StrictDirectory] {
        let get = async |path| resolver.key_set(&world.url(path), format, "", Stranger).await;
        assert_eq!(get("/?v=1").await.unwrap(), keys);
        assert_fails(get("/keys").await, "not a public address");
    }
    assert!(resolver.fetch_directory(&world.url("/")).await.unwrap().is_none());
    assert_fails(resolver.fetch_directory(&world.url("/keys")).await, "not a public address");
    assert_eq!(world.web.connections(), 0);
}

#[tokio::test]
async fn a_tool_gets_a_directory_as_it_was_sent() {
    let world = World::new().await;
    let (resolver, url) = (world.resolver(), world.url("/"));
    world.web.respond(([("signature", "a=:AA==:")], "not JSON"));
    let response = resolver.fetch_directory(&url).await.unwrap().unwrap();
    assert_eq!(response.headers()["signature"], "a=:AA==:");
    assert_eq!(response.body(), "not JSON");
    assert_eq!(world.web.last_request().headers["accept-encoding"], "identity");
    world.web.respond(StatusCode::NOT_FOUND);
    assert_fails(resolver.fetch_directory(&url).await, "404");
}

#[tokio::test]
async fn a_profile_that_is_withdrawn_loses_its_keys_and_other_documents_keep_theirs() {
    for (format, status, is_kept) in [
        (Profile, StatusCode::NOT_FOUND, false),
        (Profile, StatusCode::GONE, false),
        (Profile, StatusCode::SERVICE_UNAVAILABLE, true),
        (JwkSet, StatusCode::GONE, true),
    ] {
        let world = World::new().await;
        let (resolver, url) = (world.resolver(), world.url("/"));
        let key = new_key();
        let keys =
            async || resolver.key_set(&url, format, key.thumbprint().unwrap(), Stranger).await;
        world.web.respond(directory_of(&key));
        keys().await.unwrap();
        world.web.respond(status);
        world.advance(300);
        assert_eq!(keys().await.is_ok(), is_kept, "{format:?} {status}");

        // An outage does not bring withdrawn keys back, and publishing them again does.
        world.web.respond(StatusCode::BAD_GATEWAY);
        world.advance(300);
        assert_eq!(keys().await.is_ok(), is_kept, "{format:?} {status}");
        world.web.respond(directory_of(&key));
        world.advance(300);
        keys().await.unwrap();
    }
}
