use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::ConfigError;
use futures_util::future::join_all;
use redis::io::tcp::TcpSettings;
use redis::{Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion};
use tokio::sync::Semaphore;

use crate::cluster::{Cluster, Layout};
use crate::link::Link;
use crate::store::{Servers, Store};
use crate::target::Target;
use crate::{ConnectError, RedisNonceStore, eviction, tls};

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
    namespace: String,
    timeout: Duration,
    clock_margin: Duration,
    max_in_flight: usize,
    extra_cas: Vec<Vec<u8>>,
}

impl RedisNonceStoreBuilder {
    pub(crate) fn new(urls: Vec<String>, cluster: bool) -> Self {
        Self {
            urls,
            cluster,
            namespace: "agentsig".into(),
            timeout: Duration::from_millis(250),
            clock_margin: Duration::from_secs(30),
            max_in_flight: 10_000,
            extra_cas: Vec::new(),
        }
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

    /// Sets how many nonces may wait for Redis, 10,000 by default. Any more fail at once.
    pub fn max_in_flight(mut self, max: usize) -> Self {
        self.max_in_flight = max;
        self
    }

    /// Trusts these certificate authorities besides the system's: any number in PEM, or one in DER.
    pub fn extra_ca(mut self, certificates: impl AsRef<[u8]>) -> Self {
        self.extra_cas.push(certificates.as_ref().into());
        self
    }

    /// Checks the settings, connects, and warns if a node's eviction policy could drop live nonces.
    ///
    /// The store's background tasks run on the current tokio runtime, which must outlive it. For
    /// TLS, aws-lc becomes the process's default rustls provider unless one is installed already.
    pub async fn connect(self) -> Result<RedisNonceStore, ConnectError> {
        self.check()?;
        let targets = self.targets()?;
        let servers = match &targets[..] {
            [single] if !self.cluster => {
                let connection = single.connect().await?;
                eviction::check(single).await;
                Servers::Single(Box::new(Link::new(single.clone(), Some(connection))))
            }
            _ => {
                let layout = Layout::discover(&targets).await?;
                let nodes: Vec<_> = layout.nodes.values().cloned().collect();
                // First, so that its connections are made while the check runs.
                let cluster = Cluster::new(targets, layout);
                join_all(nodes.iter().map(eviction::check)).await;
                Servers::Cluster(cluster)
            }
        };
        Ok(RedisNonceStore(Arc::new(Store {
            servers,
            timeout: self.timeout,
            namespace: self.namespace,
            clock_margin: self.clock_margin,
            in_flight: Semaphore::new(self.max_in_flight.min(Semaphore::MAX_PERMITS)),
        })))
    }

    fn check(&self) -> Result<(), ConfigError> {
        // Braces would be a hash tag, which puts every key on one node of a cluster.
        let allowed = |c: char| c.is_ascii_graphic() && !matches!(c, '{' | '}');
        let problem = if self.namespace.is_empty() || !self.namespace.chars().all(allowed) {
            "the namespace must be printable ASCII, without spaces or braces, and not empty"
        } else if self.timeout.is_zero() {
            "the timeout must be more than zero"
        } else if self.max_in_flight == 0 {
            "max_in_flight must be at least 1"
        } else {
            return Ok(());
        };
        Err(ConfigError::new(problem))
    }

    fn targets(&self) -> Result<Vec<Target>, ConfigError> {
        let nodes: Vec<_> = self.urls.iter().map(|url| parse(url)).collect::<Result<_, _>>()?;
        let uses_tls = |node: &ConnectionInfo| matches!(node.addr(), ConnectionAddr::TcpTls { .. });
        let roots = if nodes.iter().any(uses_tls) {
            tls::prepare(&self.extra_cas)?
        } else if self.extra_cas.is_empty() {
            None
        } else {
            return Err(ConfigError::new("extra_ca needs a rediss:// URL"));
        };
        // Discovered nodes are reached in the same way as the one that named them.
        if !nodes.iter().all(|node| uses_tls(node) == uses_tls(&nodes[0])) {
            return Err(ConfigError::new("a cluster's URLs must not mix redis:// and rediss://"));
        }
        let target = |node| {
            let Some(roots) = roots.clone() else { return Ok(Target::new(node, self.timeout)) };
            let client = Client::build_with_tls(node, roots)
                .map_err(|error| ConfigError::new("cannot set up TLS").with_source(error))?;
            Ok(Target::new(client.get_connection_info().clone(), self.timeout))
        };
        nodes.into_iter().map(target).collect()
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

/// No error quotes the URL, which may hold a password.
fn parse(url: &str) -> Result<ConnectionInfo, ConfigError> {
    // Such a URL may still parse, with part of its password as the host and port.
    let credentials = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
    if credentials.is_some_and(|(credentials, _)| credentials.contains(['/', '?', '#'])) {
        return Err(ConfigError::new("percent-encode / ? # and @ in the Redis URL's password"));
    }
    let node = url.into_connection_info().map_err(|error| {
        ConfigError::new("not a valid redis:// or rediss:// URL").with_source(error)
    })?;
    if matches!(node.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
        return Err(ConfigError::new("#insecure is not supported: trust the CA with extra_ca"));
    }
    // Every server and proxy speaks RESP2, and nothing here needs more.
    let settings = node.redis_settings().clone().set_protocol(ProtocolVersion::RESP2);
    Ok(node.set_redis_settings(settings).set_tcp_settings(TcpSettings::default().set_nodelay(true)))
}
