//! DNS queries, on hickory's connection pool. Its resolver is left out, and with it a second cache,
//! the hosts file and search domains.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::ConfigError;
use agentsig_core::resolve::ResolveError;
use hickory_resolver::config::{NameServerConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer, RetryDnsHandle};
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::{DnsRequestOptions, DnsResponse, Query, ResponseCode};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use hickory_resolver::{NameServerPool, PoolContext, TlsConfig, system_conf};

#[cfg(feature = "dnssec")]
use super::dnssec::Validator;

const MAX_ALIASES: usize = 8;

#[derive(Default)]
pub(crate) struct Settings {
    /// `None` for the system's.
    pub(crate) nameservers: Option<Vec<SocketAddr>>,
    /// `None` for no validation, and empty for the root's keys.
    #[cfg(feature = "dnssec")]
    pub(crate) trust_anchors: Option<Vec<String>>,
}

#[derive(Clone)]
pub(crate) struct Client {
    pool: Pool,
    #[cfg(feature = "dnssec")]
    validator: Option<Validator>,
}

pub(super) type Pool = RetryDnsHandle<NameServerPool<TokioRuntimeProvider>>;

/// The records at the end of a chain of aliases.
pub(crate) struct Answer {
    pub(crate) records: Vec<RData>,
    /// The least TTL along the chain.
    pub(crate) ttl: u32,
    /// Whether DNSSEC proved every link.
    pub(crate) secure: bool,
}

/// One response, which may say that there are no records.
pub(super) struct Reply {
    pub(super) code: ResponseCode,
    pub(super) answers: Vec<Record>,
    pub(super) authorities: Vec<Record>,
    pub(super) secure: bool,
}

impl Client {
    pub(crate) fn new(settings: Settings, timeout: Duration) -> Result<Self, ConfigError> {
        let servers = match settings.nameservers {
            Some(addresses) => addresses.into_iter().map(nameserver).collect(),
            None => system_nameservers()?,
        };
        if servers.is_empty() {
            return Err(ConfigError::new("the list of name servers is empty"));
        }
        let mut options = ResolverOpts::default();
        // Leaves time to try other servers.
        options.timeout = timeout / 2;
        // The cache bounds lookups by standing. A shared bound here would let strangers fill it.
        options.max_active_requests = 16 << 10;
        let tls = TlsConfig::new()
            .map_err(|error| ConfigError::new("cannot set up DNS").with_source(error))?;
        let context = Arc::new(PoolContext::new(options, tls));
        let pool = NameServerPool::from_config(servers, context, TokioRuntimeProvider::default());
        let pool = RetryDnsHandle::new(pool, 1);
        Ok(Self {
            #[cfg(feature = "dnssec")]
            validator: settings.trust_anchors.map(|it| Validator::new(&pool, &it)).transpose()?,
            pool,
        })
    }

    pub(crate) async fn query(&self, name: &str, kind: RecordType) -> Result<Answer, ResolveError> {
        let mut name = Name::from_ascii(name)
            .map_err(|error| ResolveError::new("that is not a DNS name").with_source(error))?;
        name.set_fqdn(true);
        let (mut ttl, mut secure, mut aliases) = (u32::MAX, true, 0);
        loop {
            let reply = self.ask(Query::query(name.clone(), kind)).await?;
            secure &= reply.secure;
            let aliases_before = aliases;
            while let Some((target, alias_ttl)) = reply.alias(&name) {
                aliases += 1;
                if aliases > MAX_ALIASES {
                    return Err(ResolveError::new(format!("over {MAX_ALIASES} CNAMEs in a row")));
                }
                (name, ttl) = (target.clone(), ttl.min(alias_ttl));
            }
            // Records about any other name say nothing about this one.
            let found =
                reply.answers.iter().filter(|it| it.name == name && it.record_type() == kind);
            let found_ttl = match found.clone().map(|it| it.ttl).min() {
                Some(ttl) => ttl,
                None if aliases > aliases_before => continue,
                None => reply.negative_ttl()?,
            };
            let records = found.map(|it| it.data.clone()).collect();
            return Ok(Answer { records, ttl: ttl.min(found_ttl), secure });
        }
    }

    async fn ask(&self, query: Query) -> Result<Reply, ResolveError> {
        // Addresses need no proof, because TLS authenticates the host.
        #[cfg(feature = "dnssec")]
        if let (Some(validator), RecordType::TXT) = (&self.validator, query.query_type()) {
            return validator.ask(query).await;
        }
        Reply::new(self.pool.lookup(query, DnsRequestOptions::default()).first_answer().await)
    }
}

impl Reply {
    pub(super) fn new(result: Result<DnsResponse, NetError>) -> Result<Self, ResolveError> {
        let (code, answers, authorities) = match result.map(DnsResponse::into_message) {
            Ok(message) => (message.metadata.response_code, message.answers, message.authorities),
            Err(NetError::Dns(DnsError::NoRecordsFound(none))) => {
                (none.response_code, Vec::new(), none.authorities.unwrap_or_default().to_vec())
            }
            Err(error) => return Err(ResolveError::new("the DNS query failed").with_source(error)),
        };
        if !matches!(code, ResponseCode::NoError | ResponseCode::NXDomain) {
            return Err(ResolveError::new(format!("the name server answered {code}")));
        }
        Ok(Self { code, answers, authorities, secure: false })
    }

    fn alias(&self, name: &Name) -> Option<(&Name, u32)> {
        self.answers.iter().find_map(|record| match &record.data {
            RData::CNAME(target) if record.name == *name => Some((&target.0, record.ttl)),
            _ => None,
        })
    }

    /// How long the absence of records may be kept (RFC 2308). A referral shows no absence.
    fn negative_ttl(&self) -> Result<u32, ResolveError> {
        let ttl = self.authorities.iter().find_map(|record| match &record.data {
            RData::SOA(soa) => Some(record.ttl.min(soa.minimum)),
            _ => None,
        });
        let refers = self.authorities.iter().any(|it| it.record_type() == RecordType::NS);
        if ttl.is_none() && refers && self.code == ResponseCode::NoError {
            return Err(ResolveError::new("the name server does not recurse"));
        }
        Ok(ttl.unwrap_or(0))
    }
}

fn nameserver(address: SocketAddr) -> NameServerConfig {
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
