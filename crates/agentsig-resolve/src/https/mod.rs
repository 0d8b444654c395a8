//! Bounded GET requests to hosts that strangers choose.
//!
//! Each has its own HTTP/1.1 connection and spawns nothing, so that dropping it frees everything.

pub(crate) mod caching;
mod connect;
#[cfg(feature = "crawlers")]
mod follow;
mod guard;
mod proxy;
mod reply;
mod trust;
mod tunnel;
mod wording;

use std::pin::pin;

use agentsig_core::resolve::ResolveError;
use agentsig_core::{ConfigError, Origin};
use http::header::{ACCEPT, ACCEPT_ENCODING, HOST, USER_AGENT};
use http::request::Parts;
use http::{HeaderValue, Request, Uri};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use self::connect::Connector;
pub(crate) use self::connect::HttpsOptions;
pub(crate) use self::reply::Reply;
use self::wording::broken;
pub(crate) use self::wording::without_query;
use crate::{ResolverLimits, dns};

const MAX_HEAD_BYTES: usize = 64 << 10;

pub(crate) struct Client {
    connector: Connector,
    user_agent: HeaderValue,
}

impl Client {
    pub(crate) fn new(
        settings: HttpsOptions,
        dns: dns::Client,
        limits: &ResolverLimits,
    ) -> Result<Self, ConfigError> {
        let default = concat!("agentsig/", env!("CARGO_PKG_VERSION"));
        let user_agent = HeaderValue::from_str(settings.user_agent.as_deref().unwrap_or(default))
            .map_err(|_| {
            ConfigError::new("the user agent holds a control character").at("discovery.user_agent")
        })?;
        Ok(Self { connector: Connector::new(&settings, dns, limits.lookup_timeout)?, user_agent })
    }

    /// Whether it would have accepted every server that `other` did.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        self.connector.includes(&other.connector)
    }

    /// A request for `target`, to which the caller may add headers.
    pub(crate) fn head(&self, target: &Target, accept: HeaderValue) -> Parts {
        let (mut head, ()) = Request::new(()).into_parts();
        let host = target.origin.authority().try_into().expect("an authority is visible ASCII");
        head.uri = target.uri.clone();
        head.headers.extend([
            (HOST, host),
            (USER_AGENT, self.user_agent.clone()),
            (ACCEPT, accept),
            (ACCEPT_ENCODING, HeaderValue::from_static("gzip")),
        ]);
        head
    }

    /// Sends a request made by [`head`](Self::head). Its body may have `limit` bytes.
    pub(crate) async fn get(&self, head: &Parts, limit: usize) -> Result<Reply, ResolveError> {
        let (host, port) = (head.uri.host().unwrap_or_default(), head.uri.port_u16());
        exchange(self.connector.connect(host, port.unwrap_or(443)).await?, head, limit).await
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin,
    head: &Parts,
    limit: usize,
) -> Result<Reply, ResolveError> {
    let (mut sender, connection) = http1::Builder::new()
        .max_buf_size(MAX_HEAD_BYTES)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(broken)?;
    let mut request = Request::new(String::new());
    *request.uri_mut() = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
    *request.headers_mut() = head.headers.clone();
    let mut exchange = pin!(async {
        Reply::read(sender.send_request(request).await.map_err(broken)?, limit).await
    });
    tokio::select! {
        reply = &mut exchange => return reply,
        // However the connection ended, the exchange now has its outcome.
        _ = connection => {}
    }
    exchange.await
}

/// An https URL without credentials.
pub(crate) struct Target {
    pub(crate) uri: Uri,
    pub(crate) origin: Origin,
}

impl Target {
    pub(crate) fn parse(url: &str) -> Result<Self, ResolveError> {
        let parse = || {
            let uri: Uri = url.parse().ok()?;
            let origin = Origin::of(&uri).ok()?;
            (origin.scheme() == "https").then_some(Self { uri, origin })
        };
        parse().ok_or_else(|| ResolveError::new("only https URLs without credentials are fetched"))
    }
}
