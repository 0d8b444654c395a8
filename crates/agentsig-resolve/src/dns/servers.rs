//! The name servers, asked in their order.
//!
//! hickory's pool races its servers and believes the quickest. It also ties a connection to the
//! runtime that made it, so here each query gets a pool of its own, with one server in it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use agentsig_core::ConfigError;
use futures_util::stream::{self, BoxStream, FuturesUnordered, StreamExt};
use hickory_resolver::config::{NameServerConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer, RetryDnsHandle};
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::{DnsRequest, DnsResponse, ResponseCode};
use hickory_resolver::{NameServerPool, PoolContext, TlsConfig, system_conf};
use tokio::time::{Instant, timeout_at};

type Outcome = Result<DnsResponse, NetError>;

#[derive(Clone)]
pub(super) struct Servers(Arc<List>);

struct List {
    servers: Vec<Server>,
    context: Arc<PoolContext>,
    /// How long a server may be silent before the next is asked as well.
    patience: Duration,
}

struct Server {
    config: NameServerConfig,
    /// It was passed over for its silence, and has not been heard from since.
    silent: AtomicBool,
}

impl Servers {
    /// These servers, or the system's.
    pub(super) fn new(
        given: Option<&[SocketAddr]>,
        timeout: Duration,
    ) -> Result<Self, ConfigError> {
        let configs = match given {
            Some(addresses) => addresses.iter().map(nameserver).collect(),
            None => system_nameservers()?,
        };
        if configs.is_empty() {
            return Err(
                ConfigError::new("the list of name servers is empty").at("discovery.nameservers")
            );
        }
        let mut options = ResolverOpts::default();
        // Leaves time for a second try.
        options.timeout = timeout / 2;
        let tls = TlsConfig::new()
            .map_err(|error| ConfigError::new("cannot set up DNS").with_source(error))?;
        let servers = configs.into_iter().map(|config| Server { config, silent: false.into() });
        Ok(Self(Arc::new(List {
            servers: servers.collect(),
            context: Arc::new(PoolContext::new(options, tls)),
            patience: (timeout / 5).min(Duration::from_secs(2)),
        })))
    }

    /// Their addresses, in order.
    pub(super) fn addresses(&self) -> impl Iterator<Item = (std::net::IpAddr, Option<u16>)> {
        let configs = self.0.servers.iter().map(|server| &server.config);
        configs.map(|it| (it.ip, it.connections.first().map(|connection| connection.port)))
    }
}

impl DnsHandle for Servers {
    type Response = BoxStream<'static, Outcome>;
    type Runtime = TokioRuntimeProvider;

    fn send(&self, request: DnsRequest) -> Self::Response {
        let list = self.0.clone();
        stream::once(async move { list.ask(request).await }).boxed()
    }
}

impl List {
    async fn ask(&self, request: DnsRequest) -> Outcome {
        let mut waiting = self.servers.iter().enumerate().peekable();
        let (mut asking, mut next_turn) = (FuturesUnordered::new(), Instant::now());
        // The servers that were asked and have not answered, each with the end of its time.
        let mut unheard: Vec<(usize, Instant)> = Vec::new();
        let (mut denial, mut failure) = (None::<(usize, Outcome)>, None);
        let (chosen, outcome) = loop {
            let now = Instant::now();
            // "No such name" from a later server may only mean that it is outside a split horizon,
            // so it is held until the earlier ones have failed or have had their time.
            let mut wake = denial.as_ref().and_then(|(from, _)| {
                unheard.iter().filter(|(index, _)| index < from).map(|(_, end)| *end).max()
            });
            if let Some(denial) = denial.take_if(|_| wake.is_none_or(|end| now >= end)) {
                break denial;
            }
            if denial.is_none() {
                if let Some((index, server)) = waiting.next_if(|_| now >= next_turn) {
                    let patience = self.patience / if server.silent.load(Relaxed) { 4 } else { 1 };
                    next_turn = now + patience;
                    unheard.push((index, now + patience * 5 / 2));
                    asking.push(self.ask_one(index, request.clone()));
                }
                wake = waiting.peek().map(|_| next_turn);
            }
            let heard = match wake {
                Some(wake) => match timeout_at(wake, asking.next()).await {
                    Ok(heard) => heard,
                    Err(_) => continue,
                },
                None => asking.next().await,
            };
            let Some((index, outcome)) = heard else {
                return Err(failure.unwrap_or(NetError::NoConnections));
            };
            unheard.retain(|&(other, _)| other != index);
            match outcome {
                Ok(response) => break (index, Ok(response)),
                Err(error) if denies(&error) => {
                    if denial.as_ref().is_none_or(|(from, _)| index < *from) {
                        denial = Some((index, Err(error)));
                    }
                }
                Err(error) => {
                    failure.get_or_insert(error);
                    next_turn = Instant::now();
                }
            }
        };
        for (passed_over, _) in unheard.into_iter().filter(|&(index, _)| index < chosen) {
            self.servers[passed_over].silent.store(true, Relaxed);
        }
        self.servers[chosen].silent.store(false, Relaxed);
        outcome
    }

    async fn ask_one(&self, index: usize, request: DnsRequest) -> (usize, Outcome) {
        let (server, runtime) = (self.servers[index].config.clone(), Default::default());
        let pool: NameServerPool<TokioRuntimeProvider> =
            NameServerPool::from_config([server], self.context.clone(), runtime);
        (index, RetryDnsHandle::new(pool, 1).send(request).first_answer().await)
    }
}

/// Whether the server says that there are no such records. A referral does not say so.
fn denies(error: &NetError) -> bool {
    let NetError::Dns(DnsError::NoRecordsFound(none)) = error else { return false };
    match none.response_code {
        ResponseCode::NXDomain => true,
        ResponseCode::NoError => none.soa.is_some() || none.ns.is_none(),
        _ => false,
    }
}

fn nameserver(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    server
}

fn system_nameservers() -> Result<Vec<NameServerConfig>, ConfigError> {
    let (config, _) = system_conf::read_system_conf().map_err(|error| {
        ConfigError::new("cannot find the system's name servers; set them with `nameservers`")
            .with_source(error)
    })?;
    Ok(config.name_servers)
}
