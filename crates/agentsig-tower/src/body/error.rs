//! Reads that fail, and their time limit.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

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
