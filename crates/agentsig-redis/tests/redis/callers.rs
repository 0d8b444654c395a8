//! Rules for every caller, on two nodes that share a Redis.

use std::net::SocketAddr;
use std::time::Duration;

use agentsig_core::keys::KeySet;
use agentsig_core::{Mode, Verifier};
use agentsig_policy::{Decision, Engine, Policy, PolicyBuilder, Rate};
use agentsig_redis::RedisNonceStore;
use agentsig_schemes::web_bot_auth::WebBotAuth;
use axum::body::Bytes;
use http::Request;
use http::request::Parts;

use crate::patient;
use crate::server::Redis;
use crate::site::{KEY, NAMED, OneKey, signed};

const DAY: Duration = Duration::from_hours(24);

fn node(store: &RedisNonceStore, add: impl Fn(PolicyBuilder) -> PolicyBuilder) -> Engine {
    let scheme = WebBotAuth::new(OneKey(KeySet::new([KEY.verifying_key().clone()])));
    let verifier = Verifier::builder("https://api.example.com").scheme(scheme);
    let verifier = verifier.nonce_store(store.clone()).build().unwrap();
    let policy = add(Policy::builder(&verifier).rate_store(store.clone())).build().unwrap();
    Engine::new(verifier).mode(Mode::Optional).policy(policy)
}

async fn status(node: &Engine, mut head: Parts) -> u16 {
    match node.decide(&mut head, &Bytes::new()).await {
        Decision::Pass(_) => 200,
        Decision::Refuse(response) => response.status().as_u16(),
    }
}

/// How many of ten requests pass, when the nodes take turns.
async fn admitted(nodes: &[Engine], request: impl AsyncFn() -> Parts) -> usize {
    let mut admitted = 0;
    for node in nodes.iter().cycle().take(10) {
        admitted += usize::from(status(node, request().await).await == 200);
    }
    admitted
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn continuing_rates_and_trials_each_have_their_own_allowance() {
    let redis = Redis::start("").await;
    let store = patient(redis.builder()).await;
    let nodes = |first: u32| {
        [(); 2].map(|()| {
            node(&store, |policy| {
                let trial = Rate::new(1, DAY).trial();
                policy.rate(trial).rate(Rate::new(first, DAY).continuing()).rate(Rate::new(5, DAY))
            })
        })
    };
    assert_eq!(admitted(&nodes(3), async || signed(NAMED).await).await, 3);
    assert_eq!(admitted(&nodes(99), async || signed(NAMED).await).await, 2);
    // The rate that ends the matching is the one that a node without the others counts.
    let plain = [node(&store, |policy| policy.rate(Rate::new(6, DAY)))];
    assert_eq!(admitted(&plain, async || signed(NAMED).await).await, 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_address_has_one_allowance_on_all_nodes_and_each_counts_alone_without_redis() {
    let mut redis = Redis::start("").await;
    let store = patient(redis.builder()).await;
    let nodes = [(); 2].map(|()| node(&store, |it| it.rate(Rate::new(3, DAY).by_address())));
    let from = |last| {
        let peer = SocketAddr::from(([192, 0, 2, last], 1));
        Request::get("/").extension(peer).body(()).unwrap().into_parts().0
    };
    for last in [1, 2] {
        assert_eq!(admitted(&nodes, async || from(last)).await, 3);
    }
    redis.kill();
    assert_eq!(admitted(&nodes, async || from(3)).await, 6);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_redis_down_an_agent_is_still_denied_or_over_its_rate() {
    const DENIED: &str = "https://scraper.example";
    let mut redis = Redis::start("").await;
    let store = patient(redis.builder()).await;
    let nodes = [node(&store, |policy| policy.deny([DENIED]).rate(Rate::new(2, DAY)))];
    assert_eq!(admitted(&nodes, async || signed(NAMED).await).await, 2);
    redis.kill();
    for (agent, expected) in [(DENIED, 403), (NAMED, 429), ("https://other.example", 200)] {
        assert_eq!(status(&nodes[0], signed(agent).await).await, expected, "{agent}");
    }
}
