//! The core of agentsig: keys, verdicts, the five extension points, and the pipeline that joins
//! them. It opens no socket, needs no runtime and names no scheme. Applications depend on the
//! `agentsig` crate, which re-exports all of this.
//!
//! ```
//! use agentsig_core::keys::SigningKey;
//!
//! let key = SigningKey::generate();
//! let signature = key.sign_local(b"hello")?;
//! assert!(key.verifying_key().verify(None, b"hello", &signature).is_ok());
//! # Ok::<(), agentsig_core::keys::KeyError>(())
//! ```
//!
//! | To change | Implement |
//! |---|---|
//! | How a request states who sent it | [`Scheme`](scheme::Scheme) |
//! | How a request is signed | [`Signer`](sign::Signer) |
//! | Where keys come from | [`KeyResolver`](resolve::KeyResolver) |
//! | Where used nonces are kept | [`NonceStore`](nonce::NonceStore) |
//! | What time it is | [`Clock`] |

mod agent;
#[cfg(feature = "axum")]
mod axum;
mod call;
mod check;
mod crawler;
mod deadline;
mod error;
mod facts;
mod failure;
mod fields;
pub mod file;
mod ids;
#[doc(hidden)]
pub mod internal;
mod join;
mod json_rpc;
pub mod keys;
mod limits;
mod origin;
mod part;
mod replay;
mod request;
pub mod resolve;
pub mod scheme;
pub mod sign;
mod standing;
#[cfg(feature = "test-util")]
pub mod test_util;
pub mod text;
mod time;
mod verdict;
mod verifier;
mod waited;

pub use self::agent::VerifiedAgent;
pub use self::check::Check;
pub use self::crawler::{Crawler, CrawlerAnswer, CrawlerClaim, Purpose};
pub use self::error::{BoxError, ConfigError};
pub use self::facts::{Facts, SignatureVerdict};
pub use self::failure::{Failure, Outcome, Reason};
pub use self::limits::Limits;
pub use self::origin::Origin;
pub use self::part::Part;
pub use self::request::RequestView;
use self::request::UnseenBody;
pub use self::time::{Clock, SystemClock, UnixTime};
pub use self::verdict::{Mode, Trial, Verdict};
pub use self::verifier::{Verifier, VerifierBuilder};

/// Replay protection: the record of which signatures have been used.
pub mod nonce {
    pub use crate::replay::{AnyNonceStore, Freshness, MemoryNonceStore, Nonce, NonceStore};
}

type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
