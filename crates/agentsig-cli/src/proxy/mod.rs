//! `agentsig proxy`

mod access_log;
mod admin;
mod headers;
mod server;
mod socket;
mod tls;
mod upload;
mod upstream;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Instant;

use agentsig::tower::Verify;
use agentsig::{BoxError, VerifyLayer};
use anyhow::{Context, Result};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use tokio::sync::watch;
use tower::{Layer, ServiceExt};

use self::access_log::{AccessLog, Entry};
use self::server::Server;
use self::upstream::Upstream;
use crate::config::{Config, LogFormat};
use crate::{files, output};

const EXAMPLE: &str = r#"Example:
  agentsig proxy --config agentsig.toml

with this in agentsig.toml:
  origins = ["https://api.example.com"]
  [web_bot_auth]
  [proxy]
  listen = "127.0.0.1:8080"
  upstream = "http://127.0.0.1:3000""#;

type Body = UnsyncBoxBody<Bytes, BoxError>;

/// Verify requests in front of any origin, and tell it who sent them
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Proxy {
    /// The configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Load the configuration and the files that it names, and exit without listening or connecting
    #[arg(long)]
    check: bool,
}

impl Proxy {
    pub(crate) async fn run(self) -> Result<()> {
        let config = Config::load(&self.config)?;
        self.serve(&config).await.with_context(|| files::name(&self.config))
    }

    async fn serve(&self, config: &Config) -> Result<()> {
        let settings = config.proxy.as_ref().context("there is no [proxy] table")?;
        log_warnings(settings.access_log);
        let metrics = settings.admin_listen.map(|_| admin::record_metrics()).transpose()?;
        let upstream = Upstream::new(settings, &config.folder).context("[proxy] upstream")?;
        let tls = settings.tls.as_ref().map(|files| tls::acceptor(files, &config.folder));
        let tls = tls.transpose().context("[proxy] tls")?;
        let verifier = config.verifier(&config.resolver()?.build()?, |scheme| scheme)?;
        let store = config.nonces.store(&config.folder).context("[nonces]")?;
        if self.check {
            verifier.build()?;
            output::message(format_args!("{} is valid", self.config.display()));
            return Ok(());
        }
        let verifier = store.connect(verifier).await.context("[nonces]")?.build()?;
        let service = VerifyLayer::new(verifier).mode(config.mode).layer(upstream);

        // Whoever reads the addresses may signal at once.
        let signalled = signal()?;
        let (stop, stopping) = watch::channel(());
        let server = Server::bind(settings.listen, tls, settings.max_connections, settings).await?;
        if let Some((address, metrics)) = settings.admin_listen.zip(metrics) {
            let admin = Server::bind(address, None, admin::MAX_CONNECTIONS, settings).await?;
            output::message(format_args!("admin listening on {}", admin.url()?));
            let answer = move |request, _| std::future::ready(admin::answer(&request, &metrics));
            tokio::spawn(admin.run(answer, stopping.clone()));
        }
        output::message(format_args!("listening on {}", server.url()?));

        let log = AccessLog::start(settings.access_log);
        let answer = {
            let log = log.clone();
            move |request, peer| answer(service.clone(), log.clone(), request, peer)
        };
        let running = tokio::spawn(server.run(answer, stopping));
        signalled.await;
        output::message("shutting down");
        drop(stop);
        if tokio::time::timeout(settings.shutdown_timeout, running).await.is_err() {
            output::message("closing the connections that outlasted shutdown_timeout_secs");
        }
        log.flush().await;
        Ok(())
    }
}

async fn answer(
    service: Verify<Upstream>,
    log: AccessLog,
    mut request: Request<Incoming>,
    peer: SocketAddr,
) -> Response<Body> {
    let (started, mut entry) = (Instant::now(), Entry::new(&request, peer));
    // Before verification, so that no nonce is spent on a request that cannot go on.
    let response = match headers::unforwardable(&request) {
        Some(status) => plain(status),
        None => {
            entry.examined = true;
            request.extensions_mut().insert(peer);
            let Ok(response) = service.oneshot(request).await;
            response.map(BodyExt::boxed_unsync)
        }
    };
    let status = response.status().as_str().to_owned();
    metrics::counter!("agentsig_proxy_responses_total", "status" => status).increment(1);
    log.record(entry, &response, started.elapsed());
    response
}

/// A response of the proxy's own, which says no more than its status.
fn plain(status: StatusCode) -> Response<Body> {
    text(status, "text/plain", format!("{status}\n"))
}

fn text(status: StatusCode, media_type: &'static str, text: String) -> Response<Body> {
    let mut response = Response::new(Full::from(text).map_err(BoxError::from).boxed_unsync());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn log_warnings(format: LogFormat) {
    let logger = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(false)
        .with_max_level(tracing::Level::WARN);
    if format == LogFormat::Json { logger.json().init() } else { logger.init() }
}

#[cfg(unix)]
fn signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(windows)]
fn signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
