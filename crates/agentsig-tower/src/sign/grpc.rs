use std::fmt;
use std::task::{Context, Poll};

use http::Request;
use http_body::Body as HttpBody;
use tower_service::Service;

use crate::body::Body;

/// A channel `S` that takes only bodies of the type `B`, as tonic's does, fitted to go inside
/// [`Sign`](crate::Sign). [`SignLayer::grpc`](crate::SignLayer::grpc) makes it.
pub struct GrpcChannel<S, B: HttpBody> {
    channel: S,
    into_body: fn(Body<B>) -> B,
}

impl<S, B: HttpBody> GrpcChannel<S, B> {
    pub(super) fn new(channel: S, into_body: fn(Body<B>) -> B) -> Self {
        Self { channel, into_body }
    }
}

impl<S: Service<Request<B>>, B: HttpBody> Service<Request<Body<B>>> for GrpcChannel<S, B> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.channel.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body<B>>) -> S::Future {
        self.channel.call(request.map(self.into_body))
    }
}

impl<S: Clone, B: HttpBody> Clone for GrpcChannel<S, B> {
    fn clone(&self) -> Self {
        Self::new(self.channel.clone(), self.into_body)
    }
}

impl<S: fmt::Debug, B: HttpBody> fmt::Debug for GrpcChannel<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("GrpcChannel").field(&self.channel).finish()
    }
}
