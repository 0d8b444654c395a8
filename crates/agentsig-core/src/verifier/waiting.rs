//! How a request waits for its lookups: all at once, and against one clock.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::resolve::Standing;
use crate::waited::having_waited;

/// What the caller does while lookups wait. If it ends, strangers' lookups are given up.
pub(super) type Meanwhile<'m> = Pin<&'m mut (dyn Future<Output = ()> + Send)>;

/// The time that one request has waited so far.
#[derive(Default)]
pub(super) struct Waited(Duration);

/// Whether a request has stopped waiting for strangers' keys.
#[derive(Default)]
pub(super) struct Patience(AtomicBool);

impl Waited {
    /// Awaits `lookups`. No clock is read and `meanwhile` is not polled unless they have to wait.
    pub(super) fn during<T>(
        &mut self,
        mut lookups: Pin<&mut impl Future<Output = T>>,
        mut meanwhile: Option<(&Patience, Meanwhile<'_>)>,
    ) -> impl Future<Output = T> {
        let mut since: Option<Instant> = None;
        poll_fn(move |cx| {
            let waited = self.0 + since.map_or(Duration::ZERO, |since| since.elapsed());
            if let Poll::Ready(found) = having_waited(waited, || lookups.as_mut().poll(cx)) {
                self.0 = waited;
                return Poll::Ready(found);
            }
            since.get_or_insert_with(Instant::now);
            if let Some((patience, work)) = &mut meanwhile
                && !patience.0.load(Relaxed)
                && work.as_mut().poll(cx).is_ready()
            {
                patience.0.store(true, Relaxed);
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
    }
}

impl Patience {
    /// Awaits a lookup. A stranger's gives `None` once the request is no longer willing to wait.
    pub(super) fn bound<T>(
        &self,
        standing: Standing,
        mut lookup: impl Future<Output = T> + Unpin,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| match Pin::new(&mut lookup).poll(cx) {
            Poll::Pending if standing == Standing::Stranger && self.0.load(Relaxed) => {
                Poll::Ready(None)
            }
            polled => polled.map(Some),
        })
    }
}
