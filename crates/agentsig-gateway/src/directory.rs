//! An agent's key directory.

use std::net::SocketAddr;
use std::path::Path;

use agentsig::SigningKey;
use agentsig::tower::{DirectoryService, WELL_KNOWN_PATH};
use agentsig_config::internal::{DirectorySettings, Locate, Networks, each, mistake};
use anyhow::Result;
use http::{Request, Response, StatusCode};
use tower::ServiceExt;

use crate::access_log::{AccessLog, Entry};
use crate::listener::RequestBody;
use crate::reply::{Body, boxed, plain};

pub(crate) struct Directory {
    service: DirectoryService,
    trusted_proxies: Networks,
    log: AccessLog,
}

impl Directory {
    pub(crate) fn new(settings: &DirectorySettings, folder: &Path, log: AccessLog) -> Result<Self> {
        if settings.keys.is_empty() {
            return mistake("keys", r#"keys must list private keys, as in ["agent.key"]"#);
        }
        let keys = each(&settings.keys, |path| Ok(SigningKey::from_file(folder.join(path))?))
            .at("keys")?;
        let origin = settings.url.strip_suffix(WELL_KNOWN_PATH).unwrap_or(&settings.url);
        let service = DirectoryService::new(origin, keys).at("url")?.max_age(settings.max_age);
        Ok(Self { service, trusted_proxies: settings.trusted_proxies.clone(), log })
    }

    pub(crate) async fn answer(
        &self,
        request: Request<RequestBody>,
        peer: SocketAddr,
    ) -> Response<Body> {
        let (head, _) = request.into_parts();
        let entry = Entry::new(&head, peer, &self.trusted_proxies);
        let response = if head.uri.path() == WELL_KNOWN_PATH {
            let Ok(response) = self.service.clone().oneshot(Request::from_parts(head, ())).await;
            response.map(boxed)
        } else {
            plain(StatusCode::NOT_FOUND)
        };
        self.log.record(entry, &response);
        response
    }
}
