//! The store as a configuration file sets it up.

use std::fs;

use agentsig_config::Config;
use agentsig_core::Reason;
use agentsig_core::keys::KeySet;
use http::Request;
use tempfile::TempDir;

use crate::describe;
use crate::server::{Redis, Tls};
use crate::site::{KEY, NAMED, signed};

/// Loads a file that ends in `[nonces]` and these lines.
fn load(dir: &TempDir, nonces: &str) -> Config {
    let keys = KeySet::new([KEY.verifying_key().clone()]).to_directory();
    fs::write(dir.path().join("keys.json"), keys).unwrap();
    let text = format!(
        "origins = ['https://api.example.com']\n[web_bot_auth]\n\
         [discovery]\npinned_directories = {{ '{NAMED}' = 'keys.json' }}\n[nonces]\n{nonces}"
    );
    fs::write(dir.path().join("agentsig.toml"), text).unwrap();
    Config::load(dir.path().join("agentsig.toml")).unwrap()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinels_and_a_client_certificate_come_from_the_file() {
    let (tls, dir) = (Tls::new(), TempDir::new().unwrap());
    let primary = Redis::start(&(tls.config() + "\ntls-auth-clients yes")).await;
    let monitor = format!("sentinel monitor shop 127.0.0.1 {} 1", primary.port);
    let (sentinel, (chain, key)) = (Redis::start(&monitor).await, tls.client());
    for (name, pem) in [("ca.pem", tls.ca.pem()), ("shop.pem", chain), ("shop.key", key)] {
        fs::write(dir.path().join(name), pem).unwrap();
    }
    let nonces = format!(
        "redis = 'rediss://shop'\nsentinels = ['{}']\ntimeout_secs = 30\nextra_ca = 'ca.pem'\n\
         client_cert = 'shop.pem'\nclient_key = 'shop.key'",
        sentinel.url()
    );
    let request = Request::from_parts(signed(NAMED).await, Default::default());
    for expected in [None, Some(Reason::Replayed)] {
        let node = load(&dir, &nonces).verifier().await.unwrap();
        assert_eq!(node.verify(&request).await.reason(), expected);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_permissions_for_rates_are_demanded_only_by_a_file_with_rates() {
    let redis = Redis::start("user shop on >p ~agentsig:* +set +ping +info").await;
    let nonces = format!("redis = 'redis://shop:p@127.0.0.1:{}'\ntimeout_secs = 30", redis.port);
    let (dir, rates) = (TempDir::new().unwrap(), "\n[[rates]]\nrequests = 1\nper_secs = 60");
    drop(load(&dir, &nonces).layer().await.unwrap());
    let error = describe(&load(&dir, &(nonces + rates)).layer().await.unwrap_err());
    assert!(error.contains("rates need the permissions `+eval"), "{error}");
}

#[tokio::test]
async fn keys_that_belong_together_are_named() {
    let dir = TempDir::new().unwrap();
    for (nonces, cause) in [
        ("sentinels = ['redis://127.0.0.1:0']", "sentinels needs redis too"),
        ("redis = 'rediss://127.0.0.1:0'\nclient_cert = 'keys.json'", "needs client_key"),
        ("redis = 'redis://127.0.0.1:0'\nreserve_percent = 100", "from 0 to 99"),
        ("client_key = 'keys.json'", "needs redis or redis_cluster"),
    ] {
        let error = describe(&load(&dir, nonces).verifier().await.unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_reload_names_the_files_whose_change_needs_a_restart() {
    let (tls, dir) = (Tls::new(), TempDir::new().unwrap());
    let redis = Redis::start(&tls.config()).await;
    let write = |name, text: &str| fs::write(dir.path().join(name), text).unwrap();
    let renew = || {
        let (chain, key) = tls.client();
        write("chain", &chain);
        write("key", &key);
    };
    renew();
    write("url", &Tls::url(&redis));
    write("ca", &tls.ca.pem());
    let nonces = "redis = { file = 'url' }\ntimeout_secs = 30\nextra_ca = 'ca'\n\
        client_cert = 'chain'\nclient_key = 'key'";
    let mut reloader = load(&dir, nonces).reloader().await.unwrap();
    let mut reload = async || reloader.reload().await.unwrap().needs_restart().join(" ");
    assert_eq!(reload().await, "");

    write("ca", &Tls::new().ca.pem());
    write("url", &(Tls::url(&redis) + "/1"));
    assert_eq!(reload().await, "nonces.extra_ca nonces.redis");

    write("ca", &tls.ca.pem());
    write("url", &Tls::url(&redis));
    renew();
    for _ in 0..2 {
        assert_eq!(reload().await, "nonces.client_cert nonces.client_key");
    }
}
