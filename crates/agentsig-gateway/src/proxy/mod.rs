//! The verifying proxy.

mod grpc;
pub mod headers;
mod pool;
mod socket;
mod upload;
mod upstream;

use agentsig::VerifyLayer;
use agentsig::tower::Verify;
use agentsig_config::internal::{Networks, Peer, grpc_media_type};
use http::{Request, Response};
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt};

pub(crate) use self::pool::Places;
pub(crate) use self::upstream::Upstream;
use crate::access_log::{AccessLog, Entry, ProxyError};
use crate::listener::{Caller, RequestBody};
use crate::reply::{Body, failure};

pub(crate) struct Proxy {
    service: Verify<Upstream>,
    trusted_proxies: Networks,
    log: AccessLog,
}

impl Proxy {
    pub(crate) fn new(
        upstream: Upstream,
        trusted_proxies: Networks,
        layer: &VerifyLayer,
        log: AccessLog,
    ) -> Self {
        Self { service: layer.layer(upstream), trusted_proxies, log }
    }

    pub(crate) async fn answer(
        &self,
        request: Request<RequestBody>,
        Caller { address: peer, account }: Caller,
    ) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        let mut entry = Entry::new(&head, peer, &self.trusted_proxies);
        let grpc = grpc_media_type(&head.method, &head.headers);
        // Before verification, so that no nonce is spent on a request that cannot go on.
        let mut response = match headers::unforwardable(&head) {
            Some((status, cause)) => failure(status, cause),
            None => {
                entry.examined = true;
                let (address, trusted) = (peer.ip(), self.trusted_proxies.clone());
                head.extensions.insert(Peer { address, trusted, is_asking: false });
                head.extensions.insert(account);
                let Ok(response) =
                    self.service.clone().oneshot(Request::from_parts(head, body)).await;
                response.map(BodyExt::boxed_unsync)
            }
        };
        if let Some(media_type) = grpc
            && response.extensions().get::<ProxyError>().is_some()
        {
            grpc::fit(&mut response, media_type);
        }
        self.log.record(entry, &response);
        response
    }
}
