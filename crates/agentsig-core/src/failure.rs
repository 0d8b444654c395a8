use std::borrow::Cow;
use std::fmt;

use http::{HeaderName, StatusCode};

use crate::{Part, text};

/// Why a signature was not verified.
///
/// The [`reason`](Self::reason) and [`code`](Self::code) may be shown to the caller. The
/// [`detail`](Self::detail) is for the operator alone.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
pub struct Failure {
    reason: Reason,
    detail: String,
    pub(crate) code: Option<&'static str>,
    pub(crate) enforcement: Option<Enforcement>,
    pub(crate) status: Option<StatusCode>,
    /// In seconds.
    pub(crate) retry_after: Option<u32>,
    /// What a rule requires, for the challenge.
    pub(crate) required: Option<Box<Required>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Required {
    pub(crate) parts: Vec<Part>,
    pub(crate) headers: Vec<HeaderName>,
}

impl Failure {
    /// A failure, with one sentence that names the cause and holds no secret. The sentence may
    /// quote the caller: control characters are escaped, and it is cut at 512 bytes.
    pub fn new(reason: Reason, detail: impl Into<String>) -> Self {
        let mut detail = detail.into();
        if let Cow::Owned(escaped) = text::printable(&detail) {
            detail = escaped;
        }
        if detail.len() > 512 {
            detail.truncate(detail.floor_char_boundary(509));
            detail.push('…');
        }
        let (retry_after, required) = (None, None);
        Self { reason, detail, code: None, enforcement: None, status: None, retry_after, required }
    }

    /// Sets the scheme's own code, where [`Scheme::code`](crate::scheme::Scheme::code) could not
    /// tell it from the reason.
    #[must_use]
    pub fn with_code(mut self, code: &'static str) -> Self {
        self.code = Some(code);
        self
    }

    /// Sets what [`Mode::Optional`](crate::Mode::Optional) does with this failure.
    #[must_use]
    pub fn with_enforcement(mut self, enforcement: Enforcement) -> Self {
        self.enforcement = Some(enforcement);
        self
    }

    /// Sets the status of the refusal, whatever the scheme would choose.
    #[must_use]
    pub fn with_status(mut self, status: StatusCode) -> Self {
        self.status = Some(status);
        self
    }

    /// The reason, in the words that all schemes share.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// The scheme's own code for it, if it has one.
    pub fn code(&self) -> Option<&'static str> {
        self.code
    }

    /// One sentence for the operator that names the cause. It is safe to log or print.
    pub fn detail(&self) -> &str {
        &self.detail
    }
}

/// What an agent's owner wants done with failures in [`Mode::Optional`](crate::Mode::Optional).
/// It never makes a failure a success.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Enforcement {
    /// Refuse the request.
    Refuse,
    /// Pass it on without an agent.
    Pass,
}

/// What became of a request, or of one signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// Every check passed.
    Verified,
    /// No signature of an enabled scheme.
    Unsigned,
    /// The request is at fault.
    Invalid,
    /// We cannot or will not say.
    Unverified,
}

impl Outcome {
    /// The stable code, such as `verified`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Verified => "verified",
            Self::Unsigned => "unsigned",
            Self::Invalid => "invalid",
            Self::Unverified => "unverified",
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $name:ident = $code:literal, $outcome:ident;)*) => {
        /// The kinds of [`Failure`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* $name,)*
        }

        impl Reason {
            /// The stable code, such as `bad_signature`.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$name => $code,)*
                }
            }

            /// [`Outcome::Invalid`] if the request is at fault, otherwise [`Outcome::Unverified`].
            pub const fn outcome(self) -> Outcome {
                match self {
                    $(Self::$name => Outcome::$outcome,)*
                }
            }
        }
    };
}

reasons! {
    /// The headers cannot be read, or exceed a limit.
    Malformed = "malformed", Invalid;
    /// The request names a host that is not one of the configured origins.
    WrongOrigin = "wrong_origin", Invalid;
    /// The signature leaves out something that it must cover.
    InsufficientCoverage = "insufficient_coverage", Invalid;
    /// The signature's time is over.
    Expired = "expired", Invalid;
    /// The signature's time, or its key's, has not begun.
    NotYetValid = "not_yet_valid", Invalid;
    /// The signature claims to last longer than is allowed.
    LifetimeTooLong = "lifetime_too_long", Invalid;
    /// The signature does not match the request and the key.
    BadSignature = "bad_signature", Invalid;
    /// The body does not match the signed digest.
    DigestMismatch = "digest_mismatch", Invalid;
    /// Two statements of who the agent is disagree.
    IdentityMismatch = "identity_mismatch", Invalid;
    /// The key's owner has revoked it.
    KeyRevoked = "key_revoked", Invalid;
    /// The key's time is over.
    KeyExpired = "key_expired", Invalid;
    /// The nonce has been used before.
    Replayed = "replayed", Invalid;
    /// The signature uses a feature that is not implemented or not enabled.
    Unsupported = "unsupported", Unverified;
    /// The agent is not one that the operator allows.
    NotAllowed = "not_allowed", Unverified;
    /// The claimed agent has no such key.
    UnknownKey = "unknown_key", Unverified;
    /// The agent's keys could not be looked up.
    KeyUnavailable = "key_unavailable", Unverified;
    /// A covered body is over the limit.
    BodyTooLarge = "body_too_large", Unverified;
    /// A covered body stalled, broke off, or found no buffer room.
    BodyUnreadable = "body_unreadable", Unverified;
    /// The nonce store is full or did not answer.
    NonceStoreUnavailable = "nonce_store_unavailable", Unverified;
    /// The caller has used up its allowance of requests.
    RateLimited = "rate_limited", Unverified;
    /// A function of your own, which has the last word on a request, failed or did not answer.
    DecisionUnavailable = "decision_unavailable", Unverified;
    /// The request has a crawler's name, and is not from that crawler.
    Impostor = "impostor", Invalid;
    /// The site's robots.txt disallows the path to this crawler.
    DisallowedByRobots = "disallowed_by_robots", Unverified;
    /// A crawler would be admitted, but its list or the name server did not answer.
    LookupUnavailable = "lookup_unavailable", Unverified;
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_callers_text_is_escaped_and_cut() {
        let failure = Failure::new(Reason::Malformed, format!("a\x1b[2J\n{}", "é".repeat(999)));
        assert!(failure.detail().starts_with(r"a\u{1b}[2J\né"));
        assert!(failure.detail().len() <= 512);
    }
}
