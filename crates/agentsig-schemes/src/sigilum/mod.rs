//! Sigilum: RFC 9421 signatures by a key that comes with a certificate for a namespace.
//!
//! The agent's id is `did:sigilum:<namespace>`. A certificate is self-signed, so anyone can make one
//! for any namespace: a request is verified only if the resolver approves that namespace and key.
//!
//! ```
//! use agentsig_schemes::sigilum::{Identity, SigilumSigner};
//!
//! let identity = Identity::generate("alice")?;
//! println!("ask the service to approve {} for alice", identity.public_key());
//! let signer = SigilumSigner::new(identity);
//! # Ok::<(), agentsig_core::keys::KeyError>(())
//! ```

mod certificate;
mod identity;
mod sign;
mod verify;
mod wire;

pub use self::identity::Identity;
pub use self::sign::{SigilumSigner, Subject};
pub use self::verify::{Details, Sigilum};
pub use self::wire::parse_public_key;

/// The scheme's name.
pub const NAME: &str = "sigilum";
