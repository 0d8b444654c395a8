//! Runs the servers that a configuration describes.

mod descriptors;
mod reload;
mod servers;

use std::future::ready;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use agentsig_config::internal::{Listening, LogFormat, Running, Settings, describe};
use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use http::Request;

use self::reload::{Process, Slot};
use self::servers::{Server, Shared};
use crate::access_log::Journal;
use crate::admin::{self, Admin};
use crate::listener::{Limits, Listener};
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
        let started = self.start(&settings).await.map_err(|error| settings.locate(error))?;
        let Some(Started { mut process, shutdown, greetings }) = started else {
            log::message(format_args!("{} is valid", self.path.display()));
            return Ok(());
        };
        // Whoever reads the addresses may signal at once.
        let mut signalled = pin!(shutdown::signal()?);
        greetings.iter().for_each(log::message);
        loop {
            tokio::select! {
                () = &mut signalled => break,
                () = hangups.next() => self.reload(&mut process).await,
            }
        }

        log::message("shutting down");
        let limits = process.slots.iter().map(|it| it.server.load().listening.shutdown_timeout);
        if !shutdown.finish(limits.max().unwrap_or_default()).await {
            log::message("closing the connections that outlasted shutdown_timeout_secs");
        }
        process.shared.journal.flush().await;
        Ok(())
    }

    /// `None` if we are only to check.
    async fn start(&self, settings: &Settings) -> Result<Option<Started>> {
        let asked = servers::wanted(&settings.servers, self.only_proxy);
        let tables =
            if self.only_proxy { "[proxy]" } else { "[proxy], [forward_auth] or [directory]" };
        ensure!(!asked.is_empty(), "there is no {tables} table");
        let wants_json = asked.iter().any(|(_, it)| it.access_log == LogFormat::Json);
        log::warnings(if wants_json { LogFormat::Json } else { LogFormat::Text });
        let wants_admin = asked.iter().any(|(_, it)| it.admin_listen.is_some());
        let admin = wants_admin.then(Admin::start).transpose()?;
        let mut fitting = asked.clone();
        let upstream_places = descriptors::share(descriptors::raise_limit(), &mut fitting);

        let verifying = match asked.iter().any(|(role, _)| *role != Role::Directory) {
            true if self.check => Some(Running::offline(settings).await?),
            true => Some(Running::start(settings).await?),
            false => None,
        };
        let shared = Shared {
            layer: verifying.as_ref().map(|running| running.layer.clone()),
            journal: Journal::start(admin.as_ref().map(|admin| admin.status.clone())),
            upstream_places: Places::new(upstream_places),
        };
        let servers = fitting.into_iter().map(|it| Server::new(it, settings, &shared));
        let servers = servers.collect::<Result<Vec<_>>>()?;
        warn(verifying.as_ref());
        if self.check {
            return Ok(None);
        }

        let process = Process { slots: Vec::new(), verifying, shared, only_proxy: self.only_proxy };
        let mut started = Started { process, shutdown: Shutdown::default(), greetings: Vec::new() };
        if let Some(admin) = admin {
            started.listen_for_admin(&servers, admin).await?;
        }
        for (server, (role, first)) in servers.into_iter().zip(asked) {
            started.listen(server, first).await.with_context(|| format!("[{}]", role.table()))?;
        }
        Ok(Some(started))
    }

    /// Reading the files blocks, but only the task that waits for signals.
    async fn reload(&self, process: &mut Process) {
        let reloaded = match Settings::load(&self.path) {
            Ok(settings) => process.reload(&settings).await.map_err(|error| settings.locate(error)),
            Err(error) => Err(error),
        };
        let result = if reloaded.is_ok() { "applied" } else { "failed" };
        metrics::counter!("agentsig_reloads_total", "result" => result).increment(1);
        match reloaded {
            Ok(needs_restart) => {
                warn(process.verifying.as_ref());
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

fn warn(verifying: Option<&Running>) {
    for warning in verifying.iter().flat_map(|running| &running.warnings) {
        log::message(format_args!("warning: {warning}"));
    }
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
        self.greetings.push(format!("{} {}", server.role.greeting(), listener.url()?));
        let server = Arc::new(ArcSwap::from_pointee(server));
        self.process.slots.push(Slot { server: server.clone(), terms: listener.terms(), first });
        let answer = move |request, peer| {
            let server = server.load_full();
            async move { server.answer(request, peer).await }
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
            let listener =
                listener.context("admin_listen").context(format!("[{}]", server.role.table()))?;
            self.greetings.push(format!("admin listening on {}", listener.url()?));
            let admin = admin.clone();
            let answer = move |request: Request<_>, _| ready(admin.answer(request.uri().path()));
            tokio::spawn(listener.run(answer, self.shutdown.stopping()));
        }
        Ok(())
    }
}
