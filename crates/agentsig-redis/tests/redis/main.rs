//! Most of these start `redis-server`, 7 or later: run them with `--include-ignored`.
#![cfg(unix)]

mod callers;
mod config;
mod end_to_end;
mod faults;
mod file;
mod proxy;
mod rates;
mod reserve;
mod sentinel;
mod server;
mod site;
mod start;
mod store;
mod tls;

use std::error::Error;
use std::time::{Duration, Instant};

use agentsig_core::nonce::{Freshness, Nonce, NonceStore};
use agentsig_core::resolve::Standing;
use agentsig_core::{Clock, SystemClock};
use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};

/// For whatever should not run out on a busy machine.
const PATIENCE: Duration = Duration::from_secs(30);

async fn patient(builder: RedisNonceStoreBuilder) -> RedisNonceStore {
    builder.timeout(PATIENCE).connect().await.unwrap()
}

async fn record(store: &RedisNonceStore, value: &str) -> Result<Freshness, String> {
    record_as(Standing::Stranger, store, value).await
}

/// Records a nonce for ten minutes.
async fn record_as(
    standing: Standing,
    store: &RedisNonceStore,
    value: &str,
) -> Result<Freshness, String> {
    let now = SystemClock.now();
    let nonce = Nonce::new("https://bot.example", value, now, now + Duration::from_secs(600));
    store.record(&nonce.with_standing(standing)).await.map_err(|error| describe(&*error))
}

async fn record_fresh(store: &RedisNonceStore) -> Result<Freshness, String> {
    record(store, &rand::random::<u128>().to_string()).await
}

fn describe(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
