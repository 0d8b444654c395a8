//! Plain RFC 9421: signatures by partners, webhooks and payment networks whose keys you know.
//!
//! Each signer is a [`Party`] that you name, and its id is `httpsig:<name>`. No header of a request
//! chooses where keys come from.
//!
//! ```
//! use agentsig_core::keys::{KeySet, SigningKey};
//! use agentsig_core::sign::{OutgoingRequest, Signer};
//! use agentsig_schemes::httpsig::{HttpSig, HttpSigSigner, Party};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let key = SigningKey::generate();
//! let acme = Party::pinned("acme", KeySet::new([key.verifying_key().clone()]));
//! let verifier = agentsig_core::Verifier::builder("https://api.example.com")
//!     .scheme(HttpSig::pinned_only().party(acme))
//!     .build()?;
//!
//! let (mut head, ()) = http::Request::get("https://api.example.com/orders").body(())?.into_parts();
//! HttpSigSigner::new(key, "2026")?.sign(&mut OutgoingRequest::new(&mut head, Some(b""))?).await?;
//!
//! let verdict = verifier.verify(&http::Request::from_parts(head, bytes::Bytes::new())).await;
//! assert_eq!(verdict.agent().unwrap().id(), "httpsig:acme");
//! # Ok(())
//! # }
//! ```

mod attribute;
mod index;
pub(crate) mod party;
mod response;
mod sign;
mod verify;
mod wire;

pub use self::party::Party;
pub use self::sign::HttpSigSigner;
pub use self::verify::{Details, HttpSig, NoResolver};
pub use crate::profile::terms::ReplayPolicy;

/// The scheme's name.
pub const NAME: &str = "httpsig";
