//! DNS queries. hickory's resolver is left out, and with it a second cache, the hosts file and
//! search domains.

use std::net::SocketAddr;
use std::time::Duration;

use agentsig_core::ConfigError;
use agentsig_core::resolve::ResolveError;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer};
use hickory_resolver::proto::op::{DnsRequestOptions, Query};
use hickory_resolver::proto::rr::{Name, RData, RecordType};

#[cfg(feature = "dnssec")]
use super::dnssec::Validator;
use super::reply::Reply;
use super::servers::Servers;

const MAX_ALIASES: usize = 8;

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct DnsOptions {
    /// `None` for the system's.
    pub(crate) nameservers: Option<Vec<SocketAddr>>,
    /// `None` for no validation, and empty for the root's keys.
    #[cfg(feature = "dnssec")]
    pub(crate) trust_anchors: Option<Vec<String>>,
}

#[derive(Clone)]
pub(crate) struct Client {
    settings: DnsOptions,
    servers: Servers,
    #[cfg(feature = "dnssec")]
    validator: Option<Validator>,
}

/// The records at the end of a chain of aliases.
pub(crate) struct Answer {
    pub(crate) records: Vec<RData>,
    /// The least TTL along the chain.
    pub(crate) ttl: u32,
    /// Whether DNSSEC proved every link.
    pub(crate) secure: bool,
}

impl Client {
    pub(crate) fn new(settings: DnsOptions, timeout: Duration) -> Result<Self, ConfigError> {
        let servers = Servers::new(settings.nameservers.as_deref(), timeout)?;
        #[cfg(feature = "dnssec")]
        let validator = settings.trust_anchors.as_ref().map(|it| Validator::new(&servers, it));
        Ok(Self {
            #[cfg(feature = "dnssec")]
            validator: validator.transpose()?,
            settings,
            servers,
        })
    }

    /// Whether it asks the same servers as `other`, and wants the same proof.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.settings == other.settings && self.servers.addresses().eq(other.servers.addresses())
    }

    /// Whether the operator has replaced the system's servers.
    #[cfg(feature = "https")]
    pub(crate) fn has_own_servers(&self) -> bool {
        self.settings.nameservers.is_some()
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
        Reply::new(self.servers.lookup(query, DnsRequestOptions::default()).first_answer().await)
    }
}
