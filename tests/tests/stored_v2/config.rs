use std::time::Duration;

use agentsig::Reason;
use agentsig_config::internal::{Gateway, LogFormat, Running, Settings, Store};
use bytes::Bytes;
use http::Request;

use super::{KEYS, Site, request, stored};
use crate::NOW;

#[tokio::test]
async fn both_files_load_without_a_warning() {
    for file in ["agentsig.toml", "servers.toml"] {
        let settings = Settings::load(&stored("config").join(file)).unwrap();
        assert_eq!(Running::offline(&settings).await.unwrap().warnings, [""; 0], "{file}");
    }
    let site = Site::at(NOW);
    let limits = site.verifier.limits();
    assert_eq!((limits.max_drain_bytes, limits.drain_timeout.as_millis()), (4096, 1500));
}

#[tokio::test]
async fn the_rules_keep_their_routes_and_modes() {
    let site = Site::at(NOW);
    for (method, url, rule, passes) in [
        ("GET", "https://shop.test/static/a.css", Some("open"), true),
        ("POST", "https://shop.test/refunds/1", Some("refunds"), false),
        ("POST", "https://eu.shop.test/refunds", Some("refunds"), false),
        ("GET", "https://shop.test/refunds/1", None, true),
    ] {
        let unsigned = Request::builder().method(method).uri(url).body(Bytes::new()).unwrap();
        let (verdict, passed) = site.judge(unsigned).await;
        assert_eq!((verdict.rule(), passed), (rule, passes), "{method} {url}");
    }
    let (verdict, passed) = site.judge(request("former")).await;
    assert_eq!((verdict.reason(), passed), (Some(Reason::NotAllowed), false));
}

#[tokio::test]
async fn the_rates_keep_their_bursts_and_groups() {
    let site = Site::at(NOW);
    let [first, second, third] = [0, 1, 2].map(|index| KEYS[index].0.replace('.', "-"));
    for (name, reason) in [
        (&*first, None),
        (&*second, None),
        (&*third, Some(Reason::RateLimited)),
        ("bank", None),
        ("webhook", Some(Reason::RateLimited)),
        ("shared", None),
    ] {
        assert_eq!(site.judge(request(name)).await.0.reason(), reason, "{name}");
    }
}

#[tokio::test]
async fn each_scheme_keeps_its_window() {
    // The signatures expire after 300 s. The party has a shorter age, and UCP a skew of 10 s.
    for (name, scheme, last) in [("rsa-v1_5-sha256-jwk", "httpsig", 60), ("shared", "ucp", 305)] {
        for (age, holds) in [(last, true), (last + 15, false)] {
            let (verdict, _) = Site::at(NOW + Duration::from_secs(age)).judge(request(name)).await;
            let is_verified = verdict.agents().any(|agent| agent.scheme() == scheme);
            assert_eq!(is_verified, holds, "{name} after {age} s: {verdict:?}");
        }
    }
}

#[test]
fn the_servers_keep_their_settings() {
    let settings = Settings::load(&stored("config/servers.toml")).unwrap();
    assert!(matches!(settings.store().unwrap(), Store::Redis(_)));
    let servers = settings.servers;
    let (proxy, checks) = (servers.proxy.unwrap(), servers.forward_auth.unwrap());
    for (address, by_proxy, by_checks) in [
        ("192.0.2.200", true, false),
        ("2001:db8::1", true, false),
        ("198.51.100.7", false, true),
        ("127.0.0.1", false, false),
    ] {
        let lists = [&proxy.trusted_proxies, &checks.trusted_proxies];
        assert_eq!(lists.map(|it| it.contains(address.parse().unwrap())), [by_proxy, by_checks]);
    }

    let it = checks.listening();
    assert_eq!(checks.gateway, Gateway::Traefik);
    assert_eq!((it.listen.port(), it.admin_listen.unwrap().port()), (8081, 9091));
    assert!(it.access_log == LogFormat::Json && it.tls.is_some());
    assert_eq!(it.max_connections.get(), 100);
    let timeouts = [it.header_timeout, it.idle_timeout, it.shutdown_timeout];
    assert_eq!(timeouts.map(|it| it.as_millis()), [10_000, 20_000, 500]);

    let directory = servers.directory.unwrap();
    assert_eq!((&*directory.url, directory.max_age.as_secs()), ("https://bot.example", 600));
    assert_eq!(directory.keys.iter().filter(|it| settings.folder.join(it).exists()).count(), 2);
}
