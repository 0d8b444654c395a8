//! Reverse DNS: an address's name must be in one of the crawler's domains, and lead back to it.

use std::net::IpAddr;
use std::time::Duration;

use agentsig_crawlers::internal::Answer;
use hickory_resolver::proto::rr::{Name, RData, RecordType};

use crate::cache::{CachedSource, Context, Fault, Found};
use crate::{ResolverLimits, dns};

/// How many names of one address are looked up in turn.
const MAX_NAMES: usize = 4;
/// The owner of an address sets its TTL, and must not make each request a lookup.
const MIN_TTL: Duration = Duration::from_mins(1);
/// How long a confirmed address stays so while the name server fails.
const MAX_STALE: Duration = Duration::from_hours(24);

pub(super) struct Reverse(pub(super) dns::Client);

/// The share of these lookups. A quarter of the bytes is for named agents, and stays unused.
pub(super) fn limits(others: &ResolverLimits) -> ResolverLimits {
    ResolverLimits {
        max_cache_bytes: (8 << 20) / 3 * 4,
        max_stranger_lookups: 32,
        max_stranger_refreshes: 16,
        ..others.clone()
    }
}

impl CachedSource for Reverse {
    type Value = Answer;

    const SOURCE: &'static str = "reverse_dns";

    /// `name` is the address and then the domains, with spaces between them.
    async fn fetch(
        &self,
        name: &str,
        _: Option<&Answer>,
        Context { limits, .. }: &Context,
    ) -> Result<Found<Answer>, Fault> {
        let mut words = name.split(' ');
        let address = words.next().and_then(|it| it.parse::<IpAddr>().ok());
        let address = address.ok_or_else(|| Fault::new("that is not an address"))?;
        let domains: Vec<_> = words.filter_map(|it| Name::from_ascii(it).ok()).collect();
        let kind = if address.is_ipv4() { RecordType::A } else { RecordType::AAAA };
        let life = |ttl: u32, max: Duration| Duration::from_secs(ttl.into()).max(MIN_TTL).min(max);

        let pointers = self.0.query(&Name::from(address).to_ascii(), RecordType::PTR).await?;
        let hosts = pointers.records.iter().filter_map(|record| match record {
            RData::PTR(host) if domains.iter().any(|it| it.zone_of(host)) => Some(host.to_ascii()),
            _ => None,
        });
        for host in hosts.take(MAX_NAMES).collect::<Vec<_>>() {
            let back = self.0.query(&host, kind).await?;
            if back.records.iter().any(|it| it.ip_addr() == Some(address)) {
                let ttl = life(pointers.ttl.min(back.ttl), limits.max_dns_ttl);
                return Ok(Found::new(Answer::Yes, 0, ttl).with_stale(MAX_STALE));
            }
        }
        Ok(Found::empty(Answer::No, life(pointers.ttl, limits.max_dns_negative_ttl)))
    }

    fn describe(&self, name: &str) -> String {
        format!("the reverse DNS of {}", name.split(' ').next().unwrap_or_default())
    }

    fn patience(_: &ResolverLimits) -> Duration {
        super::PATIENCE
    }

    fn max_ages(limits: &ResolverLimits) -> (Duration, Duration) {
        (limits.max_dns_ttl, limits.max_dns_ttl.saturating_add(MAX_STALE))
    }
}
