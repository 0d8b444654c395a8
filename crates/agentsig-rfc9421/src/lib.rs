//! HTTP Message Signatures ([RFC 9421]) and `Content-Digest` ([RFC 9530]), usable by themselves.
//!
//! ```
//! use agentsig_core::keys::SigningKey;
//! use agentsig_core::{Origin, RequestView};
//! use agentsig_rfc9421::{Component, Message, Signature, SignatureParams};
//!
//! let key = SigningKey::generate();
//! let (mut head, ()) = http::Request::get("https://example.com/a?b=1").body(())?.into_parts();
//! let origin = Origin::of(&head.uri)?;
//!
//! let params = SignatureParams::new([Component::new("@method")?, Component::new("@target-uri")?])
//!     .with_string("keyid", "my-key")?;
//! let base = params.base(&Message::request(RequestView::new(&origin, &head)))?;
//! Signature::new("sig1", params, key.sign_local(base.as_bytes())?)?.append_to(&mut head.headers)?;
//!
//! let message = Message::request(RequestView::new(&origin, &head));
//! let signatures = Signature::parse_all(&head.headers)?;
//! signatures[0].verify(&message, key.verifying_key())?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! This crate answers one question: did this key sign these components? What must be covered, how
//! old a signature may be, whether its nonce is new and whether the body matches a covered
//! [`digest`] are the application's to check, as agentsig's `Verifier` does.
//!
//! Errors are [`Failure`]s, with the reason `malformed`, `unsupported` or
//! `bad_signature`.
//!
//! [RFC 9421]: https://www.rfc-editor.org/rfc/rfc9421
//! [RFC 9530]: https://www.rfc-editor.org/rfc/rfc9530

mod accept;
mod base;
mod component;
mod derived;
pub mod digest;
pub mod directory;
mod fields;
mod message;
mod params;
mod parse;
mod query;
mod signature;

use agentsig_core::{Failure, Reason};
use http::HeaderName;

pub use self::accept::SignatureRequest;
pub use self::component::Component;
pub use self::message::{FieldType, Message};
pub use self::params::SignatureParams;
pub use self::signature::Signature;

/// The `Signature` field.
pub static SIGNATURE: HeaderName = HeaderName::from_static("signature");
/// The `Signature-Input` field.
pub static SIGNATURE_INPUT: HeaderName = HeaderName::from_static("signature-input");
/// The `Accept-Signature` field.
pub static ACCEPT_SIGNATURE: HeaderName = HeaderName::from_static("accept-signature");
/// The `Content-Digest` field.
pub static CONTENT_DIGEST: HeaderName = HeaderName::from_static("content-digest");

fn malformed(detail: impl Into<String>) -> Failure {
    Failure::new(Reason::Malformed, detail)
}

fn unsupported(detail: impl Into<String>) -> Failure {
    Failure::new(Reason::Unsupported, detail)
}
