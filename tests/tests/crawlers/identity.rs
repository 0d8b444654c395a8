//! Verified, claimed or impostor.

use agentsig::keys::KeySet;
use agentsig::policy::Rate;
use agentsig::sign::Signer;
use agentsig::web_bot_auth::AgentPolicy;
use agentsig::{SigningKey, WebBotAuth, WebBotAuthSigner};

use super::*;

#[tokio::test]
async fn a_list_is_fetched_once_and_only_when_it_is_needed() {
    let world = World::new().await;
    let site = world.open_site();
    assert_eq!(send(&site, get("/", "Mozilla/5.0 Firefox/140.0", OTHER)).await, "200");
    assert_eq!(world.list.requests(), 0);
    for _ in 0..2 {
        assert_eq!(googlebot(&site, LISTED).await, VERIFIED);
        assert_eq!(googlebot(&site, "::ffff:192.0.2.9").await, VERIFIED);
    }
    assert_eq!(world.dns.queries(), []);
    for _ in 0..2 {
        assert_eq!(googlebot(&site, OTHER).await, IMPOSTOR);
    }
    assert_eq!((world.list.requests(), world.dns.queries().len()), (1, 1));

    world.list.respond((http::StatusCode::BAD_GATEWAY, ""));
    let reloaded = loopback_resolver(&world.dns, &world.ca)
        .clock(world.clock.clone())
        .keep_cache_of(&world.resolver);
    let site = open_site(Crawlers::new(reloaded.build().unwrap()).custom(world.googlebot()));
    assert_eq!(googlebot(&site, LISTED).await, VERIFIED);
}

#[tokio::test]
async fn a_reverse_name_must_be_in_the_domain_and_lead_back() {
    let world = World::new().await;
    let cases = [
        ("203.0.113.1", "crawl-1.GoogleBot.com", "203.0.113.1", VERIFIED),
        ("2001:db8::1", "crawl-2.googlebot.com", "2001:db8::1", VERIFIED),
        ("203.0.113.2", "crawl-3.googlebot.com", "203.0.113.99", IMPOSTOR),
        ("203.0.113.3", "a.evilgooglebot.com", "203.0.113.3", IMPOSTOR),
        ("203.0.113.4", "googlebot.com.evil.example", "203.0.113.4", IMPOSTOR),
        ("203.0.113.5", r"evil\.googlebot.com", "203.0.113.5", IMPOSTOR),
    ];
    for (address, name, leads_to, expected) in cases {
        world.dns.set_ptr(address, &["other.example", name]);
        world.dns.set_addresses(name, &[leads_to]);
        assert_eq!(googlebot(&world.open_site(), address).await, expected, "{name}");
    }
}

#[tokio::test]
async fn nobody_is_an_impostor_where_a_miss_proves_nothing() {
    let world = World::new().await;
    let site = world.open_site();
    assert_eq!(send(&site, get("/", "Bytespider", OTHER)).await, CLAIMED);
    assert_eq!(googlebot(&site, "127.0.0.1").await, CLAIMED);
    assert_eq!(send(&site, get("/", "googlebot-sdk/1.0", OTHER)).await, CLAIMED);
    let behind_a_proxy = site.clone().trusted_proxies([OTHER]).unwrap();
    assert_eq!(googlebot(&behind_a_proxy, OTHER).await, CLAIMED);
    let mut unknown = get("/", "Googlebot", OTHER);
    unknown.extensions_mut().clear();
    assert_eq!(send(&site, unknown).await, CLAIMED);

    let roaming = open_site(
        Crawlers::new(world.resolver.clone()).custom(world.googlebot().also_from_elsewhere()),
    );
    assert_eq!(
        [googlebot(&roaming, LISTED).await, googlebot(&roaming, OTHER).await],
        [VERIFIED, CLAIMED]
    );
}

#[tokio::test]
async fn behind_a_cdn_that_is_not_configured_the_real_crawler_passes_and_a_header_proves_nothing() {
    let world = World::new().await;
    let file = tempfile::NamedTempFile::new().unwrap();
    let log = tracing_subscriber::fmt().with_writer(file.reopen().unwrap()).finish();
    // With a single subscriber, tracing lets other threads cache that nobody is listening.
    let _guards = (
        tracing::subscriber::set_default(log),
        tracing::Dispatch::new(tracing_subscriber::registry()),
    );
    let through = |header: &'static str, client: &str| {
        let mut request = get("/", "Googlebot", OTHER);
        request.headers_mut().insert(header, client.parse().unwrap());
        request
    };
    let site = world.open_site();
    for header in ["x-forwarded-for", "cf-connecting-ip", "via"] {
        assert_eq!(send(&site, through(header, LISTED)).await, CLAIMED);
    }
    assert_eq!(std::fs::read_to_string(file.path()).unwrap().matches("trusted_proxies").count(), 1);

    let site = site.trusted_proxies([OTHER]).unwrap();
    assert_eq!(send(&site, through("x-forwarded-for", LISTED)).await, VERIFIED);
    assert_eq!(send(&site, through("x-forwarded-for", "203.0.113.1")).await, IMPOSTOR);
}

#[tokio::test]
async fn a_proxy_of_our_own_is_not_taken_for_a_crawler_on_our_network() {
    let monitor = Entry::new("monitor", "us", Purpose::Other)
        .user_agents(["Monitor"])
        .addresses(["127.0.0.0/8"]);
    let site = open_site(World::new().await.crawlers().custom(monitor));
    let mut request = get("/", "Monitor", "127.0.0.1");
    request.headers_mut().insert("x-forwarded-for", OTHER.parse().unwrap());
    assert_eq!(send(&site, request).await, CLAIMED);
    assert_eq!(send(&site, get("/", "Monitor", "127.0.0.1")).await, "200 verified monitor");
}

#[tokio::test]
async fn a_signature_and_a_name_are_judged_apart() {
    const ID: &str = "https://agent.bot.example";
    let (world, key) = (World::new().await, SigningKey::generate());
    let signer = WebBotAuthSigner::new(key.clone(), ID).unwrap();
    let with = |add: fn(PolicyBuilder) -> PolicyBuilder| {
        let entry = Entry::new("signer", "example", Purpose::Training).user_agents(["SignerBot"]);
        let crawlers = world.crawlers().custom(entry.addresses([LISTED]).agents([ID]));
        let keys = AgentPolicy::new().pinned_keys(KeySet::new([key.verifying_key().clone()]));
        site(
            verifier(crawlers).scheme(WebBotAuth::new(world.resolver.clone()).agent(ID, keys)),
            Mode::Optional,
            add,
        )
    };
    let signed = async |path: &str, user_agent: &str| {
        let (mut head, body) =
            get(&format!("https://shop.example{path}"), user_agent, OTHER).into_parts();
        signer
            .sign(&mut agentsig::sign::OutgoingRequest::new(&mut head, Some(b"")).unwrap())
            .await
            .unwrap();
        Request::from_parts(head, body)
    };
    let open = with(|policy| policy);
    assert_eq!(send(&open, signed("/", "SignerBot").await).await, "200 verified signer");
    assert_eq!(send(&open, signed("/", "Mozilla/5.0").await).await, "200 verified signer");
    assert_eq!(
        send(&open, signed("/", "Googlebot").await).await,
        "403 verified impostor (impostor)"
    );

    let entry = world.googlebot().agents([ID]);
    let without_the_scheme = open_site(Crawlers::new(world.resolver.clone()).custom(entry));
    assert_eq!(send(&without_the_scheme, signed("/", "Googlebot").await).await, CLAIMED);
    assert_eq!(googlebot(&without_the_scheme, OTHER).await, IMPOSTOR);

    let closed = with(|policy| policy.deny(["purpose:training"]));
    assert_eq!(send(&closed, signed("/", "Mozilla/5.0").await).await, "403 verified (not_allowed)");
    assert_eq!(send(&closed, signed("/robots.txt", "SignerBot").await).await, "200 verified");

    let rated = with(|policy| policy.rate(Rate::new(1, HOUR).agents(["operator:example"])));
    assert_eq!(send(&rated, get("/", "SignerBot", LISTED)).await, "200 verified signer");
    assert_eq!(send(&rated, signed("/", "Mozilla/5.0").await).await, "429 verified (rate_limited)");
}

#[tokio::test]
async fn a_layer_inside_another_takes_the_address_that_the_outer_one_found() {
    let world = World::new().await;
    let inner =
        site(verifier(world.crawlers()).allow(["crawler:googlebot"]), Mode::Require, |it| it);
    let outer = world.open_site().trusted_proxies([OTHER]).unwrap();
    let app = Router::new().fallback(async |_: Crawler| ()).layer(inner).layer(outer);
    let mut request = get("/", "Googlebot", OTHER);
    request.headers_mut().insert("x-forwarded-for", LISTED.parse().unwrap());
    assert_eq!(app.oneshot(request).await.unwrap().status(), 200);
}
