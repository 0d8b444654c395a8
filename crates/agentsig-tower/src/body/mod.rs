//! Bodies that can be read ahead to be hashed, and then passed on as if they had not been.

mod budget;
mod buffer;
mod drain;
mod error;

use std::fmt::{self, Display};
use std::future::{pending, poll_fn};
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentsig_core::Limits;
use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as HttpBody, Frame, SizeHint};
use pin_project_lite::pin_project;

pub(crate) use self::budget::{Budget, Share};
use self::buffer::{Buffer, poll_bytes};
use self::drain::Drain;
pub(crate) use self::error::{ReadError, within};

/// How long a body that cannot be read ahead any further may hold up its connection.
const MAX_STALL: Duration = Duration::from_secs(1);

pin_project! {
    /// A request or response body that has passed through one of this crate's layers.
    ///
    /// It yields the data, trailers, error and size hint of the body `B`, whether or not the layer
    /// had to read some of it first. In a refusal, it yields the refusal.
    pub struct Body<B: HttpBody> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProjection]
    enum Kind<B: HttpBody> {
        Untouched { #[pin] body: B },
        Buffered { buffer: Box<Buffer<B>> },
        Fixed { bytes: Bytes },
    }
}

impl<B: HttpBody> Body<B> {
    pub(crate) fn untouched(body: B) -> Self {
        Self { kind: Kind::Untouched { body } }
    }

    /// The body of a request with these headers. If it is dropped early, the rest is drained.
    pub(crate) fn of_request(body: B, headers: &HeaderMap, limits: &Limits) -> Self
    where
        B: Send + 'static,
    {
        if body.is_end_stream() {
            return Self::untouched(body);
        }
        let buffer = Box::new(Buffer::new(body, Some(Drain::new(headers, limits))));
        Self { kind: Kind::Buffered { buffer } }
    }

    pub(crate) fn fixed(bytes: Bytes) -> Self {
        Self { kind: Kind::Fixed { bytes } }
    }

    /// Reads ahead to the end. Nothing is lost if that fails or is cancelled.
    pub(crate) async fn read(
        &mut self,
        max_bytes: usize,
        share: Option<Share<'_>>,
    ) -> Result<&[Bytes], ReadError>
    where
        B::Error: Display,
    {
        if self.size_hint().lower() > max_bytes as u64 {
            return Err(ReadError::TooLarge(max_bytes));
        }
        let Some(buffer) = self.buffer() else { return Ok(&[]) };
        buffer.fill(max_bytes, share).await?;
        Ok(buffer.chunks())
    }

    /// Reads ahead while nothing else does, since the streams of an HTTP/2 connection share one
    /// window, which unread data uses up. It ends only if there is no room for the rest.
    pub(crate) async fn keep_flowing(&mut self, max_bytes: usize, share: Share<'_>)
    where
        B::Error: Display,
    {
        if let Some(buffer) = self.buffer()
            && let Err(ReadError::TooLarge(_) | ReadError::NoRoom) =
                poll_fn(|cx| buffer.poll_fill(cx, max_bytes, Some(share))).await
        {
            return Box::pin(tokio::time::sleep(MAX_STALL)).await;
        }
        pending().await
    }

    /// The data, if the body has a known size and hands all of it over at once, as `Full` does.
    /// Holding that takes no further memory, so no limit applies.
    pub(crate) fn in_memory(&mut self) -> Option<&[Bytes]> {
        if !self.is_end_stream() {
            self.size_hint().exact()?;
        }
        let Some(buffer) = self.buffer() else { return Some(&[]) };
        let _ = buffer.poll_source(&mut Context::from_waker(Waker::noop()));
        buffer.is_whole().then(|| buffer.chunks())
    }

    /// A copy, if all of the body has been read ahead.
    pub(crate) fn try_clone(&self) -> Option<Self> {
        match &self.kind {
            Kind::Untouched { .. } => None,
            Kind::Buffered { buffer } => {
                Some(Self { kind: Kind::Buffered { buffer: Box::new(buffer.try_clone()?) } })
            }
            Kind::Fixed { bytes } => Some(Self::fixed(bytes.clone())),
        }
    }

    /// Starts or resumes reading ahead. An empty body needs no buffer.
    fn buffer(&mut self) -> Option<&mut Buffer<B>> {
        self.kind = match mem::take(self).kind {
            Kind::Untouched { body } if body.is_end_stream() => return None,
            Kind::Untouched { body } => {
                Kind::Buffered { buffer: Box::new(Buffer::new(body, None)) }
            }
            other => other,
        };
        match &mut self.kind {
            Kind::Buffered { buffer } => Some(buffer),
            _ => None,
        }
    }
}

impl<B: HttpBody> HttpBody for Body<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        match self.project().kind.project() {
            KindProjection::Untouched { body } => poll_bytes(body, cx),
            KindProjection::Buffered { buffer } => buffer.poll_replay(cx),
            KindProjection::Fixed { bytes } => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(mem::take(bytes)))))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Untouched { body } => body.is_end_stream(),
            Kind::Buffered { buffer } => buffer.is_drained(),
            Kind::Fixed { bytes } => bytes.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Untouched { body } => body.size_hint(),
            Kind::Buffered { buffer } => buffer.size_hint(),
            Kind::Fixed { bytes } => SizeHint::with_exact(bytes.len() as u64),
        }
    }
}

/// An empty body.
impl<B: HttpBody> Default for Body<B> {
    fn default() -> Self {
        Self::fixed(Bytes::new())
    }
}

impl<B: HttpBody> fmt::Debug for Body<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}
