//! Reads to its end a request body that nobody wants. A connection that is closed with data unread
//! is reset, and a caller that is still sending then loses the response.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use agentsig_core::Limits;
use bytes::Buf;
use http::HeaderMap;
use http::header::EXPECT;
use http_body::Body as HttpBody;

/// What an empty frame counts for, so that there is an end of them too.
const MIN_FRAME_BYTES: usize = 16;

pub(super) struct Drain<B> {
    /// Made where `B` is known to be `Send`, which a destructor cannot ask.
    spawn: fn(Pin<Box<B>>, usize, Duration),
    max_bytes: usize,
    timeout: Duration,
    /// A caller that waits for `100 Continue` sends nothing until the body is first read.
    pub(super) is_coming: bool,
}

impl<B: HttpBody> Drain<B> {
    pub(super) fn new(headers: &HeaderMap, limits: &Limits) -> Self
    where
        B: Send + 'static,
    {
        let (max_bytes, timeout) = (limits.max_drain_bytes, limits.drain_timeout);
        Self { spawn, max_bytes, timeout, is_coming: !headers.contains_key(EXPECT) }
    }

    pub(super) fn start(&self, body: Pin<Box<B>>) {
        if self.is_coming && self.max_bytes > 0 && !body.is_end_stream() {
            (self.spawn)(body, self.max_bytes, self.timeout);
        }
    }
}

fn spawn<B: HttpBody + Send + 'static>(mut body: Pin<Box<B>>, mut left: usize, timeout: Duration) {
    let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
    let discard = async move {
        while left > 0 {
            let next = poll_fn(|cx| {
                let size = |frame: http_body::Frame<B::Data>| frame.data_ref().map(Buf::remaining);
                body.as_mut().poll_frame(cx).map(|frame| frame?.ok().and_then(size))
            });
            let Some(bytes) = next.await else { break };
            left = left.saturating_sub(bytes.max(MIN_FRAME_BYTES));
            tokio::task::consume_budget().await;
        }
        Ok(())
    };
    runtime.spawn(super::error::within(timeout, discard));
}
