//! A store on Redis, so that your servers act as one: a signature that one of them has admitted is
//! a replay on all, and an agent has one allowance between them. It works with a single server,
//! Sentinel and Redis Cluster, with or without TLS, on tokio.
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
//! To share rates too, give a clone of the store to the policy:
//!
//! ```
//! use std::time::Duration;
//!
//! use agentsig_core::{BoxError, Verifier};
//! use agentsig_policy::{Policy, Rate};
//! use agentsig_redis::RedisNonceStore;
//!
//! async fn policy(verifier: &Verifier, redis: RedisNonceStore) -> Result<Policy, BoxError> {
//!     redis.check_rates().await?;
//!     let rate = Rate::new(600, Duration::from_secs(60));
//!     Ok(Policy::builder(verifier).rate(rate).rate_store(redis).build()?)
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
//! Each allowance is a key `<namespace>:v1:rate:<key>`, which one Lua script reads and writes on
//! Redis's clock. It holds three numbers of microseconds: when it was written, how long the
//! allowance then needed to fill, and what one request cost. It expires when the allowance is full.
//!
//! # Named agents and strangers
//!
//! A named agent is one that your configuration mentions. Anyone can make up other agents, so these
//! strangers get only a share of each server:
//!
//! - They are refused while less than a [quarter](RedisNonceStoreBuilder::reserve_percent) of its
//!   memory is free. The measure is `maxmemory`, or the machine's memory if that is not set. It is
//!   read with `INFO` at least every 256 writes, so strangers can go a little further.
//! - They have their own [limit](RedisNonceStoreBuilder::max_in_flight) of waiting commands. Only
//!   256 of those are on a connection at once, and a named agent's command passes the rest.
//!
//! One stranger can use the share of all. No memory is kept on a server that evicts keys or forbids
//! `INFO`, and servers on release 0.1.0 do not respect the reserve.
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
//! A nonce whose connection breaks is sent once more. If the first copy was carried out and only
//! its reply was lost, the second finds that record, so a nonce is never new twice. That cannot be
//! told from a replay, so it too is an error and a 503.
//!
//! A rate is never sent twice, so no request counts twice. Whenever Redis gives no answer for a
//! rate, the node counts that request by itself and warns.
//!
//! # Failover
//!
//! Redis copies writes to its replicas after it has answered. A failover loses the writes that had
//! not been copied: those signatures can be used once more while they are in their window, and
//! those requests are given back to their allowances. A primary that is cut off from its replica
//! but not from your servers loses all that it took meanwhile. Set `min-replicas-to-write 1` and
//! `min-replicas-max-lag` to bound that time, at the price of 503s while no replica is in step.
//!
//! With [sentinels](RedisNonceStoreBuilder::sentinels), the store asks all of them four times a
//! second and follows the most recent failover that any reports. Your servers may therefore move a
//! quarter of a second apart, or a second or two if a sentinel hangs. If the old primary is still
//! alive, a signature can pass once on each primary in that time.
//!
//! # Setting up Redis
//!
//! - Set `maxmemory` and `maxmemory-policy noeviction`. Under any other policy a full Redis drops
//!   live nonces, and [`connect`](RedisNonceStoreBuilder::connect) logs a warning.
//! - What Redis loses can be replayed once while its signature is in its window: everything after
//!   a restart without persistence, and the last writes after a failover.
//! - [`connect`](RedisNonceStoreBuilder::connect) fails for a replica, for a cluster's node given as
//!   a single server, and for a user who may not write the namespace.
//!
//! An ACL user needs these permissions:
//!
//! | For | Permissions |
//! |---|---|
//! | Nonces | `~<namespace>:* +set +ping +info` |
//! | Rates, on Redis 5 or later | also `+eval +time +get` |
//! | A database other than 0 | also `+select` |
//! | A cluster | also `+cluster\|slots +asking` |
//! | On a sentinel | `+ping +sentinel\|master +sentinel\|get-master-addr-by-name` |

mod background;
mod builder;
mod checks;
mod cluster;
mod error;
mod link;
mod rates;
mod replies;
mod request;
mod reserve;
mod sentinel;
mod servers;
mod store;
mod target;
mod tls;

pub use self::builder::RedisNonceStoreBuilder;
pub use self::error::ConnectError;
pub use self::store::RedisNonceStore;
