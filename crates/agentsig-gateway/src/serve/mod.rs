//! Runs the servers that a configuration describes.

mod servers;

use std::path::PathBuf;
use std::sync::Arc;

use agentsig::VerifyLayer;
use agentsig_config::internal::{LogFormat, Settings, files};
use anyhow::{Context, Result, ensure};

use self::servers::Server;
use crate::access_log::Journal;
use crate::admin::{self, Admin};
use crate::listener::{Limits, Listener};
use crate::log;
use crate::role::Role;
use crate::shutdown::{self, Shutdown};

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
    /// Serves until a signal says to stop.
    pub async fn run(self) -> Result<()> {
        let settings = Settings::load(&self.path)?;
        self.serve(&settings).await.with_context(|| files::name(&self.path))
    }

    async fn serve(&self, settings: &Settings) -> Result<()> {
        let mut wanted = servers::wanted(&settings.servers);
        if self.only_proxy {
            wanted.retain(|(role, _)| *role == Role::Proxy);
            ensure!(!wanted.is_empty(), "there is no [proxy] table");
        }
        ensure!(!wanted.is_empty(), "there is no [proxy], [forward_auth] or [directory] table");
        let wants_json = wanted.iter().any(|(_, it)| it.access_log == LogFormat::Json);
        log::warnings(if wants_json { LogFormat::Json } else { LogFormat::Text });
        let wants_admin = wanted.iter().any(|(_, it)| it.admin_listen.is_some());
        let admin = wants_admin.then(Admin::start).transpose()?;
        let journal = Journal::start(admin.as_ref().map(|admin| admin.status.clone()));

        let mut layer = None;
        if wanted.iter().any(|(role, _)| *role != Role::Directory) {
            let mut verifier =
                settings.verifier(&settings.resolver()?.build()?, |scheme| scheme)?;
            let store = settings.store()?;
            if !self.check {
                verifier = store.connect(verifier).await.context("[nonces]")?;
            }
            layer = Some(VerifyLayer::new(verifier.build()?).mode(settings.mode));
        }
        let servers =
            wanted.into_iter().map(|it| Server::new(it, settings, layer.as_ref(), &journal));
        let servers = servers.collect::<Result<Vec<_>>>()?;
        if self.check {
            log::message(format_args!("{} is valid", self.path.display()));
            return Ok(());
        }

        // Whoever reads the addresses may signal at once.
        let signalled = shutdown::signal()?;
        let mut shutdown = Shutdown::default();
        let patience = servers.iter().map(|it| it.listening.shutdown_timeout).max();
        let mut greetings = Vec::new();
        let mut admins = Vec::new();
        for server in &servers {
            if let Some((address, admin)) = server.listening.admin_listen.zip(admin.clone())
                && !admins.contains(&address)
            {
                admins.push(address);
                let limits = Limits { max_connections: admin::MAX_CONNECTIONS, ..server.limits() };
                let listener = Listener::bind(address, None, limits).await?;
                greetings.push(format!("admin listening on {}", listener.url()?));
                let answer = move |request: http::Request<_>, _| {
                    std::future::ready(admin.answer(request.uri().path()))
                };
                tokio::spawn(listener.run(answer, shutdown.stopping()));
            }
        }
        for server in servers {
            let listener =
                Listener::bind(server.listening.listen, server.tls.clone(), server.limits())
                    .await?;
            greetings.push(format!("{} {}", server.role.greeting(), listener.url()?));
            let server = Arc::new(server);
            let answer = move |request, peer| {
                let server = server.clone();
                async move { server.answer(request, peer).await }
            };
            shutdown.spawn(listener.run(answer, shutdown.stopping()));
        }
        greetings.iter().for_each(log::message);

        signalled.await;
        log::message("shutting down");
        if !shutdown.finish(patience.unwrap_or_default()).await {
            log::message("closing the connections that outlasted shutdown_timeout_secs");
        }
        journal.flush().await;
        Ok(())
    }
}
