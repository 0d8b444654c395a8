//! The way to a site: straight there, or through the proxy that our own environment names.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig::BoxError;
use anyhow::{Context as _, Result, anyhow, ensure};
use http::Uri;
use http::uri::Scheme;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connection, HttpConnector};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::CertificateDer;
use tokio::net::TcpStream;
use tower::{ServiceExt, service_fn};

use super::hosts::Host;
use crate::tls;

/// For the name, TCP, the next proxy's answer and TLS together. The connectors limit only TCP.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

type Stream = MaybeHttpsStream<TokioIo<TcpStream>>;

/// What a connection may speak.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Offer {
    /// The version of HTTP that the site chooses.
    Either,
    /// HTTP/2 without TLS, where there is no way to ask.
    Http2,
    /// HTTP/1.1, since few sites take a WebSocket over HTTP/2.
    WebSocket,
}

#[derive(Clone)]
pub(super) struct Route {
    tcp: HttpConnector,
    /// It offers no protocol, which means HTTP/1.1.
    tls: Arc<ClientConfig>,
    tls_with_http2: Arc<ClientConfig>,
    proxies: Arc<Matcher>,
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
        // For the connections that are not pinged.
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        tcp.set_keepalive_interval(Some(Duration::from_secs(10)));
        // It is shared among a host's addresses, so that a dead one leaves time for the next.
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls =
            tls::verifying(extra_ca.to_vec()).context("cannot load the authorities to trust")?;
        let mut with_http2 = tls.clone();
        with_http2.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self {
            tcp,
            tls: tls.into(),
            tls_with_http2: with_http2.into(),
            proxies: proxies.build().into(),
        })
    }

    /// A connection to `site`, with TLS and a checked certificate for https, and whether it speaks HTTP/2.
    pub(super) async fn connect(&self, site: &Uri, offer: Offer) -> Result<(Link, bool), BoxError> {
        let tls = if offer == Offer::Either { &self.tls_with_http2 } else { &self.tls };
        let (route, is_proxy) = (self.clone(), self.proxy_that_reads(site, offer).is_some());
        let reach = service_fn(move |site| route.clone().reach(site, is_proxy));
        let stream =
            in_time(HttpsConnector::from((reach, tls.clone())).oneshot(site.clone())).await?;
        let is_http2 = offer == Offer::Http2 || stream.connected().is_negotiated_h2();
        Ok((Link(stream), is_http2))
    }

    /// A connection for bytes that we do not look at.
    pub(super) async fn tunnel(&self, host: &Host) -> Result<Stream, BoxError> {
        in_time(self.clone().reach(format!("https://{host}").parse()?, false)).await
    }

    /// The next proxy, if requests for `site` are made to it and not through a tunnel. Many proxies
    /// refuse a tunnel to port 80.
    pub(super) fn proxy_that_reads(&self, site: &Uri, offer: Offer) -> Option<Intercept> {
        let is_plain = offer == Offer::Either && site.scheme() == Some(&Scheme::HTTP);
        is_plain.then(|| self.proxies.intercept(site))?
    }

    async fn reach(self, site: Uri, is_proxy: bool) -> Result<Stream, BoxError> {
        let Some(proxy) = self.proxies.intercept(&site) else {
            return Ok(self.tcp.oneshot(site).await?.into());
        };
        let address = proxy.uri().clone();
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
        Ok(stream.map_err(failed)?)
    }
}

async fn in_time<T>(connecting: impl Future<Output = Result<T, BoxError>>) -> Result<T, BoxError> {
    tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.map_err(|_| "connecting timed out")?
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

/// A connection to a site. Many end TLS without `close_notify`, which is taken as a plain end: hyper
/// still notices a body that is shorter than it said.
pub(super) struct Link(MaybeHttpsStream<Stream>);

impl Read for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf).map(|read| match read {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            read => read,
        })
    }
}

impl Write for Link {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
