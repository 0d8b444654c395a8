//! Runs the servers that a configuration describes.

pub(crate) mod descriptors;
mod reload;
mod servers;

use std::future::ready;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use agentsig_config::internal::{Listening, Locate, LogFormat, Running, Settings, describe};
use anyhow::{Result, ensure};
use arc_swap::ArcSwap;
use http::Request;

use self::reload::{Process, RunningServer};
use self::servers::{CommonParts, Server};
use crate::access_log::LogWriter;
use crate::admin::{self, Admin};
use crate::listener::{Budget, Caller, Limits, Listener, RequestBody};
use crate::log;
use crate::proxy::Places;
use crate::role::Role;
use crate::shutdown::{self, Hangups, Shutdown};

/// What the command asks for.
pub struct Serve {
    /// The configuration file.
    pub path: PathBuf,
    /// Run `[proxy]`, and no other server that the file has.
    pub only_proxy: bool,
    /// Load the file and those that it names, but neither listen nor connect.
    pub check: bool,
}

impl Serve {
    /// Serves until a signal says to stop, and reloads on SIGHUP.
    pub async fn run(self) -> Result<()> {
        // First of all, since SIGHUP would end a process that is still starting.
        let mut hangups = Hangups::listen()?;
        let settings = Settings::load(&self.path)?;
        let asked = servers::wanted(&settings.servers, self.only_proxy);
        let wants_json = asked.iter().any(|(_, it)| it.access_log == LogFormat::Json);
        let _log = log::start(wants_json && !self.check);
        let started = self.start(&settings, asked).await.map_err(|error| settings.locate(error))?;
        let Some(Started { mut process, mut shutdown, greetings }) = started else {
            log::message(format_args!("{} is valid", self.path.display()));
            return Ok(());
        };
        // Whoever reads the addresses may signal at once.
        let mut signalled = pin!(shutdown::signal()?);
        greetings.iter().for_each(log::message);
        loop {
            tokio::select! {
                () = &mut signalled => break,
                error = shutdown.failure() => return Err(error),
                () = hangups.next() => self.reload(&mut process).await,
            }
        }

        log::message("shutting down");
        let limits = process.servers.iter().map(|it| it.server.load().listening.shutdown_timeout);
        if !shutdown.finish(limits.max().unwrap_or_default()).await {
            log::message("closing the connections that outlasted shutdown_timeout_secs");
        }
        process.common.log_writer.flush();
        Ok(())
    }

    /// `None` if we are only to check.
    async fn start(
        &self,
        settings: &Settings,
        asked: Vec<(Role, Listening)>,
    ) -> Result<Option<Started>> {
        let tables =
            if self.only_proxy { "[proxy]" } else { "[proxy], [forward_auth] or [directory]" };
        ensure!(!asked.is_empty(), "there is no {tables} table");
        let mut fitting = asked.clone();
        let upstream_places =
            Places::new(descriptors::share(descriptors::raise_limit(), &mut fitting));
        let budget = Budget::new(max_unread_bytes(&asked));
        let wants_admin = asked.iter().any(|(_, it)| it.admin_listen.is_some());
        let admin = wants_admin.then(|| Admin::start(budget.clone(), upstream_places.clone()));
        let admin = admin.transpose()?;

        let verifying = match asked.iter().any(|(role, _)| *role != Role::Directory) {
            true if self.check => Some(Running::offline(settings).await?),
            true => Some(Running::start(settings).await?),
            false => None,
        };
        let common = CommonParts {
            layer: verifying.as_ref().map(|running| running.layer.clone()),
            log_writer: LogWriter::start(admin.as_ref().map(|admin| admin.status.clone())),
            upstream_places,
            budget,
        };
        let servers = fitting.into_iter().map(|it| Server::new(it, settings, &common));
        let servers = servers.collect::<Result<Vec<_>>>()?;
        warn(verifying.as_ref(), servers.iter().flat_map(|server| server.warnings(settings)));
        if self.check {
            return Ok(None);
        }

        let process =
            Process { servers: Vec::new(), verifying, common, only_proxy: self.only_proxy };
        let mut started = Started { process, shutdown: Shutdown::default(), greetings: Vec::new() };
        if let Some(admin) = admin {
            started.listen_for_admin(&servers, admin).await?;
        }
        for (server, (role, first)) in servers.into_iter().zip(asked) {
            started.listen(server, first).await.at("listen").at(role.table())?;
        }
        Ok(Some(started))
    }

    /// Reading the files blocks, but only the task that waits for signals.
    async fn reload(&self, process: &mut Process) {
        let reloaded = match Settings::load(&self.path) {
            Ok(settings) => match process.reload(&settings).await {
                Ok(needs_restart) => Ok((needs_restart, settings)),
                Err(error) => Err(settings.locate(error)),
            },
            Err(error) => Err(error),
        };
        let result = if reloaded.is_ok() { "applied" } else { "failed" };
        metrics::counter!("agentsig_reloads_total", "result" => result).increment(1);
        match reloaded {
            Ok((needs_restart, settings)) => {
                let servers = process.servers.iter().map(|it| it.server.load());
                warn(process.verifying.as_ref(), servers.flat_map(|it| it.warnings(&settings)));
                for key in needs_restart {
                    log::message(format_args!("not applied, since it needs a restart: {key}"));
                }
                log::message(format_args!("reloaded {}", self.path.display()));
            }
            Err(error) => {
                let error = describe(&error);
                log::message(format_args!("cannot reload, so the old settings stay: {error}"));
            }
        }
    }
}

fn warn(verifying: Option<&Running>, of_servers: impl Iterator<Item = String>) {
    let of_layer = verifying.into_iter().flat_map(|running| running.warnings.clone());
    of_layer.chain(of_servers).for_each(log::setting_warning);
}

/// There is one budget for the process, so any server's table may set it.
fn max_unread_bytes(servers: &[(Role, Listening)]) -> usize {
    servers.iter().filter_map(|(_, it)| it.max_unread_bytes).max().unwrap_or(128 << 20)
}

struct Started {
    process: Process,
    shutdown: Shutdown,
    /// The lines that give the bound addresses.
    greetings: Vec<String>,
}

impl Started {
    async fn listen(&mut self, server: Server, first: Listening) -> Result<()> {
        let listener = Listener::bind(first.listen, server.tls.clone(), server.limits()).await?;
        let common = &self.process.common;
        let log = common.log_writer.log(server.role, first.access_log);
        let listener = listener
            .within(common.budget.clone())
            .on_unparsed(move |peer, error| log.record_unparsed(peer, error));
        self.greetings.push(format!("{} {}", server.role.greeting(), listener.url()?));
        let server = Arc::new(ArcSwap::from_pointee(server));
        self.process.servers.push(RunningServer {
            server: server.clone(),
            options: listener.options(),
            first,
        });
        let answer = move |request: Request<_>, caller: Caller| {
            let request = request.map(|body| RequestBody::new(body, &caller.account));
            let server = server.load_full();
            async move { server.answer(request, caller).await }
        };
        self.shutdown.spawn(listener.run(answer, self.shutdown.stopping()));
        Ok(())
    }

    /// Several tables may name one address.
    async fn listen_for_admin(&mut self, servers: &[Server], admin: Admin) -> Result<()> {
        let mut bound = Vec::new();
        for server in servers {
            let address = server.listening.admin_listen.filter(|it| !bound.contains(it));
            let Some(address) = address else { continue };
            bound.push(address);
            let limits = Limits { max_connections: admin::MAX_CONNECTIONS, ..server.limits() };
            let listener = Listener::bind(address, None, limits).await;
            let listener = listener.at("admin_listen").at(server.role.table())?;
            // Idle connections must not keep a health check out.
            let listener = listener.within(Budget::new(admin::MAX_UNREAD_BYTES));
            self.greetings.push(format!("admin listening on {}", listener.url()?));
            let admin = admin.clone();
            let answer = move |request: Request<_>, _| ready(admin.answer(request.uri().path()));
            tokio::spawn(listener.run(answer, self.shutdown.stopping()));
        }
        Ok(())
    }
}
