//! Runs the servers that a configuration describes.

use std::path::Path;

use agentsig::VerifyLayer;
use agentsig_config::internal::{Settings, files};
use anyhow::{Context, Result};
use tower::Layer;

use crate::access_log::AccessLog;
use crate::listener::{Limits, Listener};
use crate::proxy::{self, Upstream};
use crate::shutdown::{self, Shutdown};
use crate::{admin, log, tls};

/// Serves until a signal says to stop. With `check`, it only loads the configuration.
pub async fn serve(path: &Path, check: bool) -> Result<()> {
    run(&Settings::load(path)?, path, check).await.with_context(|| files::name(path))
}

async fn run(config: &Settings, path: &Path, check: bool) -> Result<()> {
    let settings = config.servers.proxy.as_ref().context("there is no [proxy] table")?;
    log::warnings(settings.access_log);
    let metrics = settings.admin_listen.map(|_| admin::record_metrics()).transpose()?;
    let upstream = Upstream::new(settings, &config.folder).context("[proxy] upstream")?;
    let tls = settings.tls.as_ref().map(|files| tls::acceptor(files, &config.folder));
    let tls = tls.transpose().context("[proxy] tls")?;
    let verifier = config.verifier(&config.resolver()?.build()?, |scheme| scheme)?;
    let store = config.store()?;
    if check {
        verifier.build()?;
        log::message(format_args!("{} is valid", path.display()));
        return Ok(());
    }
    let verifier = store.connect(verifier).await.context("[nonces]")?.build()?;
    let service = VerifyLayer::new(verifier).mode(config.mode).layer(upstream);

    // Whoever reads the addresses may signal at once.
    let signalled = shutdown::signal()?;
    let mut shutdown = Shutdown::default();
    let limits = Limits {
        max_connections: settings.max_connections,
        header_timeout: settings.header_timeout,
        idle_timeout: settings.idle_timeout,
    };
    let server = Listener::bind(settings.listen, tls, limits).await?;
    if let Some((address, metrics)) = settings.admin_listen.zip(metrics) {
        let limits = Limits { max_connections: admin::MAX_CONNECTIONS, ..limits };
        let admin = Listener::bind(address, None, limits).await?;
        log::message(format_args!("admin listening on {}", admin.url()?));
        let answer = move |request, _| std::future::ready(admin::answer(&request, &metrics));
        tokio::spawn(admin.run(answer, shutdown.stopping()));
    }
    log::message(format_args!("listening on {}", server.url()?));

    let log = AccessLog::start(settings.access_log);
    let answer = {
        let log = log.clone();
        move |request, peer| proxy::answer(service.clone(), log.clone(), request, peer)
    };
    shutdown.spawn(server.run(answer, shutdown.stopping()));
    signalled.await;
    log::message("shutting down");
    if !shutdown.finish(settings.shutdown_timeout).await {
        log::message("closing the connections that outlasted shutdown_timeout_secs");
    }
    log.flush().await;
    Ok(())
}
