//! Bodies that can be read ahead to be hashed, and then passed on as if they had not been.

mod budget;
mod buffer;

use std::fmt::{self, Display};
use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body::{Body as HttpBody, Frame, SizeHint};
use pin_project_lite::pin_project;

pub(crate) use self::budget::Budget;
use self::buffer::Buffer;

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

    pub(crate) fn fixed(bytes: Bytes) -> Self {
        Self { kind: Kind::Fixed { bytes } }
    }

    /// Reads ahead to the end. Nothing is lost if that fails or is cancelled.
    pub(crate) async fn read(
        &mut self,
        max_bytes: usize,
        budget: Option<&Budget>,
    ) -> Result<&[Bytes], ReadError>
    where
        B::Error: Display,
    {
        if self.size_hint().lower() > max_bytes as u64 {
            return Err(ReadError::TooLarge(max_bytes));
        }
        let Some(buffer) = self.buffer(budget) else { return Ok(&[]) };
        poll_fn(|cx| buffer.poll_fill(cx, max_bytes)).await?;
        Ok(buffer.chunks())
    }

    /// The data, if the body has a known size and hands all of it over at once, as `Full` does.
    /// Holding that takes no further memory, so no limit applies.
    pub(crate) fn in_memory(&mut self) -> Option<&[Bytes]> {
        if !self.is_end_stream() {
            self.size_hint().exact()?;
        }
        let Some(buffer) = self.buffer(None) else { return Some(&[]) };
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
    fn buffer(&mut self, budget: Option<&Budget>) -> Option<&mut Buffer<B>> {
        self.kind = match mem::take(self).kind {
            Kind::Untouched { body } if body.is_end_stream() => return None,
            Kind::Untouched { body } => {
                Kind::Buffered { buffer: Box::new(Buffer::new(body, budget.map(Budget::lease))) }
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

/// Why a body was not read to its end.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("the body is over {0} bytes")]
    TooLarge(usize),
    #[error("the body took over {0:?}")]
    TimedOut(Duration),
    #[error("other bodies have taken all of max_buffered_bytes")]
    NoRoom,
    #[error("the body is a stream of empty frames")]
    EmptyFrames,
    #[error("the body broke off: {0}")]
    Broken(String),
}

/// Bounds the time of a read. The timer is set only once the read has to wait, which spares a body
/// that has already arrived the runtime's shared state.
pub(crate) async fn within<T>(
    timeout: Duration,
    read: impl Future<Output = Result<T, ReadError>>,
) -> Result<T, ReadError> {
    let mut read = pin!(read);
    if let Poll::Ready(result) = poll_fn(|cx| Poll::Ready(read.as_mut().poll(cx))).await {
        return result;
    }
    // Boxed, so that the future of every request is not the larger for it.
    Box::pin(tokio::time::timeout(timeout, read)).await.unwrap_or(Err(ReadError::TimedOut(timeout)))
}

/// The next frame, with its data as `Bytes`. Data that is `Bytes` already is not copied.
fn poll_bytes<B: HttpBody>(
    body: Pin<&mut B>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
    body.poll_frame(cx).map_ok(|frame| frame.map_data(|mut it| it.copy_to_bytes(it.remaining())))
}
