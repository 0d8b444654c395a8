use std::time::Duration;

use agentsig_core::ConfigError;

/// Bounds on what a [`Resolver`](crate::Resolver) fetches and keeps. Timeouts are exact; other
/// durations count in whole seconds.
///
/// ```
/// let mut limits = agentsig_resolve::ResolverLimits::default();
/// limits.max_cache_bytes = 256 << 20;
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResolverLimits {
    /// The estimated memory of everything cached. Named agents get a quarter and strangers the
    /// rest; an eighth of each share is for failures and empty answers. Default: 64 MiB.
    pub max_cache_bytes: usize,
    /// Lookups in flight for strangers whose keys are not cached. One more fails at once.
    /// While DNS is silent, a lookup holds up to six sockets for each name server, or more with
    /// DNSSEC. Default: 64.
    pub max_stranger_lookups: usize,
    /// Refreshes in flight of strangers' cached keys, counted apart so that a flood of new names
    /// does not starve the agents already seen. Default: 32.
    pub max_stranger_refreshes: usize,
    /// Lookups in flight for named agents, and likewise refreshes. Default: 1024.
    pub max_named_lookups: usize,
    /// Fetches in a minute from one host, for strangers' URLs whose keys have verified no signature
    /// yet. URLs with a query are counted apart from the others, and a well-known path on the
    /// default port is not counted. Default: 16.
    pub max_host_fetches: usize,
    /// A URL, DNS name or key id that is looked up. Default: 2048.
    pub max_name_bytes: usize,
    /// One lookup, from its first DNS query to its last byte, and all the lookups that one request
    /// waits for. Default: 5 s.
    pub lookup_timeout: Duration,
    /// How long a failure is remembered. The wait starts at 2 to 4 s and doubles up to this.
    /// Default: 1 minute.
    pub max_backoff: Duration,
    /// The longest `Retry-After` that is respected. Default: 5 minutes.
    pub max_retry_after: Duration,

    /// A directory, key set, profile or DID document, both as sent and decoded. Default: 256 KiB.
    pub max_directory_bytes: usize,
    /// Keys in a directory. Default: 100.
    pub max_directory_keys: usize,
    /// The shortest time for which a directory is fresh. Default: 5 minutes.
    pub min_ttl: Duration,
    /// The longest time for which a directory is fresh. Default: 24 hours.
    pub max_ttl: Duration,
    /// How long past its expiry a directory is used while it cannot be fetched. Default: 24 hours.
    pub max_stale: Duration,
    /// The time after a fetch before a key that is unknown, has expired or does not match causes
    /// another of the same name. Default: 1 minute.
    pub refetch_interval: Duration,

    /// The longest that TXT records are kept. Default: 1 hour.
    pub max_dns_ttl: Duration,
    /// The longest that the absence of TXT records is kept. Default: 5 minutes.
    pub max_dns_negative_ttl: Duration,

    /// How long a secret from [`Secrets::from_fn`](crate::Secrets::from_fn) is kept. Default: 60 s.
    pub secret_ttl: Duration,
    /// How long the absence of such a secret is kept. Default: 10 s.
    pub secret_negative_ttl: Duration,
    /// The longest that a change to a secrets file goes unnoticed. Default: 2 s.
    pub secrets_file_ttl: Duration,

    /// The age at which a snapshot of the claims feed is replaced. Default: 10 s.
    pub feed_interval: Duration,
    /// The age at which a snapshot that could not be replaced is an error. Default: 30 s.
    pub max_feed_age: Duration,
    /// Pages in a snapshot, each of up to 2000 claims. Default: 50.
    pub max_feed_pages: usize,
    /// All pages of a snapshot together, decoded. Default: 32 MiB.
    pub max_feed_bytes: usize,
    /// Time to fetch all pages of a snapshot. Default: 10 s.
    pub feed_timeout: Duration,
    /// How long a DID document is kept. Default: 5 minutes.
    pub did_ttl: Duration,
}

impl Default for ResolverLimits {
    fn default() -> Self {
        Self {
            max_cache_bytes: 64 << 20,
            max_stranger_lookups: 64,
            max_stranger_refreshes: 32,
            max_named_lookups: 1024,
            max_host_fetches: 16,
            max_name_bytes: 2048,
            lookup_timeout: Duration::from_secs(5),
            max_backoff: Duration::from_mins(1),
            max_retry_after: Duration::from_mins(5),
            max_directory_bytes: 256 << 10,
            max_directory_keys: 100,
            min_ttl: Duration::from_mins(5),
            max_ttl: Duration::from_hours(24),
            max_stale: Duration::from_hours(24),
            refetch_interval: Duration::from_mins(1),
            max_dns_ttl: Duration::from_hours(1),
            max_dns_negative_ttl: Duration::from_mins(5),
            secret_ttl: Duration::from_mins(1),
            secret_negative_ttl: Duration::from_secs(10),
            secrets_file_ttl: Duration::from_secs(2),
            feed_interval: Duration::from_secs(10),
            max_feed_age: Duration::from_secs(30),
            max_feed_pages: 50,
            max_feed_bytes: 32 << 20,
            feed_timeout: Duration::from_secs(10),
            did_ttl: Duration::from_mins(5),
        }
    }
}

impl ResolverLimits {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let usable = |timeout: Duration| !timeout.is_zero() && timeout <= Duration::from_hours(1);
        // Of two that clash, the fault is with one that was changed.
        let default = Self::default();
        let ttl = if self.min_ttl == default.min_ttl { "max_ttl_secs" } else { "min_ttl_secs" };
        let is_default = self.feed_interval == default.feed_interval;
        let feed = if is_default { "max_feed_age_secs" } else { "feed_interval_secs" };
        let rules = [
            (
                self.max_cache_bytes >= 64 << 10,
                "max_cache_bytes",
                "max_cache_bytes must be at least 64 KiB",
            ),
            (
                self.max_named_lookups > 0,
                "max_named_lookups",
                "max_named_lookups must be at least 1",
            ),
            (
                usable(self.lookup_timeout),
                "lookup_timeout_secs",
                "lookup_timeout must be over zero and at most an hour",
            ),
            (
                usable(self.feed_timeout),
                "feed_timeout_secs",
                "feed_timeout must be over zero and at most an hour",
            ),
            (self.min_ttl <= self.max_ttl, ttl, "min_ttl must not exceed max_ttl"),
            (
                self.feed_interval <= self.max_feed_age,
                feed,
                "feed_interval must not exceed max_feed_age",
            ),
        ];
        match rules.into_iter().find(|(holds, ..)| !holds) {
            Some((_, key, rule)) => Err(ConfigError::new(rule).at(format!("discovery.{key}"))),
            None => Ok(()),
        }
    }
}
