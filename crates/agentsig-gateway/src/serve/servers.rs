//! What each listener does, as one reading of the configuration has it.

use std::sync::Arc;

use agentsig::VerifyLayer;
use agentsig_config::internal::{Listening, Locate, Servers, Settings};
use anyhow::Result;
use http::{Request, Response};
use tokio_rustls::TlsAcceptor;

use crate::access_log::LogWriter;
use crate::directory::Directory;
use crate::forward_auth::ForwardAuth;
use crate::listener::{Budget, Caller, Limits, RequestBody};
use crate::proxy::headers::follow_target_host;
use crate::proxy::{Places, Proxy, Upstream};
use crate::reply::Body;
use crate::role::Role;
use crate::tls;

/// What the servers share, and keep over reloads.
pub(super) struct CommonParts {
    /// Only the directory does without one.
    pub(super) layer: Option<VerifyLayer>,
    pub(super) log_writer: LogWriter,
    pub(super) upstream_places: Places,
    pub(super) budget: Arc<Budget>,
}

pub(super) struct Server {
    pub(super) role: Role,
    pub(super) listening: Listening,
    pub(super) tls: Option<TlsAcceptor>,
    service: Service,
}

enum Service {
    Directory(Directory),
    ForwardAuth(ForwardAuth),
    Proxy(Proxy),
}

/// The servers that have a table, and that the command runs.
pub(super) fn wanted(servers: &Servers, only_proxy: bool) -> Vec<(Role, Listening)> {
    let all = [
        servers.directory.as_ref().map(|table| (Role::Directory, table.listening())),
        servers.forward_auth.as_ref().map(|table| (Role::ForwardAuth, table.listening())),
        servers.proxy.as_ref().map(|table| (Role::Proxy, table.listening())),
    ];
    all.into_iter().flatten().filter(|(role, _)| !only_proxy || *role == Role::Proxy).collect()
}

impl Server {
    /// Reads the files that the server's table names.
    pub(super) fn new(
        (role, listening): (Role, Listening),
        Settings { servers, folder, .. }: &Settings,
        CommonParts { layer, log_writer, upstream_places, .. }: &CommonParts,
    ) -> Result<Self> {
        let build = || {
            let log = log_writer.log(role, listening.access_log);
            let service = match (role, servers, layer) {
                (Role::Directory, Servers { directory: Some(table), .. }, _) => {
                    Service::Directory(Directory::new(table, folder, log)?)
                }
                (Role::ForwardAuth, Servers { forward_auth: Some(table), .. }, Some(layer)) => {
                    Service::ForwardAuth(ForwardAuth::new(table, layer, log))
                }
                (Role::Proxy, Servers { proxy: Some(table), .. }, Some(layer)) => {
                    let (places, ends_tls) = (upstream_places.clone(), listening.tls.is_some());
                    let upstream = Upstream::new(table, folder, places, ends_tls)?;
                    Service::Proxy(Proxy::new(upstream, table.trusted_proxies.clone(), layer, log))
                }
                _ => anyhow::bail!("the table is missing"),
            };
            let tls = listening.tls.as_ref().map(|files| tls::acceptor(files, folder));
            Ok(Self { role, tls: tls.transpose().at("tls")?, listening, service })
        };
        build().at(role.table())
    }

    /// What looks like a mistake in the server's table.
    pub(super) fn warnings(&self, settings: &Settings) -> Vec<String> {
        let tls = self.listening.tls.as_ref();
        let mut warnings =
            Vec::from_iter(tls.and_then(|it| tls::out_of_date(it, &settings.folder)));
        if let Service::ForwardAuth(forward_auth) = &self.service {
            warnings.extend(forward_auth.warnings(settings));
        }
        warnings.iter().map(|warning| format!("[{}] {warning}", self.role.table())).collect()
    }

    pub(super) fn limits(&self) -> Limits {
        let Listening { max_connections, header_timeout, idle_timeout, .. } = self.listening;
        Limits { max_connections, header_timeout, idle_timeout }
    }

    pub(super) async fn answer(
        &self,
        mut request: Request<RequestBody>,
        caller: Caller,
    ) -> Response<Body> {
        follow_target_host(&mut request);
        match &self.service {
            Service::Directory(directory) => directory.answer(request, caller.address).await,
            Service::ForwardAuth(forward_auth) => {
                forward_auth.answer(request, caller.address).await
            }
            Service::Proxy(proxy) => proxy.answer(request, caller).await,
        }
    }
}
