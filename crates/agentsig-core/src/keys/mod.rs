//! Keys, and the files that hold them.
//!
//! Ed25519 and HMAC are always there. RSA and ECDSA need the `aws-lc` feature.

mod algorithm;
mod armor;
#[cfg(feature = "aws-lc")]
mod aws;
mod der;
mod ed25519;
mod error;
mod export;
#[cfg(feature = "hot-keys")]
mod hot;
mod jwk;
mod load;
mod parts;
mod reuse;
mod secret;
pub(crate) mod set;
mod signing;
mod ssh;
#[cfg(feature = "hot-keys")]
mod table;
#[cfg(all(test, feature = "aws-lc"))]
mod tests;
pub(crate) mod verifying;

pub use self::algorithm::Algorithm;
pub use self::error::{KeyError, KeyErrorKind};
pub use self::secret::Secret;
pub use self::set::{KeySet, PublishedKey};
pub use self::signing::SigningKey;
pub use self::verifying::VerifyingKey;

pub(crate) const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;
