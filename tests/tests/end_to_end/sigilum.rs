//! Sigilum approvals, from the API to the caller's status.

use std::collections::HashMap;

use agentsig::resolve::Approvals;
use agentsig::sigilum::{Details, Identity, Subject};
use agentsig::{Sigilum, SigilumSigner, SigningKey, UnixTime, Verifier, VerifyLayer};
use agentsig_tests::Site;
use axum::routing::get;
use axum::{Json, Router};
use http::{HeaderMap, StatusCode, Uri};
use serde_json::json;

use crate::world::{World, admitted, assert_cause, call, client};

pub(crate) const SERVICE_KEY: &str = "a-service-key-that-no-log-may-show";
const ALICE: &str = "did:sigilum:alice";

fn identity(namespace: &str) -> Identity {
    Identity::generate(namespace).unwrap()
}

async fn site(world: &World, approvals: Approvals) -> Site {
    let keys = world.resolver().approvals(approvals).build().unwrap();
    Site::start(|site| site.scheme(Sigilum::new(keys))).await
}

async fn call_as(site: &Site, identity: &Identity) -> String {
    call(site, &SigilumSigner::new(identity.clone())).await
}

fn only(identity: &Identity) -> Approvals {
    Approvals::list([(identity.namespace(), identity.verifying_key().clone())])
}

pub(crate) async fn feed_site(world: &World, service: &Identity) -> Site {
    let signer = SigilumSigner::new(service.clone());
    site(world, Approvals::feed(world.web.origin(), "shop", SERVICE_KEY, signer).unwrap()).await
}

/// Serves the claims of `approved`, two to a page, to requests that `service` has signed.
fn serve_feed(world: &World, service: &Identity, approved: &[Identity]) {
    let claim = |it: &Identity| json!({ "namespace": it.namespace(), "public_key": it.public_key(), "service": "shop" });
    let claims: Vec<_> = approved.iter().map(claim).collect();
    let page = async move |uri: Uri, headers: HeaderMap| {
        if headers["authorization"] != format!("Bearer {SERVICE_KEY}") {
            return Err(StatusCode::FORBIDDEN);
        }
        let query: HashMap<_, _> =
            uri.query().unwrap().split('&').filter_map(|it| it.split_once('=')).collect();
        let (offset, total) = (query["offset"].parse().unwrap(), claims.len());
        let end = total.min(offset + 2);
        let pagination =
            json!({ "limit": 2, "offset": offset, "total": total, "has_more": end < total });
        Ok(Json(json!({ "claims": claims[offset..end], "pagination": pagination })))
    };
    let keys = world.resolver().approvals(only(service)).build().unwrap();
    let verifier = Verifier::builder(world.web.origin()).scheme(Sigilum::new(keys)).build();
    let api = Router::new().route("/v1/namespaces/claims", get(page));
    world.web.serve(api.layer(VerifyLayer::new(verifier.unwrap())));
}

#[tokio::test]
async fn the_paged_feed_approves_withdraws_and_fails_closed() {
    let (world, service) = (World::new().await, identity("shop"));
    let approved = ["erin", "dave", "carol", "bob", "alice"].map(identity);
    let (site, alice) = (feed_site(&world, &service).await, &approved[4]);
    serve_feed(&world, &service, &approved);
    for identity in &approved {
        assert_eq!(call_as(&site, identity).await, admitted(identity.id()));
    }
    assert_eq!(call_as(&site, &identity("alice")).await, "401 unknown_key");
    assert_eq!(world.web.requests(), 3);

    serve_feed(&world, &service, &approved[..4]);
    world.advance(31);
    assert_eq!(call_as(&site, alice).await, "401 unknown_key");
    assert_eq!(call_as(&site, &approved[0]).await, admitted(approved[0].id()));

    world.web.respond(StatusCode::BAD_GATEWAY);
    world.advance(31);
    assert_eq!(call_as(&site, &approved[0]).await, "503 key_unavailable");
}

#[tokio::test]
async fn a_feed_that_refuses_our_signature_approves_nobody() {
    let (world, alice) = (World::new().await, identity("alice"));
    serve_feed(&world, &identity("shop"), std::slice::from_ref(&alice));
    let site = feed_site(&world, &identity("shop")).await;
    assert_eq!(call_as(&site, &alice).await, "503 key_unavailable");
    assert_cause(&site, "401");
}

#[tokio::test]
async fn a_did_document_approves_its_own_keys_for_its_own_namespace() {
    let (world, key) = (World::new().await, SigningKey::generate());
    let issued = UnixTime::from_secs(1_700_000_000);
    let alice = Identity::certify("alice", key.clone(), issued, None).await.unwrap();
    let same_key_as_bob = Identity::certify("bob", key, issued, None).await.unwrap();
    let multicodec = [&[0xed, 0x01][..], alice.verifying_key().as_ed25519().unwrap()].concat();
    let multibase = format!("z{}", bs58::encode(multicodec).into_string());
    let document =
        json!({ "id": ALICE, "verificationMethod": [{ "publicKeyMultibase": multibase }] });
    let path = format!("/.well-known/did/{ALICE}");
    world.web.serve(Router::new().route(&path, get(Json(document))));

    let site = site(&world, Approvals::did_documents(world.web.origin()).unwrap()).await;
    assert_eq!(call_as(&site, &alice).await, admitted(ALICE));
    assert_eq!(call_as(&site, &identity("alice")).await, "401 unknown_key");
    assert_eq!(call_as(&site, &same_key_as_bob).await, "401 unknown_key");

    world.web.respond(StatusCode::NOT_FOUND);
    world.advance(300);
    assert_eq!(call_as(&site, &alice).await, "401 unknown_key");
}

#[tokio::test]
async fn a_subject_set_on_one_request_is_signed_and_does_not_reach_the_next() {
    let (world, alice) = (World::new().await, identity("alice"));
    let site = site(&world, only(&alice)).await;
    let client = client(SigilumSigner::new(alice));
    let request = client.get(site.url("/")).with_extension(Subject::new("customer-7").unwrap());
    for (request, subject) in [(request, "customer-7"), (client.get(site.url("/")), "alice")] {
        assert_eq!(request.send().await.unwrap().status(), 200);
        let agent = site.last().verdict.agent().unwrap().clone();
        assert_eq!(agent.details::<Details>().unwrap().subject(), subject);
        assert!(agent.covered().any(|name| name == "sigilum-subject"));
    }
}
