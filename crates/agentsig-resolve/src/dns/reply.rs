//! What a name server said.

use agentsig_core::resolve::ResolveError;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::{DnsResponse, ResponseCode};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};

/// One response, which may say that there are no records.
pub(super) struct Reply {
    pub(super) code: ResponseCode,
    pub(super) answers: Vec<Record>,
    pub(super) authorities: Vec<Record>,
    pub(super) secure: bool,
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

    pub(super) fn alias(&self, name: &Name) -> Option<(&Name, u32)> {
        self.answers.iter().find_map(|record| match &record.data {
            RData::CNAME(target) if record.name == *name => Some((&target.0, record.ttl)),
            _ => None,
        })
    }

    /// How long the absence of records may be kept (RFC 2308). A referral shows no absence.
    pub(super) fn negative_ttl(&self) -> Result<u32, ResolveError> {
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
