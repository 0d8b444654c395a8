use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use agentsig_core::ConfigError;
use agentsig_core::keys::{KeySet, Secret, VerifyingKey};
use agentsig_core::resolve::{KeyResolver, ResolveError, Source, Standing, TxtRecords};

use crate::ResolverBuilder;
use crate::approvals::Approver;
#[cfg(feature = "dns")]
use crate::cache::Cached;
use crate::cache::Context;
use crate::secrets::SecretSource;

/// Finds keys for every scheme, on servers and clients. Clones are cheap and share one cache.
///
/// It can be built anywhere, but lookups run on the caller's tokio runtime, which needs its I/O and
/// time drivers.
///
/// # Rules
///
/// Requests choose what is looked up, so every lookup is bounded by [`ResolverLimits`](crate::ResolverLimits).
///
/// - Concurrent misses share one lookup, which outlives a cancelled request. A request in the last
///   quarter of an entry's life starts a refresh and does not wait for it.
/// - Failures are remembered, with backoff and jitter. They and empty answers have a room of their
///   own, so a flood of made-up names evicts no keys.
/// - Named agents have their own room and their own lookups, which strangers cannot use up.
/// - Fetches are HTTP/1.1 over TLS, to public addresses only, with no redirects and no proxy.
/// - DNS names are absolute. The hosts file and search domains are not read.
///
/// | Source | Fresh for | After a failed refresh |
/// |---|---|---|
/// | Key directory | what HTTP caching says, within 5 minutes to 24 hours | used for 24 hours more |
/// | TXT records | their TTL, at most an hour; 5 minutes if there are none | an error |
/// | Secrets file | 2 s | the last good secrets stay |
/// | Secret store | 60 s; 10 s if there is none | an error |
/// | Claims feed | replaced after 10 s | used until it is 30 s old |
/// | DID document | 5 minutes; 1 minute if there is none | an error |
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
/// | `agentsig_cache_bytes` | `standing`: `named` or `stranger` |
/// | `agentsig_secrets_file_errors_total` | |
#[derive(Clone)]
pub struct Resolver(pub(crate) Arc<Sources>);

pub(crate) struct Sources {
    pub(crate) context: Arc<Context>,
    pub(crate) pinned_directories: HashMap<String, KeySet>,
    pub(crate) pinned_txt: HashMap<String, TxtRecords>,
    #[cfg(feature = "https")]
    pub(crate) directories: Arc<Cached<crate::directory::Directories>>,
    #[cfg(feature = "dns")]
    pub(crate) txt: Arc<Cached<crate::dns::Txt>>,
    pub(crate) secrets: Option<SecretSource>,
    pub(crate) approvers: Vec<Approver>,
}

impl Resolver {
    /// A resolver with the system's name servers and root certificates, and the default limits.
    /// It sends nothing until it is asked for a key.
    pub fn new() -> Result<Self, ConfigError> {
        Self::builder().build()
    }

    /// Starts a resolver with other settings.
    pub fn builder() -> ResolverBuilder {
        ResolverBuilder::default()
    }

    /// The estimated memory of everything cached, which
    /// [`max_cache_bytes`](crate::ResolverLimits::max_cache_bytes) bounds.
    pub fn cached_bytes(&self) -> usize {
        self.0.context.cached_bytes()
    }
}

impl KeyResolver for Resolver {
    async fn directory(
        &self,
        url: &str,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        // Otherwise adding a query would get past a pin, and keep the agent's id.
        if let Some(keys) =
            self.0.pinned_directories.get(url.split_once('?').map_or(url, |it| it.0))
        {
            return Ok(keys.clone());
        }
        cfg_select! {
            feature = "https" => {
                let wanted = |it: &crate::directory::Directory| it.keys.find(key_id).is_some();
                self.0.directories.get(url, standing, wanted, |it| it.keys.clone()).await
            }
            _ => {
                let _ = (key_id, standing);
                Err(ResolveError::new("the directory is not pinned, and the https feature is off"))
            }
        }
    }

    async fn txt(&self, name: &str, standing: Standing) -> Result<TxtRecords, ResolveError> {
        if let Some(records) = self.0.pinned_txt.get(name) {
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

    fn serves(&self, source: Source) -> bool {
        match source {
            Source::Directory => cfg!(feature = "https") || !self.0.pinned_directories.is_empty(),
            Source::Txt => cfg!(feature = "dns") || !self.0.pinned_txt.is_empty(),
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
