//! An egress proxy, through which connections are made by `CONNECT`.

use std::net::{IpAddr, SocketAddr};

use agentsig_core::resolve::ResolveError;
use agentsig_core::{BoxError, ConfigError};
use hickory_resolver::proto::rr::RecordType;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::tunnel::{self, MAX_ANSWER_BYTES, ProxyUrl};
use crate::dns;

pub(super) struct Proxy {
    url: ProxyUrl,
    dns: dns::Client,
}

impl Proxy {
    pub(super) fn new(url: &str, dns: &dns::Client) -> Result<Self, ConfigError> {
        let url = ProxyUrl::parse(url).map_err(|it| ConfigError::new(it).at("discovery.proxy"))?;
        Ok(Self { dns: dns.clone(), url })
    }

    pub(super) fn address(&self) -> (&str, u16) {
        (&self.url.host, self.url.port)
    }

    /// A stream to `target`, which is a host and a port.
    pub(super) async fn tunnel(&self, target: &str) -> Result<TcpStream, ResolveError> {
        self.open(target).await.map_err(|error| {
            let (host, port) = self.address();
            let message = format!("cannot reach {target} through the proxy at {host}:{port}");
            ResolveError::new(message).with_source(error)
        })
    }

    async fn open(&self, target: &str) -> Result<TcpStream, BoxError> {
        let mut tcp = connect_unguarded(&self.dns, self.address()).await?;
        tcp.write_all(self.url.request(target).as_bytes()).await?;
        let mut answer = Vec::with_capacity(MAX_ANSWER_BYTES);
        while !tunnel::is_open(&answer)? {
            if tcp.read_buf(&mut answer).await? == 0 {
                return Err("it closed the connection".into());
            }
        }
        Ok(tcp)
    }
}

/// Connects to a server that the operator chose. Without name servers of the operator's, it is found
/// as other programs find it, by the hosts file and search domains too.
pub(super) async fn connect_unguarded(
    dns: &dns::Client,
    (host, port): (&str, u16),
) -> Result<TcpStream, BoxError> {
    if host.parse::<IpAddr>().is_ok() || host == "localhost" || !dns.has_own_servers() {
        return Ok(TcpStream::connect((host, port)).await?);
    }
    let mut records = dns.query(host, RecordType::A).await?.records;
    if records.is_empty() {
        records = dns.query(host, RecordType::AAAA).await?.records;
    }
    let addresses = records.iter().filter_map(|it| Some(SocketAddr::new(it.ip_addr()?, port)));
    Ok(TcpStream::connect(&addresses.collect::<Vec<_>>()[..]).await?)
}
