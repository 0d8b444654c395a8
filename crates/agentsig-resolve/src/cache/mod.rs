//! The one cache behind every source: single flight, refresh ahead, backoff and bounded room.

mod entry;
mod lookup;
mod room;
mod timeline;

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use agentsig_core::resolve::{ResolveError, Standing};
use agentsig_core::text::printable;
use agentsig_core::{Clock, Failure};
use tokio::sync::{OwnedSemaphorePermit, watch};

use self::entry::{Entry, Plan};
pub(crate) use self::lookup::{Fault, Found, Lookup};
use self::room::{Flight, Key, KeyRef, Room, Stored};
use self::timeline::Timeline;
use crate::{ResolverLimits, telemetry};

/// What all sources of one resolver share.
pub(crate) struct Context {
    pub(crate) limits: ResolverLimits,
    pub(crate) time: Timeline,
    named: Room,
    strangers: Room,
    sources: AtomicU32,
}

impl Context {
    pub(crate) fn new(limits: ResolverLimits, clock: Option<Arc<dyn Clock>>) -> Arc<Self> {
        let ResolverLimits { max_cache_bytes: bytes, max_named_lookups: named, .. } = limits;
        let (lookups, refreshes) = (limits.max_stranger_lookups, limits.max_stranger_refreshes);
        Arc::new(Self {
            limits,
            time: Timeline::new(clock),
            named: Room::new("named", bytes / 4, named, named),
            strangers: Room::new("stranger", bytes - bytes / 4, lookups, refreshes),
            sources: AtomicU32::new(0),
        })
    }

    pub(crate) fn cached_bytes(&self) -> usize {
        self.named.settle() + self.strangers.settle()
    }

    fn room(&self, standing: Standing) -> &Room {
        match standing {
            Standing::Named => &self.named,
            Standing::Stranger => &self.strangers,
        }
    }
}

/// A source, seen through the cache.
pub(crate) struct Cached<L> {
    lookup: L,
    number: u32,
    context: Arc<Context>,
}

impl<L: Lookup> Cached<L> {
    pub(crate) fn new(lookup: L, context: &Arc<Context>) -> Arc<Self> {
        let number = context.sources.fetch_add(1, Ordering::Relaxed);
        Arc::new(Self { lookup, number, context: context.clone() })
    }

    /// What `read` takes from the value at `name`. A value that is not `wanted` is fetched again if
    /// the last fetch was long enough ago.
    pub(crate) async fn get<T>(
        self: &Arc<Self>,
        name: &str,
        standing: Standing,
        wanted: impl Fn(&L::Value) -> bool + Copy,
        read: impl Fn(&L::Value) -> T + Copy,
    ) -> Result<T, ResolveError> {
        let seen = self.entry(name, standing);
        if let Some(entry) = &seen {
            let Context { time, limits, .. } = &*self.context;
            match entry.plan(time.now(), limits.refetch_interval, wanted) {
                Plan::Use { value, stale, refresh } => {
                    if refresh {
                        // With no slot free, a request in the next second tries again.
                        let _ = self.start(name, standing, Some(entry));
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

    async fn wait<T>(
        self: &Arc<Self>,
        name: &str,
        standing: Standing,
        seen: Option<Arc<Entry<L::Value>>>,
        wanted: impl Fn(&L::Value) -> bool,
        read: impl Fn(&L::Value) -> T,
    ) -> Result<T, ResolveError> {
        telemetry::miss(L::SOURCE);
        let time = &self.context.time;
        let mut flight = match self.start(name, standing, seen.as_ref()) {
            Ok(flight) => flight,
            Err(error) => {
                let held = seen.as_ref().and_then(|entry| entry.usable(time.now(), wanted));
                return held.map(Self::served).map(read).ok_or(error);
            }
        };
        let landed = flight.wait_for(Option::is_some).await.ok().and_then(|entry| entry.clone());
        let entry = landed.and_then(Self::typed).ok_or_else(|| {
            self.error(name, ResolveError::new("the lookup panicked or its runtime shut down"))
        })?;
        entry.outcome(time.now(), wanted).map(Self::served).map(read)
    }

    /// Joins the lookup that will replace `seen`, starting it if need be.
    fn start(
        self: &Arc<Self>,
        name: &str,
        standing: Standing,
        seen: Option<&Arc<Entry<L::Value>>>,
    ) -> Result<Flight, ResolveError> {
        let max = self.context.limits.max_name_bytes;
        if name.len() > max {
            return Err(ResolveError::new(format!("the name to look up is over {max} bytes")));
        }
        let runtime = tokio::runtime::Handle::try_current()
            .map_err(|_| ResolveError::new("lookups need a tokio runtime"))?;
        let (room, key) = (self.context.room(standing), Key(self.number, name.into()));

        let mut flights = room.flights();
        if let Some(flight) = flights.get(&key) {
            return Ok(flight.clone());
        }
        // A lookup may have landed since the caller read the cache.
        if let Some(newer) = self.entry(name, standing)
            && seen.is_none_or(|seen| !Arc::ptr_eq(seen, &newer))
        {
            return Ok(watch::channel(Some(newer as Stored)).1);
        }
        let is_refresh = seen.is_some_and(|entry| entry.holds_keys());
        let slots = if is_refresh { &room.refreshes } else { &room.lookups };
        let Ok(slot) = slots.clone().try_acquire_owned() else {
            drop(flights);
            telemetry::lookup(L::SOURCE, "shed", None);
            return Err(self.error(name, ResolveError::new("too many lookups are in flight")));
        };
        let (landing, flight) = watch::channel(None);
        flights.insert(key.clone(), flight.clone());
        drop(flights);

        let ticket = Ticket { context: self.context.clone(), standing, key, _slot: slot };
        let (this, previous) = (self.clone(), seen.cloned());
        runtime.spawn(async move {
            let entry = Arc::new(this.fetch(&ticket, previous.as_deref()).await);
            let room = this.context.room(standing);
            room.put(&ticket.key, entry.clone(), entry.bytes(), entry.holds_keys());
            drop(ticket);
            landing.send_replace(Some(entry as Stored));
        });
        Ok(flight)
    }

    async fn fetch(&self, ticket: &Ticket, previous: Option<&Entry<L::Value>>) -> Entry<L::Value> {
        let Context { time, limits, .. } = &*self.context;
        let (name, timeout) = (&*ticket.key.1, L::timeout(limits));
        let (started, stopwatch) = (time.now(), Instant::now());
        let fetch = self.lookup.fetch(name, previous.and_then(Entry::value), &self.context);
        let fault = match tokio::time::timeout(timeout, fetch).await {
            Ok(Ok(found)) => {
                let outcome = if found.empty { "empty" } else { "found" };
                let entry = Entry::answered(found, started);
                if self.context.room(ticket.standing).fits(&ticket.key, entry.bytes()) {
                    telemetry::lookup(L::SOURCE, outcome, Some(stopwatch.elapsed()));
                    return entry;
                }
                Fault::new("the answer is too large to cache; raise max_cache_bytes")
            }
            Ok(Err(fault)) => fault,
            Err(_) => Fault::new(format!("timed out after {timeout:?}")),
        };
        telemetry::lookup(L::SOURCE, "failed", Some(stopwatch.elapsed()));
        let error = self.error(name, fault.cause);
        let failure = Failure::from(error.clone());
        match ticket.standing {
            Standing::Named => tracing::warn!(source = L::SOURCE, %failure, "lookup failed"),
            // Strangers must not be able to fill the log.
            Standing::Stranger => tracing::debug!(source = L::SOURCE, %failure, "lookup failed"),
        }
        let retry_after = fault.retry_after.min(limits.max_retry_after);
        Entry::failed(previous, error, retry_after, L::max_backoff(limits), time.now())
    }

    fn entry(&self, name: &str, standing: Standing) -> Option<Arc<Entry<L::Value>>> {
        self.context.room(standing).get(KeyRef(self.number, name)).and_then(Self::typed)
    }

    fn typed(stored: Stored) -> Option<Arc<Entry<L::Value>>> {
        stored.downcast().ok()
    }

    fn served((value, stale): (&L::Value, bool)) -> &L::Value {
        if stale {
            telemetry::stale(L::SOURCE);
        }
        value
    }

    fn error(&self, name: &str, cause: ResolveError) -> ResolveError {
        let message = format!("cannot get {}: {cause}", self.lookup.describe(name));
        let error = ResolveError::new(printable(&message));
        if cause.source().is_some() { error.with_source(cause) } else { error }
    }
}

/// A lookup's place among those in flight, given up however its task ends.
struct Ticket {
    context: Arc<Context>,
    standing: Standing,
    key: Key,
    _slot: OwnedSemaphorePermit,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.context.room(self.standing).flights().remove(&self.key);
    }
}
