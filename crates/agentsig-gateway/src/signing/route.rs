//! The way to a site: straight there, or through the proxy that our own environment names.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig::BoxError;
use anyhow::{Context as _, Result, anyhow, ensure};
use http::uri::Scheme;
use http::{HeaderValue, Uri};
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::CertificateDer;
use tokio::net::TcpStream;
use tower::ServiceExt;
use tower::timeout::Timeout;
use tower::util::BoxCloneSyncService;

use super::hosts::Host;
use crate::tls;

/// For the name, TCP, the next proxy's answer and TLS together. The connectors limit only TCP.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) type Connector = BoxCloneSyncService<Uri, MaybeHttpsStream<Link>, BoxError>;

#[derive(Clone)]
pub(super) struct Route {
    tcp: HttpConnector,
    tls: Arc<ClientConfig>,
    proxies: Arc<Matcher>,
    always_tunnels: bool,
}

impl Route {
    pub(super) fn from_environment(extra_ca: &[CertificateDer<'static>]) -> Result<Self> {
        let proxies = Matcher::builder()
            .http(proxy_in(["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"])?)
            .https(proxy_in(["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"])?)
            .no(first_set(["no_proxy", "NO_PROXY"]).unwrap_or_default().1);
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // It is shared among a host's addresses, so that a dead one leaves time for the next.
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls =
            tls::verifying(extra_ca.to_vec()).context("cannot load the authorities to trust")?;
        Ok(Self { tcp, tls: tls.into(), proxies: proxies.build().into(), always_tunnels: false })
    }

    /// Asks a proxy for a tunnel even for http, as a WebSocket must.
    pub(super) fn always_tunnelling(self) -> Self {
        Self { always_tunnels: true, ..self }
    }

    /// Speaks TLS to https sites, checks their certificates, and offers them these protocols.
    pub(super) fn with_tls(self, protocols: &[&[u8]]) -> Connector {
        let mut tls = ClientConfig::clone(&self.tls);
        tls.alpn_protocols = protocols.iter().map(|it| it.to_vec()).collect();
        Connector::new(Timeout::new(HttpsConnector::from((self, tls)), CONNECT_TIMEOUT))
    }

    /// A connection for bytes that we do not look at.
    pub(super) async fn tunnel(&self, host: &Host) -> Result<Link, BoxError> {
        let site: Uri = format!("https://{host}").parse()?;
        Timeout::new(self.clone(), CONNECT_TIMEOUT).oneshot(site).await
    }

    /// The next proxy's password, if the request for `site` is made to that proxy itself.
    pub(super) fn password_in_request(&self, site: &Uri) -> Option<HeaderValue> {
        if self.tunnels_to(site) {
            None
        } else {
            self.proxies.intercept(site)?.basic_auth().cloned()
        }
    }

    /// Many proxies refuse a tunnel to port 80.
    fn tunnels_to(&self, site: &Uri) -> bool {
        self.always_tunnels || site.scheme() != Some(&Scheme::HTTP)
    }

    async fn connect(self, site: Uri) -> Result<Link, BoxError> {
        let Some(proxy) = self.proxies.intercept(&site) else {
            return Ok(Link { stream: self.tcp.oneshot(site).await?.into(), is_proxy: false });
        };
        let (is_proxy, address) = (!self.tunnels_to(&site), proxy.uri().clone());
        let connector = HttpsConnector::from((self.tcp, self.tls));
        let stream = if is_proxy {
            connector.oneshot(address.clone()).await
        } else {
            let tunnel = Tunnel::new(address.clone(), connector);
            let tunnel = proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth);
            // `Tunnel` takes a missing port for 443, whatever the scheme.
            let host = Host::of(&site).ok_or("the URL has no host")?;
            tunnel.oneshot(host.to_string().parse()?).await.map_err(BoxError::from)
        };
        let failed =
            |error: BoxError| anyhow!(error).context(format!("through the proxy {address}"));
        Ok(Link { stream: stream.map_err(failed)?, is_proxy })
    }
}

/// The name and value of the first of these variables that has a value.
fn first_set<const N: usize>(names: [&str; N]) -> Option<(&str, String)> {
    let values = names.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
    let mut values = values.map(|(name, value)| (name, value.to_string_lossy().trim().to_owned()));
    values.find(|(_, value)| !value.is_empty())
}

/// `Matcher` passes over a proxy that it cannot read, and traffic would then leave unproxied.
fn proxy_in(names: [&str; 4]) -> Result<String> {
    let Some((name, url)) = first_set(names) else { return Ok(String::new()) };
    let proxy = Matcher::builder().all(&url).build().intercept(&Uri::from_static("http://site"));
    // The value is not shown, since it may hold a password.
    ensure!(
        proxy.is_some_and(|proxy| Host::of(proxy.uri()).is_some()),
        "{name} must be an http or https proxy, such as http://proxy.example:3128"
    );
    Ok(url)
}

impl tower::Service<Uri> for Route {
    type Response = Link;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Link, BoxError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, site: Uri) -> Self::Future {
        Box::pin(self.clone().connect(site))
    }
}

/// A connection that tells hyper whether a proxy reads its requests, and so needs whole URLs.
pub(super) struct Link {
    stream: MaybeHttpsStream<TokioIo<TcpStream>>,
    is_proxy: bool,
}

impl Connection for Link {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.is_proxy)
    }
}

impl Read for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl Write for Link {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
