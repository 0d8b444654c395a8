//! How a request waits for its lookups: all at once, and against one clock.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::deadline::{no_answer, within};
use crate::resolve::Standing;
use crate::waited::having_waited;
use crate::{Failure, Reason};

/// What the front end does while lookups wait. If it ends, strangers' lookups are given up.
pub(super) type ReadAhead<'m> = Pin<&'m mut (dyn Future<Output = ()> + Send)>;

/// The time that one request has waited so far.
#[derive(Default)]
pub(super) struct Waited(Duration);

/// When a request gives up its lookups.
pub(super) struct LookupDeadline {
    /// For a resolver that has no deadline of its own.
    timeout: Duration,
    on_strangers: AtomicBool,
}

impl Waited {
    /// Awaits `lookups`. No clock is read and nothing is read ahead unless they have to wait.
    pub(super) fn during<T>(
        &mut self,
        mut lookups: Pin<&mut impl Future<Output = T>>,
        mut read_ahead: Option<(&LookupDeadline, ReadAhead<'_>)>,
    ) -> impl Future<Output = T> {
        let mut since: Option<Instant> = None;
        poll_fn(move |cx| {
            let waited = self.0 + since.map_or(Duration::ZERO, |since| since.elapsed());
            if let Poll::Ready(found) = having_waited(waited, || lookups.as_mut().poll(cx)) {
                self.0 = waited;
                return Poll::Ready(found);
            }
            since.get_or_insert_with(Instant::now);
            if let Some((give_up, reading)) = &mut read_ahead
                && !give_up.on_strangers.load(Relaxed)
                && reading.as_mut().poll(cx).is_ready()
            {
                give_up.on_strangers.store(true, Relaxed);
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
    }
}

impl LookupDeadline {
    pub(super) fn after(timeout: Duration) -> Self {
        Self { timeout, on_strangers: false.into() }
    }

    /// Awaits a lookup, or fails as `key_unavailable` once the request is no longer willing to wait.
    pub(super) fn bound<T>(
        &self,
        standing: Standing,
        lookup: impl Future<Output = T> + Unpin,
    ) -> impl Future<Output = Result<T, Failure>> {
        let mut lookup = within(self.timeout, lookup);
        poll_fn(move |cx| {
            let cause = match Pin::new(&mut lookup).poll(cx) {
                Poll::Ready(Some(found)) => return Poll::Ready(Ok(found)),
                Poll::Ready(None) => no_answer("the lookup of the key", self.timeout),
                Poll::Pending if standing == Standing::Named => return Poll::Pending,
                Poll::Pending if !self.on_strangers.load(Relaxed) => return Poll::Pending,
                Poll::Pending => {
                    "the lookup was given up, since the unread body held up the rest of its connection"
                        .to_owned()
                }
            };
            Poll::Ready(Err(Failure::new(Reason::KeyUnavailable, cause)))
        })
    }
}
