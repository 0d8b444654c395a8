//! Swaps the configuration of servers that are running.

use std::sync::Arc;

use agentsig_config::internal::{Listening, Running, Settings};
use anyhow::Result;
use arc_swap::ArcSwap;

use super::servers::{self, CommonParts, Server};
use crate::listener::ListenerOptions;
use crate::role::Role;

/// A server that is listening.
pub(super) struct RunningServer {
    /// Each request takes the one that is here when it arrives.
    pub(super) server: Arc<ArcSwap<Server>>,
    pub(super) options: ListenerOptions,
    /// As the file had it at the start.
    pub(super) first: Listening,
}

pub(super) struct Process {
    pub(super) servers: Vec<RunningServer>,
    pub(super) verifying: Option<Running>,
    pub(super) common: CommonParts,
    pub(super) only_proxy: bool,
}

impl Process {
    /// Puts all of `settings` in force, or nothing. It gives what needs a restart, and was left out.
    pub(super) async fn reload(&mut self, settings: &Settings) -> Result<Vec<String>> {
        let verifying = match &self.verifying {
            Some(running) => Some(running.prepare(settings).await?),
            None => None,
        };
        let mut needs_restart: Vec<_> =
            verifying.iter().flat_map(|it| it.needs_restart.clone()).collect();
        let mut wanted = servers::wanted(&settings.servers, self.only_proxy);
        let mut next = Vec::new();
        for running in &self.servers {
            let old = running.server.load();
            let role = old.role;
            let Some(index) = wanted.iter().position(|it| it.0 == role) else {
                needs_restart.push(format!("removing [{}]", role.table()));
                continue;
            };
            let (_, asked) = wanted.remove(index);
            needs_restart.extend(fixed_keys(role, &running.first, &asked));
            let listening = applicable(&old.listening, asked);
            next.push((running, Server::new((role, listening), settings, &self.common)?));
        }
        needs_restart.extend(wanted.iter().map(|(role, _)| format!("adding [{}]", role.table())));

        // The layer goes first, so that no request reaches a new upstream under the old rules.
        if let Some((running, reload)) = self.verifying.as_mut().zip(verifying) {
            running.apply(reload);
        }
        for (running, server) in next {
            running.options.replace(server.tls.clone(), server.limits());
            running.server.store(Arc::new(server));
        }
        Ok(needs_restart)
    }
}

/// The keys that have changed, of those that are settled when a server starts.
fn fixed_keys(role: Role, first: &Listening, asked: &Listening) -> impl Iterator<Item = String> {
    let keys = [
        ("listen", first.listen != asked.listen),
        ("admin_listen", first.admin_listen != asked.admin_listen),
        ("access_log", first.access_log != asked.access_log),
        ("max_connections", first.max_connections != asked.max_connections),
        ("max_unread_bytes", first.max_unread_bytes != asked.max_unread_bytes),
        ("tls", first.tls.is_some() != asked.tls.is_some()),
    ];
    keys.into_iter().filter(|key| key.1).map(move |(key, _)| format!("{}.{key}", role.table()))
}

/// What is `asked`, less the [`fixed_keys`].
fn applicable(running: &Listening, asked: Listening) -> Listening {
    Listening {
        tls: running.tls.clone().map(|files| asked.tls.unwrap_or(files)),
        header_timeout: asked.header_timeout,
        idle_timeout: asked.idle_timeout,
        shutdown_timeout: asked.shutdown_timeout,
        ..running.clone()
    }
}
