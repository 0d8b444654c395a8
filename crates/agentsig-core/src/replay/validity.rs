use std::time::Duration;

use crate::{Failure, Reason, UnixTime};

const NEVER: UnixTime = UnixTime::from_secs(u64::MAX);

/// When a signature may pass. Both ends are inclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    created: Option<UnixTime>,
    expires: Option<UnixTime>,
    first: UnixTime,
    last: UnixTime,
    max_lifetime: Duration,
}

impl Validity {
    /// For a signature that states only when it was made: it passes from `skew` before that until
    /// `max_age` after.
    pub fn around(created: UnixTime, skew: Duration, max_age: Duration) -> Self {
        let (first, last) = (created - skew, created + max_age);
        Self { created: Some(created), expires: None, first, last, max_lifetime: Duration::MAX }
    }

    /// For a signature that states both ends: it passes from `skew` before the one until `skew`
    /// after the other.
    pub fn between(created: UnixTime, expires: UnixTime, skew: Duration) -> Self {
        Self { expires: Some(expires), last: expires + skew, ..Self::around(created, skew, skew) }
    }

    /// For a signature that does not say when it was made: it passes until `skew` after it expires.
    /// If it does not say that either it always passes, and a nonce cannot rule out its replay.
    pub fn undated(expires: Option<UnixTime>, skew: Duration) -> Self {
        let (first, last) = (UnixTime::from_secs(0), expires.map_or(NEVER, |it| it + skew));
        Self { created: None, expires, first, last, max_lifetime: Duration::MAX }
    }

    /// Refuses a signature whose stated ends are further apart than this, or for an undated one,
    /// whose expiry is further off.
    #[must_use]
    pub fn max_lifetime(mut self, max: Duration) -> Self {
        self.max_lifetime = max;
        self
    }

    /// Ends the window at `last`, unless it ends sooner.
    #[must_use]
    pub fn until(mut self, last: UnixTime) -> Self {
        self.last = self.last.min(last);
        self
    }

    /// When the signature says that it was made, or the epoch if it is not [dated](Self::is_dated).
    pub fn created(&self) -> UnixTime {
        self.created.unwrap_or(self.first)
    }

    /// Whether the signature says when it was made.
    pub fn is_dated(&self) -> bool {
        self.created.is_some()
    }

    pub(crate) fn is_endless(&self) -> bool {
        self.created.is_none() && self.expires.is_none()
    }

    /// When the signature says that it expires, if it says.
    pub fn expires(&self) -> Option<UnixTime> {
        self.expires
    }

    /// The first second at which the signature no longer passes. Its nonce is kept until then.
    pub fn end(&self) -> UnixTime {
        self.last + Duration::from_secs(1)
    }

    pub(crate) fn first(&self) -> UnixTime {
        match (self.created, self.expires) {
            (None, Some(expires)) => expires - self.max_lifetime,
            _ => self.first,
        }
    }

    pub(crate) fn last(&self) -> UnixTime {
        self.last
    }

    /// Whether the signature may pass at `now`.
    pub fn check(&self, now: UnixTime) -> Result<(), Failure> {
        let created = self.created.unwrap_or(self.expires.map_or(now, |it| it.min(now)));
        let expires = self.expires.unwrap_or(created);
        let (reason, detail) = if now > self.last {
            let late = now.since(self.last).as_secs();
            (Reason::Expired, format!("the signature's window closed {late} s ago"))
        } else if now < self.first {
            let ahead = created.since(now).as_secs();
            (Reason::NotYetValid, format!("the signature is dated {ahead} s in the future"))
        } else if expires < created {
            (Reason::Malformed, "the signature expires before it was created".to_owned())
        } else if expires.since(created) > self.max_lifetime {
            let (claimed, max) = (expires.since(created).as_secs(), self.max_lifetime.as_secs());
            (
                Reason::LifetimeTooLong,
                format!("the signature lasts {claimed} s; the limit is {max} s"),
            )
        } else {
            return Ok(());
        };
        Err(Failure::new(reason, detail))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reason(validity: Validity, now: u64) -> Option<Reason> {
        validity.check(UnixTime::from_secs(now)).err().map(|failure| failure.reason())
    }

    fn between(created: u64, expires: u64) -> Validity {
        let [created, expires] = [created, expires].map(UnixTime::from_secs);
        Validity::between(created, expires, Duration::from_secs(30))
    }

    #[test]
    fn the_window_includes_both_ends_and_the_nonce_outlasts_it() {
        let validity = between(1000, 1100);
        assert_eq!(reason(validity, 969), Some(Reason::NotYetValid));
        assert_eq!(reason(validity, 970), None);
        assert_eq!(reason(validity, 1130), None);
        assert_eq!(reason(validity, 1131), Some(Reason::Expired));
        assert_eq!(validity.end().as_secs(), 1131);
    }

    #[test]
    fn the_lifetime_is_bounded_and_not_negative() {
        let max = Duration::from_secs(100);
        assert_eq!(reason(between(1000, 1100).max_lifetime(max), 1000), None);
        for expires in [1101, u64::MAX] {
            let validity = between(1000, expires).max_lifetime(max);
            assert_eq!(reason(validity, 1000), Some(Reason::LifetimeTooLong));
        }
        assert_eq!(reason(between(1000, 999), 1000), Some(Reason::Malformed));
    }
}
