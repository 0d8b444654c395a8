//! How a lookup is admitted, run and filed.

use std::sync::Arc;
use std::time::Instant;

use agentsig_core::Failure;
use agentsig_core::resolve::{ResolveError, Standing};
use agentsig_core::text::printable;
use tokio::runtime::Handle;

use super::context::Context;
use super::entry::Entry;
use super::flight::{Flight, ResultSender};
use super::partition::{Key, KeyRef};
use super::source::{CachedSource, Fault, Found};
use crate::telemetry;

pub(super) struct Runner<L> {
    pub(super) lookup: L,
    pub(super) number: u32,
    pub(super) context: Arc<Context>,
}

/// Where the next entry for a name is.
pub(super) enum Next<V> {
    Finished(Arc<Entry<V>>),
    Running(Arc<Flight>),
}

impl<L: CachedSource> Runner<L> {
    pub(super) fn new(lookup: L, context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self { lookup, number: context.next_source(), context: context.clone() })
    }

    pub(super) fn entry(&self, name: &str, standing: Standing) -> Option<Arc<Entry<L::Value>>> {
        self.context.partition(standing).get(KeyRef(self.number, name))?.downcast().ok()
    }

    /// Moves the keys that were fetched for a stranger to where strangers cannot evict them.
    pub(super) fn promote(&self, name: &str) -> Option<Arc<Entry<L::Value>>> {
        let entry = self.entry(name, Standing::Stranger).filter(|entry| entry.holds_keys())?;
        let (named, key) = (self.context.partition(Standing::Named), Key(self.number, name.into()));
        if !named.fits(&key, entry.bytes()) {
            return None;
        }
        let newer = self.entry(name, Standing::Named).filter(|it| !entry.is_newer_than(it));
        let entry = newer.unwrap_or_else(|| {
            named.put(&key, entry.bytes(), entry.clone(), true);
            entry
        });
        self.context.partition(Standing::Stranger).remove(&key);
        Some(entry)
    }

    /// Joins the lookup that will replace `seen`, starting it if need be.
    pub(super) fn start(
        self: &Arc<Self>,
        name: &str,
        standing: Standing,
        seen: Option<&Arc<Entry<L::Value>>>,
    ) -> Result<Next<L::Value>, ResolveError> {
        let Context { limits, time, hosts, .. } = &*self.context;
        if name.len() > limits.max_name_bytes {
            let max = limits.max_name_bytes;
            return Err(ResolveError::new(format!("the name to look up is over {max} bytes")));
        }
        let runtime =
            Handle::try_current().map_err(|_| ResolveError::new("lookups need a tokio runtime"))?;
        let (partition, key) = (self.context.partition(standing), Key(self.number, name.into()));
        let trusted = standing == Standing::Named || seen.is_some_and(|it| it.is_confirmed());
        let share = if trusted { None } else { L::host_share(name) };
        let shed = |cause: &str| {
            telemetry::lookup(L::SOURCE, "shed", None);
            self.error(name, ResolveError::new(cause))
        };

        let mut flights = partition.flights();
        if let Some(flight) = flights.get(&key) {
            return Ok(Next::Running(flight));
        }
        // A lookup may have finished since the caller read the cache.
        if let Some(newer) = self.entry(name, standing)
            && seen.is_none_or(|seen| !Arc::ptr_eq(seen, &newer))
        {
            return Ok(Next::Finished(newer));
        }
        let Some(slot) = flights.slot(seen.is_some_and(|entry| entry.holds_keys())) else {
            drop(flights);
            return Err(shed("too many lookups are in flight"));
        };
        if share.is_some_and(|it| !hosts.spend(&it, limits.max_host_fetches, time.now())) {
            drop(flights);
            return Err(shed("too many unproven URLs of this host were fetched in this minute"));
        }
        let (flight, sender) = Flight::new(runtime.clone(), L::timeout(limits));
        flights.insert(key.clone(), flight.clone(), slot);
        drop(flights);

        let task = Task { runner: self.clone(), standing, key, flight: flight.clone() };
        runtime.spawn(task.run(seen.cloned(), sender));
        Ok(Next::Running(flight))
    }

    /// Makes way for a new lookup.
    pub(super) fn abandon(&self, name: &str, standing: Standing, flight: &Arc<Flight>) {
        flight.abandon();
        self.context.partition(standing).flights().remove(&Key(self.number, name.into()), flight);
    }

    pub(super) fn error(&self, name: &str, cause: ResolveError) -> ResolveError {
        let verb = if cause.is_unusable_document() { "use" } else { "get" };
        let message = format!("cannot {verb} {}: {cause}", self.lookup.describe(name));
        agentsig_core::internal::reworded(cause, &printable(&message))
    }
}

/// A lookup's place among those in flight, given up however its task ends.
struct Task<L: CachedSource> {
    runner: Arc<Runner<L>>,
    standing: Standing,
    key: Key,
    flight: Arc<Flight>,
}

impl<L: CachedSource> Task<L> {
    async fn run(self, previous: Option<Arc<Entry<L::Value>>>, sender: ResultSender) {
        let Context { time, limits, .. } = &*self.runner.context;
        let (started, stopwatch) = (time.now(), Instant::now());
        let result = self.fetch(previous.as_deref()).await;
        let partition = self.runner.context.partition(self.standing);
        let current = partition.flights().holds(&self.key, &self.flight);
        let (entry, outcome) = match result {
            Ok(found) => {
                let outcome = if found.empty { "empty" } else { "found" };
                (Entry::answered(previous.as_deref(), found, started), outcome)
            }
            // Its runtime stood still, which says nothing about the source.
            Err(_) if !current || (self.flight.is_overdue() && !self.is_awaited()) => {
                return self.flight.abandon();
            }
            Err(fault) => {
                let retry_after = fault.retry_after.min(limits.max_retry_after);
                let (error, backoff) = (self.report(fault.cause), L::max_backoff(limits));
                let now = time.now();
                let entry = Entry::failed(previous.as_deref(), error, retry_after, backoff, now);
                (if fault.is_withdrawal { entry.without_answer() } else { entry }, "failed")
            }
        };
        telemetry::lookup(L::SOURCE, outcome, Some(stopwatch.elapsed()));
        let entry = Arc::new(entry);
        if current {
            partition.put(&self.key, entry.bytes(), entry.clone(), entry.holds_keys());
        }
        drop(self);
        sender.send_replace(Some(entry));
    }

    async fn fetch(&self, previous: Option<&Entry<L::Value>>) -> Result<Found<L::Value>, Fault> {
        let Runner { lookup, context, .. } = &*self.runner;
        let fetch = lookup.fetch(&self.key.1, previous.and_then(Entry::value), context);
        let found =
            tokio::time::timeout_at(self.flight.deadline, fetch).await.map_err(|_| {
                Fault::new(format!("timed out after {:?}", L::timeout(&context.limits)))
            })??;
        let bytes = size_of::<Entry<L::Value>>() + found.bytes;
        if !context.partition(self.standing).fits(&self.key, bytes) {
            return Err(Fault::new("the answer is too large to cache; raise max_cache_bytes"));
        }
        Ok(found)
    }

    /// Whether anyone holds the flight besides this task and the table of flights.
    fn is_awaited(&self) -> bool {
        Arc::strong_count(&self.flight) > 2
    }

    fn report(&self, cause: ResolveError) -> ResolveError {
        let error = self.runner.error(&self.key.1, cause);
        let failure = Failure::from(error.clone());
        match self.standing {
            Standing::Named => tracing::warn!(source = L::SOURCE, %failure, "lookup failed"),
            // Strangers must not be able to fill the log.
            Standing::Stranger => tracing::debug!(source = L::SOURCE, %failure, "lookup failed"),
        }
        error
    }
}

impl<L: CachedSource> Drop for Task<L> {
    fn drop(&mut self) {
        self.runner.context.partition(self.standing).flights().remove(&self.key, &self.flight);
    }
}
