//! Ends an HTTP/2 stream whose caller does not read its response.
//!
//! The socket cannot tell, since pings and other streams keep it busy. Nor can the body, which hyper
//! does not poll while it waits for room to send. So the body notes when it gave hyper a frame, and
//! the stream's task keeps the deadline. A response that is sent at once costs no timer.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use hyper::rt::Executor;
use tokio::time::{Instant, sleep_until};

use super::usage::Account;

tokio::task_local! {
    /// Since when hyper has had a frame to send. `None` while it waits for the response.
    static SENDING_SINCE: Cell<Option<Instant>>;
}

/// Runs each stream as a task, until it ends or its caller has kept a frame waiting for the idle timeout.
#[derive(Clone)]
pub(super) struct Streams(pub(super) Arc<Account>);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for Streams {
    fn execute(&self, stream: F) {
        if self.0.make_room().is_err() {
            return;
        }
        let limit = self.0.idle_timeout;
        tokio::spawn(SENDING_SINCE.scope(Cell::new(None), async move {
            // Dropping the stream resets it.
            tokio::select! {
                biased;
                () = stream => {}
                () = unread_for(limit) => {}
            }
        }));
    }
}

async fn unread_for(limit: Duration) {
    loop {
        // It needs no waker: only the stream sets the time, and is polled just before this.
        let since = poll_fn(|_| SENDING_SINCE.with(Cell::get).map_or(Poll::Pending, Poll::Ready));
        let deadline = since.await + limit;
        if deadline <= Instant::now() {
            return;
        }
        sleep_until(deadline).await;
    }
}

/// Tells [`Streams`] whether a response's body has just given hyper a frame.
pub(super) fn note_sending(is_sending: bool) {
    // HTTP/1.1 has no such task, and there the socket keeps the deadline.
    let _ = SENDING_SINCE.try_with(|since| since.set(is_sending.then(Instant::now)));
}
