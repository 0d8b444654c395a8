//! A single server and a cluster behind one interface.

use std::time::Duration;

use agentsig_core::BoxError;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{MultipleNodeRoutingInfo as Nodes, ResponsePolicy, RoutingInfo};
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionInfo, InfoDict, RedisError, RedisResult, TlsCertificates,
    Value,
};

use crate::ConnectError;

/// A TLS handshake and a login take several round trips, where a command takes one.
const MIN_CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Where to connect.
pub(crate) struct Target {
    client: Client,
    /// Hosts and ports only, so it is safe to show.
    pub(crate) address: String,
    connect_timeout: Duration,
}

enum Client {
    Single(Box<redis::Client>),
    Cluster(Box<ClusterClient>),
}

/// Dropping it closes its sockets and frees whatever is queued for them.
pub(crate) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Target {
    /// `nodes` is not empty.
    pub(crate) fn new(
        mut nodes: Vec<ConnectionInfo>,
        cluster: bool,
        roots: Option<TlsCertificates>,
        timeout: Duration,
    ) -> RedisResult<Self> {
        let addresses: Vec<_> = nodes.iter().map(|node| node.addr().to_string()).collect();
        let connect_timeout = timeout.max(MIN_CONNECT_TIMEOUT);
        let client = if cluster {
            let tcp = nodes[0].tcp_settings().clone();
            // Redirects count as retries. By default there are 16, and a wait is over a second.
            let mut builder = ClusterClient::builder(nodes)
                .retries(3)
                .min_retry_wait(10)
                .max_retry_wait(50)
                .connection_timeout(connect_timeout)
                .response_timeout(connect_timeout)
                .tcp_settings(tcp);
            if let Some(roots) = roots {
                builder = builder.certs(roots);
            }
            Client::Cluster(Box::new(builder.build()?))
        } else {
            Client::Single(Box::new(match roots {
                Some(roots) => redis::Client::build_with_tls(nodes.remove(0), roots)?,
                None => redis::Client::open(nodes.remove(0))?,
            }))
        };
        Ok(Self { client, address: addresses.join(", "), connect_timeout })
    }

    pub(crate) async fn connect(&self) -> Result<Connection, ConnectError> {
        self.open().await.map_err(|error| ConnectError::Unavailable {
            address: self.address.clone(),
            source: without_arguments(error),
        })
    }

    async fn open(&self) -> RedisResult<Connection> {
        match &self.client {
            Client::Single(client) => {
                let config = AsyncConnectionConfig::new()
                    .set_connection_timeout(Some(self.connect_timeout))
                    .set_response_timeout(Some(self.connect_timeout));
                let mut single =
                    client.get_multiplexed_async_connection_with_config(&config).await?;
                // A server that wants a password, or is still loading, accepts the connection.
                redis::cmd("PING").exec_async(&mut single).await?;
                Ok(Connection::Single(single))
            }
            Client::Cluster(client) => client.get_async_connection().await.map(Connection::Cluster),
        }
    }
}

impl Connection {
    pub(crate) async fn query(&self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::Single(single) => command.query_async(&mut single.clone()).await,
            Self::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
        }
    }

    /// Whether any primary answers.
    pub(crate) async fn reaches_any(&self) -> bool {
        let ping = redis::cmd("PING");
        match self {
            Self::Single(_) => self.query(&ping).await.is_ok(),
            Self::Cluster(cluster) => {
                let first = (Nodes::AllMasters, Some(ResponsePolicy::OneSucceeded));
                cluster.clone().route_command(ping, RoutingInfo::MultiNode(first)).await.is_ok()
            }
        }
    }

    /// Whether a new connection got through to every primary. A cluster's leaves out those that
    /// are down.
    pub(crate) async fn reaches_all(&self) -> bool {
        let Self::Cluster(cluster) = self else { return true };
        let mut info = redis::cmd("CLUSTER");
        info.arg("INFO");
        ask_each(cluster, Nodes::AllMasters, info).await.is_ok_and(|replies| {
            let mut sizes =
                replies.iter().filter_map(|(_, info)| info.get::<usize>("cluster_size"));
            sizes.all(|primaries| primaries <= replies.len())
        })
    }

    /// The `INFO memory` of each node, replicas included, by address. A single server has none.
    pub(crate) async fn memory_info(&self) -> RedisResult<Vec<(Option<String>, InfoDict)>> {
        let mut info = redis::cmd("INFO");
        info.arg("memory");
        match self {
            Self::Single(single) => Ok(vec![(None, info.query_async(&mut single.clone()).await?)]),
            Self::Cluster(cluster) => ask_each(cluster, Nodes::AllNodes, info).await,
        }
    }
}

async fn ask_each(
    cluster: &ClusterConnection,
    nodes: Nodes,
    command: Cmd,
) -> RedisResult<Vec<(Option<String>, InfoDict)>> {
    let routing = RoutingInfo::MultiNode((nodes, Some(ResponsePolicy::Special)));
    let replies = cluster.clone().route_command(command, routing).await?;
    Ok(redis::from_redis_value(replies.extract_error()?)?)
}

/// A server that does not know `AUTH` quotes the password in its complaint.
fn without_arguments(error: RedisError) -> BoxError {
    match error.to_string().split_once(", with args") {
        Some((complaint, _)) => complaint.into(),
        None => error.into(),
    }
}
