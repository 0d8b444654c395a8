//! Rates that several nodes share, through real layers.

use std::time::{Duration, Instant};

use agentsig_core::nonce::MemoryNonceStore;
use agentsig_policy::Rate;
use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};
use futures_util::future::join_all;

use crate::proxy::Proxy;
use crate::reserve::{SMALL, fill};
use crate::server::{Cluster, Redis};
use crate::site::Answer::{Admitted, Limited};
use crate::site::{NAMED, Site};
use crate::{eventually, patient};

const STRANGER: &str = "https://stranger.example";

/// Next to nothing comes back during a test.
fn daily(requests: u32) -> Rate {
    Rate::new(requests, Duration::from_hours(24))
}

/// Nonces stay in memory, so that requests still verify when Redis is gone.
async fn site(store: &RedisNonceStore, rate: Rate) -> Site {
    Site::with_policy(MemoryNonceStore::new(), |it| it.rate(rate).rate_store(store.clone())).await
}

async fn two_nodes(builder: impl Fn() -> RedisNonceStoreBuilder, rate: Rate) -> [Site; 2] {
    let node = async || site(&patient(builder()).await, rate.clone()).await;
    [node().await, node().await]
}

/// Sends `requests` at once, spread over the sites.
async fn admitted(sites: &[Site], agent: &str, requests: usize) -> usize {
    let answers =
        join_all(sites.iter().cycle().take(requests).map(|it| it.send_fresh(agent))).await;
    assert!(answers.iter().all(|it| matches!(it, Admitted | Limited(_))), "{answers:?}");
    answers.iter().filter(|it| **it == Admitted).count()
}

async fn share_one_allowance(builder: impl Fn() -> RedisNonceStoreBuilder) {
    let sites = two_nodes(&builder, daily(24)).await;
    for agent in [NAMED, STRANGER] {
        assert_eq!(admitted(&sites, agent, 100).await, 24);
        assert!(matches!(sites[0].send_fresh(agent).await, Limited(3400..=3600)));
    }

    // The burst holds 5 s of refill, so that none is lost while a busy machine pauses the callers.
    let (sites, agent) =
        (two_nodes(&builder, Rate::new(100, Duration::from_secs(5))).await, "https://b.example");
    let (start, mut sent, mut passed) = (Instant::now(), 0, 0);
    loop {
        let before = passed;
        (sent, passed) = (sent + 20, passed + admitted(&sites, agent, 20).await);
        let elapsed = start.elapsed().as_secs_f64();
        let allowance = 100.0 + 20.0 * elapsed;
        assert!(passed as f64 <= allowance, "{passed} of {allowance}");
        if elapsed > 3.0 && passed - before < 20 && passed as f64 >= 0.95 * allowance {
            return println!(
                "{passed} of {sent} passed in {elapsed:.2} s, of an allowance of {allowance:.1}"
            );
        }
        assert!(elapsed < 60.0, "{passed} of {allowance}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn two_nodes_on_one_server_admit_one_allowance() {
    let redis = Redis::start("").await;
    share_one_allowance(|| redis.builder()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn two_nodes_on_a_cluster_admit_one_allowance() {
    let cluster = Cluster::start("").await;
    share_one_allowance(|| cluster.builder()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_redis_killed_each_node_counts_alone_until_it_is_back() {
    let mut redis = Redis::start("").await;
    let sites = two_nodes(|| redis.builder(), daily(10)).await;
    assert_eq!(admitted(&sites[..1], NAMED, 4).await, 4);
    redis.kill();
    assert_eq!(admitted(&sites[..1], NAMED, 30).await, 6);
    assert_eq!(admitted(&sites[1..], NAMED, 30).await, 10);

    redis.restart().await;
    for site in &sites {
        eventually("it counts in Redis", async || site.send_fresh(NAMED).await == Admitted).await;
    }
    assert_eq!(admitted(&sites, STRANGER, 30).await, 10);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_request_whose_reply_is_lost_counts_once() {
    let redis = Redis::start("").await;
    let proxy = Proxy::start(redis.port).await;
    let unlucky = [site(&patient(proxy.builder()).await, daily(5)).await];
    proxy.lose_next_ok();
    assert_eq!(admitted(&unlucky, NAMED, 1).await, 1);
    eventually("it has reconnected", async || proxy.accepted() == 2).await;
    let other = [site(&patient(redis.builder()).await, daily(5)).await];
    assert_eq!(admitted(&other, NAMED, 10).await, 4);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn other_numbers_refill_nothing_and_the_key_lasts_until_the_allowance_is_full() {
    let redis = Redis::start("").await;
    let store = patient(redis.builder()).await;
    let hourly = |hours| Rate::new(1, Duration::from_hours(hours));
    for (rate, expected, hours_owed) in
        [(hourly(1).burst(3), 3, 3), (hourly(100).burst(3), 0, 300), (hourly(1).burst(5), 2, 5)]
    {
        assert_eq!(admitted(&[site(&store, rate).await], NAMED, 10).await, expected);
        let keys: Vec<String> = redis.run("KEYS agentsig:v1:rate:*");
        let [key] = &keys[..] else { panic!("{keys:?}") };
        let hours = redis.run::<f64>(&format!("TTL {key}")) / 3600.0;
        assert!((0.98..=1.0).contains(&(hours / f64::from(hours_owed))), "{hours}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_failover_to_a_clock_that_is_behind_locks_nobody_out() {
    let redis = Redis::start("").await;
    let sites = [site(&patient(redis.builder()).await, daily(24)).await];
    admitted(&sites, NAMED, 1).await;
    // Two requests are owed, as of the year 2200.
    let key: String = redis.run("RANDOMKEY");
    redis.run::<()>(&format!("EVAL redis.call('SET',KEYS[1],table.concat(ARGV,'\\32')) 1 {key} 7258118400000000 7200000000 3600000000"));
    assert_eq!(admitted(&sites, NAMED, 30).await, 22);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn strangers_allowances_stay_out_of_the_reserve() {
    let redis = Redis::start(SMALL).await;
    let stores = [patient(redis.builder()).await];
    fill(&stores).await;
    // The flood's buffers are freed a little later.
    redis.run::<()>("CONFIG SET maxmemory 3700kb");
    let sites = [site(&stores[0], daily(5)).await];
    for (agent, keys) in [(STRANGER, 0), (NAMED, 1)] {
        assert_eq!(admitted(&sites, agent, 10).await, 5);
        assert_eq!(redis.run::<Vec<String>>("KEYS agentsig:v1:rate:*").len(), keys);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_missing_permission_is_named_only_by_the_check_for_rates() {
    let user = "user shop on >p ~agentsig:* +set +ping +info +cluster|slots +eval +time +get";
    let (mut redis, cluster) = (Redis::start(user).await, Cluster::start(user).await);
    let url = |redis: &Redis| format!("redis://shop:p@127.0.0.1:{}", redis.port);
    let single = patient(RedisNonceStore::builder(url(&redis))).await;
    let several = patient(RedisNonceStore::cluster([url(&cluster.nodes[0])])).await;
    for (store, node) in [(&single, &redis), (&several, &cluster.nodes[2])] {
        store.check_rates().await.unwrap();
        for command in ["eval", "time", "get", "set"] {
            node.run::<()>(&format!("ACL SETUSER shop -{command}"));
            let error = store.check_rates().await.unwrap_err().to_string();
            assert!(error.contains(&format!(":{}: rates need", node.port)), "{error}");
            node.run::<()>(&format!("ACL SETUSER shop +{command}"));
        }
    }
    redis.run::<()>("CONFIG SET maxmemory 1");
    single.check_rates().await.unwrap();
    redis.kill();
    single.check_rates().await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_first_request_after_redis_has_closed_an_idle_connection_is_counted() {
    let redis = Redis::start("").await;
    let sites = two_nodes(|| redis.builder(), daily(1)).await;
    for agent in [NAMED, STRANGER] {
        assert_eq!(sites[0].send_fresh(agent).await, Admitted);
        assert!(redis.run::<usize>("CLIENT KILL TYPE normal") > 0);
        // Nothing tells when the store's thread has seen the close.
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(matches!(sites[1].send_fresh(agent).await, Limited(_)));
    }
}
