//! The store on a healthy Redis.

use std::time::Duration;

use agentsig_core::UnixTime;
use agentsig_core::nonce::Freshness::{New, Replayed};
use agentsig_core::nonce::{Nonce, NonceStore};
use agentsig_core::test_util::{NonceRule, check_nonce_store};
use agentsig_redis::RedisNonceStore;

use crate::server::{Cluster, Redis, Tls};
use crate::{describe, eventually, patient, record, record_fresh};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_single_server_conforms() {
    let redis = Redis::start("").await;
    check_nonce_store(&patient(redis.builder()).await).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_behind_tls_conforms() {
    let tls = Tls::new();
    let redis = Redis::start(&tls.config()).await;
    let store = patient(RedisNonceStore::builder(Tls::url(&redis)).extra_ca(tls.ca.pem())).await;
    check_nonce_store(&store).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_found_from_one_node_conforms_and_shares_the_load() {
    let cluster = Cluster::start("").await;
    let store = patient(RedisNonceStore::cluster([cluster.nodes[0].url()])).await;
    check_nonce_store(&store).await.unwrap();
    for node in &cluster.nodes {
        assert!(node.run::<usize>("DBSIZE") > 5000);
        assert!(!node.run::<String>("INFO errorstats").contains("MOVED"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_works_behind_tls() {
    let tls = Tls::new();
    let cluster = Cluster::start(&tls.config()).await;
    let builder = RedisNonceStore::cluster([Tls::url(&cluster.nodes[0])]);
    let store = patient(builder.extra_ca(tls.ca.der())).await;
    for expected in [New, Replayed] {
        for value in 0..30 {
            assert_eq!(record(&store, &value.to_string()).await, Ok(expected));
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_certificate_from_another_ca_is_refused() {
    let tls = Tls::new();
    let redis = Redis::start(&tls.config()).await;
    let builder = || RedisNonceStore::builder(Tls::url(&redis)).timeout(crate::PATIENCE);
    for builder in [builder(), builder().extra_ca(Tls::new().ca.pem())] {
        let error = describe(&builder.connect().await.unwrap_err());
        assert!(error.contains("invalid peer certificate"), "{error}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_nonce_is_one_command_in_the_documented_format() {
    const HASH: &str = "c06b3eafe58468971f95f835ee5d6df22f875ff328c3c3910a6a50f4148844f8";
    let redis = Redis::start("slowlog-log-slower-than 0").await;
    let custom = redis.builder().namespace("shop:eu").clock_margin(Duration::from_millis(1500));
    for (builder, expires, namespace, millis) in [
        (redis.builder(), 1300, "agentsig", "330000"),
        (custom, 1300, "shop:eu", "301500"),
        (redis.builder().namespace("for-good"), u64::MAX, "for-good", "4294967295000"),
    ] {
        let store = patient(builder).await;
        redis.run::<()>("SLOWLOG RESET");
        // Long past by Redis's clock, which must not matter.
        let [now, expires] = [1000, expires].map(UnixTime::from_secs);
        let nonce = Nonce::new("https://bot.example", "abc", now, expires);
        assert_eq!(store.record(&nonce).await.unwrap(), New);

        let log: Vec<(u64, u64, u64, Vec<String>, String, String)> = redis.run("SLOWLOG GET");
        let over_tcp = log.into_iter().filter(|entry| entry.4.starts_with("127.0.0.1:"));
        let commands: Vec<_> = over_tcp.map(|entry| entry.3.join(" ")).collect();
        assert_eq!(commands, [format!("SET {namespace}:v1:nonce:{HASH} 1 NX PX {millis}")]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_full_server_that_does_not_evict_is_an_error_and_loses_nothing() {
    let redis = Redis::start("maxmemory-policy noeviction").await;
    let store = patient(redis.builder()).await;
    assert_eq!(record(&store, "old").await, Ok(New));
    redis.run::<()>("CONFIG SET maxmemory 1");
    let error = record_fresh(&store).await.unwrap_err();
    assert!(error.contains("maxmemory"), "{error}");
    assert_ne!(record(&store, "old").await, Ok(New));
    redis.run::<()>("CONFIG SET maxmemory 0");
    assert_eq!(record(&store, "old").await, Ok(Replayed));
    assert_eq!(record_fresh(&store).await, Ok(New));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_that_evicts_fails_the_suite() {
    let redis = Redis::start("maxmemory 3mb\nmaxmemory-policy volatile-lru").await;
    let violation = check_nonce_store(&patient(redis.builder()).await).await.unwrap_err();
    assert_eq!(violation.rule(), NonceRule::NeverEvicts);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn nonces_stay_spent_while_their_slot_moves_to_another_node() {
    // Nodes then leave their host out of layouts and redirects, as behind a load balancer.
    let cluster = Cluster::start("cluster-preferred-endpoint-type unknown-endpoint").await;
    let store = patient(cluster.builder()).await;
    assert_eq!(record(&store, "moving").await, Ok(New));
    let (from, to): (Vec<_>, Vec<_>) = cluster.nodes.iter().partition(|node| node.run("DBSIZE"));
    let (from, to) = (from[0], to[0]);
    let key: String = from.run("RANDOMKEY");
    let slot: u16 = from.run(&format!("CLUSTER KEYSLOT {key}"));
    let [from_id, to_id] = [from, to].map(|node| node.run::<String>("CLUSTER MYID"));
    let redirected = |code| from.run::<String>("INFO errorstats").contains(code);
    assert!(!redirected("MOVED"));

    to.run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    from.run::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 30000", to.port));
    assert_eq!(record(&store, "moving").await, Ok(Replayed));
    assert!(redirected("ASK"));

    for node in [to, from] {
        node.run::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert_eq!(record(&store, "moving").await, Ok(Replayed));
    assert!(redirected("MOVED"));
    eventually("the new owner is asked first", async || {
        from.run::<()>("CONFIG RESETSTAT");
        record(&store, "moving").await == Ok(Replayed) && !redirected("MOVED")
    })
    .await;
}
