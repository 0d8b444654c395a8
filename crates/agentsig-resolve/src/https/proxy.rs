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
    /// `None` to find the proxy as other programs do, by the hosts file and search domains too.
    dns: Option<dns::Client>,
}

impl Proxy {
    pub(super) fn new(url: &str, dns: &dns::Client) -> Result<Self, ConfigError> {
        let url = ProxyUrl::parse(url).map_err(|it| ConfigError::new(it).at("discovery.proxy"))?;
        let needs_dns = url.host.parse::<IpAddr>().is_err() && url.host != "localhost";
        Ok(Self { dns: (needs_dns && dns.has_own_servers()).then(|| dns.clone()), url })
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
        let mut tcp = self.connect().await?;
        tcp.write_all(self.url.request(target).as_bytes()).await?;
        let mut answer = Vec::with_capacity(MAX_ANSWER_BYTES);
        while !tunnel::is_open(&answer)? {
            if tcp.read_buf(&mut answer).await? == 0 {
                return Err("it closed the connection".into());
            }
        }
        Ok(tcp)
    }

    /// The operator chose the proxy's address, so the guard does not apply to it.
    async fn connect(&self) -> Result<TcpStream, BoxError> {
        let (host, port) = self.address();
        let Some(dns) = &self.dns else { return Ok(TcpStream::connect((host, port)).await?) };
        let mut records = dns.query(host, RecordType::A).await?.records;
        if records.is_empty() {
            records = dns.query(host, RecordType::AAAA).await?.records;
        }
        let addresses = records.iter().filter_map(|it| Some(SocketAddr::new(it.ip_addr()?, port)));
        Ok(TcpStream::connect(&addresses.collect::<Vec<_>>()[..]).await?)
    }
}
