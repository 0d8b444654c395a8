//! A caller's socket. Its limits live here, so that they still hold once it is a WebSocket.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep, timeout, timeout_at};

use super::usage::Account;

/// How much is read and thrown away after the last response, and for how long.
const MAX_LINGER_BYTES: usize = 8 << 20;
const MAX_LINGER: Duration = Duration::from_secs(10);
/// A caller that has sent nothing for this long is not in the middle of an upload.
const LINGER_SILENCE: Duration = Duration::from_secs(2);
/// A response up to this size is copied together, since `send` costs the kernel less than `writev`.
const MAX_JOINED_BYTES: usize = 2048;

/// Holds one place among `max_connections`, and fails once no byte has moved for `idle_timeout`.
pub(super) struct Socket {
    /// `None` once dropped.
    open: Option<(TcpStream, OwnedSemaphorePermit)>,
    account: Arc<Account>,
    /// It is moved on only when it rings, which spares each read and write the timer.
    idle: Pin<Box<Sleep>>,
    last_read: Instant,
    /// Whether the caller has been sent anything, which a reset could make it miss.
    has_answered: bool,
}

impl Socket {
    pub(super) fn new(
        stream: TcpStream,
        place: OwnedSemaphorePermit,
        account: Arc<Account>,
    ) -> Self {
        // Without it the socket is only slower.
        let _ = stream.set_nodelay(true);
        limit_unsent(&stream);
        Self {
            open: Some((stream, place)),
            idle: Box::pin(sleep(account.idle_timeout)),
            account,
            last_read: Instant::now(),
            has_answered: false,
        }
    }

    fn stream(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        let (stream, _) = self.open.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        Ok(Pin::new(stream))
    }

    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        loop {
            ready!(self.idle.as_mut().poll(cx));
            let deadline = self.account.idle_deadline();
            if deadline <= self.idle.deadline() {
                return Poll::Ready(io::ErrorKind::TimedOut.into());
            }
            self.idle.as_mut().reset(deadline);
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.account.make_room()?;
        let before = buf.filled().len();
        if self.stream()?.poll_read(cx, buf)?.is_pending() {
            return self.poll_idle(cx).map(Err);
        }
        let read = buf.filled().len() - before;
        self.last_read = self.account.update(|usage| {
            usage.note_read(read);
            usage.moved(read)
        });
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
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
        self.has_answered = true;
        let polled = match bufs {
            [only] => self.stream()?.poll_write(cx, only),
            _ if bufs.iter().map(|buf| buf.len()).sum::<usize>() <= MAX_JOINED_BYTES => {
                let mut joined = [0; MAX_JOINED_BYTES];
                let len = joined.as_mut_slice().write_vectored(bufs)?;
                self.stream()?.poll_write(cx, &joined[..len])
            }
            _ => self.stream()?.poll_write_vectored(cx, bufs),
        };
        let Poll::Ready(written) = polled? else { return self.poll_idle(cx).map(Err) };
        self.account.update(|usage| usage.moved(written));
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // While hyper holds the start of a further request and waits for a response, it only flushes.
        if let Poll::Ready(error) = self.poll_idle(cx) {
            return Poll::Ready(Err(error));
        }
        self.stream()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_shutdown(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let open = self.open.take().filter(|_| self.has_answered && !self.account.is_closed());
        let (Some((stream, place)), Ok(runtime)) = (open, Handle::try_current()) else {
            self.account.close();
            return;
        };
        let (account, last_read) = (self.account.clone(), self.last_read);
        runtime.spawn(async move {
            tokio::select! {
                _ = timeout(MAX_LINGER, linger(stream, last_read)) => {}
                () = account.closed() => {}
            }
            account.close();
            drop(place);
        });
    }
}

/// The kernel would hold megabytes for each peer that does not read. What is in flight is not limited.
pub(crate) fn limit_unsent(_stream: &TcpStream) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(_stream).set_tcp_notsent_lowat(64 << 10);
}

/// Closing a socket with unread bytes resets it, and a caller that is still uploading then sees a
/// broken pipe instead of our answer. So we close our half, and let the caller finish.
async fn linger(mut stream: TcpStream, mut last_read: Instant) {
    let _ = stream.shutdown().await;
    let (mut waste, mut total) = (vec![0; 16 << 10], 0);
    while total < MAX_LINGER_BYTES
        && let Ok(Ok(read @ 1..)) =
            timeout_at(last_read + LINGER_SILENCE, stream.read(&mut waste)).await
    {
        (total, last_read) = (total + read, Instant::now());
    }
}
