//! What the profiles of RFC 9421 share. A profile is a scheme that stands on the RFC, and says which
//! signatures are its own, what they must cover, and where their keys are.

#![cfg_attr(
    not(all(feature = "httpsig", feature = "sigilum", feature = "ucp", feature = "web-bot-auth")),
    allow(dead_code, unreachable_pub, reason = "each scheme uses a different part")
)]

pub(crate) mod coverage;
pub(crate) mod keys;
pub(crate) mod ownership;
pub(crate) mod reading;
pub(crate) mod response;
pub(crate) mod sign;
pub(crate) mod terms;
#[cfg(any(feature = "httpsig", feature = "ucp", feature = "web-bot-auth"))]
pub(crate) mod url;
