//! A socket to the upstream, as hyper should see it.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::listener::MAX_READ_BYTES;

pub(super) struct UpstreamSocket<S> {
    stream: S,
    state: Arc<SocketState>,
}

/// What the socket and the owner of its connection tell each other.
#[derive(Default)]
pub(super) struct SocketState {
    has_answered: AtomicBool,
    is_upgraded: AtomicBool,
}

impl SocketState {
    pub(super) fn begin_request(&self) {
        self.has_answered.store(false, Relaxed);
    }

    /// Whether a byte has come since the request began.
    pub(super) fn has_answered(&self) -> bool {
        self.has_answered.load(Relaxed)
    }

    pub(super) fn note_upgrade(&self) {
        self.is_upgraded.store(true, Relaxed);
    }
}

impl<S> UpstreamSocket<S> {
    pub(super) fn new(stream: S) -> (Self, Arc<SocketState>) {
        let state = Arc::<SocketState>::default();
        (Self { stream, state: state.clone() }, state)
    }

    /// An upstream may answer and close without reading the body. hyper would report the failed
    /// write and lose the answer, so the write waits for ever, and the read ends the exchange.
    fn unless_closed<T>(&self, written: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let is_closed = |kind| matches!(kind, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
        match ready!(written) {
            Err(error) if is_closed(error.kind()) && !self.state.is_upgraded.load(Relaxed) => {
                Poll::Pending
            }
            written => Poll::Ready(written),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for UpstreamSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let read =
            ready!(Pin::new(&mut (&mut self.stream).take(MAX_READ_BYTES)).poll_read(cx, buf));
        self.state.has_answered.fetch_or(buf.filled().len() > before, Relaxed);
        Poll::Ready(match read {
            // Many servers end TLS without `close_notify`. hyper still notices a body that is shorter
            // than its length or lacks its last chunk.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            read => read,
        })
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for UpstreamSocket<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = match bufs {
            // `send` costs the kernel less than `writev`.
            [only] => Pin::new(&mut self.stream).poll_write(cx, only),
            _ => Pin::new(&mut self.stream).poll_write_vectored(cx, bufs),
        };
        self.unless_closed(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        self.unless_closed(flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
