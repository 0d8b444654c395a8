//! What a caller sends, once TLS is off. It shows the protocol, and what HTTP/2 has been given to hold.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::bodies::FRAME_BYTES;
use super::usage::Account;
use super::{MAX_HEAD_BYTES, MAX_READ_BYTES};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const END_HEADERS: u8 = 4;

pub(super) struct Reader<S> {
    stream: S,
    /// What was read to learn the protocol, and has yet to be passed on.
    start: BytesMut,
    /// `None` in HTTP/1.1.
    frames: Option<Frames>,
}

impl<S: AsyncRead + Unpin> Reader<S> {
    pub(super) async fn start(mut stream: S, account: &Arc<Account>) -> io::Result<Self> {
        let mut start = BytesMut::with_capacity(HTTP2_PREFACE.len());
        while start.len() < HTTP2_PREFACE.len()
            && HTTP2_PREFACE.starts_with(&start)
            && stream.read_buf(&mut start).await? > 0
        {}
        let frames = start.starts_with(HTTP2_PREFACE).then(|| Frames {
            account: account.clone(),
            header: Vec::with_capacity(9),
            payload_left: HTTP2_PREFACE.len(),
        });
        account.update(|usage| usage.is_http2 = frames.is_some());
        Ok(Self { stream, start, frames })
    }

    pub(super) fn is_http2(&self) -> bool {
        self.frames.is_some()
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Reader<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        if self.start.is_empty() {
            ready!(Pin::new(&mut (&mut self.stream).take(MAX_READ_BYTES)).poll_read(cx, buf))?;
        } else {
            let len = self.start.len().min(buf.remaining());
            buf.put_slice(&self.start[..len]);
            self.start.advance(len);
        }
        if let Some(frames) = &mut self.frames {
            frames.count(&buf.filled()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

/// Follows the 9-byte headers of HTTP/2's frames. Whether they are valid is for hyper to say.
struct Frames {
    account: Arc<Account>,
    header: Vec<u8>,
    payload_left: usize,
}

impl Frames {
    fn count(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let skipped = self.payload_left.min(bytes.len());
            self.payload_left -= skipped;
            let rest = &bytes[skipped..];
            let part;
            (part, bytes) = rest.split_at(rest.len().min(9 - self.header.len()));
            self.header.extend_from_slice(part);
            let [high, middle, low, kind, flags, _, _, _, _] = self.header[..] else { continue };
            self.header.clear();
            let len = u32::from_be_bytes([0, high, middle, low]) as usize;
            self.payload_left = len;
            match kind {
                // A frame that claims more than we allow is refused before it is read.
                DATA if len > 0 => self.account.update(|usage| {
                    usage.frames += 1;
                    usage.received += len.min(MAX_HEAD_BYTES) + FRAME_BYTES;
                }),
                // A few bytes of compressed headers can stand for a whole head.
                HEADERS if flags & END_HEADERS == 0 => {
                    self.account.update(|usage| usage.keep_head(2 * MAX_HEAD_BYTES));
                }
                _ => {}
            }
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Reader<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn data_frames_are_counted_however_the_reads_cut_them() {
        let data = [&[0, 1, 0, DATA, 0, 0, 0, 0, 1][..], &[DATA; 256]].concat();
        let settings = [0, 0, 0, 4, 0, 0, 0, 0, 0];
        let sent = [HTTP2_PREFACE, &settings, &data, &settings, &data].concat();
        for size in 1..sent.len() {
            let account = Account::unlimited(Duration::MAX);
            let payload_left = HTTP2_PREFACE.len();
            let mut frames = Frames { account: account.clone(), header: Vec::new(), payload_left };
            sent.chunks(size).for_each(|read| frames.count(read));
            assert_eq!(account.update(|usage| usage.received), 2 * (256 + FRAME_BYTES));
        }
    }
}
