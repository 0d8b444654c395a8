//! The lists in which operators publish their crawlers' addresses.

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::UnixTime;
use agentsig_crawlers::internal::{AddressList, MAX_LIST_BYTES};

use crate::cache::{CachedSource, Context, Fault, Found};
use crate::{ResolverLimits, https};

/// How often an address that is not listed has a list fetched again.
pub(super) const REFETCH_INTERVAL: Duration = Duration::from_hours(1);
const REFRESH: Duration = Duration::from_hours(24);
/// A withdrawn prefix can be rented by someone else.
const MAX_AGE: Duration = Duration::from_hours(7 * 24);

pub(super) struct Lists(pub(super) Arc<https::Client>);

impl CachedSource for Lists {
    /// With the time of its fetch, since the time that a list states can be years old.
    type Value = (Arc<AddressList>, UnixTime);

    const SOURCE: &'static str = "address_list";

    async fn fetch(
        &self,
        url: &str,
        _: Option<&Self::Value>,
        Context { time, .. }: &Context,
    ) -> Result<Found<Self::Value>, Fault> {
        let reply = self.0.follow(url, None, MAX_LIST_BYTES).await?.ok(time.wall())?;
        let list = AddressList::parse(reply.body()).map_err(Fault::new)?;
        let bytes = list.bytes();
        Ok(Found { refresh_at: REFRESH, ..Found::new((list.into(), time.now()), bytes, MAX_AGE) })
    }

    fn describe(&self, url: &str) -> String {
        format!("the address list at {}", https::without_query(url))
    }

    fn patience(_: &ResolverLimits) -> Duration {
        super::PATIENCE
    }

    fn refetch_interval(_: &ResolverLimits) -> Duration {
        REFETCH_INTERVAL
    }

    fn max_backoff(_: &ResolverLimits) -> Duration {
        Duration::from_mins(10)
    }

    fn max_ages(_: &ResolverLimits) -> (Duration, Duration) {
        (MAX_AGE, MAX_AGE)
    }
}
