//! On what terms a signature passes: in which time window, and how often.

use std::time::Duration;

use agentsig_core::scheme::Validity;
use agentsig_core::{Failure, UnixTime};
use agentsig_rfc9421::SignatureParams;

use crate::common::{malformed, uncovered};

pub(crate) const SKEW: Duration = Duration::from_secs(30);
pub(crate) const MAX_AGE: Duration = Duration::from_secs(300);
pub(crate) const MAX_LIFETIME: Duration = Duration::from_secs(86_400);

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

/// How long signatures pass.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub(crate) skew: Duration,
    /// For how long after `created`, if the signature has no `expires`.
    pub(crate) max_age: Duration,
    /// Whether `max_age` holds even if it has.
    pub(crate) always_ages: bool,
    /// How far apart `created` and `expires` may be.
    pub(crate) max_lifetime: Duration,
}

impl Window {
    /// A signature passes until it expires, which must be within a day.
    pub(crate) const UNTIL_EXPIRY: Self =
        Self { skew: SKEW, max_age: MAX_AGE, always_ages: false, max_lifetime: MAX_LIFETIME };

    /// A signature passes while it is young, unless it expires sooner.
    pub(crate) const WHILE_YOUNG: Self =
        Self { always_ages: true, max_lifetime: Duration::MAX, ..Self::UNTIL_EXPIRY };

    pub(crate) fn validity(
        &self,
        created: Option<UnixTime>,
        expires: Option<UnixTime>,
    ) -> Validity {
        let validity = match (created, expires) {
            (None, _) => Validity::undated(expires, self.skew),
            (Some(created), None) => Validity::around(created, self.skew, self.max_age),
            (Some(created), Some(expires)) if self.always_ages => {
                Validity::between(created, expires, self.skew).until(created + self.max_age)
            }
            (Some(created), Some(expires)) => Validity::between(created, expires, self.skew),
        };
        validity.max_lifetime(self.max_lifetime)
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
