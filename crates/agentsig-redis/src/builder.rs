use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::ConfigError;
use tokio::sync::Semaphore;

use crate::background::OwnThread;
use crate::error::ConnectError;
use crate::servers::{Servers, StoreOptions};
use crate::store::{RedisNonceStore, Store};
use crate::target::Target;
use crate::tls;

/// Configures a [`RedisNonceStore`]. Mistakes are reported by [`connect`](Self::connect).
///
/// ```
/// use std::time::Duration;
///
/// use agentsig_redis::{ConnectError, RedisNonceStore};
///
/// async fn nonces(ca_pem: &[u8]) -> Result<RedisNonceStore, ConnectError> {
///     RedisNonceStore::cluster(["rediss://a.redis.example", "rediss://b.redis.example"])
///         .extra_ca(ca_pem)
///         .namespace("shop")
///         .timeout(Duration::from_millis(100))
///         .connect()
///         .await
/// }
/// ```
#[must_use]
pub struct RedisNonceStoreBuilder {
    urls: Vec<String>,
    cluster: bool,
    sentinels: Option<Vec<String>>,
    namespace: String,
    timeout: Duration,
    clock_margin: Duration,
    max_in_flight: usize,
    reserve_percent: u8,
    tls: tls::TlsOptions,
}

impl RedisNonceStore {
    /// Connects to a single server with the default settings. See [`builder`](Self::builder).
    pub async fn connect(url: impl Into<String>) -> Result<Self, ConnectError> {
        Self::builder(url).connect().await
    }

    /// Configures a store on a single server: `redis://[[user]:password@]host[:port][/database]`,
    /// or `rediss://` for TLS.
    pub fn builder(url: impl Into<String>) -> RedisNonceStoreBuilder {
        RedisNonceStoreBuilder::new(vec![url.into()], false)
    }

    /// Configures a store on a Redis Cluster, which is discovered from these nodes. Give several, so
    /// that one is always up, all with the same scheme, user and password.
    pub fn cluster(urls: impl IntoIterator<Item = impl Into<String>>) -> RedisNonceStoreBuilder {
        RedisNonceStoreBuilder::new(urls.into_iter().map(Into::into).collect(), true)
    }
}

impl RedisNonceStoreBuilder {
    fn new(urls: Vec<String>, cluster: bool) -> Self {
        Self {
            urls,
            cluster,
            sentinels: None,
            namespace: "agentsig".into(),
            timeout: Duration::from_millis(250),
            clock_margin: Duration::from_secs(30),
            max_in_flight: 10_000,
            reserve_percent: 25,
            tls: tls::TlsOptions::default(),
        }
    }

    /// Finds the server through these sentinels, and follows it when it fails over. The host in the
    /// store's URL is then the name under which they monitor it. Each URL has its own login.
    ///
    /// ```
    /// let builder = agentsig_redis::RedisNonceStore::builder("redis://:password@mymaster")
    ///     .sentinels(["redis://a.example:26379", "redis://b.example:26379"]);
    /// ```
    pub fn sentinels(mut self, urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.sentinels.get_or_insert_default().extend(urls.into_iter().map(Into::into));
        self
    }

    /// Sets what keys start with, `agentsig` by default. Servers that accept the same signatures
    /// must use the same namespace.
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.namespace = namespace.into();
        self
    }

    /// Sets how long a request waits for Redis, reconnecting included: 250 ms by default.
    ///
    /// An attempt to connect outlives the requests that wait for it. It gets this long or a second,
    /// whichever is longer.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets how long a record outlasts its signature, 30 s by default. It must cover the largest
    /// difference between your servers' clocks: the one that is behind accepts a signature longest.
    pub fn clock_margin(mut self, margin: Duration) -> Self {
        self.clock_margin = margin;
        self
    }

    /// Sets how many commands may wait for Redis on behalf of strangers, 10,000 by default. Any
    /// more fail at once. Named agents may have as many again, and so may strangers' rates.
    pub fn max_in_flight(mut self, max: usize) -> Self {
        self.max_in_flight = max;
        self
    }

    /// Sets how much of each server's memory is kept for named agents, 25% by default. Strangers
    /// are refused while less than that is free. With 0, none is kept.
    pub fn reserve_percent(mut self, percent: u8) -> Self {
        self.reserve_percent = percent;
        self
    }

    /// Trusts these certificate authorities besides the system's: any number in PEM, or one in DER.
    pub fn extra_ca(mut self, certificates: impl AsRef<[u8]>) -> Self {
        self.tls.extra_cas.push(certificates.as_ref().into());
        self
    }

    /// Presents this certificate to servers and sentinels that ask for one. `chain` is PEM with the
    /// client's own certificate first, and `key` is its private key in PEM.
    pub fn client_cert(mut self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.tls.identity = Some((chain.as_ref().into(), key.as_ref().to_vec().into()));
        self
    }

    /// Checks the settings and connects. It fails if the server is a replica, is a cluster's node
    /// that was given as a single server, or does not let its user write the namespace. It warns if
    /// an eviction policy could drop live nonces.
    ///
    /// The store's background tasks run on the current tokio runtime, which must outlive it. If that
    /// is a current-thread runtime, which may fall idle, they get a thread of their own instead.
    ///
    /// For TLS, aws-lc becomes the process's default rustls provider unless one is installed already.
    pub async fn connect(self) -> Result<RedisNonceStore, ConnectError> {
        self.check()?;
        let (thread, servers) = OwnThread::start(self.servers()?).await?;
        let slots = || Semaphore::new(self.max_in_flight.min(Semaphore::MAX_PERMITS));
        Ok(RedisNonceStore(Arc::new(Store {
            servers: servers?,
            timeout: self.timeout,
            namespace: self.namespace,
            clock_margin: self.clock_margin,
            reserve_percent: self.reserve_percent,
            named: slots(),
            strangers: slots(),
            strangers_rates: slots(),
            _thread: thread,
        })))
    }

    fn check(&self) -> Result<(), ConfigError> {
        // Braces would be a hash tag, which puts every key on one node of a cluster.
        let allowed = |c: char| c.is_ascii_graphic() && !matches!(c, '{' | '}');
        let (key, problem) = if self.namespace.is_empty() || !self.namespace.chars().all(allowed) {
            (
                "namespace",
                "the namespace must be printable ASCII, without spaces or braces, and not empty",
            )
        } else if self.timeout.is_zero() {
            ("timeout_secs", "the timeout must be more than zero")
        } else if self.max_in_flight == 0 {
            ("max_in_flight", "max_in_flight must be at least 1")
        } else if self.reserve_percent > 99 {
            ("reserve_percent", "reserve_percent must be from 0 to 99")
        } else if self.cluster && self.sentinels.is_some() {
            ("sentinels", "sentinels do not apply to a cluster, which fails over by itself")
        } else {
            return Ok(());
        };
        Err(ConfigError::new(problem).at(format!("nonces.{key}")))
    }

    /// Reads the URLs now, and connects when awaited.
    fn servers(
        &self,
    ) -> Result<impl Future<Output = Result<Servers, ConnectError>> + Send + use<>, ConfigError>
    {
        let mut nodes = self.targets()?;
        let sentinels = self.sentinels.is_some().then(|| nodes.split_off(self.urls.len()));
        let (namespace, reserve_percent) = (self.namespace.clone(), self.reserve_percent);
        let cluster = self.cluster;
        Ok(async move {
            let usage = StoreOptions { namespace: &namespace, reserve_percent };
            match (&nodes[..], sentinels) {
                ([primary], Some(sentinels)) => {
                    Servers::sentinel(primary.clone(), sentinels, usage).await
                }
                ([single], None) if !cluster => Servers::single(single.clone(), usage).await,
                _ => Servers::cluster(nodes, usage).await,
            }
        })
    }

    /// The servers, followed by the sentinels.
    fn targets(&self) -> Result<Vec<Target>, ConfigError> {
        let setting = if self.cluster { "nonces.redis_cluster" } else { "nonces.redis" };
        let sentinels = self.sentinels.iter().flatten().map(|url| ("nonces.sentinels", url));
        let urls = self.urls.iter().map(|url| (setting, url)).chain(sentinels);
        let parsed = urls.map(|(setting, url)| {
            Target::parse(url, self.timeout).map_err(|error| error.at_member(setting, url.as_str()))
        });
        let mut all: Vec<_> = parsed.collect::<Result<_, _>>()?;
        let secure = all.iter().filter(|target| target.uses_tls()).count();
        if secure == 0 {
            let needless = |name| {
                Err(ConfigError::new(format!("{name} needs a rediss:// URL"))
                    .at(format!("nonces.{name}")))
            };
            return self.tls.given().map_or(Ok(all), needless);
        }
        // Discovered nodes are reached in the same way as the one that named them.
        if self.cluster && secure < all.len() {
            return Err(ConfigError::new("a cluster's URLs must not mix redis:// and rediss://"));
        }
        if let Some(certificates) = self.tls.prepare()? {
            let mut secure = all.iter_mut().filter(|target| target.uses_tls());
            secure.try_for_each(|target| target.use_certificates(certificates.clone()))?;
        }
        Ok(all)
    }
}

impl fmt::Debug for RedisNonceStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisNonceStoreBuilder")
            .field("cluster", &self.cluster)
            .field("namespace", &self.namespace)
            .field("timeout", &self.timeout)
            .field("clock_margin", &self.clock_margin)
            .field("max_in_flight", &self.max_in_flight)
            .finish_non_exhaustive()
    }
}
