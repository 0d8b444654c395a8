//! On what terms a signature passes: in which time window, and how often.

use std::time::Duration;

pub(crate) use agentsig_core::internal::Window;
use agentsig_core::{Failure, UnixTime};
use agentsig_rfc9421::SignatureParams;

use crate::common::{malformed, uncovered};

pub(crate) const SKEW: Duration = Window::UNTIL_EXPIRY.skew;
pub(crate) const MAX_AGE: Duration = Window::UNTIL_EXPIRY.max_age;

/// What is done about the nonce, where a scheme leaves it optional.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplayPolicy {
    /// A nonce is checked if there is one.
    #[default]
    Check,
    /// A signature without a nonce is `insufficient_coverage`.
    Require,
    /// Nonces are not checked, so a signature passes any number of times until it expires.
    Ignore,
}

impl ReplayPolicy {
    /// The nonce that is to be checked.
    pub(crate) fn nonce<'a>(
        self,
        params: &'a SignatureParams<'_>,
    ) -> Result<Option<&'a str>, Failure> {
        match (self, params.string("nonce")?) {
            (Self::Require, None) => {
                Err(uncovered("the signature has no nonce, and one is required"))
            }
            (Self::Ignore, _) => Ok(None),
            (_, nonce) => Ok(nonce),
        }
    }
}

pub(crate) fn missing(parameter: &str) -> Failure {
    malformed(format!("the signature has no {parameter} parameter"))
}

pub(crate) fn required_time(params: &SignatureParams<'_>, name: &str) -> Result<UnixTime, Failure> {
    params.time(name)?.ok_or_else(|| missing(name))
}

pub(crate) fn required_string<'a>(
    params: &'a SignatureParams<'_>,
    name: &str,
) -> Result<&'a str, Failure> {
    params.string(name)?.ok_or_else(|| missing(name))
}
