//! UCP, the Universal Commerce Protocol by which agents shop: RFC 9421 signatures by a key in the
//! profile that the header `UCP-Agent` names.
//!
//! The agent's id is `ucp:` and that URL, less its query. UCP has no nonce, so a verified request
//! may be a replay: a handler that changes state must go by [`Details::idempotency_key`].
//!
//! ```
//! use agentsig_core::keys::SigningKey;
//! use agentsig_core::sign::{OutgoingRequest, Signer};
//! use agentsig_schemes::ucp::UcpSigner;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let profile = "https://platform.example/.well-known/ucp";
//! let signer = UcpSigner::new(SigningKey::generate(), profile)?.key_id("platform-2026")?;
//!
//! let (mut head, ()) = http::Request::post("https://shop.example/carts").body(())?.into_parts();
//! signer.sign(&mut OutgoingRequest::new(&mut head, Some(b"{}"))?).await?;
//! assert_eq!(head.headers["ucp-agent"], format!("profile=\"{profile}\""));
//! # Ok(())
//! # }
//! ```

mod keys;
mod policy;
mod refusal;
mod response;
mod sign;
mod verify;
mod wire;

pub use self::policy::Ucp;
pub use self::sign::UcpSigner;
pub use self::verify::Details;
pub use self::wire::{ProfileUrl, WELL_KNOWN_PATH};
pub use crate::profile::terms::ReplayPolicy;

/// The scheme's name.
pub const NAME: &str = "ucp";
