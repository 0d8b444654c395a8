//! A request on its way from the caller, through the engine, to the application.

use std::fmt::Display;
use std::future::pending;
use std::net::IpAddr;
use std::pin::pin;

use agentsig_core::{Failure, Limits, Reason};
use agentsig_policy::{BodySource, Sender};
use bytes::Bytes;
use http::request::Parts;
use http::{Request, StatusCode, Uri, Version};
use http_body::Body as HttpBody;

use crate::body::{Body, Budget, ReadError, within};

/// A request as its sender made it.
pub(super) struct Incoming<B: HttpBody> {
    pub(super) head: Parts,
    body: Body<B>,
    /// The URI that a router had put in place of the sender's.
    routed_uri: Option<Uri>,
}

/// Its body, as the engine reads it.
pub(super) struct Reader<'r, B: HttpBody> {
    body: &'r mut Body<B>,
    limits: &'r Limits,
    budget: &'r Budget,
    is_multiplexed: bool,
}

impl<B: HttpBody<Error: Display + Send> + Send + 'static> Incoming<B> {
    pub(super) fn new(request: Request<B>, limits: &Limits) -> Self {
        let (mut head, body) = request.into_parts();
        let routed_uri = original_uri(&head).map(|uri| std::mem::replace(&mut head.uri, uri));
        Self { body: Body::of_request(body, &head.headers, limits), head, routed_uri }
    }

    pub(super) fn parts<'r>(
        &'r mut self,
        limits: &'r Limits,
        budget: &'r Budget,
    ) -> (&'r mut Parts, Reader<'r, B>) {
        let is_multiplexed = matches!(self.head.version, Version::HTTP_2 | Version::HTTP_3);
        (&mut self.head, Reader { body: &mut self.body, limits, budget, is_multiplexed })
    }

    pub(super) fn into_request(self) -> Request<Body<B>> {
        let Self { mut head, body, routed_uri } = self;
        if let Some(uri) = routed_uri {
            head.uri = uri;
        }
        Request::from_parts(head, body)
    }
}

impl<B: HttpBody<Error: Display + Send> + Send> BodySource for Reader<'_, B> {
    fn is_empty(&self) -> bool {
        self.body.is_end_stream() || self.body.size_hint().exact() == Some(0)
    }

    async fn read(&mut self, sender: Sender) -> Result<&[Bytes], Failure> {
        let share = self.budget.share(sender, self.limits);
        let read = pin!(self.body.read(self.limits.max_body_bytes, Some(share)));
        within(self.limits.body_timeout, read).await.map_err(failure)
    }

    async fn read_ahead(&mut self) {
        if !self.is_multiplexed {
            return pending().await;
        }
        let share = self.budget.share(Sender::Stranger, self.limits);
        self.body.keep_flowing(self.limits.max_body_bytes, share).await
    }
}

/// The peer, where axum has been told to pass it on.
#[cfg(feature = "axum")]
pub(super) fn peer(head: &Parts) -> Option<IpAddr> {
    use std::net::SocketAddr;

    use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
    let real = head.extensions.get::<ConnectInfo<SocketAddr>>().map(|it| it.0);
    real.or_else(|| Some(head.extensions.get::<MockConnectInfo<SocketAddr>>()?.0)).map(|it| it.ip())
}

#[cfg(not(feature = "axum"))]
pub(super) fn peer(_: &Parts) -> Option<IpAddr> {
    None
}

#[cfg(feature = "axum")]
fn original_uri(head: &Parts) -> Option<Uri> {
    head.extensions.get::<axum::extract::OriginalUri>().map(|original| original.0.clone())
}

#[cfg(not(feature = "axum"))]
fn original_uri(_: &Parts) -> Option<Uri> {
    None
}

fn failure(error: ReadError) -> Failure {
    let status = match error {
        ReadError::TooLarge(_) => return Failure::new(Reason::BodyTooLarge, error.to_string()),
        ReadError::TimedOut(_) => StatusCode::REQUEST_TIMEOUT,
        ReadError::NoRoom => StatusCode::SERVICE_UNAVAILABLE,
        ReadError::EmptyFrames | ReadError::Broken(_) => StatusCode::BAD_REQUEST,
    };
    Failure::new(Reason::BodyUnreadable, error.to_string()).with_status(status)
}
