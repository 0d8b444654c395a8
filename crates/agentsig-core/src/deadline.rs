//! A deadline for whatever a user plugs in, on any runtime or none.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use futures_timer::Delay;

// Not an argument, so that it passes through users' wrappers of our resolver and our stores.
thread_local!(static HAS_OWN_DEADLINE: Cell<bool> = const { Cell::new(false) });

/// Held by a wait that sets the flag, since one that is abandoned ends nothing.
struct Waiting;

impl Drop for Waiting {
    fn drop(&mut self) {
        HAS_OWN_DEADLINE.set(false);
    }
}

/// Awaits `call`, or gives `None` after `timeout`. A call that need not wait costs no timer.
pub fn within<T>(
    timeout: Duration,
    mut call: impl Future<Output = T> + Unpin,
) -> impl Future<Output = Option<T>> + Unpin {
    let (mut timer, waiting) = (None, Waiting);
    poll_fn(move |cx| {
        let _held = &waiting;
        HAS_OWN_DEADLINE.set(false);
        if let Poll::Ready(answer) = Pin::new(&mut call).poll(cx) {
            return Poll::Ready(Some(answer));
        }
        // Whichever deadline ends this wait, an outer one need not.
        if HAS_OWN_DEADLINE.replace(true) {
            return Poll::Pending;
        }
        // The timer would overflow on `Duration::MAX`.
        let start = || Delay::new(timeout.min(Duration::from_secs(u32::MAX.into())));
        Pin::new(timer.get_or_insert_with(start)).poll(cx).map(|()| None)
    })
}

/// Marks a wait that ends by a timeout of its own, which [`within`] must not cut short.
pub async fn with_own_deadline<T>(wait: impl Future<Output = T>) -> T {
    let (mut wait, _waiting) = (pin!(wait), Waiting);
    poll_fn(|cx| {
        let polled = wait.as_mut().poll(cx);
        HAS_OWN_DEADLINE.set(polled.is_pending());
        polled
    })
    .await
}

/// The sentence for a call that was given up.
pub fn no_answer(what: &str, timeout: Duration) -> String {
    format!("{what} did not answer within {timeout:?}, the extension_timeout")
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn only_a_wait_without_a_deadline_of_its_own_is_cut_short() {
        let ours = || with_own_deadline(Delay::new(Duration::from_millis(50)));
        assert_eq!(within(Duration::ZERO, pin!(ours())).await, Some(()));
        let theirs_instead = pin!(async {
            let _ = tokio::time::timeout(Duration::ZERO, ours()).await;
            within(Duration::ZERO, pending::<()>()).await;
            let _ =
                tokio::time::timeout(Duration::ZERO, within(Duration::MAX, pending::<()>())).await;
            pending::<()>().await
        });
        assert_eq!(within(Duration::from_millis(10), theirs_instead).await, None);
        let then_theirs = pin!(async {
            ours().await;
            pending::<()>().await
        });
        assert_eq!(within(Duration::ZERO, then_theirs).await, None);
    }
}
