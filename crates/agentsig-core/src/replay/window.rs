//! A scheme's setting for how long signatures pass.

use std::time::Duration;

use super::Validity;
use crate::UnixTime;

/// How long a scheme's signatures pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Window {
    /// How far the agent's clock may be from ours.
    pub skew: Duration,
    /// For how long after `created`, if the signature has no `expires`.
    pub max_age: Duration,
    /// Whether `max_age` holds even if it has.
    pub always_ages: bool,
    /// How far apart `created` and `expires` may be.
    pub max_lifetime: Duration,
}

impl Window {
    /// A signature passes until it expires, which must be within a day.
    pub const UNTIL_EXPIRY: Self = Self {
        skew: Duration::from_secs(30),
        max_age: Duration::from_secs(300),
        always_ages: false,
        max_lifetime: Duration::from_hours(24),
    };

    /// A signature passes while it is young, unless it expires sooner.
    pub const WHILE_YOUNG: Self =
        Self { always_ages: true, max_lifetime: Duration::MAX, ..Self::UNTIL_EXPIRY };

    /// A signature passes for `time` on either side of its making.
    pub const fn around(time: Duration) -> Self {
        Self { skew: time, max_age: time, ..Self::WHILE_YOUNG }
    }

    /// When a signature that states these times passes.
    pub fn validity(&self, created: Option<UnixTime>, expires: Option<UnixTime>) -> Validity {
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

    /// The longest that one signature passes.
    pub(super) fn span(&self) -> Duration {
        let life = match self.always_ages {
            true => self.max_age,
            false => self.max_age.max(self.max_lifetime),
        };
        life.saturating_add(self.skew.saturating_mul(2))
    }
}

/// Reads from a nonce the last second at which it may be used, if it states one.
pub(super) type NonceEnd = fn(&str) -> Option<UnixTime>;

/// A window that a scheme has in force, and whom it is for.
#[derive(Clone, Debug)]
pub struct AgentWindow {
    /// The window.
    pub window: Window,
    /// The agent's id, or `None` for every agent that has no window of its own.
    pub agent: Option<String>,
    /// Where the id is not signed: a text that differs whenever other signatures would be this
    /// agent's, as when its keys change.
    pub signer: String,
    /// Where the server issues the nonces: how one of them ends the window early.
    pub nonce_end: Option<NonceEnd>,
}

impl From<Window> for AgentWindow {
    fn from(window: Window) -> Self {
        Self { window, agent: None, signer: String::new(), nonce_end: None }
    }
}
