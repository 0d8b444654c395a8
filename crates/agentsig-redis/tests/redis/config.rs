//! What `connect` refuses, warns of and keeps secret.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::nonce::Freshness::New;
use agentsig_redis::{ConnectError, RedisNonceStore, RedisNonceStoreBuilder};
use tracing::instrument::WithSubscriber;

use crate::server::{Cluster, Redis};
use crate::{PATIENCE, describe, record_fresh};

const PASSWORD: &str = "31337";
const EVICTING: &str = "maxmemory 100mb\nmaxmemory-policy volatile-lru";

/// The result of connecting, and what was logged meanwhile.
pub(crate) async fn connect(
    builder: RedisNonceStoreBuilder,
) -> (Result<RedisNonceStore, ConnectError>, String) {
    let log = tempfile::NamedTempFile::new().unwrap();
    let writer = Arc::new(log.reopen().unwrap());
    // While only one subscriber exists, tracing asks whichever thread first reaches an event.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(writer).finish();
    let result = builder.timeout(PATIENCE).connect().with_subscriber(subscriber).await;
    (result, fs::read_to_string(log).unwrap())
}

async fn warnings(builder: RedisNonceStoreBuilder) -> String {
    let (store, log) = connect(builder).await;
    assert_eq!(record_fresh(&store.unwrap()).await, Ok(New));
    log
}

#[tokio::test]
async fn settings_that_cannot_work_are_named_without_the_password() {
    let at = |scheme: &str, rest: &str| format!("{scheme}://:{PASSWORD}@127.0.0.1:0{rest}");
    let single = RedisNonceStore::builder;
    let plain = || single(at("redis", ""));
    for (builder, expected) in [
        (single(at("http", "")), "not a valid redis://"),
        (single(at("redis", "/one")), "Invalid database"),
        (single(format!("redis://127.0.0.1:{PASSWORD}#x@127.0.0.1:0")), "percent-encode"),
        (single(at("rediss", "#insecure")), "#insecure"),
        (single(at("rediss", "")).extra_ca("not a certificate"), "extra_ca must be"),
        (plain().extra_ca(""), "needs a rediss://"),
        (plain().namespace(""), "namespace"),
        (plain().namespace("{shop}"), "namespace"),
        (plain().timeout(Duration::ZERO), "timeout"),
        (plain().max_in_flight(0), "max_in_flight"),
        (plain().reserve_percent(100), "reserve_percent"),
        (plain().client_cert("", PASSWORD), "client_cert needs a rediss://"),
        (single(at("rediss", "")).client_cert("", PASSWORD), "client_key must be"),
        (plain().sentinels([""; 0]), "at least one URL"),
        (plain().sentinels([at("http", "")]), "not a valid redis://"),
        (RedisNonceStore::cluster([at("redis", "")]).sentinels([at("redis", "")]), "do not apply"),
        (RedisNonceStore::cluster([""; 0]), "at least one URL"),
        (RedisNonceStore::cluster([at("redis", ""), at("rediss", "")]), "must not mix"),
    ] {
        let debug = format!("{builder:?}");
        let error = builder.connect().await.unwrap_err();
        let shown = format!("{} {error:?} {debug}", describe(&error));
        assert!(matches!(error, ConnectError::Config(_)), "{shown}");
        assert!(describe(&error).contains(expected) && !shown.contains(PASSWORD), "{shown}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_failed_login_is_reported_at_start_up_without_the_password() {
    let secret = "open-sesame";
    let locked = Redis::start("requirepass other").await;
    let without_auth = Redis::start("rename-command AUTH ''").await;
    for (redis, login, expected) in [
        (&locked, String::new(), "NOAUTH"),
        (&locked, format!(":{secret}@"), "WRONGPASS"),
        (&locked, format!("{secret}@"), "a user but no password"),
        (&without_auth, format!(":{secret}@"), "unknown command"),
    ] {
        let url = format!("redis://{login}127.0.0.1:{}", redis.port);
        for builder in [RedisNonceStore::builder(&url), RedisNonceStore::cluster([&url])] {
            let (result, log) = connect(builder).await;
            let error = result.unwrap_err();
            let shown = format!("{} {error:?} {log}", describe(&error));
            assert!(shown.contains(&format!("Redis at 127.0.0.1:{}", redis.port)), "{shown}");
            assert!(shown.contains(expected) && !shown.contains(secret), "{shown}");
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_documented_permissions_are_enough() {
    let user = "user shop on >p@ss/word ~agentsig:* +set +ping +info";
    let redis = Redis::start(user).await;
    let cluster = Cluster::start(&format!("{user} +cluster|slots +asking")).await;
    let url = |redis: &Redis| format!("redis://shop:p%40ss%2Fword@127.0.0.1:{}", redis.port);
    assert_eq!(warnings(RedisNonceStore::cluster([url(&cluster.nodes[0])])).await, "");
    let (store, log) = connect(RedisNonceStore::builder(url(&redis))).await;
    let store = store.unwrap();
    assert_eq!((record_fresh(&store).await, log.as_str()), (Ok(New), ""));
    assert_eq!(format!("{store:?}"), r#"RedisNonceStore { namespace: "agentsig", .. }"#);
    let refusals: String = redis.run("INFO errorstats");
    assert_eq!(refusals.trim(), "# Errorstats");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_policy_that_evicts_is_warned_of_even_where_config_is_forbidden() {
    let redis = Redis::start(&format!("{EVICTING}\nrename-command CONFIG ''")).await;
    let log = warnings(redis.builder()).await;
    assert!(log.contains("WARN") && log.contains("policy=volatile-lru"), "{log}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_that_cannot_evict_gets_no_warning() {
    for config in ["maxmemory 100mb", "maxmemory-policy allkeys-lru"] {
        assert_eq!(warnings(Redis::start(config).await.builder()).await, "");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_policy_that_cannot_be_read_is_warned_of() {
    let redis = Redis::start("rename-command INFO ''").await;
    let log = warnings(redis.builder()).await;
    assert!(log.contains("WARN") && log.contains("cannot read"), "{log}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_one_node_of_a_cluster_that_evicts_is_named() {
    let cluster = Cluster::start("maxmemory 100mb").await;
    cluster.nodes[2].run::<()>("CONFIG SET maxmemory-policy allkeys-lfu");
    let log = warnings(RedisNonceStore::cluster([cluster.nodes[0].url()])).await;
    let expected = format!("node=127.0.0.1:{} policy=allkeys-lfu", cluster.nodes[2].port);
    assert!(log.lines().count() == 1 && log.contains(&expected), "{log}");
}
