use std::fmt;
use std::future::{Ready, ready};
use std::pin::Pin;
use std::task::{Context, Poll};

use agentsig_core::Verdict;
use agentsig_core::internal::VerdictExt;
use bytes::Bytes;
use http::Response;
use http_body::Body as HttpBody;
use pin_project_lite::pin_project;

use crate::{Body, BoxFuture};

pin_project! {
    /// The response of [`Verify`](crate::Verify) or [`RequireAgent`](crate::RequireAgent), around
    /// an inner service whose future `F` yields a response with the body `B`, or the error `E`.
    pub struct ResponseFuture<F, B: HttpBody, E> {
        #[pin]
        state: State<F, B, E>,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<F, B: HttpBody, E> {
        Passed { #[pin] future: F, verdict: Option<Verdict> },
        Refused { #[pin] response: Ready<Response<Bytes>> },
        Verifying { future: BoxFuture<Result<Response<Body<B>>, E>> },
    }
}

impl<F, B: HttpBody, E> ResponseFuture<F, B, E> {
    pub(crate) fn passed(future: F, verdict: Option<Verdict>) -> Self {
        Self { state: State::Passed { future, verdict } }
    }

    pub(crate) fn refused(response: Response<Bytes>) -> Self {
        Self { state: State::Refused { response: ready(response) } }
    }

    pub(crate) fn verifying(future: BoxFuture<Result<Response<Body<B>>, E>>) -> Self {
        Self { state: State::Verifying { future } }
    }
}

impl<F, B, E> Future for ResponseFuture<F, B, E>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: HttpBody,
{
    type Output = Result<Response<Body<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().state.project() {
            StateProjection::Passed { future, verdict } => {
                future.poll(cx).map_ok(|mut response| {
                    if let Some(verdict) = verdict.take() {
                        annotate(&mut response, verdict);
                    }
                    response.map(Body::untouched)
                })
            }
            StateProjection::Refused { response } => {
                response.poll(cx).map(|response| Ok(response.map(Body::fixed)))
            }
            StateProjection::Verifying { future } => future.as_mut().poll(cx),
        }
    }
}

impl<F, B: HttpBody, E> fmt::Debug for ResponseFuture<F, B, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

/// Adds to the application's response what the verdict has for it.
pub(crate) fn annotate<B>(response: &mut Response<B>, verdict: Verdict) {
    verdict.ask_for_signature(response.status(), response.headers_mut());
    // An inner layer's refusal has the verdict that names its cause.
    if verdict.is_notable() {
        response.extensions_mut().get_or_insert(verdict);
    }
}

/// The response of [`Sign`](crate::Sign) or [`DirectoryService`](crate::DirectoryService).
pub struct OpaqueFuture<T>(BoxFuture<T>);

impl<T> OpaqueFuture<T> {
    pub(crate) fn new(future: impl Future<Output = T> + Send + 'static) -> Self {
        Self(Box::pin(future))
    }
}

impl<T> Future for OpaqueFuture<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        self.0.as_mut().poll(cx)
    }
}

impl<T> fmt::Debug for OpaqueFuture<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OpaqueFuture").finish_non_exhaustive()
    }
}
