//! ApertoID: an Ed25519 signature over the method, target and body, by a key that the agent's
//! domain publishes in DNS.
//!
//! The agent's id is `apertoid:<selector>@<domain>`. The host is not signed, so a site that the
//! agent calls can use its signature once at any other site, for the same path and body.
//!
//! ```
//! use agentsig_core::UnixTime;
//! use agentsig_core::keys::SigningKey;
//! use agentsig_schemes::apertoid::{ApertoIdSigner, Zone};
//!
//! let (key, agent) = (SigningKey::generate(), "bot@example.com");
//! let expires = UnixTime::from_secs(1_900_000_000);
//! println!("{}", Zone::new(agent, "https://example.com/bot", key.verifying_key(), expires)?);
//! let signer = ApertoIdSigner::new(key, agent)?;
//! # Ok::<(), agentsig_core::ConfigError>(())
//! ```

mod details;
mod dns;
mod name;
mod record;
mod sign;
mod verify;
mod wire;
mod zone;

pub use self::details::Details;
pub use self::record::Policy;
pub use self::sign::ApertoIdSigner;
pub use self::verify::ApertoId;
pub use self::zone::Zone;

/// The scheme's name.
pub const NAME: &str = "apertoid";
