use std::collections::VecDeque;
use std::fmt::Display;
use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use agentsig_core::internal::Sender;
use bytes::{Buf, Bytes};
use http::HeaderMap;
use http_body::{Body as HttpBody, Frame, SizeHint};

use super::budget::{Lease, Share};
use super::drain::Drain;
use super::error::ReadError;

/// Smaller chunks are copied together. Each would otherwise take a slot, and keep alive the whole
/// read buffer that it was cut from.
const MIN_CHUNK_BYTES: usize = 4 << 10;
/// Empty frames count towards no other limit. A body may have one per byte, and this many more.
const SPARE_EMPTY_FRAMES: usize = 1024;
/// How often, and how many times, a buffer looks whether those that it evicted have left.
const EVICTION_WAIT: (Duration, u32) = (Duration::from_millis(1), 100);

/// The part of a body that has been read ahead, and what comes after it.
pub(super) struct Buffer<B: HttpBody> {
    chunks: VecDeque<Bytes>,
    /// Small chunks that follow `chunks`.
    scraps: Vec<u8>,
    /// The bytes in both.
    len: usize,
    empty_frames: usize,
    rest: Rest<B>,
    /// The source's own hint, even once the size is known: given an exact one, hyper would send
    /// `Content-Length` and drop the trailers.
    hint: SizeHint,
    lease: Option<Lease>,
    drain: Option<Drain<B>>,
}

enum Rest<B: HttpBody> {
    Unread(Pin<Box<B>>),
    Trailers(HeaderMap),
    Error(B::Error),
    Nothing,
}

impl<B: HttpBody> Buffer<B> {
    pub(super) fn new(source: B, drain: Option<Drain<B>>) -> Self {
        Self {
            chunks: VecDeque::new(),
            scraps: Vec::new(),
            len: 0,
            empty_frames: 0,
            hint: source.size_hint(),
            rest: Rest::Unread(Box::pin(source)),
            lease: None,
            drain,
        }
    }

    /// Reads to the end or to a limit, and for a named agent makes room where it can.
    pub(super) async fn fill(
        &mut self,
        max_bytes: usize,
        share: Option<Share<'_>>,
    ) -> Result<(), ReadError>
    where
        B::Error: Display,
    {
        let Some(named) = share.filter(|share| share.sender != Sender::Stranger) else {
            return poll_fn(|cx| self.poll_fill(cx, max_bytes, share)).await;
        };
        // A body that has arrived, and finds room, need not join the queue for eviction.
        match poll_fn(|cx| Poll::Ready(self.poll_fill(cx, max_bytes, share))).await {
            Poll::Pending | Poll::Ready(Err(ReadError::NoRoom)) => {}
            Poll::Ready(result) => return result,
        }
        Box::pin(self.fill_evicting(max_bytes, named)).await
    }

    async fn fill_evicting(&mut self, max_bytes: usize, share: Share<'_>) -> Result<(), ReadError>
    where
        B::Error: Display,
    {
        let entry = share.budget.enqueue(share.sender);
        let mut evicted = pin!(entry.buffer.evicted.notified());
        let (pause, mut looks_left) = (EVICTION_WAIT.0, 0_u32);
        loop {
            let filled = poll_fn(|cx| {
                if evicted.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(None);
                }
                let filled = self.poll_fill(cx, max_bytes, Some(share));
                entry.buffer.bytes.store(self.leased(), Relaxed);
                filled.map(Some)
            });
            match filled.await {
                Some(Err(ReadError::NoRoom)) => {}
                filled => return filled.unwrap_or(Err(ReadError::NoRoom)),
            }
            if share.budget.evict(self.len - self.leased(), &entry) {
                looks_left = EVICTION_WAIT.1;
            }
            looks_left = looks_left.checked_sub(1).ok_or(ReadError::NoRoom)?;
            tokio::time::sleep(pause).await;
        }
    }

    fn leased(&self) -> usize {
        self.lease.as_ref().map_or(0, |lease| lease.bytes)
    }

    /// Reads to the end or to a limit. The frame that crosses a limit is kept, to be replayed.
    pub(super) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        max_bytes: usize,
        share: Option<Share<'_>>,
    ) -> Poll<Result<(), ReadError>>
    where
        B::Error: Display,
    {
        let error = loop {
            if self.len > max_bytes {
                break ReadError::TooLarge(max_bytes);
            }
            if let Some(Share { budget, ceiling, .. }) = share
                && !self.lease.get_or_insert_with(|| budget.lease()).grow_to(self.len, ceiling)
            {
                break ReadError::NoRoom;
            }
            if self.empty_frames > self.len + SPARE_EMPTY_FRAMES {
                break ReadError::EmptyFrames;
            }
            match &self.rest {
                Rest::Unread(_) => ready!(self.poll_source(cx)),
                Rest::Error(error) => break ReadError::Broken(error.to_string()),
                Rest::Trailers(_) | Rest::Nothing => return Poll::Ready(Ok(())),
            }
        };
        Poll::Ready(Err(error))
    }

    /// Reads one frame. The source is dropped at its end, so no data can follow what was hashed.
    pub(super) fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Rest::Unread(source) = &mut self.rest else { return Poll::Ready(()) };
        self.drain.iter_mut().for_each(|drain| drain.is_coming = true);
        match ready!(poll_bytes(source.as_mut(), cx)).map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(chunk))) => {
                if source.is_end_stream() {
                    self.rest = Rest::Nothing;
                }
                self.push(chunk);
            }
            Some(Ok(Err(frame))) => {
                self.rest = frame.into_trailers().map_or(Rest::Nothing, Rest::Trailers);
            }
            Some(Err(error)) => self.rest = Rest::Error(error),
            None => self.rest = Rest::Nothing,
        }
        Poll::Ready(())
    }

    /// Yields what was read ahead, and then the rest.
    pub(super) fn poll_replay(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        self.seal_scraps();
        let frame = if let Some(chunk) = self.chunks.pop_front() {
            self.len -= chunk.len();
            if let Some(lease) = &mut self.lease {
                lease.shrink_to(self.len);
            }
            Some(Ok(Frame::data(chunk)))
        } else if let Rest::Unread(source) = &mut self.rest {
            self.drain.iter_mut().for_each(|drain| drain.is_coming = true);
            let frame = ready!(poll_bytes(source.as_mut(), cx));
            if !matches!(&frame, Some(Ok(frame)) if frame.is_data()) {
                // A body that has ended must not be polled again.
                self.drain = None;
            }
            frame
        } else {
            match mem::replace(&mut self.rest, Rest::Nothing) {
                Rest::Trailers(trailers) => Some(Ok(Frame::trailers(trailers))),
                Rest::Error(error) => Some(Err(error)),
                Rest::Unread(_) | Rest::Nothing => None,
            }
        };
        if let Some(chunk) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.hint = less(&self.hint, chunk.len() as u64);
        }
        Poll::Ready(frame)
    }

    pub(super) fn chunks(&mut self) -> &[Bytes] {
        self.seal_scraps();
        self.chunks.make_contiguous()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        self.hint
    }

    pub(super) fn is_whole(&self) -> bool {
        matches!(self.rest, Rest::Trailers(_) | Rest::Nothing)
    }

    pub(super) fn is_drained(&self) -> bool {
        self.len == 0
            && match &self.rest {
                Rest::Unread(source) => source.is_end_stream(),
                Rest::Trailers(_) | Rest::Error(_) => false,
                Rest::Nothing => true,
            }
    }

    pub(super) fn try_clone(&self) -> Option<Self> {
        let rest = match &self.rest {
            Rest::Trailers(trailers) => Rest::Trailers(trailers.clone()),
            Rest::Nothing => Rest::Nothing,
            Rest::Unread(_) | Rest::Error(_) => return None,
        };
        let (chunks, scraps) = (self.chunks.clone(), self.scraps.clone());
        Some(Self { chunks, scraps, rest, lease: None, drain: None, ..*self })
    }

    fn push(&mut self, chunk: Bytes) {
        self.len += chunk.len();
        if chunk.is_empty() {
            self.empty_frames += 1;
        } else if chunk.len() >= MIN_CHUNK_BYTES || self.is_whole() {
            self.seal_scraps();
            self.chunks.push_back(chunk);
        } else {
            self.scraps.extend_from_slice(&chunk);
            if self.scraps.len() >= MIN_CHUNK_BYTES {
                self.seal_scraps();
            }
        }
    }

    fn seal_scraps(&mut self) {
        if !self.scraps.is_empty() {
            self.chunks.push_back(mem::take(&mut self.scraps).into_boxed_slice().into());
        }
    }
}

impl<B: HttpBody> Drop for Buffer<B> {
    fn drop(&mut self) {
        if let (Some(drain), Rest::Unread(source)) =
            (&self.drain, mem::replace(&mut self.rest, Rest::Nothing))
        {
            drain.start(source);
        }
    }
}

fn less(hint: &SizeHint, bytes: u64) -> SizeHint {
    let mut rest = SizeHint::new();
    rest.set_lower(hint.lower().saturating_sub(bytes));
    if let Some(upper) = hint.upper() {
        rest.set_upper(upper.saturating_sub(bytes));
    }
    rest
}

/// The next frame, with its data as `Bytes`. Data that is `Bytes` already is not copied.
pub(super) fn poll_bytes<B: HttpBody>(
    body: Pin<&mut B>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
    body.poll_frame(cx).map_ok(|frame| frame.map_data(|mut it| it.copy_to_bytes(it.remaining())))
}
