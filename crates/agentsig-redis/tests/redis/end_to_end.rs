//! Signed requests over loopback, through the layer, to a store.

use std::time::{Duration, Instant};

use agentsig_core::nonce::{MemoryNonceStore, NonceStore};
use futures_util::future::join_all;

use crate::server::{Cluster, Redis};
use crate::site::Answer::{self, Admitted, Replayed, Unavailable};
use crate::site::{NAMED, Site, signed};
use crate::{eventually, patient};

fn count(answers: &[Answer], wanted: Answer) -> usize {
    answers.iter().filter(|&&answer| answer == wanted).count()
}

async fn one_of_a_thousand_copies_is_admitted(stores: [impl NonceStore; 2]) {
    let sites = join_all(stores.map(Site::start)).await;
    let request = signed(NAMED).await;
    let answers = join_all((0..1000).map(|copy| sites[copy % 2].send(&request))).await;
    assert_eq!((count(&answers, Admitted), count(&answers, Replayed)), (1, 999));
    assert_eq!(sites[0].handled() + sites[1].handled(), 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn two_servers_that_share_redis_admit_one_of_a_thousand_copies() {
    let redis = Redis::start("").await;
    let stores = [patient(redis.builder()).await, patient(redis.builder()).await];
    one_of_a_thousand_copies_is_admitted(stores).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn two_servers_that_share_a_cluster_admit_one_of_a_thousand_copies() {
    let cluster = Cluster::start("").await;
    let stores = [patient(cluster.builder()).await, patient(cluster.builder()).await];
    one_of_a_thousand_copies_is_admitted(stores).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_servers_that_share_a_memory_store_admit_one_of_a_thousand_copies() {
    let store = MemoryNonceStore::new();
    one_of_a_thousand_copies_is_admitted([store.clone(), store]).await;
}

/// Twenty callers send 25 new requests each, and `fault` strikes after the first caller's fifth.
/// Gives the requests that were admitted.
async fn load_through(site: &Site, fault: impl FnOnce()) -> Vec<http::request::Parts> {
    let (mut fault, struck) = (Some(fault), &std::cell::Cell::new(false));
    let callers = (0..20).map(|_| fault.take()).map(async |mut fault| {
        let mut admitted = Vec::new();
        for turn in 0..25 {
            if let Some(fault) = fault.take_if(|_| turn == 5) {
                fault();
                struck.set(true);
            }
            let (request, down, start) = (signed(NAMED).await, struck.get(), Instant::now());
            match site.send(&request).await {
                Admitted if !down => admitted.push(request),
                answer => assert_eq!(answer, Unavailable),
            }
            // The timeout is 250 ms; the rest is for a busy machine.
            assert!(start.elapsed() < Duration::from_secs(3), "{:?}", start.elapsed());
        }
        admitted
    });
    join_all(callers).await.into_iter().flatten().collect()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn redis_killed_then_frozen_under_load_gives_quick_503s_and_then_recovers() {
    let mut redis = Redis::start("appendonly yes").await;
    let site = Site::start(redis.builder().connect().await.unwrap()).await;
    let serves = async || site.send_fresh(NAMED).await == Admitted;

    let mut admitted = load_through(&site, || redis.kill()).await;
    redis.restart().await;
    eventually("the site serves after the restart", serves).await;
    admitted.extend(load_through(&site, || redis.freeze()).await);
    redis.thaw();
    eventually("the site serves after the thaw", serves).await;

    // Whatever reached the handler, but for the two probes, is on record.
    assert!(!admitted.is_empty());
    assert_eq!(site.handled(), admitted.len() + 2);
    for request in &admitted {
        eventually("it is a replay", async || site.send(request).await == Replayed).await;
    }
    assert_eq!(site.handled(), admitted.len() + 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_memory_store_serves_named_agents_through_a_flood_and_forgets_nothing_when_full() {
    let site = Site::start(MemoryNonceStore::with_capacity(200)).await;
    let strangers: Vec<_> = (0..20).map(|n| format!("https://stranger{n}.example")).collect();
    let flood = || join_all(strangers.iter().cycle().take(300).map(|it| site.send_fresh(it)));

    let early = signed(&strangers[0]).await;
    assert_eq!(site.send(&early).await, Admitted);
    let answers = flood().await;
    assert_eq!((count(&answers, Admitted), count(&answers, Unavailable)), (149, 151));

    let named = join_all((0..50).map(|_| signed(NAMED))).await;
    let send_named = || join_all(named.iter().map(|request| site.send(request)));
    let (flooded, served) = tokio::join!(flood(), send_named());
    assert_eq!((flooded, served), (vec![Unavailable; 300], vec![Admitted; 50]));

    assert_eq!(site.send_fresh(NAMED).await, Unavailable);
    assert_eq!((site.send(&early).await, send_named().await), (Replayed, vec![Replayed; 50]));
    assert_eq!(site.handled(), 200);
}
