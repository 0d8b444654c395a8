//! Stand-ins for forward auth and the status page, until those are built.

use std::net::SocketAddr;

use agentsig::VerifyLayer;
use agentsig_config::internal::ForwardAuthSettings;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

use crate::access_log::{AccessLog, Entry};
use crate::reply::{Body, failure};

/// Answers a gateway's checks.
pub(crate) struct ForwardAuth {
    settings: ForwardAuthSettings,
    log: AccessLog,
}

impl ForwardAuth {
    /// Made anew on each reload.
    pub(crate) fn new(
        settings: &ForwardAuthSettings,
        _layer: &VerifyLayer,
        log: AccessLog,
    ) -> Self {
        Self { settings: settings.clone(), log }
    }

    /// Answers one check.
    pub(crate) async fn answer(
        &self,
        request: Request<Incoming>,
        peer: SocketAddr,
    ) -> Response<Body> {
        let entry = Entry::new(&request.into_parts().0, peer, &self.settings.trusted_proxies);
        let response = failure(StatusCode::SERVICE_UNAVAILABLE, "forward auth is not built yet");
        self.log.record(entry, &response);
        response
    }
}
