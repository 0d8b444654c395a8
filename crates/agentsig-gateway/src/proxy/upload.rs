//! A request body on its way upstream.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig::VerifiedAgent;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::Instant;

use super::headers;

/// The caller's body. It filters the trailers, and reports its progress.
pub(super) struct Upload<B = agentsig::tower::Body<Incoming>> {
    pub(super) body: B,
    pub(super) agent: Option<VerifiedAgent>,
    pub(super) progress: Progress,
}

impl<B: Body<Data = Bytes> + Unpin> Body for Upload<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(cx);
        let turn = match polled {
            Poll::Pending | Poll::Ready(Some(Err(_))) => Side::Caller,
            Poll::Ready(_) => Side::Upstream,
        };
        self.progress.pass_to(turn);
        if let Poll::Ready(Some(Ok(frame))) = &mut polled
            && let Some(trailers) = frame.trailers_mut()
        {
            let covered: Vec<_> = self.agent.iter().flat_map(VerifiedAgent::covered).collect();
            headers::prepare_trailers(trailers, &covered);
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

/// Whose turn it is, and since when. A long upload that keeps moving must not time out.
#[derive(Clone)]
pub(super) struct Progress(Arc<Mutex<(Side, Instant)>>);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Caller,
    Upstream,
}

impl Progress {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new((Side::Upstream, Instant::now()))))
    }

    pub(super) fn turn(&self) -> (Side, Instant) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Ends when one side has kept the other waiting for `limit`, and says which.
    pub(super) async fn stalled(&self, limit: Duration) -> Side {
        loop {
            match self.turn() {
                (side, since) if since.elapsed() >= limit => return side,
                (_, since) => tokio::time::sleep_until(since + limit).await,
            }
        }
    }

    fn pass_to(&self, side: Side) {
        let mut turn = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // Asking a silent caller again is no progress.
        if side == Side::Upstream || turn.0 == Side::Upstream {
            *turn = (side, Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;
    use http_body_util::{BodyExt, Empty};

    use super::*;

    /// Over a socket this filter cannot be seen, since hyper also drops undeclared trailers.
    #[tokio::test]
    async fn forged_trailers_are_removed_before_hyper_sees_them() {
        let trailers: HeaderMap = ["checksum", "agentsig_agent", "x-forwarded-for", "host"]
            .into_iter()
            .map(|name| (name.parse().unwrap(), 1.into()))
            .collect();
        let body = Empty::new().with_trailers(std::future::ready(Some(Ok(trailers))));

        let sent = Upload { body, agent: None, progress: Progress::new() }.collect().await.unwrap();
        assert_eq!(sent.trailers().unwrap().keys().collect::<Vec<_>>(), ["checksum"]);
    }
}
