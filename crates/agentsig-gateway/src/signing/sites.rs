//! The pooled connections to sites.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig::BoxError;
use bytes::Bytes;
use http::header::{PROXY_AUTHORIZATION, UPGRADE};
use http::{Request, Response};
use http_body::Body as HttpBody;
use hyper::body::Incoming;
use hyper_util::client::legacy::{self, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::route::{Connector, Route};
use crate::reply::{Body, boxed};

/// Under the 5 s after which Node and Apache close theirs, so that we do not send into a close.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// What a site may send ahead of an agent that reads slowly.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// Room for many such streams, so that unread responses do not hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = 128 * STREAM_WINDOW_BYTES;

#[derive(Clone)]
pub(super) struct Sites(Arc<Clients>);

struct Clients {
    route: Route,
    requests: Client<Connector, Body>,
    /// It speaks HTTP/1.1 alone, since few sites take a WebSocket over HTTP/2.
    websockets: Client<Connector, Body>,
}

impl Sites {
    pub(super) fn new(route: Route) -> Self {
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .http1_title_case_headers(true)
            .http2_initial_stream_window_size(STREAM_WINDOW_BYTES)
            .http2_initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            // hyper's 100 headers and 16 KiB are less than the cookies and policies of some sites.
            .http1_max_headers(1024)
            .http2_max_header_list_size(256 << 10);
        let requests = builder.build(route.clone().with_tls(&[b"h2", b"http/1.1"]));
        let websockets = builder.build(route.clone().always_tunnelling().with_tls(&[b"http/1.1"]));
        Self(Arc::new(Clients { route, requests, websockets }))
    }

    pub(super) fn send(&self, mut request: Request<Body>) -> legacy::ResponseFuture {
        if request.headers().contains_key(UPGRADE) {
            return self.0.websockets.request(request);
        }
        if let Some(password) = self.0.route.password_in_request(request.uri()) {
            request.headers_mut().insert(PROXY_AUTHORIZATION, password);
        }
        self.0.requests.request(request)
    }
}

impl<B> tower::Service<Request<B>> for Sites
where
    B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Incoming>;
    type Error = legacy::Error;
    type Future = legacy::ResponseFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), legacy::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.send(request.map(boxed))
    }
}
