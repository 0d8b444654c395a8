//! Finds agents' keys: in key directories, in DNS, among shared secrets and in lists of approvals,
//! all behind one bounded cache.
//!
//! ```
//! use agentsig_core::keys::Secret;
//! use agentsig_core::resolve::{KeyResolver, Standing};
//! use agentsig_resolve::{Resolver, Secrets};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), agentsig_core::BoxError> {
//! let secrets = Secrets::map([("billing-bot", Secret::generate())])?;
//! let keys = Resolver::builder().secrets(secrets).build()?;
//!
//! // Hand a clone to each scheme, which asks like this.
//! assert!(keys.secret("billing-bot", Standing::Stranger).await?.is_some());
//! # Ok(())
//! # }
//! ```
//!
//! # Rules
//!
//! Requests choose what is looked up, so every lookup is bounded by [`ResolverLimits`].
//!
//! - Concurrent misses share one lookup, which outlives a cancelled request. A request in the last
//!   quarter of an entry's life starts a refresh and does not wait for it.
//! - Failures are remembered, with backoff and jitter. They and empty answers have a room of their
//!   own, so a flood of made-up names evicts no keys.
//! - Named agents have their own room and their own lookups, which strangers cannot use up.
//! - Fetches are HTTP/1.1 over TLS, to public addresses only, with no redirects and no proxy.
//! - DNS names are absolute. The hosts file and search domains are not read.
//!
//! | Source | Fresh for | After a failed refresh |
//! |---|---|---|
//! | Key directory | what HTTP caching says, within 5 minutes to 24 hours | used for 24 hours more |
//! | TXT records | their TTL, at most an hour; 5 minutes if there are none | an error |
//! | Secrets file | 2 s | the last good secrets stay |
//! | Secret store | 60 s; 10 s if there is none | an error |
//! | Claims feed | replaced after 10 s | used until it is 30 s old |
//! | DID document | 5 minutes; 1 minute if there is none | an error |
//!
//! # Features
//!
//! With none, the resolver has pins, secrets and approval lists, and opens no socket.
//!
//! | Feature | Adds |
//! |---|---|
//! | `dns` | TXT records |
//! | `dnssec` | the option to validate them |
//! | `https` | key directories, the claims feed and DID documents |
//! | `metrics` | the metrics below |
//!
//! # Metrics
//!
//! Cache hits are not counted, so that they touch no metrics registry.
//!
//! | Name | Labels |
//! |---|---|
//! | `agentsig_lookups_total` | `source`; `outcome`: `found`, `empty`, `failed` or `shed` |
//! | `agentsig_lookup_duration_seconds` | `source` |
//! | `agentsig_cache_misses_total`: requests that had to wait | `source` |
//! | `agentsig_cache_stale_total`: requests given an expired entry | `source` |
//! | `agentsig_cache_bytes` | `standing`: `named` or `stranger` |
//! | `agentsig_secrets_file_errors_total` | |

mod approvals;
mod builder;
mod cache;
#[cfg(feature = "https")]
mod directory;
#[cfg(feature = "dns")]
mod dns;
#[cfg(feature = "https")]
mod https;
mod limits;
mod resolver;
mod secrets;
mod telemetry;

pub use self::approvals::Approvals;
pub use self::builder::ResolverBuilder;
pub use self::limits::ResolverLimits;
pub use self::resolver::Resolver;
pub use self::secrets::Secrets;
