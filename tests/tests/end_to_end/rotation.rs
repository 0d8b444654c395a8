//! A cached key that would fail is looked up again, but no more often than the refetch interval.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig::apertoid::Zone;
use agentsig::keys::Secret;
use agentsig::resolve::{ResolverLimits, Secrets};
use agentsig::rfc9421::{Component, Message, Signature, SignatureParams};
use agentsig::sign::{OutgoingRequest, SignError};
use agentsig::web_bot_auth::Details;
use agentsig::{
    Aip, AipSigner, ApertoId, ApertoIdSigner, Clock, Signer, SigningKey, SystemClock, WebBotAuth,
    WebBotAuthSigner,
};
use agentsig_tests::Site;
use serde_json::{Value, json};

use crate::world::{DNS_AGENT, World, admitted, call, entry, zone};

const REFETCH_INTERVAL: u32 = 60;
const HOUR: Duration = Duration::from_hours(1);

/// Calls its key `k1`, where our signer would give the thumbprint.
#[derive(Clone)]
struct ByKid(SigningKey, String);

impl Signer for ByKid {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        request.headers_mut().insert("signature-agent", format!("{:?}", self.1).parse().unwrap());
        let params = SignatureParams::new(
            ["@authority", "signature-agent"].map(|it| Component::new(it).unwrap()),
        )
        .with_time("created", request.now())
        .and_then(|it| it.with_time("expires", request.now() + HOUR))
        .and_then(|it| it.with_string("keyid", "k1")?.with_string("tag", "web-bot-auth"))
        .unwrap();
        let base = params.base(&Message::request(request.view())).unwrap();
        let signature = Signature::new("a", params, self.0.sign(base.as_bytes()).await?);
        signature.unwrap().append_to(request.headers_mut()).unwrap();
        Ok(())
    }
}

fn publish(world: &World, keys: impl IntoIterator<Item = Value>) {
    let body = json!({ "keys": Vec::from_iter(keys) }).to_string();
    world.web.respond(([("cache-control", "max-age=86400")], body));
}

async fn web_site(world: &World) -> Site {
    Site::start(|site| site.scheme(WebBotAuth::new(world.resolver().build().unwrap()))).await
}

#[tokio::test]
async fn a_key_whose_period_has_changed_is_fetched_again() {
    let now = SystemClock.now();
    for (outdated, refusal) in [
        (json!({ "exp": (now - HOUR).as_secs() }), "403 key_expired"),
        (json!({ "nbf": (now + HOUR).as_secs() }), "403 not_yet_valid"),
    ] {
        let (world, key) = (World::new().await, SigningKey::generate());
        let signer = WebBotAuthSigner::new(key.clone(), world.web.origin()).unwrap();
        let site = web_site(&world).await;
        publish(&world, [entry(&key, outdated)]);
        assert_eq!(call(&site, &signer).await, refusal);

        publish(&world, [entry(&key, json!({ "exp": (now + HOUR).as_secs() }))]);
        assert_eq!((&*call(&site, &signer).await, world.web.requests()), (refusal, 1));
        world.advance(REFETCH_INTERVAL);
        assert_eq!(
            (call(&site, &signer).await, world.web.requests()),
            (admitted(world.web.origin()), 2)
        );
    }
}

#[tokio::test]
async fn a_new_key_under_the_old_kid_is_fetched_and_forgers_cause_one_fetch_an_interval() {
    let world = World::new().await;
    let [old, new, forger] = [(); 3].map(|()| ByKid(SigningKey::generate(), world.web.origin()));
    let (site, welcome) = (web_site(&world).await, admitted(world.web.origin()));
    publish(&world, [entry(&old.0, json!({ "kid": "k1" }))]);
    assert_eq!(call(&site, &old).await, welcome);

    publish(&world, [entry(&new.0, json!({ "kid": "k1" }))]);
    world.advance(REFETCH_INTERVAL);
    assert_eq!((call(&site, &new).await, world.web.requests()), (welcome, 2));
    assert_eq!(call(&site, &old).await, "403 bad_signature");

    world.advance(REFETCH_INTERVAL);
    for _ in 0..5 {
        assert_eq!(call(&site, &forger).await, "403 bad_signature");
    }
    assert_eq!(world.web.requests(), 3);
}

#[tokio::test]
async fn four_keys_that_share_a_kid_are_tried_and_no_more() {
    let world = World::new().await;
    let pem = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_pem();
    let mut keys = [(); 5].map(|()| SigningKey::generate());
    keys[0] = SigningKey::from_bytes(pem).unwrap();
    publish(&world, keys.iter().map(|key| entry(key, json!({ "kid": "k1" }))));
    let site = web_site(&world).await;
    let call = async |key: &SigningKey| call(&site, &ByKid(key.clone(), world.web.origin())).await;
    for key in &keys[..4] {
        assert_eq!(call(key).await, admitted(world.web.origin()));
        let verdict = site.last().verdict;
        assert_eq!(
            verdict.agent().unwrap().details::<Details>().unwrap().key(),
            key.verifying_key()
        );
    }
    assert_eq!(call(&keys[4]).await, "403 bad_signature");
}

#[tokio::test]
async fn a_dns_record_that_fails_is_asked_for_again_before_its_ttl_ends() {
    const URL: &str = "https://agent.test/mcp";
    let key = SigningKey::generate();
    let expired = Zone::new(DNS_AGENT, URL, key.verifying_key(), SystemClock.now() - HOUR).unwrap();
    for (outdated, refusal) in [
        (Some(expired), "403 key_expired"),
        (Some(zone(URL, &SigningKey::generate())), "403 bad_signature"),
        (None, "403 unknown_key"),
    ] {
        let (world, signer) =
            (World::new().await, ApertoIdSigner::new(key.clone(), DNS_AGENT).unwrap());
        let site =
            Site::start(|site| site.scheme(ApertoId::new(world.resolver().build().unwrap()))).await;
        world.dns.set_txt("_apertoid.agent.test", 3600, &["v=APERTOID1; p=reject"]);
        outdated.inspect(|zone| world.dns.publish(zone, 3600));
        assert_eq!(call(&site, &signer).await, refusal);

        world.dns.publish(&zone(URL, &key), 3600);
        assert_eq!(call(&site, &signer).await, refusal);
        world.advance(REFETCH_INTERVAL);
        assert_eq!(call(&site, &signer).await, admitted(DNS_AGENT));
    }
}

#[tokio::test]
async fn a_key_that_changes_behind_an_include_is_found() {
    let (world, target) = (World::new().await, "one._apertoid.vendor.test");
    let site =
        Site::start(|site| site.scheme(ApertoId::new(world.resolver().build().unwrap()))).await;
    world.dns.set_txt("_apertoid.agent.test", 3600, &["v=APERTOID1; p=reject"]);
    world.dns.set_txt(
        "bot._apertoid.agent.test",
        3600,
        &[&format!("v=APERTOID1; include={target}")],
    );
    for key in [(); 2].map(|()| SigningKey::generate()) {
        let (_, record) = zone("https://vendor.test/", &key).records().last().unwrap();
        world.dns.set_txt(target, 3600, &[&record]);
        assert_eq!(
            call(&site, &ApertoIdSigner::new(key, DNS_AGENT).unwrap()).await,
            admitted(DNS_AGENT)
        );
        world.advance(REFETCH_INTERVAL);
    }
}

#[tokio::test]
async fn a_secret_that_has_been_replaced_is_asked_for_again_and_signs_the_response() {
    let (world, stored) = (World::new().await, Arc::new(Mutex::new(None)));
    let (mut limits, store) = (ResolverLimits::default(), stored.clone());
    limits.secret_ttl = HOUR;
    let secrets = Secrets::from_fn(move |_| std::future::ready(Ok(store.lock().unwrap().clone())));
    let keys = world.resolver().limits(limits).secrets(secrets).build().unwrap();
    let site = Site::start(|site| site.scheme(Aip::new(keys))).await;
    for secret in [(); 2].map(|()| Secret::generate()) {
        *stored.lock().unwrap() = Some(secret.clone());
        let signer = AipSigner::new(secret, "partner").unwrap().require_signed_responses();
        assert_eq!(call(&site, &signer).await, admitted("aip:partner"));
        world.advance(REFETCH_INTERVAL);
    }
}
