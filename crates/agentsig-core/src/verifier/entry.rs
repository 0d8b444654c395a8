//! The ways to have a request verified.

use std::future::{pending, ready};

use bytes::Bytes;
use http::Request;
use http::request::Parts;

use super::Verifier;
use super::telemetry::{self, Timer, report};
use crate::{Failure, Verdict};

impl Verifier {
    /// Verifies a request whose body is in memory, and records its nonces.
    pub async fn verify(&self, request: &Request<Bytes>) -> Verdict {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = request.method().clone();
        head.uri = request.uri().clone();
        head.version = request.version();
        head.headers = request.headers().clone();
        head.extensions = request.extensions().clone();
        let body = ready(Ok(std::slice::from_ref(request.body())));
        self.run(&head, request.body().is_empty(), body).await
    }

    /// Verifies a request whose body has yet to be read, and records its nonces.
    ///
    /// `body` yields the whole body in chunks, within the [`limits`](Self::limits). It is polled
    /// only if a signature covers the body and has passed every check that can come first. The request
    /// counts as having a body, so [`Part::Body`](crate::Part::Body) is met only if the signature
    /// covers it.
    pub async fn verify_streaming<'b>(
        &self,
        head: &Parts,
        body: impl Future<Output = Result<&'b [Bytes], Failure>> + Send,
    ) -> Verdict {
        self.run(head, false, body).await
    }

    async fn run<'b>(
        &self,
        head: &Parts,
        is_empty: bool,
        body: impl Future<Output = Result<&'b [Bytes], Failure>> + Send,
    ) -> Verdict {
        let timer = Timer::start();
        let verdict = self.examine(head, pending()).await.conclude(is_empty, body).await;
        report(&verdict, timer);
        verdict
    }

    /// The verdict, if the request is plainly unsigned. This is the fast path for most traffic: it
    /// neither waits nor allocates. On `None`, verify the request.
    pub fn verify_unsigned(&self, head: &Parts) -> Option<Verdict> {
        let mut schemes = self.0.schemes.iter();
        if schemes.any(|it| it.detect(&head.headers) || it.demands_signature(head).is_some()) {
            return None;
        }
        telemetry::report_unsigned();
        Some(Verdict::new(self, head))
    }
}
