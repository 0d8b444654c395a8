//! What it takes to sign requests in a scheme.
//!
//! | To | Use |
//! |---|---|
//! | Choose the scheme at run time | [`AnySigner`] |
//! | Change the key of a running client | [`Replaceable`] |
//! | Sign only for sites that ask | [`WhenAsked`] |
//! | Add a step around a signer | [`Signer::wrapped`] |

mod any;
mod error;
mod outgoing;
mod replaceable;
mod signer;
mod when_asked;

pub use self::any::AnySigner;
pub use self::error::{SignError, SignErrorKind};
pub use self::outgoing::OutgoingRequest;
pub use self::replaceable::Replaceable;
pub use self::signer::{Scope, Signer, VerifiedResponse};
pub use self::when_asked::WhenAsked;
