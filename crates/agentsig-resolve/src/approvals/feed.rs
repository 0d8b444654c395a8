//! The paged list of claims that are approved for one service.

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::ConfigError;
use agentsig_core::keys::VerifyingKey;
use agentsig_core::resolve::ResolveError;
use agentsig_core::sign::{AnySigner, OutgoingRequest, Signer};
use http::HeaderValue;
use http::header::AUTHORIZATION;
use zeroize::Zeroizing;

use super::wire::{Approval, Page};
use crate::ResolverLimits;
use crate::cache::{CachedSource, Context, Fault, Found};
use crate::https::{Client, Reply, Target};

/// The most that the API gives.
const PAGE_SIZE: usize = 2000;

pub(crate) struct Feed {
    pub(super) account: Account,
    pub(super) client: Arc<Client>,
}

pub(super) struct Account {
    api: String,
    service: String,
    authorization: HeaderValue,
    signer: AnySigner,
}

impl Account {
    pub(super) fn new(
        api: String,
        service: String,
        service_key: &str,
        signer: AnySigner,
    ) -> Result<Self, ConfigError> {
        let service_key = service_key.trim();
        let setting =
            if service.is_empty() { "sigilum.feed.service" } else { "sigilum.feed.service_key" };
        if service.is_empty() || service_key.is_empty() {
            return Err(ConfigError::new("the claims feed needs a service and its key").at(setting));
        }
        let mut authorization = HeaderValue::from_str(&Zeroizing::new(format!(
            "Bearer {service_key}"
        )))
        .map_err(|_| ConfigError::new("the service key holds a control character").at(setting))?;
        authorization.set_sensitive(true);
        Ok(Self { api, service, authorization, signer })
    }
}

impl CachedSource for Feed {
    type Value = Snapshot;

    const SOURCE: &'static str = "claims_feed";

    async fn fetch(
        &self,
        _: &str,
        _: Option<&Snapshot>,
        context: &Context,
    ) -> Result<Found<Snapshot>, Fault> {
        let limits = &context.limits;
        let (mut approved, mut offset, mut bytes_left) = (Vec::new(), 0, limits.max_feed_bytes);
        for _ in 0..limits.max_feed_pages {
            let reply = self.page(offset, bytes_left, context).await?;
            let Page { claims, pagination } = reply.json("a page of claims")?;
            if pagination.has_more && claims.is_empty() {
                return Err(Fault::new("a page is empty but says that more follow"));
            }
            bytes_left -= reply.body().len();
            offset += claims.len();
            approved.extend(claims.into_iter().filter_map(|it| it.approval(&self.account.service)));
            if !pagination.has_more {
                return Ok(Snapshot::found(approved, limits));
            }
        }
        Err(Fault::new(format!("it has more than {} pages", limits.max_feed_pages)))
    }

    fn describe(&self, _: &str) -> String {
        format!("the claims feed of {}", self.account.api)
    }

    fn timeout(limits: &ResolverLimits) -> Duration {
        limits.feed_timeout
    }

    /// Every agent depends on the feed, so a long wait would prolong an outage.
    fn max_backoff(limits: &ResolverLimits) -> Duration {
        limits.max_backoff.min(limits.feed_interval)
    }

    fn max_ages(limits: &ResolverLimits) -> (Duration, Duration) {
        (fresh_for(limits), limits.max_feed_age)
    }
}

/// Half an interval more lets the next snapshot arrive before any request has to wait for it.
fn fresh_for(limits: &ResolverLimits) -> Duration {
    limits.feed_interval.saturating_add(limits.feed_interval / 2).min(limits.max_feed_age)
}

impl Feed {
    pub(super) fn includes(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.account, &other.account);
        (&ours.api, &ours.service) == (&theirs.api, &theirs.service)
            && self.client.includes(&other.client)
    }

    async fn page(&self, offset: usize, limit: usize, context: &Context) -> Result<Reply, Fault> {
        let Account { api, service, authorization, signer } = &self.account;
        let service: String = form_urlencoded::byte_serialize(service.as_bytes()).collect();
        let target = Target::parse(&format!(
            "{api}/v1/namespaces/claims?service={service}&limit={PAGE_SIZE}&offset={offset}"
        ))?;
        let mut head = self.client.head(&target, HeaderValue::from_static("application/json"));
        head.headers.insert(AUTHORIZATION, authorization.clone());
        let unsigned = |error| ResolveError::new("cannot sign the request").with_source(error);
        let request = OutgoingRequest::new(&mut head, Some(&[])).map_err(unsigned)?;
        signer.sign(&mut request.with_time(context.time.wall())).await.map_err(unsigned)?;
        self.client.get(&head, limit).await?.ok(context.time.wall())
    }
}

/// All approved pairs at one moment, sorted.
#[derive(Clone)]
pub(crate) struct Snapshot(Arc<[Approval]>);

impl Snapshot {
    pub(super) fn lists(&self, namespace: &str, key: &VerifyingKey) -> bool {
        key.as_ed25519().is_some_and(|key| {
            self.0.binary_search_by(|it| (&it.0, &*it.1).cmp(&(key, namespace))).is_ok()
        })
    }

    fn found(mut approved: Vec<Approval>, limits: &ResolverLimits) -> Found<Self> {
        approved.sort_unstable();
        let bytes = approved.iter().map(|it| size_of::<Approval>() + 16 + it.1.len()).sum();
        let ttl = fresh_for(limits);
        let found = Found::new(Self(approved.into()), bytes, ttl);
        Found { refresh_at: limits.feed_interval, ..found.with_stale(limits.max_feed_age - ttl) }
    }
}
