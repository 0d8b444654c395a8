//! Keys that the real resolver fetches from a server of ours.

use agentsig::httpsig::Party;
use agentsig::{HttpSig, HttpSigSigner, Resolver, Ucp, UcpSigner, WebBotAuth};
use agentsig_tests::{DnsServer, Site, TestCa, TlsServer, loopback_resolver};
use axum::Json;
use axum::response::Redirect;
use axum::routing::get;
use serde_json::{Value, json};

use crate::support::{BODY, jwk, key, p256, signing, thumbprint};

struct World {
    host: TlsServer,
    resolver: Resolver,
    ca: TestCa,
    dns: DnsServer,
}

impl World {
    async fn start() -> Self {
        let (ca, dns) = (TestCa::new(), DnsServer::start().await);
        let resolver = loopback_resolver(&dns, &ca).build().unwrap();
        Self { host: TlsServer::start(&ca).await, resolver, ca, dns }
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.host.origin())
    }
}

/// The status, and the agent's id or UCP's code.
async fn order(site: &Site, signer: impl agentsig::Signer) -> String {
    let response = signing(signer).post(site.url("/carts")).body(BODY).send().await.unwrap();
    let (status, text) = (response.status().as_u16(), response.text().await.unwrap());
    let refusal: Value = serde_json::from_str(&text).unwrap_or_default();
    format!("{status} {}", refusal["code"].as_str().unwrap_or(&site.last().summary()))
}

#[tokio::test]
async fn a_profile_is_read_in_either_release_and_its_faults_have_ucps_codes() {
    let (world, key) = (World::start().await, p256());
    let (keys, padding) = (json!([jwk(&key, "k")]), "x".repeat(120_000));
    let profiles = axum::Router::new()
        .route("/new", get(Json(json!({ "ucp": { "note": padding }, "keys": keys }))))
        .route("/april", get(Json(json!({ "ucp": {}, "signing_keys": keys }))))
        .route("/moved", get(async || Redirect::temporary("/new")))
        .route("/html", get("<html>"));
    world.host.serve(profiles);
    let site = Site::start(|site| site.scheme(Ucp::new(world.resolver.clone()))).await;
    for (path, expected) in [
        ("/new", format!("200 ucp:{}", world.url("/new"))),
        ("/april", format!("200 ucp:{}", world.url("/april"))),
        ("/moved", "424 profile_unreachable".to_owned()),
        ("/absent", "424 profile_unreachable".to_owned()),
        ("/html", "422 profile_malformed".to_owned()),
    ] {
        let signer = UcpSigner::new(key.clone(), world.url(path)).unwrap().key_id("k").unwrap();
        assert_eq!(order(&site, signer).await, expected, "{path}");
    }
}

#[tokio::test]
async fn unknown_key_ids_do_not_each_cause_a_fetch() {
    let world = World::start().await;
    world.host.respond(Json(json!({ "keys": [jwk(&key(1), "k")] })));
    let site = Site::start(|site| site.scheme(Ucp::new(world.resolver.clone()))).await;
    for number in 0..10 {
        let signer =
            UcpSigner::new(key(1), world.url("/ucp")).unwrap().key_id(format!("k{number}"));
        assert_eq!(order(&site, signer.unwrap()).await, "401 key_not_found");
    }
    assert!(world.host.requests() <= 2);
}

#[tokio::test]
async fn the_address_guard_holds_for_profiles_and_key_sets() {
    let world = World::start().await;
    let guarded = Resolver::builder().nameservers([world.dns.address()]).extra_ca(world.ca.pem());
    let (guarded, url) = (guarded.build().unwrap(), world.url("/keys"));
    let httpsig = HttpSig::new(guarded.clone()).party(Party::fetched("acme", &url));
    let site = Site::start(|site| site.scheme(Ucp::new(guarded)).scheme(httpsig)).await;
    assert_eq!(
        order(&site, UcpSigner::new(key(1), &url).unwrap()).await,
        "424 profile_unreachable"
    );
    assert_eq!(order(&site, HttpSigSigner::new(key(1), "k").unwrap()).await, "503 key_unavailable");
    assert_eq!(world.host.connections(), 0);
}

#[tokio::test]
async fn a_partys_key_set_is_fetched_once_and_its_secrets_are_left_out() {
    let (world, secret) =
        (World::start().await, json!({ "kty": "oct", "kid": "s", "k": "c2VjcmV0" }));
    world.host.respond(Json(json!({ "keys": [secret, jwk(&key(1), "k")] })));
    let scheme =
        HttpSig::new(world.resolver.clone()).party(Party::fetched("acme", world.url("/jwks")));
    let site = Site::start(|site| site.scheme(scheme)).await;
    for _ in 0..3 {
        assert_eq!(
            order(&site, HttpSigSigner::new(key(1), "k").unwrap()).await,
            "200 httpsig:acme"
        );
    }
    assert_eq!(world.host.requests(), 1);
    let secret = agentsig::SigningKey::from_bytes(secret.to_string()).unwrap();
    assert_eq!(order(&site, HttpSigSigner::new(secret, "s").unwrap()).await, "403 unknown_key");
}

#[tokio::test]
async fn one_profile_serves_both_audiences_of_a_signature() {
    let (world, key) = (World::start().await, p256());
    world.host.respond(Json(json!({ "ucp": {}, "keys": [jwk(&key, thumbprint(&key))] })));
    let (resolver, url) = (world.resolver.clone(), world.url("/.well-known/ucp"));
    let site = Site::start(|site| {
        site.scheme(WebBotAuth::new(resolver.clone())).scheme(Ucp::new(resolver))
    })
    .await;
    order(&site, UcpSigner::new(key, &url).unwrap().also_web_bot_auth().unwrap()).await;
    let verdict = site.last().verdict;
    let ids: Vec<_> = verdict.agents().map(|agent| agent.id()).collect();
    assert_eq!(ids, [url.clone(), format!("ucp:{url}")]);
}
