//! The schemes that agentsig speaks, each behind a feature of its name. Each has a
//! [`Scheme`](agentsig_core::scheme::Scheme) that verifies, a [`Signer`](agentsig_core::sign::Signer)
//! and a `Details` type. They ask a [`KeyResolver`](agentsig_core::resolve::KeyResolver) for keys and
//! open no socket themselves.
//!
//! ```
//! # #[cfg(feature = "web-bot-auth")]
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use agentsig_core::keys::SigningKey;
//! use agentsig_core::sign::{OutgoingRequest, Signer};
//! use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
//!
//! let signer = WebBotAuthSigner::new(SigningKey::generate(), "https://bot.example")?;
//! let (mut head, ()) = http::Request::get("https://api.example.com/").body(())?.into_parts();
//! signer.sign(&mut OutgoingRequest::new(&mut head, Some(b""))?).await?;
//! assert_eq!(head.headers["signature-agent"], r#"sig1="https://bot.example""#);
//! # Ok(())
//! # }
//! # #[cfg(not(feature = "web-bot-auth"))] fn main() {}
//! ```

#[cfg(feature = "aip")]
pub mod aip;
#[cfg(feature = "apertoid")]
pub mod apertoid;
#[cfg(feature = "httpsig")]
pub mod httpsig;
#[cfg(feature = "sigilum")]
pub mod sigilum;
#[cfg(feature = "ucp")]
pub mod ucp;
#[cfg(feature = "web-bot-auth")]
pub mod web_bot_auth;

#[cfg(any(
    feature = "aip",
    feature = "apertoid",
    feature = "httpsig",
    feature = "sigilum",
    feature = "ucp",
    feature = "web-bot-auth"
))]
mod common;
#[cfg(any(feature = "apertoid", feature = "sigilum"))]
mod memo;
#[cfg(any(feature = "httpsig", feature = "sigilum", feature = "ucp", feature = "web-bot-auth"))]
mod profile;
#[cfg(any(feature = "aip", feature = "sigilum"))]
mod rfc3339;

/// What the `agentsig` command needs. Any release may change it.
#[cfg(feature = "httpsig")]
#[doc(hidden)]
pub mod internal {
    pub use crate::httpsig::party::PartyExt;
}
