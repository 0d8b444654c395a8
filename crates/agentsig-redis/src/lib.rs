//! A nonce store on Redis, so that a signature which one of your servers has admitted is a replay
//! on all of them. It works with a single server, TLS and Redis Cluster, on tokio.
//!
//! ```
//! use agentsig_core::{BoxError, Verifier, scheme::Scheme};
//! use agentsig_redis::RedisNonceStore;
//!
//! async fn verifier(scheme: impl Scheme) -> Result<Verifier, BoxError> {
//!     let nonces = RedisNonceStore::connect("rediss://:password@redis.example:6380").await?;
//!     Ok(Verifier::builder("https://api.example.com").scheme(scheme).nonce_store(nonces).build()?)
//! }
//! ```
//!
//! # What is stored
//!
//! Each nonce is one atomic command:
//!
//! ```text
//! SET <namespace>:v1:nonce:<key> 1 NX PX <milliseconds>
//! ```
//!
//! The namespace is `agentsig` by default, and the key is
//! [`Nonce::key`](agentsig_core::nonce::Nonce::key) as 64 lower-case hex digits. This format is
//! stable, so servers on different releases can share a Redis. The expiry is the nonce's
//! [`ttl`](agentsig_core::nonce::Nonce::ttl) plus a [margin](RedisNonceStoreBuilder::clock_margin).
//! It is relative, so Redis's clock need not agree with yours.
//!
//! # When Redis fails
//!
//! A nonce that is not recorded within the [timeout](RedisNonceStoreBuilder::timeout) is an error,
//! and its request gets a 503. One background task then reconnects, at pauses that grow from 50 ms
//! to a second. Once it has given up the old connection, requests fail without waiting.
//!
//! In a cluster this holds for each node: only the nonces that a failed node owns are refused,
//! until it is back or a replica has taken over.
//!
//! A command whose connection breaks is sent once more. If the first copy was carried out and only
//! its reply was lost, the second finds that record, so a nonce is never new twice. That cannot be
//! told from a replay, so it too is an error and a 503.
//!
//! # Setting up Redis
//!
//! - Set `maxmemory` and `maxmemory-policy noeviction`. Under any other policy a full Redis drops
//!   live nonces, and [`connect`](RedisNonceStoreBuilder::connect) logs a warning.
//! - What Redis loses can be replayed once while its signature is in its window: everything after
//!   a restart without persistence, and the last writes after a failover.
//! - There are no quotas: any agent that verifies can fill Redis, and then every new nonce is
//!   refused. Limit strangers with an allow-list or a rate limit.
//! - An ACL user needs `SET` on `<namespace>:*`, `PING` and `INFO`, and on a cluster also
//!   `CLUSTER SLOTS` and `ASKING`.

mod builder;
mod cluster;
mod error;
mod eviction;
mod link;
mod store;
mod target;
mod tls;

pub use self::builder::RedisNonceStoreBuilder;
pub use self::error::ConnectError;
pub use self::store::RedisNonceStore;
