//! A request body on its way upstream.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig::{Verdict, VerifiedAgent};
use agentsig_config::internal::{VerdictExt, VerifierExt};
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use super::headers;
use crate::listener::{Account, Chunk, RequestBody};

/// The caller's body. It filters the trailers, and reports its progress.
pub(super) enum Upload<B = agentsig::tower::Body<RequestBody>> {
    None,
    Some { body: B, verdict: Verdict, progress: Progress, account: Arc<Account> },
}

impl<B> Upload<B> {
    pub(super) fn progress(&self) -> Option<Progress> {
        let Self::Some { progress, .. } = self else { return None };
        Some(progress.clone())
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Upload<B> {
    type Data = Chunk;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Chunk>, B::Error>>> {
        let Self::Some { body, verdict, progress, account } = &mut *self else {
            return Poll::Ready(None);
        };
        let mut polled = Pin::new(&mut *body).poll_frame(cx);
        match &polled {
            Poll::Pending | Poll::Ready(Some(Err(_))) => progress.pass_to(Side::Caller, false),
            Poll::Ready(Some(Ok(frame))) if frame.is_data() => {
                progress.pass_to(Side::Upstream, body.is_end_stream());
            }
            Poll::Ready(_) => progress.pass_to(Side::Upstream, true),
        }
        if let Poll::Ready(Some(Ok(frame))) = &mut polled
            && let Some(trailers) = frame.trailers_mut()
        {
            let covered: Vec<_> =
                verdict.agent().into_iter().flat_map(VerifiedAgent::covered).collect();
            headers::prepare_trailers(trailers, &covered, verdict.verifier().headers());
        }
        polled.map_ok(|frame| frame.map_data(|bytes| Chunk::for_upstream(bytes, account)))
    }

    fn is_end_stream(&self) -> bool {
        let Self::Some { body, .. } = self else { return true };
        body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let Self::Some { body, .. } = self else { return SizeHint::with_exact(0) };
        body.size_hint()
    }
}

/// Whose turn it is, and since when. A long upload that keeps moving must not time out.
#[derive(Clone)]
pub(super) struct Progress(Arc<Mutex<Turn>>);

#[derive(Clone, Copy)]
struct Turn {
    side: Side,
    since: Instant,
    is_done: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Caller,
    Upstream,
}

impl Progress {
    pub(super) fn new() -> Self {
        let turn = Turn { side: Side::Upstream, since: Instant::now(), is_done: false };
        Self(Arc::new(Mutex::new(turn)))
    }

    pub(super) fn side(&self) -> Side {
        self.turn().side
    }

    /// Whether all of the body has been read from the caller.
    pub(super) fn is_done(&self) -> bool {
        self.turn().is_done
    }

    /// Ends when one side has kept the other waiting for `limit`, and says which.
    pub(super) async fn stalled(&self, limit: Duration) -> Side {
        loop {
            let Turn { side, since, .. } = *self.turn();
            if since.elapsed() >= limit {
                return side;
            }
            tokio::time::sleep_until(since + limit).await;
        }
    }

    fn pass_to(&self, side: Side, is_done: bool) {
        let mut turn = self.turn();
        // Asking a silent caller again is no progress.
        if side == Side::Upstream || turn.side == Side::Upstream {
            *turn = Turn { side, since: Instant::now(), is_done };
        }
    }

    fn turn(&self) -> MutexGuard<'_, Turn> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use agentsig::resolve::Secrets;
    use agentsig::{Aip, Resolver, Verifier};
    use http::HeaderMap;
    use http_body_util::{BodyExt, Empty};

    use super::*;

    /// Over a socket this filter cannot be seen, since hyper also drops undeclared trailers.
    #[tokio::test]
    async fn forged_trailers_are_removed_before_hyper_sees_them() {
        let trailers: HeaderMap =
            ["checksum", "agentsig_agent", "x-forwarded-for", "host", "x-aip-nonce"]
                .into_iter()
                .map(|name| (name.parse().unwrap(), 1.into()))
                .collect();
        let body = Empty::new().with_trailers(std::future::ready(Some(Ok(trailers))));

        let resolver = Resolver::builder();
        let aip = Aip::new(resolver.secrets(Secrets::from_fn(async |_| Ok(None))).build().unwrap());
        let verifier = Verifier::builder("https://a.example").scheme(aip).build().unwrap();
        let verdict = verifier.verify(&http::Request::new(Bytes::new())).await;
        let (progress, account) = (Progress::new(), Account::unlimited(Duration::MAX));
        let sent = Upload::Some { body, verdict, progress, account }.collect().await.unwrap();
        assert_eq!(sent.trailers().unwrap().keys().collect::<Vec<_>>(), ["checksum"]);
    }
}
