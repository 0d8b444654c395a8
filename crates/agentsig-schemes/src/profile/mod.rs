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

use agentsig_core::ConfigError;

/// A setting that cannot work, kept until the verifier is built.
#[derive(Clone)]
pub(crate) struct Mistake {
    setting: &'static str,
    member: String,
    text: String,
}

impl Mistake {
    pub(crate) fn new(setting: &'static str, text: impl Into<String>) -> Self {
        Self { setting, member: String::new(), text: text.into() }
    }

    /// Says which member of the setting's list it is about.
    pub(crate) fn of(self, member: &str) -> Self {
        Self { member: member.to_owned(), ..self }
    }

    /// The error, whose message starts with `subject`.
    pub(crate) fn error(&self, subject: &str) -> ConfigError {
        let error = ConfigError::new(format!("{subject}: {}", self.text));
        match &*self.member {
            "" => error.at(self.setting),
            member => error.at_member(self.setting, member),
        }
    }
}

/// The member is left out, since it may be a URL with a password.
impl std::fmt::Debug for Mistake {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.text.fmt(f)
    }
}
