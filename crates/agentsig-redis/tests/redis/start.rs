//! Servers that answer, but would refuse every nonce or some of them.

use agentsig_core::nonce::Freshness::New;
use agentsig_redis::{ConnectError, RedisNonceStore, RedisNonceStoreBuilder};

use crate::config::connect;
use crate::server::{Cluster, Redis};
use crate::{describe, patient, record_fresh};

async fn assert_unusable(builder: RedisNonceStoreBuilder, cause: &str) {
    let error = connect(builder).await.0.unwrap_err();
    assert!(matches!(error, ConnectError::Unusable { .. }), "{}", describe(&error));
    assert!(error.to_string().contains(cause), "{error}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_or_a_sentinel_given_as_the_server_is_named() {
    let primary = Redis::start("").await;
    assert_unusable(primary.replica("").await.builder(), "read-only replica").await;
    let sentinel =
        Redis::start(&format!("sentinel monitor shop 127.0.0.1 {} 1", primary.port)).await;
    assert_unusable(sentinel.builder(), "if it is a sentinel").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_user_who_may_not_write_the_namespace_is_named() {
    let user = "user shop on >secret ~shop:* +set +ping +info +cluster|slots";
    let (redis, cluster) = (Redis::start(user).await, Cluster::start(user).await);
    let url = |redis: &Redis| format!("redis://shop:secret@127.0.0.1:{}", redis.port);
    let builders = || {
        [RedisNonceStore::builder(url(&redis)), RedisNonceStore::cluster([url(&cluster.nodes[0])])]
    };
    for builder in builders() {
        assert_unusable(builder, "~agentsig:*").await;
    }
    for builder in builders() {
        patient(builder.namespace("shop")).await;
    }
    assert_eq!(redis.run::<usize>("DBSIZE"), 0, "the check writes nothing");

    cluster.nodes[2].run::<()>("ACL SETUSER shop -set");
    let [_, builder] = builders();
    assert_unusable(builder.namespace("shop"), &format!(":{}", cluster.nodes[2].port)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_node_given_as_a_single_server_is_named_unless_it_has_every_slot() {
    for node in &Cluster::start("").await.nodes {
        assert_unusable(node.builder(), "one node of a cluster").await;
    }
    let whole = Redis::start("cluster-enabled yes\ncluster-port {bus}").await;
    whole.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
    whole.wait_for("CLUSTER INFO", "cluster_state:ok").await;
    assert_eq!(record_fresh(&patient(whole.builder()).await).await, Ok(New));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn trouble_that_may_pass_is_a_warning() {
    for (config, cause) in [("maxmemory 1", "maxmemory"), ("min-replicas-to-write 1", "replicas")] {
        let redis = Redis::start(config).await;
        let (store, log) = connect(redis.builder()).await;
        assert!(store.is_ok() && log.contains("takes no nonces") && log.contains(cause), "{log}");
    }
}
