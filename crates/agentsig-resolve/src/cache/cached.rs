//! How a request reads a source through the cache.

use std::sync::Arc;

use agentsig_core::internal::with_own_deadline;
use agentsig_core::resolve::{ResolveError, Standing, time_waited};
use tokio::time::Instant;

use super::context::Context;
use super::entry::{Entry, Plan};
use super::flight::WaitOutcome;
use super::runner::{Next, Runner};
use super::source::CachedSource;
use crate::telemetry;

type Seen<L> = Option<Arc<Entry<<L as CachedSource>::Value>>>;

/// A source, seen through the cache.
pub(crate) struct Cached<L>(Arc<Runner<L>>);

impl<L: CachedSource> Cached<L> {
    pub(crate) fn new(lookup: L, context: &Arc<Context>) -> Self {
        Self(Runner::new(lookup, context))
    }

    #[cfg(feature = "dns")]
    pub(crate) fn lookup(&self) -> &L {
        &self.0.lookup
    }

    /// What `read` takes from the value at `name`. A value that is not `wanted` is fetched again if
    /// the last fetch was long enough ago.
    pub(crate) async fn get<T>(
        &self,
        name: &str,
        standing: Standing,
        wanted: impl Fn(&L::Value) -> bool + Copy,
        read: impl Fn(&L::Value) -> T + Copy,
    ) -> Result<T, ResolveError> {
        let (standing, seen) = self.find(name, standing);
        if let Some(entry) = &seen {
            let Context { time, limits, .. } = &*self.0.context;
            match entry.plan(time.now(), L::refetch_interval(limits), wanted) {
                Plan::Use { value, stale, refresh } => {
                    if refresh {
                        // With no slot free, a request in the next second tries again.
                        let _ = self.0.start(name, standing, Some(entry));
                    }
                    return Ok(read(Self::served((value, stale))));
                }
                Plan::Fail(error) => return Err(error.clone()),
                Plan::Fetch => {}
            }
        }
        // Boxed, so that the future of a hit stays small.
        Box::pin(self.wait(name, standing, seen, wanted, read)).await
    }

    /// Like [`get`](Self::get), but it waits for as long as a lookup may take.
    #[cfg(feature = "crawlers")]
    pub(crate) async fn get_patiently<T>(
        &self,
        name: &str,
        standing: Standing,
        read: impl Fn(&L::Value) -> T + Copy,
    ) -> Result<T, ResolveError> {
        if self.0.entry(name, standing).is_none() {
            self.replacement(name, standing, None, L::timeout(&self.0.context.limits)).await?;
        }
        self.get(name, standing, |_| true, read).await
    }

    /// Looks `name` up again if the last attempt was long enough ago, and says whether there is a
    /// fresh answer. Other requests go on using the old one meanwhile.
    pub(crate) async fn refetch(&self, name: &str, standing: Standing) -> bool {
        let Context { time, limits, .. } = &*self.0.context;
        let (standing, seen) = self.find(name, standing);
        if seen.as_ref().is_some_and(|it| it.may_refetch(time.now(), limits.refetch_interval)) {
            // A failure leaves the old answer, which is judged below.
            let _ = Box::pin(self.wait(name, standing, seen, |_| true, |_| ())).await;
        }
        self.0.entry(name, standing).is_some_and(|entry| entry.is_fresh(time.now()))
    }

    /// Notes that the answer for `name` has verified a signature by an agent of this standing.
    #[cfg(feature = "https")]
    pub(crate) fn confirm(&self, name: &str, standing: Standing) {
        let Some(entry) = self.0.entry(name, Standing::Stranger) else { return };
        if entry.confirm()
            && let Some(share) = L::host_share(name)
        {
            self.0.context.hosts.refund(&share);
        }
        if standing == Standing::Named {
            self.0.promote(name);
        }
    }

    /// Copies the answers that `earlier` holds, with no longer a life than this cache would give.
    #[cfg(feature = "dns")]
    pub(crate) fn take_over(&self, earlier: &Self) {
        let (ours, theirs) = (&self.0, &earlier.0);
        let (fresh, usable) = L::max_ages(&ours.context.limits);
        for standing in [Standing::Named, Standing::Stranger] {
            for (name, stored) in theirs.context.partition(standing).answers(theirs.number) {
                if let Ok(entry) = stored.downcast::<Entry<L::Value>>()
                    && name.len() <= ours.context.limits.max_name_bytes
                {
                    let entry = entry.shortened(fresh, usable);
                    let key = super::partition::Key(ours.number, name);
                    ours.context.partition(standing).insert(
                        &key,
                        entry.bytes(),
                        Arc::new(entry),
                        true,
                    );
                }
            }
            ours.context.partition(standing).report();
        }
    }

    /// A name that named agents use is theirs, whoever asks: there are only so many of those.
    fn find(&self, name: &str, standing: Standing) -> (Standing, Seen<L>) {
        match (self.0.entry(name, standing), standing) {
            (Some(entry), _) => (standing, Some(entry)),
            (None, Standing::Named) => (standing, self.0.promote(name)),
            (None, Standing::Stranger) => match self.0.entry(name, Standing::Named) {
                Some(entry) => (Standing::Named, Some(entry)),
                None => (standing, None),
            },
        }
    }

    async fn wait<T>(
        &self,
        name: &str,
        standing: Standing,
        seen: Seen<L>,
        wanted: impl Fn(&L::Value) -> bool,
        read: impl Fn(&L::Value) -> T,
    ) -> Result<T, ResolveError> {
        telemetry::miss(L::SOURCE);
        let Context { time, limits, .. } = &*self.0.context;
        match self.replacement(name, standing, seen.as_ref(), L::patience(limits)).await {
            Ok(entry) => entry.outcome(time.now(), wanted).map(Self::served).map(read),
            Err(error) => {
                let held = seen.as_ref().and_then(|entry| entry.usable(time.now(), wanted));
                held.map(Self::served).map(read).ok_or(error)
            }
        }
    }

    /// The entry that replaces `seen`, if it comes within the time that the request has left.
    async fn replacement(
        &self,
        name: &str,
        standing: Standing,
        seen: Option<&Arc<Entry<L::Value>>>,
        timeout: std::time::Duration,
    ) -> Result<Arc<Entry<L::Value>>, ResolveError> {
        // With no time left the lookup still starts, so that the next request finds its answer.
        let deadline = Instant::now() + timeout.saturating_sub(time_waited());
        let cause = loop {
            let flight = match self.0.start(name, standing, seen)? {
                Next::Finished(entry) => return Ok(entry),
                Next::Running(flight) => flight,
            };
            match with_own_deadline(flight.wait(deadline)).await {
                WaitOutcome::Finished(entry) => {
                    return Ok(entry.downcast().expect("a key names the source of its entry"));
                }
                WaitOutcome::Lost => self.0.abandon(name, standing, &flight),
                WaitOutcome::Late => {
                    break format!("the request timed out after {timeout:?} of lookups");
                }
                WaitOutcome::Panicked => {
                    break "the lookup panicked or its runtime shut down".into();
                }
            }
        };
        Err(self.0.error(name, ResolveError::new(cause)))
    }

    fn served((value, stale): (&L::Value, bool)) -> &L::Value {
        if stale {
            telemetry::stale(L::SOURCE);
        }
        value
    }
}
