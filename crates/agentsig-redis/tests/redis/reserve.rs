//! What named agents keep while strangers take all that they can.

use agentsig_core::nonce::Freshness::{New, Replayed};
use agentsig_core::resolve::Standing::Named;
use agentsig_redis::RedisNonceStore;
use futures_util::FutureExt;
use futures_util::future::join_all;
use redis::InfoDict;

use crate::server::{Cluster, Redis};
use crate::{eventually, patient, record_as, record_fresh};

/// Leaves strangers about 2 MB.
pub(crate) const SMALL: &str = "maxmemory 4mb";

fn percent_used(redis: &Redis) -> u64 {
    let info: InfoDict = redis.run("INFO memory");
    100 * info.get::<u64>("used_memory").unwrap() / info.get::<u64>("maxmemory").unwrap()
}

/// Floods every store with strangers until a whole round is refused, with named agents among them.
pub(crate) async fn fill(stores: &[RedisNonceStore]) {
    for round in 0..500 {
        let strangers = join_all(stores.iter().cycle().take(600).map(record_fresh));
        let named = async |n| record_as(Named, &stores[0], &format!("{round} {n}")).await;
        let (strangers, named) = tokio::join!(strangers, join_all((0..5).map(named)));
        assert_eq!(named, vec![Ok(New); 5]);
        let refusals: Vec<_> = strangers.into_iter().filter_map(Result::err).collect();
        assert!(refusals.iter().all(|it| it.contains("kept for agents")), "{refusals:?}");
        if refusals.len() == 600 {
            return;
        }
    }
    panic!("strangers were never refused");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn strangers_on_four_nodes_leave_a_quarter_of_the_memory_with_the_least_permissions() {
    let redis =
        Redis::start(&format!("{SMALL}\nuser shop on >p ~agentsig:* +set +ping +info")).await;
    let url = format!("redis://shop:p@127.0.0.1:{}", redis.port);
    let stores = join_all((0..4).map(|_| patient(RedisNonceStore::builder(&url)))).await;
    fill(&stores).await;
    let used = percent_used(&redis);
    println!("strangers stopped at {used}%, with {} keys", redis.run::<usize>("DBSIZE"));
    assert!((70..88).contains(&used), "{used}%");
    for value in 0..1000 {
        assert_eq!(record_as(Named, &stores[1], &value.to_string()).await, Ok(New));
    }
    assert_eq!(record_as(Named, &stores[2], "0").await, Ok(Replayed));

    let unreserved = patient(redis.builder().reserve_percent(0)).await;
    assert_eq!(record_fresh(&unreserved).await, Ok(New));
    redis.run::<()>("FLUSHALL");
    eventually("strangers are back", async || record_fresh(&stores[0]).await == Ok(New)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn each_node_of_a_cluster_has_its_own_reserve() {
    let cluster = Cluster::start(SMALL).await;
    cluster.nodes[1].run::<()>("CONFIG SET maxmemory 5mb");
    fill(&[patient(cluster.builder()).await]).await;
    for node in &cluster.nodes {
        assert!((70..88).contains(&percent_used(node)), "{}%", percent_used(node));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_named_agent_goes_ahead_of_strangers_who_have_taken_all_their_places() {
    const STRANGERS: usize = 2000;
    let redis = Redis::start("slowlog-log-slower-than 0\nslowlog-max-len 10000").await;
    let store = patient(redis.builder().max_in_flight(STRANGERS)).await;
    redis.run::<()>("SLOWLOG RESET");
    redis.freeze();
    // Boxed and polled one by one, so that each has certainly asked for its place.
    let start = |_| tokio::task::unconstrained(record_fresh(&store)).boxed();
    let mut strangers: Vec<_> = (0..STRANGERS).map(start).collect();
    for stranger in &mut strangers {
        assert!(stranger.now_or_never().is_none());
    }
    assert_eq!(record_fresh(&store).await, Err("too many commands are waiting for Redis".into()));
    let mut named = tokio::task::unconstrained(record_as(Named, &store, "named")).boxed();
    assert!((&mut named).now_or_never().is_none());
    redis.thaw();
    // The rest are not polled yet, so the named agent would time out if it stood behind them.
    let rest = strangers.split_off(256);
    let (first, named) = tokio::join!(join_all(strangers), named);
    assert_eq!(named, Ok(New));
    assert_eq!([first, join_all(rest).await].concat(), vec![Ok(New); STRANGERS]);

    let [now, later] = [0, 1].map(agentsig_core::UnixTime::from_secs);
    let key = agentsig_core::nonce::Nonce::new("https://bot.example", "named", now, later).key();
    let log: Vec<(u64, u64, u64, Vec<String>, String, String)> = redis.run("SLOWLOG GET -1");
    let mut writes = log.iter().rev().filter(|entry| entry.3[0] == "SET");
    let place = writes.position(|entry| entry.3[1].ends_with(&hex::encode(key))).unwrap();
    assert!(place <= 256, "{place} commands went first");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_that_does_not_tell_its_memory_still_serves_strangers_on_one_connection() {
    let redis = Redis::start("user shop on >p ~agentsig:* +set +ping").await;
    let url = format!("redis://shop:p@127.0.0.1:{}", redis.port);
    let store = patient(RedisNonceStore::builder(url)).await;
    let connections = || redis.run::<InfoDict>("INFO").get::<u64>("total_connections_received");
    let before = connections().unwrap();
    assert_eq!(join_all((0..1000).map(|_| record_fresh(&store))).await, vec![Ok(New); 1000]);
    assert_eq!(connections(), Some(before + 1), "only this test's own");
}
