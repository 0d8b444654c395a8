//! A primary and its replica, with real sentinels.

use std::time::{Duration, Instant};

use agentsig_core::nonce::Freshness::{New, Replayed};
use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};

use crate::server::Redis;
use crate::{PATIENCE, describe, eventually, patient, record, record_fresh};

const USER: &str = "user shop on >secret ~agentsig:* +set +ping +info +select";

struct Group {
    primary: Redis,
    replica: Redis,
    sentinels: Vec<Redis>,
}

impl Group {
    async fn start(sentinels: usize) -> Self {
        let primary = Redis::start(USER).await;
        let mut group =
            Self { replica: primary.replica(USER).await, primary, sentinels: Vec::new() };
        for _ in 0..sentinels {
            group.sentinels.push(group.monitor("Shop", sentinels / 2 + 1).await);
        }
        for sentinel in &group.sentinels {
            sentinel.wait_for("INFO sentinel", &format!("slaves=1,sentinels={sentinels}")).await;
        }
        group
    }

    async fn monitor(&self, name: &str, quorum: usize) -> Redis {
        let config = format!(
            "sentinel monitor {name} 127.0.0.1 {} {quorum}\n\
             sentinel down-after-milliseconds {name} 3000\nsentinel failover-timeout {name} 4000",
            self.primary.port
        );
        Redis::start(&config).await
    }

    fn builder(&self) -> RedisNonceStoreBuilder {
        let sentinels = self.sentinels.iter().map(Redis::url);
        RedisNonceStore::builder("redis://shop:secret@Shop/2").sentinels(sentinels)
    }

    /// Records a nonce, and waits until the replica has it too.
    async fn replicate(&self, store: &RedisNonceStore, value: &str) {
        assert_eq!(record(store, value).await, Ok(New));
        self.replica.wait_for("INFO keyspace", "db2:keys=1,").await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_killed_primary_is_replaced_and_what_had_reached_the_replica_stays_spent() {
    let mut group = Group::start(3).await;
    let store = patient(group.builder()).await;
    group.replicate(&store, "before").await;
    group.sentinels[0].kill();
    group.primary.kill();
    let start = Instant::now();
    let replayed = async || {
        let answer = record(&store, "before").await;
        assert_ne!(answer, Ok(New));
        answer.is_ok()
    };
    eventually("the replica has taken over", replayed).await;
    println!("nonces were refused for {:?}", start.elapsed());
    assert_eq!(record_fresh(&store).await, Ok(New));
    assert_eq!(record(&patient(group.builder()).await, "before").await, Ok(Replayed));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replaced_primary_that_still_takes_writes_is_left_and_its_last_nonces_are_lost() {
    let mut group = Group::start(1).await;
    // The sentinel can neither demote the old primary nor tell a second one of the failover.
    group.primary.run::<()>("ACL SETUSER default -slaveof -replicaof -publish -subscribe");
    group.sentinels.insert(0, group.monitor("Shop", 9).await);
    group.replica.run::<()>("ACL SETUSER default -publish");
    let store = patient(group.builder()).await;
    group.replicate(&store, "early").await;

    group.replica.run::<()>("REPLICAOF NO ONE");
    assert_eq!(record(&store, "late").await, Ok(New));
    let sentinel = &mut group.sentinels[1];
    // It refuses until it has had the replica's first report.
    let fails_over = async || sentinel.try_run::<()>("SENTINEL FAILOVER Shop").is_ok();
    eventually("the sentinel can fail over", fails_over).await;
    eventually("the store has moved", async || record(&store, "late").await == Ok(New)).await;
    assert_eq!(record(&store, "early").await, Ok(Replayed));
    assert!(group.primary.run::<String>("INFO").contains("role:master"));

    // Now only the sentinel with the old view answers.
    sentinel.kill();
    // The store asks it four times a second. A slow machine makes this prove less, but not fail.
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(record(&store, "last").await, Ok(New));
    assert!(group.replica.run::<String>("INFO keyspace").contains("db2:keys=3,"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_primary_stays_in_use_while_no_sentinel_answers() {
    let mut group = Group::start(1).await;
    let store = patient(group.builder()).await;
    group.sentinels[0].kill();
    assert!(group.builder().connect().await.is_err());
    group.primary.run::<()>("CLIENT KILL USER shop");
    assert_eq!(record_fresh(&store).await, Ok(New));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_name_address_or_password_is_named_at_the_start() {
    let primary = Redis::start("").await;
    let user = "user default on >guard +ping +sentinel|master +sentinel|get-master-addr-by-name";
    let config = format!("{user}\nsentinel monitor shop 127.0.0.1 {} 1", primary.port);
    let sentinel = Redis::start(&config).await;
    let login = |password| format!("redis://:{password}@127.0.0.1:{}", sentinel.port);
    let builder = |name, url| RedisNonceStore::builder(format!("redis://{name}")).sentinels([url]);
    assert_eq!(record_fresh(&patient(builder("shop", login("guard"))).await).await, Ok(New));
    for (builder, cause) in [
        (builder("mymaster", login("guard")), "no primary named \"mymaster\""),
        (builder("shop", primary.url()), "does not answer as a sentinel"),
        (builder("shop", login("open-sesame")), "WRONGPASS"),
    ] {
        let error = describe(&builder.timeout(PATIENCE).connect().await.unwrap_err());
        assert!(error.contains(cause) && !error.contains("sesame"), "{error}");
    }
}
