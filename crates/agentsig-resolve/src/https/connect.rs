//! From a host name to a TLS stream, by way of the guard.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use agentsig_core::ConfigError;
use agentsig_core::resolve::ResolveError;
use hickory_resolver::proto::rr::RecordType;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;
use zeroize::Zeroizing;

use super::guard::{Guard, Permitted};
use super::proxy::Proxy;
use super::trust::Trust;
use crate::dns;

/// Addresses tried in each family.
const MAX_ADDRESSES: u32 = 4;
/// How long IPv4 has before IPv6 is tried alongside it.
const HEAD_START: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct HttpsOptions {
    pub(crate) extra_cas: Vec<Vec<u8>>,
    pub(crate) allowed_networks: Vec<String>,
    pub(crate) user_agent: Option<String>,
    pub(crate) proxy: Option<Zeroizing<String>>,
    pub(crate) proxy_resolves_names: bool,
}

pub(super) struct Connector {
    dns: dns::Client,
    guard: Guard,
    trust: Trust,
    proxy: Option<Proxy>,
    proxy_resolves_names: bool,
    /// The time that an address gets if there is another to try.
    patience: Duration,
}

/// A connection with TLS or without.
#[cfg(feature = "crawlers")]
pub(super) trait Stream:
    tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin
{
}

#[cfg(feature = "crawlers")]
impl<S: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin> Stream for S {}

/// `None` if there was no address to try.
type ConnectResult = Result<TcpStream, Option<ResolveError>>;

impl Connector {
    pub(super) fn new(
        settings: &HttpsOptions,
        dns: dns::Client,
        timeout: Duration,
    ) -> Result<Self, ConfigError> {
        if settings.proxy_resolves_names && settings.proxy.is_none() {
            let error = ConfigError::new("dangerous_proxy_resolves_names needs a proxy");
            return Err(error.at("discovery.dangerous_proxy_resolves_names"));
        }
        Ok(Self {
            guard: Guard::new(&settings.allowed_networks)?,
            trust: Trust::new(&settings.extra_cas)?,
            proxy: settings.proxy.as_ref().map(|url| Proxy::new(url, &dns)).transpose()?,
            proxy_resolves_names: settings.proxy_resolves_names,
            patience: timeout / (MAX_ADDRESSES + 1),
            dns,
        })
    }

    /// Whether it would have accepted every server that `other` did.
    pub(super) fn includes(&self, other: &Self) -> bool {
        // A new proxy may have rules of its own.
        let [ours, theirs] = [self, other].map(|it| it.proxy.as_ref().map(Proxy::address));
        ours == theirs
            && (self.proxy_resolves_names || !other.proxy_resolves_names)
            && self.guard.includes(&other.guard)
            && self.trust.includes(&other.trust)
    }

    pub(super) async fn connect(
        &self,
        host: &str,
        port: u16,
    ) -> Result<TlsStream<TcpStream>, ResolveError> {
        let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
        let name = ServerName::try_from(host.clone())
            .map_err(|_| ResolveError::new("the URL's host is not a host name"))?;
        let attempt = match (&name, &self.proxy) {
            (ServerName::IpAddress(address), _) => {
                self.first_of(vec![(*address).into()], port).await
            }
            (_, Some(proxy)) if self.proxy_resolves_names && !is_localhost(&host) => {
                proxy.tunnel(&format!("{host}:{port}")).await.map_err(Some)
            }
            _ => self.either_family(&host, port).await,
        };
        let tcp = attempt.map_err(|error| {
            error.unwrap_or_else(|| ResolveError::new("the host has no address"))
        })?;
        // Only latency depends on this.
        let _ = tcp.set_nodelay(true);
        self.trust.handshake(name, tcp).await
    }

    /// Connects to a server of the operator's own, with neither the guard nor the proxy.
    #[cfg(feature = "crawlers")]
    pub(super) async fn connect_own(
        &self,
        target: &super::Target,
    ) -> Result<Box<dyn Stream>, ResolveError> {
        let (host, is_tls) =
            (target.origin.host().trim_matches(['[', ']']), target.origin.scheme() == "https");
        let port = target.uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        let tcp = super::proxy::connect_unguarded(&self.dns, (host, port)).await;
        let tcp = tcp.map_err(|error| ResolveError::new("cannot connect").with_source(error))?;
        match ServerName::try_from(host.to_owned()) {
            _ if !is_tls => Ok(Box::new(tcp)),
            Ok(name) => Ok(Box::new(self.trust.handshake(name, tcp).await?)),
            Err(_) => Err(ResolveError::new("the URL's host is not a host name")),
        }
    }

    /// A family that is broken here, or whose DNS queries go unanswered, must not hold up the other.
    async fn either_family(&self, host: &str, port: u16) -> ConnectResult {
        let mut v4 = pin!(self.family(host, RecordType::A, port));
        let mut v6 = pin!(self.family(host, RecordType::AAAA, port));
        let (first, other) = match timeout(HEAD_START, &mut v4).await {
            Ok(attempt) => (attempt, v6),
            Err(_) => tokio::select! {
                attempt = &mut v4 => (attempt, v6),
                attempt = &mut v6 => (attempt, v4),
            },
        };
        match first {
            Ok(tcp) => Ok(tcp),
            Err(error) => other.await.map_err(|later| error.or(later)),
        }
    }

    async fn family(&self, host: &str, kind: RecordType, port: u16) -> ConnectResult {
        let addresses = match kind {
            RecordType::A if is_localhost(host) => vec![Ipv4Addr::LOCALHOST.into()],
            _ if is_localhost(host) => vec![Ipv6Addr::LOCALHOST.into()],
            _ => {
                let answer = self.dns.query(host, kind).await?;
                answer.records.iter().filter_map(|record| record.ip_addr()).collect()
            }
        };
        self.first_of(addresses, port).await
    }

    async fn first_of(&self, addresses: Vec<IpAddr>, port: u16) -> ConnectResult {
        let permitted = addresses.iter().filter_map(|&address| self.guard.permit(address));
        let permitted: Vec<_> = permitted.take(MAX_ADDRESSES as usize).collect();
        let mut failure = addresses.first().map(|address| {
            ResolveError::new(format!(
                "{address} is not a public address; see dangerous_allow_networks"
            ))
        });
        for (index, permit) in permitted.iter().enumerate() {
            let patience = if index + 1 < permitted.len() { self.patience } else { Duration::MAX };
            match self.dial(permit, port, patience).await {
                Ok(tcp) => return Ok(tcp),
                Err(error) => failure = Some(error),
            }
        }
        Err(failure)
    }

    /// A proxy is given the address that was checked, so that it cannot resolve the name to another.
    async fn dial(
        &self,
        permit: &Permitted,
        port: u16,
        patience: Duration,
    ) -> Result<TcpStream, ResolveError> {
        let address = SocketAddr::new(permit.address(), port);
        let failed = || ResolveError::new(format!("cannot connect to {address}"));
        let attempt = async {
            match &self.proxy {
                Some(proxy) => proxy.tunnel(&address.to_string()).await,
                None => TcpStream::connect(address).await.map_err(|it| failed().with_source(it)),
            }
        };
        timeout(patience, attempt).await.map_err(|elapsed| failed().with_source(elapsed))?
    }
}

/// RFC 6761 keeps these names out of DNS.
fn is_localhost(host: &str) -> bool {
    host.trim_end_matches('.').rsplit('.').next() == Some("localhost")
}
