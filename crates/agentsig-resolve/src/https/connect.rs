//! From a host name to a TLS stream, by way of the guard.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::resolve::ResolveError;
use agentsig_core::{BoxError, ConfigError, text};
use hickory_resolver::proto::rr::RecordType;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::Settings;
use super::guard::Guard;
use crate::dns;

/// Addresses tried in each family.
const MAX_ADDRESSES: u32 = 4;
/// How long IPv4 has before IPv6 is tried alongside it.
const HEAD_START: Duration = Duration::from_millis(250);

pub(super) struct Connector {
    dns: dns::Client,
    guard: Guard,
    tls: TlsConnector,
    /// The time that an address gets if there is another to try.
    patience: Duration,
}

/// `None` if there was no address to try.
type Attempt = Result<TcpStream, Option<ResolveError>>;

impl Connector {
    pub(super) fn new(
        settings: &Settings,
        dns: dns::Client,
        timeout: Duration,
    ) -> Result<Self, ConfigError> {
        let guard = Guard::new(&settings.allowed_networks)?;
        let mut roots = Vec::new();
        for bytes in &settings.extra_cas {
            roots.extend(certificates(bytes).map_err(|error| {
                ConfigError::new("an extra CA is not a PEM or DER certificate").with_source(error)
            })?);
        }
        let tls = tls_config(roots).map_err(|error| {
            ConfigError::new("cannot load the system's and the extra CAs").with_source(error)
        })?;
        Ok(Self { dns, guard, tls: Arc::new(tls).into(), patience: timeout / (MAX_ADDRESSES + 1) })
    }

    pub(super) async fn connect(
        &self,
        host: &str,
        port: u16,
    ) -> Result<TlsStream<TcpStream>, ResolveError> {
        let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
        let name = ServerName::try_from(host.clone())
            .map_err(|_| ResolveError::new("the URL's host is not a host name"))?;
        let attempt = match &name {
            ServerName::IpAddress(address) => self.first_of(vec![(*address).into()], port).await,
            _ => self.either_family(&host, port).await,
        };
        let tcp = attempt.map_err(|error| {
            error.unwrap_or_else(|| ResolveError::new("the host has no address"))
        })?;
        let handshake = self.tls.connect(name, tcp).await;
        handshake.map_err(|error| ResolveError::new("the TLS handshake failed").with_source(error))
    }

    /// A family that is broken here, or whose DNS queries go unanswered, must not hold up the other.
    async fn either_family(&self, host: &str, port: u16) -> Attempt {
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

    async fn family(&self, host: &str, kind: RecordType, port: u16) -> Attempt {
        // RFC 6761 keeps these names out of DNS.
        let is_localhost = host.trim_end_matches('.').rsplit('.').next() == Some("localhost");
        let addresses = match kind {
            RecordType::A if is_localhost => vec![Ipv4Addr::LOCALHOST.into()],
            _ if is_localhost => vec![Ipv6Addr::LOCALHOST.into()],
            _ => {
                let answer = self.dns.query(host, kind).await?;
                answer.records.iter().filter_map(|record| record.ip_addr()).collect()
            }
        };
        self.first_of(addresses, port).await
    }

    async fn first_of(&self, addresses: Vec<IpAddr>, port: u16) -> Attempt {
        let permitted = addresses.iter().filter_map(|&address| self.guard.permit(address));
        let permitted: Vec<_> = permitted.take(MAX_ADDRESSES as usize).collect();
        let mut failure = addresses.first().map(|address| {
            ResolveError::new(format!(
                "{address} is not a public address; see dangerous_allow_networks"
            ))
        });
        for (index, permit) in permitted.iter().enumerate() {
            let address = SocketAddr::new(permit.address(), port);
            let patience = if index + 1 < permitted.len() { self.patience } else { Duration::MAX };
            let attempt = timeout(patience, TcpStream::connect(address)).await;
            match attempt.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(tcp) => {
                    // Only latency depends on this.
                    let _ = tcp.set_nodelay(true);
                    return Ok(tcp);
                }
                Err(error) => {
                    let message = format!("cannot connect to {address}");
                    failure = Some(ResolveError::new(message).with_source(error));
                }
            }
        }
        Err(failure)
    }
}

fn certificates(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, BoxError> {
    let pem = match text::decode(bytes) {
        Ok(pem) => pem,
        Err(_) => return Ok(vec![bytes.to_vec().into()]),
    };
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>()?;
    if found.is_empty() { Err("there is no CERTIFICATE block".into()) } else { Ok(found) }
}

/// The system's roots, but not its verifier: on some systems that fetches whatever URLs a
/// certificate names, past the guard and the timeout.
fn tls_config(extra: Vec<CertificateDer<'static>>) -> Result<rustls::ClientConfig, BoxError> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    extra.into_iter().try_for_each(|root| roots.add(root))?;
    if roots.is_empty() {
        return Err("the system has no root certificates; install them, or set extra_ca".into());
    }
    // Named, because rustls cannot choose when another crate enables a second provider.
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    // Tickets would be a second cache, which strangers fill.
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}
