//! Keys, and the files that hold them.
//!
//! Ed25519 and HMAC are always there. RSA and ECDSA need the `aws-lc` feature.

mod algorithm;
#[cfg(feature = "aws-lc")]
mod aws;
mod ed25519;
mod error;
#[cfg(feature = "hot-keys")]
mod hot;
mod jwk;
mod load;
mod secret;
mod set;
mod signing;
#[cfg(feature = "hot-keys")]
mod table;
mod verifying;

pub use self::algorithm::Algorithm;
pub use self::error::{KeyError, KeyErrorKind};
pub use self::secret::Secret;
pub use self::set::{KeySet, PublishedKey};
pub use self::signing::SigningKey;
pub use self::verifying::VerifyingKey;

pub(crate) const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;
