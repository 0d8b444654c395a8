//! Requests and bodies that count in their connection's [`Account`] for as long as they are held.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use agentsig::BoxError;
use bytes::{Buf, Bytes};
use http::{HeaderMap, Request};
use http_body::{Body as HttpBody, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::Instant;

use super::usage::{Account, Usage};
use super::{MAX_READ_BYTES, streams};
use crate::reply::Body;

/// A request's task and futures.
const REQUEST_BYTES: usize = 10 << 10;
/// A header's place in its map.
const HEADER_BYTES: usize = 96;
/// A frame's place in HTTP/2's queues.
pub(super) const FRAME_BYTES: usize = 512;

/// Counts a request from its head to the end of its response.
pub(crate) struct InFlight {
    account: Arc<Account>,
    bytes: usize,
}

impl InFlight {
    pub(super) fn new<B>(account: &Arc<Account>, request: &Request<B>) -> Self {
        let target = request.uri().path_and_query().map_or(0, |it| it.as_str().len());
        // The head is copied on its way to the upstream.
        Self::holding(account, REQUEST_BYTES + 2 * (target + size_of_headers(request.headers())))
    }

    /// Counts an upgraded connection as busy, so that what it carries is not taken for a head.
    pub(crate) fn upgrade(account: &Arc<Account>) -> Self {
        Self::holding(account, 0)
    }

    fn holding(account: &Arc<Account>, bytes: usize) -> Self {
        account.update(|usage| {
            (usage.requests, usage.held) = (usage.requests + 1, usage.held + bytes);
            (usage.head, usage.progressed) = (0, Instant::now());
        });
        Self { account: account.clone(), bytes }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.account.update(|usage| {
            (usage.requests, usage.held) = (usage.requests - 1, usage.held - self.bytes);
            usage.progressed = Instant::now();
            usage.request_ended = Some(usage.progressed);
            forget_discarded(usage);
        });
    }
}

fn size_of_headers(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| HEADER_BYTES + name.as_str().len() + value.len()).sum()
}

/// HTTP/2 drops the data of a stream that has ended, and does not say how much. But where every
/// body has been read as far as it came, nothing is left.
fn forget_discarded(usage: &mut Usage) {
    if usage.unread_bodies.is_empty() {
        (usage.frames, usage.received) = (0, 0);
    }
}

/// A request's body, which says how much of it has been read.
pub struct RequestBody {
    body: Incoming,
    /// `None` if there is no body, or no more of it.
    reading: Option<Arc<Reading>>,
}

/// It stands between the body and its reader as a waker, since a reader that has waited for more
/// need not come back for it.
struct Reading {
    account: Arc<Account>,
    state: Mutex<ReadingState>,
}

struct ReadingState {
    stage: Stage,
    /// Its entry in [`Usage::unread_bodies`], while it has one.
    unread_since: Option<u64>,
    reader: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Some of the body may be waiting for us.
    Unread,
    /// The same, while it is polled.
    Polled,
    /// We have read all that has come.
    Awaited,
    Ended,
}

impl RequestBody {
    pub(crate) fn new(body: Incoming, account: &Arc<Account>) -> Self {
        let reading = (!body.is_end_stream()).then(|| {
            let state = ReadingState { stage: Stage::Unread, unread_since: None, reader: None };
            Arc::new(Reading { account: account.clone(), state: state.into() })
        });
        reading.iter().for_each(|reading| reading.advance(0, |stage| stage));
        Self { body, reading }
    }
}

impl Reading {
    /// Notes the bytes of a frame that was `taken`, if any, and moves to the next stage.
    fn advance(&self, taken: usize, next: impl FnOnce(Stage) -> Stage) {
        let ReadingState { stage, unread_since, .. } = &mut *self.state();
        let (old, new) = (*stage, if *stage == Stage::Ended { *stage } else { next(*stage) });
        *stage = new;
        let is_unread = matches!(new, Stage::Unread | Stage::Polled);
        self.account.update(|usage| {
            usage.awaited_bodies += usize::from(new == Stage::Awaited);
            usage.awaited_bodies -= usize::from(old == Stage::Awaited);
            let bodies = &mut usage.unread_bodies;
            if let Some(index) = unread_since.and_then(|since| bodies.binary_search(&since).ok()) {
                bodies.remove(index);
            }
            // A frame that is taken frees one buffer at most.
            let freed = if taken > 0 { taken as u64 + MAX_READ_BYTES } else { 0 };
            let since = unread_since.map_or(usage.read, |since| usage.read.min(since + freed));
            *unread_since = is_unread.then_some(since);
            if is_unread {
                bodies.insert(bodies.partition_point(|&other| other < since), since);
            }
            usage.frames = usage.frames.saturating_sub(taken.min(1));
            usage.received = usage.received.saturating_sub(taken);
            forget_discarded(usage);
        });
    }

    fn state(&self) -> MutexGuard<'_, ReadingState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Wake for Reading {
    fn wake(self: Arc<Self>) {
        self.advance(0, |_| Stage::Unread);
        let reader = self.state().reader.take();
        reader.into_iter().for_each(Waker::wake);
    }
}

impl HttpBody for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self { body, reading: Some(reading) } = &mut *self else {
            return Pin::new(&mut self.body).poll_frame(cx);
        };
        reading.advance(0, |_| Stage::Polled);
        reading.state().reader = Some(cx.waker().clone());
        let polled = Pin::new(body).poll_frame(&mut Context::from_waker(&reading.clone().into()));
        match &polled {
            // A task that has used up its turn is told to wait, whatever has come.
            Poll::Pending if !tokio::task::coop::has_budget_remaining() => {}
            Poll::Pending => {
                reading.advance(0, |it| if it == Stage::Polled { Stage::Awaited } else { it });
            }
            Poll::Ready(Some(Ok(frame))) => {
                let taken = frame.data_ref().map_or(0, Bytes::len) + FRAME_BYTES;
                reading.advance(taken, |_| Stage::Unread);
            }
            Poll::Ready(_) => reading.advance(0, |_| Stage::Ended),
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(reading) = &self.reading {
            reading.advance(0, |_| Stage::Ended);
        }
    }
}

/// A response's body, which keeps its request in flight.
pub(super) struct ResponseBody(pub(super) Body, pub(super) InFlight);

impl HttpBody for ResponseBody {
    type Data = Chunk;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Chunk>, BoxError>>> {
        let Self(body, InFlight { account, .. }) = &mut *self;
        account.make_room()?;
        let polled = Pin::new(body).poll_frame(cx);
        streams::note_sending(polled.is_ready());
        polled.map_ok(|frame| frame.map_data(|bytes| Chunk::new(bytes, account, true)))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

/// A piece of a body on its way out. hyper drops it once it is written, which may be long after the
/// body has ended.
pub(crate) struct Chunk {
    bytes: Bytes,
    account: Arc<Account>,
    counted: usize,
    is_for_caller: bool,
}

impl Chunk {
    pub(crate) fn for_upstream(bytes: Bytes, account: &Arc<Account>) -> Self {
        Self::new(bytes, account, false)
    }

    fn new(bytes: Bytes, account: &Arc<Account>, is_for_caller: bool) -> Self {
        let counted = bytes.len() + FRAME_BYTES;
        account.update(|usage| {
            usage.held += counted;
            usage.unsent_chunks += usize::from(is_for_caller);
        });
        Self { bytes, account: account.clone(), counted, is_for_caller }
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.account.update(|usage| {
            usage.held -= self.counted;
            usage.unsent_chunks -= usize::from(self.is_for_caller);
        });
    }
}
