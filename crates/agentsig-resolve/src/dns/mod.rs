//! TXT records for agents, and addresses for fetches.

mod client;
#[cfg(feature = "dnssec")]
mod dnssec;
mod reply;
mod servers;

use std::time::Duration;

use agentsig_core::resolve::TxtRecords;
use hickory_resolver::proto::rr::{RData, RecordType};

pub(crate) use self::client::{Client, DnsOptions};
use crate::ResolverLimits;
use crate::cache::{CachedSource, Context, Fault, Found};

pub(crate) struct Txt(pub(crate) Client);

impl CachedSource for Txt {
    type Value = TxtRecords;

    const SOURCE: &'static str = "txt";

    async fn fetch(
        &self,
        name: &str,
        _: Option<&TxtRecords>,
        Context { limits, .. }: &Context,
    ) -> Result<Found<TxtRecords>, Fault> {
        let answer = self.0.query(name, RecordType::TXT).await?;
        let texts = answer.records.iter().filter_map(|record| match record {
            RData::TXT(txt) => Some(String::from_utf8_lossy(&txt.txt_data.concat()).into_owned()),
            _ => None,
        });
        let records = TxtRecords::new(texts).with_dnssec(answer.secure);
        let ttl = Duration::from_secs(answer.ttl.into());
        if answer.records.is_empty() {
            return Ok(Found::empty(records, ttl.min(limits.max_dns_negative_ttl)));
        }
        let bytes = records.iter().map(|text| 48 + text.len()).sum();
        Ok(Found::new(records, bytes, ttl.min(limits.max_dns_ttl)))
    }

    fn describe(&self, name: &str) -> String {
        format!("the TXT records of {name}")
    }

    fn max_ages(limits: &ResolverLimits) -> (Duration, Duration) {
        (limits.max_dns_ttl, limits.max_dns_ttl)
    }
}
