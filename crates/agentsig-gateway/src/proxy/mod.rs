//! The verifying proxy.

mod headers;
mod upload;
mod upstream;

use std::net::SocketAddr;
use std::time::Instant;

use agentsig::tower::Verify;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tower::ServiceExt;

pub(crate) use self::upstream::Upstream;
use crate::access_log::{AccessLog, Entry};
use crate::reply::{Body, plain};

pub(crate) async fn answer(
    service: Verify<Upstream>,
    log: AccessLog,
    mut request: Request<Incoming>,
    peer: SocketAddr,
) -> Response<Body> {
    let (started, mut entry) = (Instant::now(), Entry::new(&request, peer));
    // Before verification, so that no nonce is spent on a request that cannot go on.
    let response = match headers::unforwardable(&request) {
        Some(status) => plain(status),
        None => {
            entry.examined = true;
            request.extensions_mut().insert(peer);
            let Ok(response) = service.oneshot(request).await;
            response.map(BodyExt::boxed_unsync)
        }
    };
    let status = response.status().as_str().to_owned();
    metrics::counter!("agentsig_proxy_responses_total", "status" => status).increment(1);
    log.record(entry, &response, started.elapsed());
    response
}
