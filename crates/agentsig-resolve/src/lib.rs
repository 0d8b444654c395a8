//! Finds agents' keys: at URLs, in DNS, among shared secrets and in lists of approvals, all behind
//! one bounded cache. [`Resolver`] has the rules, and [`ResolverBuilder`] the settings, such as
//! name servers, an egress proxy, and keeping the cache when settings are reloaded.
//!
//! ```
//! use agentsig_core::keys::Secret;
//! use agentsig_core::resolve::{KeyResolver, Standing};
//! use agentsig_resolve::{Resolver, Secrets};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), agentsig_core::BoxError> {
//! let secrets = Secrets::from_pairs([("billing-bot", Secret::generate())])?;
//! let keys = Resolver::builder().secrets(secrets).build()?;
//!
//! // Hand a clone to each scheme, which asks like this.
//! assert!(keys.secret("billing-bot", Standing::Stranger).await?.is_some());
//! # Ok(())
//! # }
//! ```
//!
//! # Features
//!
//! With none, the resolver has pins, secrets and approval lists, and opens no socket.
//!
//! | Feature | Adds |
//! |---|---|
//! | `dns` | TXT records |
//! | `dnssec` | the option to validate them |
//! | `https` | key directories, key sets and profiles, the claims feed, DID documents, an egress proxy |
//! | `crawlers` | crawlers' address lists, reverse DNS, and robots.txt by URL |
//! | `metrics` | the metrics that [`Resolver`] lists |

mod approvals;
mod builder;
mod cache;
#[cfg(feature = "crawlers")]
mod crawlers;
#[cfg(feature = "dns")]
mod dns;
#[cfg(feature = "https")]
mod https;
#[cfg(feature = "https")]
#[doc(hidden)]
pub mod internal;
#[cfg(feature = "https")]
mod key_sets;
mod limits;
mod pins;
mod resolver;
mod secrets;
mod sources;
mod telemetry;

pub use self::approvals::Approvals;
pub use self::builder::ResolverBuilder;
pub use self::limits::ResolverLimits;
pub use self::resolver::Resolver;
pub use self::secrets::Secrets;
