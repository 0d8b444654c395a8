//! Lists, the claims feed and DID documents.

use std::collections::HashMap;
use std::time::Duration;

use agentsig_core::keys::VerifyingKey;
use agentsig_core::resolve::Standing::{self, Named, Stranger};
use agentsig_core::resolve::{KeyResolver, ResolveError};
use agentsig_core::sign::{OutgoingRequest, SignError, Signer};
use agentsig_resolve::{Approvals, Resolver, ResolverLimits};
use agentsig_tests::eventually;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{StatusCode, Uri};
use serde_json::{Value, json};

use crate::{World, assert_fails, limits, new_key};

/// Writes down what it was asked to sign.
struct Witness;

impl Signer for Witness {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let seen = format!("{}{}", request.view().origin(), request.view().target());
        request.headers_mut().insert("signed", seen.try_into().unwrap());
        Ok(())
    }
}

async fn ask(
    resolver: &Resolver,
    namespace: &str,
    key: &VerifyingKey,
) -> Result<Option<Standing>, ResolveError> {
    resolver.approval(namespace, key, Stranger).await
}

fn feed(world: &World) -> Approvals {
    Approvals::feed(world.url("/api/"), "my shop", "hunter2\n", Witness).unwrap()
}

fn feed_resolver(world: &World, change: impl FnOnce(&mut ResolverLimits)) -> Resolver {
    world.builder().approvals(feed(world)).limits(limits(change)).build().unwrap()
}

fn claim(namespace: &str, key: &VerifyingKey, service: &str) -> Value {
    let key = format!("ed25519:{}", BASE64_STANDARD.encode(key.as_ed25519().unwrap()));
    json!({ "namespace": namespace, "public_key": key, "service": service })
}

fn page(claims: &[Value], has_more: bool) -> String {
    json!({ "claims": claims, "pagination": { "has_more": has_more } }).to_string()
}

/// Serves `claims` two to a page, whatever limit is asked for.
fn serve_claims(world: &World, claims: Vec<Value>) {
    world.web.respond(async move |uri: Uri| {
        let query: HashMap<_, _> =
            uri.query().unwrap().split('&').filter_map(|it| it.split_once('=')).collect();
        let rest = &claims[query["offset"].parse().unwrap()..];
        page(&rest[..rest.len().min(2)], rest.len() > 2)
    });
}

fn document(namespace: &str, keys: &[&[u8]]) -> String {
    let method =
        |key| json!({ "publicKeyMultibase": format!("z{}", bs58::encode(key).into_string()) });
    let methods: Vec<_> = keys.iter().map(method).chain([json!({})]).collect();
    json!({ "id": format!("did:sigilum:{namespace}"), "verificationMethod": methods }).to_string()
}

fn did_resolver(world: &World) -> Resolver {
    let documents = Approvals::did_documents(world.web.origin()).unwrap();
    world.builder().approvals(documents).build().unwrap()
}

#[tokio::test]
async fn a_list_approves_pairs_and_not_their_halves() {
    let (world, a, b) = (World::new().await, new_key(), new_key());
    let list = Approvals::list([("alice", a.clone()), ("bob", b.clone())]);
    let resolver = world.builder().approvals(list).build().unwrap();
    assert_eq!(ask(&resolver, "alice", &a).await.unwrap(), Some(Named));
    assert_eq!(ask(&resolver, "alice", &b).await.unwrap(), None);
}

#[tokio::test]
async fn the_feed_is_paged_signed_and_read_for_this_service_only() {
    let (world, a, b) = (World::new().await, new_key(), new_key());
    let claims = vec![
        claim("alice", &a, "my shop"),
        claim("alice", &b, "another shop"),
        json!({ "namespace": "carol", "public_key": null, "service": "my shop" }),
        json!({ "namespace": "carol", "public_key": "ed25519:!", "service": "my shop" }),
        claim("bob", &b, "my shop"),
    ];
    serve_claims(&world, claims);
    let resolver = feed_resolver(&world, |limits| limits.max_stranger_lookups = 0);
    for (namespace, key, approved) in
        [("alice", &a, true), ("bob", &b, true), ("alice", &b, false), ("carol", &a, false)]
    {
        assert_eq!(ask(&resolver, namespace, key).await.unwrap(), approved.then_some(Named));
    }
    assert_eq!(world.web.requests(), 3);
    let request = world.web.last_request();
    let target = "/api/v1/namespaces/claims?service=my+shop&limit=2000&offset=4";
    assert_eq!(request.uri, target);
    assert_eq!(request.headers["signed"], world.url(target));
    assert_eq!(request.headers["authorization"], "Bearer hunter2");
}

#[tokio::test]
async fn a_snapshot_is_replaced_after_ten_seconds_without_a_wait() {
    let (world, key) = (World::new().await, new_key());
    serve_claims(&world, vec![claim("alice", &key, "my shop")]);
    let resolver = feed_resolver(&world, |_| {});
    ask(&resolver, "alice", &key).await.unwrap();
    serve_claims(&world, Vec::new());
    for wait in [9, 1] {
        world.advance(wait);
        assert_eq!(world.web.connections(), 1);
        assert_eq!(ask(&resolver, "alice", &key).await.unwrap(), Some(Named));
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let revoked = async || ask(&resolver, "alice", &key).await.unwrap().is_none();
    eventually("the claim is gone", revoked).await;
}

#[tokio::test]
async fn half_a_snapshot_is_never_used_and_the_old_one_lasts_thirty_seconds() {
    let (world, old, new) = (World::new().await, new_key(), new_key());
    serve_claims(&world, vec![claim("alice", &old, "my shop")]);
    let resolver = feed_resolver(&world, |_| {});
    ask(&resolver, "alice", &old).await.unwrap();
    let first_page = page(&[claim("alice", &new, "my shop")], true);
    world.web.respond(async move |uri: Uri| {
        uri.query()
            .unwrap()
            .ends_with("offset=0")
            .then_some(first_page)
            .ok_or(StatusCode::FORBIDDEN)
    });
    world.advance(29);
    assert_eq!(ask(&resolver, "alice", &new).await.unwrap(), None);
    assert_eq!(ask(&resolver, "alice", &old).await.unwrap(), Some(Named));
    world.advance(1);
    assert_fails(ask(&resolver, "alice", &old).await, "403");

    serve_claims(&world, vec![claim("alice", &new, "my shop")]);
    world.advance(10);
    assert_eq!(ask(&resolver, "alice", &new).await.unwrap(), Some(Named));
}

#[tokio::test]
async fn the_feed_is_bounded_in_pages_bytes_and_time() {
    let (world, key) = (World::new().await, new_key());
    let claims = vec![claim("alice", &key, "my shop"); 4];
    let bytes = page(&claims[..2], true).len() + page(&claims[2..], false).len();
    serve_claims(&world, claims);
    let within = async |pages, bytes| {
        let bound =
            |it: &mut ResolverLimits| (it.max_feed_pages, it.max_feed_bytes) = (pages, bytes);
        ask(&feed_resolver(&world, bound), "alice", &key).await
    };
    assert_eq!(within(2, bytes).await.unwrap(), Some(Named));
    assert_fails(within(1, bytes).await, "more than 1 pages");
    assert_fails(within(2, bytes - 1).await, "the body is over");

    world.web.respond(page(&[], true));
    assert_fails(within(2, bytes).await, "a page is empty");
    world.web.respond(json!({ "claims": "bad key hunter2" }).to_string());
    assert!(!assert_fails(within(2, bytes).await, "not a page of claims").contains("hunter2"));
    world.web.respond(std::future::pending::<()>);
    let hasty = feed_resolver(&world, |limits| limits.feed_timeout = Duration::from_millis(200));
    assert_fails(ask(&hasty, "alice", &key).await, "timed out after 200ms");
}

#[tokio::test]
async fn a_did_document_approves_its_keys_as_strangers_for_five_minutes() {
    let (world, bare, prefixed, other) = (World::new().await, new_key(), new_key(), new_key());
    let with =
        |codec: [u8; 2], key: &VerifyingKey| [&codec[..], key.as_ed25519().unwrap()].concat();
    let (ed25519, x25519) = (with([0xed, 1], &prefixed), with([0xec, 1], &other));
    world
        .web
        .respond(document("alice", &[&[7; 500], bare.as_ed25519().unwrap(), &ed25519, &x25519]));
    let resolver = did_resolver(&world);
    assert_eq!(ask(&resolver, "alice", &bare).await.unwrap(), Some(Stranger));
    assert_eq!(ask(&resolver, "alice", &prefixed).await.unwrap(), Some(Stranger));
    assert_eq!(ask(&resolver, "alice", &other).await.unwrap(), None);
    assert_eq!(world.web.requests(), 1);
    assert_eq!(world.web.last_request().uri, "/.well-known/did/did:sigilum:alice");
    assert_fails(ask(&resolver, "bob", &bare).await, "another DID");

    world.web.respond(StatusCode::SERVICE_UNAVAILABLE);
    world.advance(299);
    assert_eq!(ask(&resolver, "alice", &bare).await.unwrap(), Some(Stranger));
    world.advance(1);
    assert_fails(ask(&resolver, "alice", &bare).await, "503");
}

#[tokio::test]
async fn an_unknown_namespace_is_no_and_is_asked_about_once_a_minute() {
    let (world, key) = (World::new().await, new_key());
    let resolver = did_resolver(&world);
    for namespace in ["alice", "../admin", "a?b", "a#b", ""] {
        assert_eq!(ask(&resolver, namespace, &key).await.unwrap(), None);
    }
    assert_eq!(world.web.requests(), 1);
    world.web.respond(document("alice", &[key.as_ed25519().unwrap()]));
    world.advance(59);
    assert_eq!(ask(&resolver, "alice", &key).await.unwrap(), None);
    world.advance(1);
    assert_eq!(ask(&resolver, "alice", &key).await.unwrap(), Some(Stranger));
}

#[tokio::test]
async fn one_approval_is_enough_but_a_no_needs_every_source() {
    let (world, listed, published) = (World::new().await, new_key(), new_key());
    let keys = [&listed, &published].map(|key| &key.as_ed25519().unwrap()[..]);
    // The feed gets this document too, and so fails.
    world.web.respond(document("alice", &keys));
    let builder = world.builder().approvals(Approvals::did_documents(world.web.origin()).unwrap());
    let builder = builder.approvals(feed(&world));
    let resolver = builder.approvals(Approvals::list([("alice", listed.clone())])).build().unwrap();
    assert_eq!(ask(&resolver, "alice", &listed).await.unwrap(), Some(Named));
    assert_eq!(world.web.requests(), 0);
    assert_eq!(ask(&resolver, "alice", &published).await.unwrap(), Some(Stranger));
    assert_fails(ask(&resolver, "alice", &new_key()).await, "claims feed");
}

#[test]
fn an_unusable_api_is_refused_without_showing_its_key() {
    for (url, key) in [
        ("http://api.test", "hunter2"),
        ("https://api.test/?key=hunter2", "hunter2"),
        ("https://me:hunter2@api.test", "hunter2"),
        ("https://api.test", "hunter2\r\nx: y"),
        ("https://api.test", " "),
    ] {
        let error = Approvals::feed(url, "shop", key, Witness).unwrap_err();
        assert!(!format!("{error:?}").contains("hunter2"));
    }
    assert!(Approvals::did_documents("api.test").is_err());
}
