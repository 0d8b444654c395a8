//! During an upgrade, nodes of two releases share one Redis. So each record must be understood, and
//! must still be written as it was.

use std::time::Duration;

use agentsig::Reason;
use agentsig::redis::RedisNonceStore;
use redis::Connection;
use serde_json::Value;
use tokio::process::Child;

use super::{Site, request, stored};
use crate::{NOW, start_redis};

fn records(kind: &str) -> Vec<Value> {
    let file: Value =
        serde_json::from_slice(&std::fs::read(stored("redis.json")).unwrap()).unwrap();
    file[kind].as_array().unwrap().clone()
}

async fn start() -> (Child, RedisNonceStore, Connection) {
    let (server, url) = start_redis().await;
    let store = RedisNonceStore::builder(&url).timeout(Duration::from_mins(1)).connect().await;
    (server, store.unwrap(), redis::Client::open(url).unwrap().get_connection().unwrap())
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_rate_record_counts_as_a_request_that_was_made() {
    let (_server, store, mut admin) = start().await;
    let site = || Site::with(|it| it.clock(NOW), |it| it.rate_store(store.clone()));
    for (record, left) in records("rates").iter().zip([1, 0, 1]) {
        let [name, key, value] = ["request", "key", "value"].map(|it| record[it].as_str().unwrap());
        let (_, owed) = value.split_once(' ').unwrap();
        assert!(site().judge(request(name)).await.1);
        let written: String = redis::cmd("GET").arg(key).query(&mut admin).unwrap();
        assert_eq!(written.split_once(' ').unwrap().1, owed, "{name}");

        // The stored record would have been paid off long ago, so it is dated anew.
        redis::cmd("FLUSHALL").exec(&mut admin).unwrap();
        let (secs, micros): (u64, u64) = redis::cmd("TIME").query(&mut admin).unwrap();
        let redated = format!("{secs}{micros:06} {owed}");
        redis::cmd("SET").arg(key).arg(redated).exec(&mut admin).unwrap();
        for _ in 0..left {
            assert!(site().judge(request(name)).await.1, "{name}");
        }
        assert_eq!(site().judge(request(name)).await.0.reason(), Some(Reason::RateLimited));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_records_of_a_shared_signature_make_it_a_replay_in_both_schemes() {
    let (_server, store, mut admin) = start().await;
    let site = Site::with(|it| it.clock(NOW).nonce_store(store), |it| it);
    let agents = async || {
        let verdict = site.verifier.verify(&request("shared")).await;
        let failures = verdict.signatures().iter().filter_map(|it| it.failure());
        failures.for_each(|failure| assert_eq!(failure.reason(), Reason::Replayed));
        verdict.agents().map(|agent| agent.id().to_owned()).collect::<Vec<_>>()
    };
    let records = records("nonces");
    let records: Vec<_> = records
        .iter()
        .map(|record| ["owner", "key", "value"].map(|it| record[it].as_str().unwrap()))
        .collect();
    let [_, [web_bot_auth, ..], [ucp, ..]] = records[..] else { panic!("{records:?}") };

    assert_eq!(agents().await, [web_bot_auth, ucp]);
    assert_eq!(redis::cmd("DBSIZE").query::<usize>(&mut admin).unwrap(), records.len());
    for [_, key, value] in &records {
        assert_eq!(redis::cmd("GET").arg(key).query::<String>(&mut admin).unwrap(), *value);
    }
    // Web Bot Auth goes first, and records the key before its agent, so its record stops UCP too.
    for ([owner, key, value], left) in records.iter().zip([&[][..], &[], &[web_bot_auth]]) {
        redis::cmd("FLUSHALL").exec(&mut admin).unwrap();
        redis::cmd("SET").arg(key).arg(value).exec(&mut admin).unwrap();
        assert_eq!(agents().await, left, "{owner}");
    }
}
