use std::fmt;
use std::sync::Arc;

use agentsig_core::keys::{KeySet, Secret, VerifyingKey};
use agentsig_core::resolve::{
    KeyFormat, KeyResolver, Query, ResolveError, Source, Standing, TxtRecords,
};

use crate::sources::Sources;

/// Finds keys for every scheme, on servers and clients. Clones are cheap and share one cache.
///
/// It can be built anywhere, but lookups run on the caller's tokio runtime, which needs its I/O and
/// time drivers. Several runtimes may share a resolver: if one falls idle with a lookup in flight,
/// a request on another starts that lookup again.
///
/// # Rules
///
/// Requests choose what is looked up, so every lookup is bounded by [`ResolverLimits`](crate::ResolverLimits).
///
/// - Concurrent misses share one lookup, which outlives a cancelled request. A request in the last
///   quarter of an entry's life starts a refresh and does not wait for it.
/// - All lookups of one request share one deadline of 5 s, or 10 s for the claims feed.
/// - A cached key that is unknown, has expired or does not match the signature is looked up again,
///   at most once a minute. Other requests go on using the cached answer meanwhile.
/// - A failed lookup is not repeated at once. Failures and empty answers are cached apart from
///   keys, so a flood of made-up names evicts no keys.
/// - Named agents have their own share of the cache and of the lookups, which strangers cannot use.
/// - Strangers get 16 fetches a minute from one host for URLs that have not yet verified a
///   signature, so they cannot flood it or starve a URL that works.
/// - Fetches are HTTP/1.1 over TLS, to public addresses only, with no redirects but three for a
///   crawler's list. They go through a
///   proxy only if the builder names one.
/// - Name servers are asked in order. DNS names are absolute. The hosts file and search domains are not read.
///
/// | Source | Fresh for | After a failed refresh |
/// |---|---|---|
/// | Directory, key set or profile | what HTTP caching says, within 5 minutes to 24 hours | used for 24 hours more |
/// | TXT records | their TTL, at most an hour; 5 minutes if there are none | an error |
/// | Secrets file | 2 s | the last good secrets stay |
/// | Secret store | 60 s; 10 s if there is none | an error |
/// | Claims feed | replaced after 10 s | used until it is 30 s old |
/// | DID document | 5 minutes; 1 minute if there is none | an error |
/// | A crawler's address list | a day; an hour if it lacks an address | used until it is a week old |
/// | Reverse DNS | its TTL, within a minute to an hour | a confirmed address is used for a day more |
/// | robots.txt | an hour | the last good file stays |
///
/// # Metrics
///
/// These need the `metrics` feature. Cache hits are not counted, so that they touch no metrics registry.
///
/// | Name | Labels |
/// |---|---|
/// | `agentsig_lookups_total` | `source`; `outcome`: `found`, `empty`, `failed` or `shed` |
/// | `agentsig_lookup_duration_seconds` | `source` |
/// | `agentsig_cache_misses_total`: requests that had to wait | `source` |
/// | `agentsig_cache_stale_total`: requests given an expired entry | `source` |
/// | `agentsig_cache_bytes` | `standing`: `named`, `stranger` or `reverse_dns` |
/// | `agentsig_secrets_file_errors_total` | |
#[derive(Clone)]
pub struct Resolver(pub(crate) Arc<Sources>);

impl Resolver {
    /// The estimated memory of everything cached, which
    /// [`max_cache_bytes`](crate::ResolverLimits::max_cache_bytes) bounds.
    pub fn cached_bytes(&self) -> usize {
        self.0.context.cached_bytes()
    }

    async fn keys(
        &self,
        url: &str,
        format: Option<KeyFormat>,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        if let Some(keys) = self.0.pins.keys(url) {
            return Ok(keys.clone());
        }
        cfg_select! {
            feature = "https" => {
                let unknown = || ResolveError::new("the resolver does not read that format");
                let wanted = |it: &crate::key_sets::Directory| it.keys.find(key_id).is_some();
                let cache = self.0.key_sets(format).ok_or_else(unknown)?;
                cache.get(url, standing, wanted, |it| it.keys.clone()).await
            }
            _ => {
                let _ = (format, key_id, standing);
                Err(ResolveError::new("the directory is not pinned, and the https feature is off"))
            }
        }
    }

    /// The cache and the URL of a query for keys.
    #[cfg(feature = "https")]
    fn fetched<'q>(
        &self,
        query: Query<'q>,
    ) -> Option<(&crate::cache::Cached<crate::key_sets::KeySets>, &'q str)> {
        match query {
            Query::Directory(url) => Some((self.0.key_sets(None)?, url)),
            Query::KeySet(url, format) => Some((self.0.key_sets(Some(format))?, url)),
            _ => None,
        }
    }
}

impl KeyResolver for Resolver {
    fn directory(
        &self,
        url: &str,
        key_id: &str,
        standing: Standing,
    ) -> impl Future<Output = Result<KeySet, ResolveError>> + Send {
        self.keys(url, None, key_id, standing)
    }

    fn key_set(
        &self,
        url: &str,
        format: KeyFormat,
        key_id: &str,
        standing: Standing,
    ) -> impl Future<Output = Result<KeySet, ResolveError>> + Send {
        self.keys(url, Some(format), key_id, standing)
    }

    async fn txt(&self, name: &str, standing: Standing) -> Result<TxtRecords, ResolveError> {
        if let Some(records) = self.0.pins.txt.get(name) {
            return Ok(records.clone());
        }
        cfg_select! {
            feature = "dns" => {
                self.0.txt.get(name, standing, |_| true, TxtRecords::clone).await
            }
            _ => {
                let _ = standing;
                Err(ResolveError::new("the DNS name is not pinned, and the dns feature is off"))
            }
        }
    }

    async fn secret(
        &self,
        key_id: &str,
        standing: Standing,
    ) -> Result<Option<Secret>, ResolveError> {
        match &self.0.secrets {
            Some(secrets) => secrets.get(key_id, standing).await,
            None => Err(ResolveError::new("the resolver was built without secrets")),
        }
    }

    async fn approval(
        &self,
        namespace: &str,
        key: &VerifyingKey,
        standing: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        if self.0.approvers.is_empty() {
            return Err(ResolveError::new("the resolver was built without approvals"));
        }
        // "No" needs every source to have answered.
        let mut refusal = Ok(None);
        for approver in &self.0.approvers {
            match approver.approval(namespace, key, standing).await {
                Ok(Some(standing)) => return Ok(Some(standing)),
                other => refusal = refusal.and(other),
            }
        }
        refusal
    }

    async fn refetch(&self, query: Query<'_>, standing: Standing) -> bool {
        // What is pinned is not cached, unless an earlier resolver left it.
        #[cfg(feature = "https")]
        if let Some((cache, url)) = self.fetched(query) {
            return self.0.pins.keys(url).is_none() && cache.refetch(url, standing).await;
        }
        match (query, &self.0.secrets) {
            #[cfg(feature = "dns")]
            (Query::Txt(name), _) if !self.0.pins.txt.contains_key(name) => {
                self.0.txt.refetch(name, standing).await
            }
            (Query::Secret(key_id), Some(secrets)) => secrets.refetch(key_id, standing).await,
            _ => false,
        }
    }

    #[cfg(feature = "https")]
    fn confirm(&self, query: Query<'_>, standing: Standing) {
        if let Some((cache, url)) = self.fetched(query)
            && !crate::key_sets::url::is_fixed(url)
        {
            cache.confirm(url, standing);
        }
    }

    fn serves(&self, source: Source) -> bool {
        match source {
            Source::Directory | Source::KeyFormats => {
                cfg!(feature = "https") || !self.0.pins.directories.is_empty()
            }
            Source::Txt => cfg!(feature = "dns") || !self.0.pins.txt.is_empty(),
            Source::Secret => self.0.secrets.is_some(),
            Source::Approval => !self.0.approvers.is_empty(),
            _ => false,
        }
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").field("limits", &self.0.context.limits).finish_non_exhaustive()
    }
}
