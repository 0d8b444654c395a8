//! AIP 0.1: an HMAC over the method, target and body, under a secret that both sides hold.
//! Responses are signed the same way.
//!
//! The agent's id is `aip:<key id>`. Neither the host nor the key id is signed, so a secret must
//! belong to one key id at one service.
//!
//! ```
//! use agentsig_core::keys::Secret;
//! use agentsig_schemes::aip::AipSigner;
//!
//! let secret = Secret::new("the secret that the registry issued")?;
//! let signer = AipSigner::new(secret, "plat_live_92xk")?.require_signed_responses();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod sign;
mod verify;
mod wire;

pub use self::sign::AipSigner;
pub use self::verify::{Aip, Details};

/// The scheme's name.
pub const NAME: &str = "aip";
