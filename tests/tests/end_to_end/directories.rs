//! Web Bot Auth keys, from their directory to the caller's status.

use agentsig::keys::PublishedKey;
use agentsig::resolve::ResolverBuilder;
use agentsig::rfc9421::directory::{MEDIA_TYPE, WELL_KNOWN_PATH};
use agentsig::tower::DirectoryService;
use agentsig::web_bot_auth::AgentPolicy;
use agentsig::{Resolver, SignMiddleware, SigningKey, UnixTime, WebBotAuth, WebBotAuthSigner};
use agentsig_tests::{Site, TlsServer, eventually};
use axum::Router;
use axum::routing::get;
use http::{HeaderMap, StatusCode};
use serde_json::json;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::world::{World, admitted, assert_cause, call, client, entry, http, listing, serve};

const HOUR: u32 = 3600;

async fn site(keys: ResolverBuilder) -> Site {
    Site::start(|site| site.scheme(WebBotAuth::new(keys.build().unwrap()))).await
}

/// A key that is not published yet, and a signer that names `origin`.
fn agent(origin: &str) -> (SigningKey, WebBotAuthSigner) {
    let key = SigningKey::generate();
    (key.clone(), WebBotAuthSigner::new(key, origin).unwrap())
}

#[tokio::test]
async fn a_cached_key_is_unknown_under_another_agents_url() {
    let world = World::new().await;
    let (site, a) = (site(world.resolver()).await, TlsServer::start(&world.ca).await);
    let (b_signer, (a_key, a_signer)) = (world.web_agent(), agent(&a.origin()));
    a.respond(listing(&a_key));
    assert_eq!(call(&site, &a_signer).await, admitted(a.origin()));
    let posing = WebBotAuthSigner::new(a_key, world.web.origin()).unwrap();
    assert_eq!(call(&site, &posing).await, "403 unknown_key");
    assert_eq!(call(&site, &b_signer).await, admitted(world.web.origin()));
}

#[tokio::test]
async fn a_thumbprint_wins_over_a_kid_and_times_may_be_in_milliseconds() {
    let world = World::new().await;
    let (site, origin) = (site(world.resolver()).await, world.web.origin());
    let [shadowed, begun, ended] = [(); 3].map(|()| agent(&origin));
    let keys = [
        entry(&SigningKey::generate(), json!({ "kid": shadowed.0.verifying_key().thumbprint() })),
        entry(&shadowed.0, json!({ "kid": "short" })),
        entry(&begun.0, json!({ "nbf": 1_700_000_000_000_u64 })),
        entry(&ended.0, json!({ "exp": 1_600_000_000_000_u64 })),
    ];
    world.web.respond(json!({ "keys": keys }).to_string());
    assert_eq!(call(&site, &shadowed.1).await, admitted(&origin));
    assert_eq!(call(&site, &begun.1).await, admitted(&origin));
    assert_eq!(call(&site, &ended.1).await, "403 key_expired");
}

#[tokio::test]
async fn a_moved_directory_is_not_followed_until_its_url_is_configured() {
    let world = World::new().await;
    let (origin, new_home) = (world.web.origin(), TlsServer::start(&world.ca).await);
    let ((key, signer), moved_to) = (agent(&origin), format!("{}/keys", new_home.origin()));
    world.web.respond((StatusCode::MOVED_PERMANENTLY, [("location", moved_to.clone())]));
    new_home.serve(Router::new().route("/keys", get(listing(&key))));

    let site = site(world.resolver()).await;
    assert_eq!(call(&site, &signer).await, "503 key_unavailable");
    assert_cause(&site, "301");
    assert_eq!(new_home.connections(), 0);

    let scheme = WebBotAuth::new(world.resolver().build().unwrap());
    let scheme = scheme.agent(&origin, AgentPolicy::new().directory(moved_to));
    assert_eq!(
        call(&Site::start(|site| site.scheme(scheme)).await, &signer).await,
        admitted(origin)
    );
}

#[tokio::test]
async fn a_403_leaves_cached_keys_in_use_but_a_200_without_the_key_removes_it() {
    let world = World::new().await;
    let (warm, cold) = (site(world.resolver()).await, site(world.resolver()).await);
    let (signer, welcome) = (world.web_agent(), admitted(world.web.origin()));
    assert_eq!(call(&warm, &signer).await, welcome);

    world.web.respond(StatusCode::FORBIDDEN);
    world.advance(2 * HOUR);
    assert_eq!((call(&warm, &signer).await, world.web.requests()), (welcome, 2));
    let refusal = client(signer.clone()).get(cold.url("/")).send().await.unwrap();
    assert_eq!((refusal.status().as_u16(), &*cold.last().summary()), (503, "key_unavailable"));
    assert!(refusal.headers().contains_key("retry-after"));

    world.web.respond(listing(&SigningKey::generate()));
    world.advance(2 * HOUR);
    assert_eq!(call(&warm, &signer).await, "403 unknown_key");
}

#[tokio::test]
async fn a_host_that_needs_user_agent_and_accept_is_fetched() {
    let world = World::new().await;
    let (key, signer) = agent(&world.web.origin());
    let picky = async move |headers: HeaderMap| {
        let accept = headers.get("accept").and_then(|it| it.to_str().ok()).unwrap_or_default();
        let welcome = headers.contains_key("user-agent") && accept.contains(MEDIA_TYPE);
        welcome.then(|| listing(&key)).ok_or(StatusCode::FORBIDDEN)
    };
    world.web.serve(Router::new().route(WELL_KNOWN_PATH, get(picky)));
    assert_eq!(call(&site(world.resolver()).await, &signer).await, admitted(world.web.origin()));
}

#[tokio::test]
async fn a_directory_on_loopback_is_refused_before_connecting_unless_that_is_allowed() {
    let (world, key) = (World::new().await, SigningKey::generate());
    world.dns.set_addresses("inside.test", &["127.0.0.1"]);
    world.web.respond(listing(&key));
    let guarded = Resolver::builder().nameservers([world.dns.address()]).extra_ca(world.ca.pem());
    let (guarded, allowing) = (site(guarded).await, site(world.resolver()).await);
    for origin in ["127.0.0.1", "inside.test"].map(|host| world.web.origin_as(host)) {
        let signer = WebBotAuthSigner::new(key.clone(), &origin).unwrap();
        let connections = world.web.connections();
        assert_eq!(call(&guarded, &signer).await, "503 key_unavailable");
        assert_cause(&guarded, "public");
        assert_eq!(world.web.connections(), connections);
        assert_eq!(call(&allowing, &signer).await, admitted(origin));
    }
}

#[tokio::test]
async fn a_rotation_admits_both_keys_and_then_only_the_new_one() {
    let world = World::new().await;
    let (site, origin) = (site(world.resolver()).await, world.web.origin());
    let ((old_key, old), (new_key, new)) = (agent(&origin), agent(&origin));
    let directory = |keys: &[&SigningKey]| {
        DirectoryService::new(&origin, keys.iter().copied().cloned()).unwrap()
    };
    let both = async || [call(&site, &new).await, call(&site, &old).await];
    let welcome = &*admitted(&origin);

    serve(&world.web, directory(&[&old_key]));
    assert_eq!(both().await, ["403 unknown_key", welcome]);

    // The cached directory is still fresh. It is the unknown key id that has it fetched again.
    serve(&world.web, directory(&[&old_key, &new_key]));
    world.advance(61);
    assert_eq!(both().await, [welcome, welcome]);

    let retired = PublishedKey::from(old_key.verifying_key().clone());
    let retired = retired.with_expires(UnixTime::from_secs(1_600_000_000));
    serve(&world.web, directory(&[&new_key]).publish(retired).unwrap());
    assert_eq!(both().await, [welcome, welcome]);
    world.advance(HOUR + 1);
    assert_eq!(both().await, [welcome, "403 key_expired"]);

    serve(&world.web, directory(&[&new_key]));
    world.advance(HOUR + 1);
    assert_eq!(both().await, [welcome, "403 unknown_key"]);
}

#[tokio::test]
async fn required_signatures_admit_only_keys_that_signed_for_this_origin() {
    let world = World::new().await;
    let (origin, mirror) = (world.web.origin(), world.web.origin_as("127.0.0.1"));
    let ((key, signer), (listed_key, only_listed)) = (agent(&origin), agent(&origin));
    let directory = DirectoryService::new(&origin, [key.clone()]).unwrap();
    serve(&world.web, directory.publish(listed_key.verifying_key().clone()).unwrap());
    let mirrored = WebBotAuthSigner::new(key, &mirror).unwrap();

    let strict = site(world.resolver().require_signed_directories()).await;
    assert_eq!(call(&strict, &signer).await, admitted(&origin));
    assert_eq!(call(&strict, &only_listed).await, "403 unknown_key");
    assert_eq!(call(&strict, &mirrored).await, "503 key_unavailable");

    let lenient = site(world.resolver()).await;
    assert_eq!(call(&lenient, &only_listed).await, admitted(origin));
    assert_eq!(call(&lenient, &mirrored).await, admitted(mirror));
}

#[tokio::test]
async fn a_thousand_first_requests_cause_one_fetch_even_if_the_first_caller_hangs_up() {
    let world = World::new().await;
    let (site, (key, signer)) = (site(world.resolver()).await, agent(&world.web.origin()));
    let (open, mut gate) = watch::channel(false);
    world.web.respond(async move || {
        gate.wait_for(|&open| open).await.unwrap();
        listing(&key)
    });

    let first = tokio::spawn(client(signer.clone()).get(site.url("/")).send());
    eventually("the fetch has begun", async || world.web.requests() == 1).await;
    first.abort();
    eventually("the site has dropped the first request", async || site.waiting() == 0).await;

    // HTTP/2 keeps this within the usual limit on open files.
    let mut requests = JoinSet::new();
    for _ in 0..10 {
        let client = SignMiddleware::new(signer.clone()).client(http().http2_prior_knowledge());
        let client = client.unwrap();
        requests.extend((0..100).map(|_| client.get(site.url("/")).send()));
    }
    eventually("all of them wait for the key", async || site.waiting() == 1000).await;
    open.send(true).unwrap();
    for response in requests.join_all().await {
        assert_eq!(response.unwrap().status(), 200);
    }
    assert_eq!((site.visits().len(), world.web.connections(), world.web.requests()), (1000, 1, 1));
}

#[tokio::test]
async fn made_up_queries_do_not_hold_up_an_allowed_agent_that_was_seen_or_is_configured() {
    for is_configured in [false, true] {
        let world = World::new().await;
        let id = format!("{}/keys", world.web.origin());
        let (url, key) = (format!("{id}?v=1"), SigningKey::generate());
        let signer = WebBotAuthSigner::new(key.clone(), &url).unwrap();
        // Only the real URL is ever answered, so each made-up one keeps its lookup.
        let body = listing(&key);
        world.web.respond(async move |uri: http::Uri| match uri.query() {
            Some("v=1") => body,
            _ => std::future::pending().await,
        });
        let mut scheme = WebBotAuth::new(world.resolver().build().unwrap());
        if is_configured {
            scheme = scheme.agent(&url, AgentPolicy::new());
        }
        let site = Site::start(|site| site.scheme(scheme).allow([&id])).await;
        if !is_configured {
            assert_eq!(call(&site, &signer).await, admitted(&id));
            // Far enough for the cached keys to be of no more use.
            world.advance(72 * HOUR);
        }

        let (mut flood, seen) = (JoinSet::new(), site.visits().len());
        for number in 0..64 {
            let (_, keyless) = agent(&format!("{id}?x={number}"));
            flood.spawn(client(keyless).get(site.url("/")).send());
        }
        let arrived = async || site.waiting() + site.visits().len() - seen >= 64;
        eventually("the flood has arrived", arrived).await;
        let response = client(signer).get(site.url("/")).send().await.unwrap();
        assert_eq!(response.text().await.unwrap(), id);
        assert!(world.web.requests() <= 32, "{} fetches", world.web.requests());
    }
}
