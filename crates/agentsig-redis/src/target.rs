use std::time::Duration;

use agentsig_core::BoxError;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, RedisError,
    RedisResult,
};

use crate::ConnectError;

/// A TLS handshake and a login take several round trips, where a command takes one.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);

/// One server, and how to connect to it.
#[derive(Clone)]
pub(crate) struct Target {
    info: ConnectionInfo,
    timeout: Duration,
}

impl Target {
    pub(crate) fn new(info: ConnectionInfo, timeout: Duration) -> Self {
        Self { info, timeout: timeout.max(MIN_TIMEOUT) }
    }

    /// Another node of the same cluster. An empty host stands for this node's own.
    pub(crate) fn peer(&self, peer_host: &str, peer_port: u16) -> Self {
        let mut address = self.info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            if !peer_host.is_empty() {
                *host = peer_host.trim_matches(['[', ']']).into();
            }
            *port = peer_port;
        }
        Self { info: self.info.clone().set_addr(address), timeout: self.timeout }
    }

    /// The host and port only, so it is safe to show.
    pub(crate) fn address(&self) -> String {
        self.info.addr().to_string()
    }

    pub(crate) async fn connect(&self) -> Result<MultiplexedConnection, ConnectError> {
        self.open().await.map_err(|error| self.unavailable(without_arguments(error)))
    }

    /// Runs one command, on a connection of its own.
    pub(crate) async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, ConnectError> {
        let reply = command.query_async(&mut self.connect().await?).await;
        reply.map_err(|error| self.unavailable(error))
    }

    pub(crate) fn unavailable(&self, source: impl Into<BoxError>) -> ConnectError {
        ConnectError::Unavailable { address: self.address(), source: source.into() }
    }

    async fn open(&self) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.timeout))
            .set_response_timeout(Some(self.timeout));
        let client = Client::open(self.info.clone())?;
        let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        // A server that wants a password, or is still loading, accepts the connection.
        redis::cmd("PING").exec_async(&mut connection).await?;
        Ok(connection)
    }
}

/// A server that does not know `AUTH` quotes the password in its complaint.
fn without_arguments(error: RedisError) -> BoxError {
    match error.to_string().split_once(", with args") {
        Some((complaint, _)) => complaint.into(),
        None => error.into(),
    }
}
