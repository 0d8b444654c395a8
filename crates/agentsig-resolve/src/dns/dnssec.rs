//! DNSSEC validation. hickory marks each record with its proof, and leaves the verdict to us.

use std::sync::Arc;

use agentsig_core::ConfigError;
use agentsig_core::resolve::ResolveError;
use hickory_resolver::net::dnssec::DnssecDnsHandle;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer};
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::dnssec::{Proof, TrustAnchors};
use hickory_resolver::proto::op::{DnsRequestOptions, Query};
use hickory_resolver::proto::rr::RecordType::{CNAME, NSEC, NSEC3, TXT};

use super::reply::Reply;
use super::servers::Servers;

#[derive(Clone)]
pub(super) struct Validator(DnssecDnsHandle<Servers>);

impl Validator {
    pub(super) fn new(servers: &Servers, dnskeys: &[String]) -> Result<Self, ConfigError> {
        let refuse = || {
            ConfigError::new("a DNSSEC trust anchor must be a DNSKEY record")
                .at("discovery.dnssec_trust_anchor")
        };
        if dnskeys.iter().any(|text| !text.to_ascii_uppercase().contains("DNSKEY")) {
            return Err(refuse());
        }
        let anchors = match dnskeys {
            [] => TrustAnchors::default(),
            _ => (dnskeys.join("\n") + "\n").parse().map_err(|it| refuse().with_source(it))?,
        };
        let handle = DnssecDnsHandle::with_trust_anchor(servers.clone(), Arc::new(anchors));
        // By default it keeps a million verdicts, for names that strangers choose.
        Ok(Self(handle.validation_cache_size(0)))
    }

    pub(super) async fn ask(&self, query: Query) -> Result<Reply, ResolveError> {
        let bogus = || ResolveError::new("DNSSEC validation failed");
        let mut options = DnsRequestOptions::default();
        options.edns_set_dnssec_ok = true;
        let (mut reply, provable) = match self.0.lookup(query, options).first_answer().await {
            // A denial by NSEC3 opt-out is valid, but proves nothing.
            Err(NetError::Dns(DnsError::Nsec { response, proof: Proof::Insecure, .. })) => {
                (Reply::new(Ok(*response))?, false)
            }
            Err(NetError::Dns(DnsError::Nsec { .. } | DnsError::DnssecBogus)) => {
                return Err(bogus());
            }
            result => (Reply::new(result)?, true),
        };
        let used = reply.answers.iter().filter(|it| matches!(it.record_type(), TXT | CNAME));
        let proofs: Vec<_> = used.map(|it| it.proof).collect();
        if !proofs.iter().all(|proof| proof.is_secure() || proof.is_insecure()) {
            return Err(bogus());
        }
        let mut denials =
            reply.authorities.iter().filter(|it| matches!(it.record_type(), NSEC | NSEC3));
        let proven = match proofs[..] {
            [] => denials.any(|it| it.proof.is_secure()),
            _ => proofs.iter().all(|proof| proof.is_secure()),
        };
        reply.secure = provable && proven;
        Ok(reply)
    }
}
