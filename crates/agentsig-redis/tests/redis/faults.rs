//! The store when Redis or the network fails.

use std::time::{Duration, Instant};

use agentsig_core::nonce::Freshness::{New, Replayed};
use agentsig_redis::RedisNonceStore;
use futures_util::future::join_all;

use crate::proxy::Proxy;
use crate::server::{Cluster, Redis};
use crate::{eventually, patient, record, record_fresh};

/// How many of 30 nonces are recorded. In a cluster, every node is all but sure to get some.
async fn recorded(store: &RedisNonceStore) -> usize {
    let answers = join_all((0..30).map(|_| record_fresh(store))).await;
    answers.iter().filter(|answer| **answer == Ok(New)).count()
}

async fn recovers(store: &RedisNonceStore) {
    eventually("the store recovers", async || recorded(store).await == 30).await;
}

async fn causes_no_storm(store: &RedisNonceStore, mut redis: Redis, proxy: &Proxy) {
    recovers(store).await;
    redis.kill();
    let (start, before) = (Instant::now(), proxy.accepted());
    for _ in 0..200 {
        assert_eq!(recorded(store).await, 0);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    // Six as the pause grows, then at most two a second, and two more for a cluster's layout.
    let allowed = 10 + 4 * start.elapsed().as_secs() as usize;
    assert!(proxy.accepted() - before <= allowed, "{} connections", proxy.accepted());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_connection_that_redis_closed_costs_no_request() {
    let redis = Redis::start("").await;
    let store = patient(redis.builder()).await;
    assert!(redis.run::<usize>("CLIENT KILL TYPE normal") > 0);
    assert_eq!(recorded(&store).await, 30);
}

#[test]
#[ignore = "needs redis-server"]
fn a_log_that_panics_does_not_end_reconnection() {
    let log =
        tracing_subscriber::fmt().with_writer(|| -> std::io::Sink { panic!("the disk is full") });
    let log = tracing::Dispatch::new(log.finish());
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.on_thread_start(move || std::mem::forget(tracing::dispatcher::set_default(&log)));
    runtime.enable_all().build().unwrap().block_on(async {
        let mut redis = Redis::start("").await;
        let store = redis.builder().connect().await.unwrap();
        redis.kill();
        let gave_up = async || record_fresh(&store).await.unwrap_err().contains("no connection");
        eventually("the connection is given up", gave_up).await;
        redis.restart().await;
        recovers(&store).await;
    });
}

#[test]
#[ignore = "needs redis-server"]
fn the_current_thread_runtime_that_connected_may_fall_idle_or_end() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (first, other) = (runtime(), runtime());
    let redis = first.block_on(Redis::start(""));
    let store = first.block_on(patient(redis.builder()));
    assert_eq!(other.block_on(recorded(&store)), 30);
    drop(first);
    redis.run::<()>("CLIENT KILL TYPE normal");
    other.block_on(recovers(&store));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lost_reply_is_an_error_and_the_nonce_stays_spent() {
    let redis = Redis::start("").await;
    let proxy = Proxy::start(redis.port).await;
    let store = patient(proxy.builder()).await;
    proxy.lose_next_ok();
    let error = record(&store, "once").await.unwrap_err();
    assert!(error.contains("reply from Redis was lost"), "{error}");
    assert_eq!(record(&store, "once").await, Ok(Replayed));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dead_node_causes_no_storm_of_connections() {
    let node = Redis::start("cluster-enabled yes\ncluster-port {bus}").await;
    let proxy = Proxy::start(node.port).await;
    node.run::<()>(&format!("CONFIG SET cluster-announce-port {}", proxy.port));
    node.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
    let up = async || node.run::<String>("CLUSTER INFO").contains("cluster_state:ok");
    eventually("the cluster is up", up).await;
    let store = RedisNonceStore::cluster([node.url()]).connect().await.unwrap();
    causes_no_storm(&store, node, &proxy).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_connection_that_still_answers_is_kept_when_no_other_can_be_made() {
    let redis = Redis::start("").await;
    let proxy = Proxy::start(redis.port).await;
    let store = patient(proxy.builder()).await;
    proxy.refuse_new_connections();
    redis.run::<()>("ACL SETUSER default -set");
    let before = proxy.accepted();
    let tried_twice = async || record_fresh(&store).await.is_err() && proxy.accepted() > before + 1;
    eventually("it has tried to reconnect", tried_twice).await;
    redis.run::<()>("ACL SETUSER default +set");
    assert_eq!(record_fresh(&store).await, Ok(New));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_half_dead_connection_is_closed_and_replaced() {
    let redis = Redis::start("").await;
    let proxy = Proxy::start(redis.port).await;
    let store = proxy.builder().connect().await.unwrap();
    proxy.silence_open_connections();
    assert_eq!(record_fresh(&store).await, Err("Redis did not answer in time".into()));
    recovers(&store).await;
    eventually("one connection is left", async || proxy.open() == 1).await;
    drop(store);
    eventually("none is left", async || proxy.open() == 0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dead_server_causes_no_storm_of_connections() {
    let redis = Redis::start("").await;
    let proxy = Proxy::start(redis.port).await;
    causes_no_storm(&proxy.builder().connect().await.unwrap(), redis, &proxy).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_frozen_server_is_sent_no_more_than_max_in_flight() {
    let redis = Redis::start("").await;
    let store = patient(redis.builder().max_in_flight(10)).await;
    redis.freeze();
    let mut waiting = Box::pin(join_all((0..10).map(|_| record_fresh(&store))));
    assert!(futures_util::FutureExt::now_or_never(&mut waiting).is_none());
    assert_eq!(record_fresh(&store).await, Err("too many commands are waiting for Redis".into()));
    redis.thaw();
    assert_eq!(waiting.await, vec![Ok(New); 10]);
    assert_eq!(record_fresh(&store).await, Ok(New));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_frozen_server_loses_its_connection_and_then_nothing_waits_for_it() {
    let redis = Redis::start("").await;
    let store = redis.builder().connect().await.unwrap();
    redis.freeze();
    let gave_up = async || record_fresh(&store).await.unwrap_err().contains("no connection");
    eventually("the connection is given up", gave_up).await;
    assert!(redis.builder().connect().await.is_err());
    redis.thaw();
    recovers(&store).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_recovers_after_all_its_nodes_were_killed() {
    let mut cluster = Cluster::start("").await;
    let store = cluster.builder().connect().await.unwrap();
    cluster.nodes.iter_mut().for_each(Redis::kill);
    let gave_up = async || record_fresh(&store).await.unwrap_err().contains("no connection");
    eventually("the connection is given up", gave_up).await;
    for node in &mut cluster.nodes {
        node.restart().await;
    }
    recovers(&store).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_frozen_node_leaves_the_rest_of_its_cluster_in_use() {
    let cluster = Cluster::start("cluster-node-timeout 600000").await;
    cluster.nodes[0].freeze();
    let store = cluster.builder().connect().await.unwrap();
    let mut total = 0;
    for _ in 0..20 {
        total += recorded(&store).await;
    }
    // About 400 of the 600 belong to the other two nodes.
    assert!((300..500).contains(&total), "{total} were recorded");
    cluster.nodes[0].thaw();
    recovers(&store).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_follows_a_failover_from_the_only_node_that_it_was_given() {
    let mut cluster = Cluster::start("cluster-node-timeout 2000\nrepl-diskless-sync-delay 0").await;
    cluster.add_replica().await;
    let store = RedisNonceStore::cluster([cluster.nodes[0].url()]).connect().await.unwrap();
    recovers(&store).await;
    cluster.nodes[0].freeze();
    recovers(&store).await;
    assert!(cluster.nodes[3].run::<String>("INFO").contains("role:master"));
}
