//! The verifying proxy.

pub mod headers;
mod upload;
mod upstream;

use std::net::SocketAddr;
use std::path::Path;

use agentsig::VerifyLayer;
use agentsig::tower::Verify;
use agentsig_config::internal::{Networks, ProxySettings};
use anyhow::Result;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tower::{Layer, ServiceExt};

use self::headers::Peer;
use self::upstream::Upstream;
use crate::access_log::{AccessLog, Entry};
use crate::reply::{Body, failure};

pub(crate) struct Proxy {
    service: Verify<Upstream>,
    trusted_proxies: Networks,
    ends_tls: bool,
    log: AccessLog,
}

impl Proxy {
    pub(crate) fn new(
        settings: &ProxySettings,
        folder: &Path,
        layer: &VerifyLayer,
        log: AccessLog,
    ) -> Result<Self> {
        Ok(Self {
            service: layer.layer(Upstream::new(settings, folder)?),
            trusted_proxies: settings.trusted_proxies.clone(),
            ends_tls: settings.listening().tls.is_some(),
            log,
        })
    }

    pub(crate) async fn answer(
        &self,
        request: Request<Incoming>,
        peer: SocketAddr,
    ) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        let mut entry = Entry::new(&head, peer, &self.trusted_proxies);
        // Before verification, so that no nonce is spent on a request that cannot go on.
        let response = match headers::unforwardable(&head) {
            Some((status, cause)) => failure(status, cause),
            None => {
                entry.examined = true;
                let address = peer.ip();
                let is_trusted = self.trusted_proxies.contains(address);
                head.extensions.insert(Peer { address, is_trusted, uses_tls: self.ends_tls });
                let Ok(response) =
                    self.service.clone().oneshot(Request::from_parts(head, body)).await;
                response.map(BodyExt::boxed_unsync)
            }
        };
        self.log.record(entry, &response);
        response
    }
}
