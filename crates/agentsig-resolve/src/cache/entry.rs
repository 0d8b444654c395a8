//! What is known about one name, and what a request should do about it.

use std::error::Error;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use agentsig_core::UnixTime;
use agentsig_core::resolve::ResolveError;

use super::source::Found;

/// The last answer, the failure since then, or both. A lookup replaces the whole entry.
pub(super) struct Entry<V> {
    answer: Option<(Found<V>, UnixTime)>,
    failure: Option<RecentFailure>,
    attempted: UnixTime,
    /// The last second in which a request tried to start a refresh.
    nudged: AtomicU64,
    /// A key from this name has verified a signature.
    confirmed: AtomicBool,
}

#[derive(Clone)]
struct RecentFailure {
    error: ResolveError,
    count: u32,
    retry_at: UnixTime,
    /// After this, the failure is too old to excuse an expired answer without another try.
    recent_until: UnixTime,
}

pub(super) enum Plan<'a, V> {
    Use { value: &'a V, stale: bool, refresh: bool },
    Fail(&'a ResolveError),
    Fetch,
}

impl<V: Clone> Entry<V> {
    pub(super) fn answered(previous: Option<&Self>, found: Found<V>, started: UnixTime) -> Self {
        Self {
            answer: Some((found, started)),
            failure: None,
            attempted: started,
            nudged: started.as_secs().into(),
            confirmed: previous.is_some_and(Self::is_confirmed).into(),
        }
    }

    /// A failure is no evidence, so the previous answer stays for as long as it is usable.
    pub(super) fn failed(
        previous: Option<&Self>,
        error: ResolveError,
        retry_after: Duration,
        max_backoff: Duration,
        now: UnixTime,
    ) -> Self {
        let earlier = previous.and_then(|it| it.failure.as_ref()).map_or(0, |it| it.count);
        let ceiling = max_backoff.as_secs().min(4 << earlier.min(32));
        let backoff = Duration::from_secs(rand::random_range(ceiling.div_ceil(2)..=ceiling));
        let retry_at = now + backoff.max(retry_after);
        let (count, recent_until) = (earlier.saturating_add(1), retry_at + max_backoff);
        let answer = previous.and_then(|it| it.answer.clone());
        Self {
            answer: answer.filter(|(found, at)| now < *at + found.usable_until),
            failure: Some(RecentFailure { error, count, retry_at, recent_until }),
            attempted: now,
            nudged: now.as_secs().into(),
            confirmed: previous.is_some_and(Self::is_confirmed).into(),
        }
    }

    /// For an entry that has [`failed`](Self::failed).
    pub(super) fn without_answer(self) -> Self {
        Self { answer: None, ..self }
    }

    /// A copy whose answer is fresh, and usable, up to these ages at most.
    #[cfg(feature = "dns")]
    pub(super) fn shortened(&self, fresh: Duration, usable: Duration) -> Self {
        let mut answer = self.answer.clone();
        if let Some((found, _)) = &mut answer {
            if found.expires_at > fresh {
                (found.refresh_at, found.expires_at) = (fresh - fresh / 4, fresh);
            }
            let stale = usable.saturating_sub(fresh);
            found.usable_until = found.usable_until.min(found.expires_at.saturating_add(stale));
        }
        Self {
            answer,
            failure: self.failure.clone(),
            attempted: self.attempted,
            nudged: self.nudged.load(Relaxed).into(),
            confirmed: self.is_confirmed().into(),
        }
    }

    /// `wanted` says whether a value holds what the request is after. One that does not is fetched
    /// again once `refetch_interval` has passed.
    pub(super) fn plan(
        &self,
        now: UnixTime,
        refetch_interval: Duration,
        wanted: impl Fn(&V) -> bool,
    ) -> Plan<'_, V> {
        let waiting = self.failure.as_ref().filter(|it| now < it.retry_at);
        let may_fetch = waiting.is_none();
        if let Some((value, stale)) = self.usable(now, &wanted) {
            let settled = if stale {
                self.failure.as_ref().is_some_and(|it| now < it.recent_until)
            } else {
                now < self.attempted + refetch_interval || wanted(value)
            };
            if settled || !may_fetch {
                return Plan::Use { value, stale, refresh: may_fetch && self.claim_refresh(now) };
            }
        }
        waiting.map_or(Plan::Fetch, |failure| Plan::Fail(&failure.error))
    }

    /// What the lookup that made this entry means to those who waited for it, and whether that is
    /// stale. An answer that just arrived is theirs even if its TTL is zero.
    pub(super) fn outcome(
        &self,
        now: UnixTime,
        wanted: impl Fn(&V) -> bool,
    ) -> Result<(&V, bool), ResolveError> {
        match &self.failure {
            Some(failure) => self.usable(now, wanted).ok_or_else(|| failure.error.clone()),
            None => Ok((self.value().expect("an entry has an answer or a failure"), false)),
        }
    }

    /// The value, and whether it is stale. A stale one cannot prove that something is absent.
    pub(super) fn usable(&self, now: UnixTime, wanted: impl Fn(&V) -> bool) -> Option<(&V, bool)> {
        let (found, at) = self.answer.as_ref()?;
        let stale = now >= *at + found.expires_at;
        let excused =
            || self.failure.is_some() && now < *at + found.usable_until && wanted(&found.value);
        (!stale || excused()).then_some((&found.value, stale))
    }

    pub(super) fn is_fresh(&self, now: UnixTime) -> bool {
        self.usable(now, |_| false).is_some()
    }

    pub(super) fn may_refetch(&self, now: UnixTime, interval: Duration) -> bool {
        now >= self.attempted + interval
            && self.failure.as_ref().is_none_or(|it| now >= it.retry_at)
    }

    /// Whether its answer is the more recent.
    pub(super) fn is_newer_than(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| it.answer.as_ref().map(|(_, at)| *at));
        ours > theirs
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.confirmed.load(Relaxed)
    }

    /// True the first time. Later calls only read, so that threads do not contend.
    #[cfg(feature = "https")]
    pub(super) fn confirm(&self) -> bool {
        !self.is_confirmed() && !self.confirmed.swap(true, Relaxed)
    }

    pub(super) fn value(&self) -> Option<&V> {
        self.answer.as_ref().map(|(found, _)| &found.value)
    }

    pub(super) fn holds_keys(&self) -> bool {
        self.answer.as_ref().is_some_and(|(found, _)| !found.empty)
    }

    pub(super) fn bytes(&self) -> usize {
        let error = self.failure.as_ref().map(|it| &it.error as &dyn Error);
        let causes = std::iter::successors(error, |&error| error.source());
        let messages: usize = causes.map(|cause| 64 + cause.to_string().len()).sum();
        size_of::<Self>() + messages + self.answer.as_ref().map_or(0, |(found, _)| found.bytes)
    }

    /// True for one request a second once a refresh is due, so that the rest take no lock.
    fn claim_refresh(&self, now: UnixTime) -> bool {
        let second = now.as_secs();
        self.answer.as_ref().is_some_and(|(found, at)| now >= *at + found.refresh_at)
            && self.nudged.load(Relaxed) != second
            && self.nudged.swap(second, Relaxed) != second
    }
}
