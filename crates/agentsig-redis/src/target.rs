use std::time::Duration;

use agentsig_core::{BoxError, ConfigError};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, ProtocolVersion, RedisError, RedisResult, TlsCertificates,
};

use crate::error::ConnectError;

/// A TLS handshake and a login take several round trips, where a command takes one.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);
/// Some load balancers silently forget a connection after four idle minutes, and Redis's own probes
/// start after five.
const KEEPALIVE: Duration = Duration::from_mins(1);
/// How rustls-native-certs starts its errors.
const STORE_ERRORS: [&str; 4] =
    ["failed to read PEM", "failed to open file", "opening directory", "reading directory"];

/// One server, and how to connect to it.
#[derive(Clone)]
pub(crate) struct Target {
    info: ConnectionInfo,
    timeout: Duration,
}

impl Target {
    /// No error quotes the URL, which may hold a password.
    pub(crate) fn parse(url: &str, timeout: Duration) -> Result<Self, ConfigError> {
        // Such a URL may still parse, with part of its password as the host and port.
        let credentials = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
        if credentials.is_some_and(|(credentials, _)| credentials.contains(['/', '?', '#'])) {
            return Err(ConfigError::new("percent-encode / ? # and @ in the Redis URL's password"));
        }
        let info = url.into_connection_info().map_err(|error| {
            ConfigError::new("not a valid redis:// or rediss:// URL").with_source(error)
        })?;
        if matches!(info.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
            return Err(ConfigError::new("#insecure is not supported: trust the CA with extra_ca"));
        }
        // Every server and proxy speaks RESP2, and nothing here needs more.
        let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP2);
        // Redis would refuse `CLIENT SETINFO` to a user with only our permissions, and log that.
        let settings = settings.set_skip_set_lib_name();
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
        let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(keepalive);
        let info = info.set_redis_settings(settings).set_tcp_settings(tcp);
        Ok(Self { info, timeout: timeout.max(MIN_TIMEOUT) })
    }

    pub(crate) fn uses_tls(&self) -> bool {
        matches!(self.info.addr(), ConnectionAddr::TcpTls { .. })
    }

    pub(crate) fn use_certificates(
        &mut self,
        certificates: TlsCertificates,
    ) -> Result<(), ConfigError> {
        let client = Client::build_with_tls(self.info.clone(), certificates)
            .map_err(|error| ConfigError::new("cannot set up TLS").with_source(error))?;
        self.info = client.get_connection_info().clone();
        Ok(())
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Empty for a Unix socket.
    pub(crate) fn host(&self) -> &str {
        match self.info.addr() {
            ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => host,
            _ => "",
        }
    }

    /// Another server that is reached in the same way. An empty host stands for this node's own.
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
        // redis-cli reads `password@host` as a password, and the redis crate as a user.
        const NO_PASSWORD: &str =
            "the URL has a user but no password; write `user:password@` or `:password@`";
        let login = self.info.redis_settings();
        let is_half = login.username().is_some() && login.password().is_none();
        self.open().await.map_err(|error| match error.code() {
            Some("NOAUTH") if is_half => self.unavailable(NO_PASSWORD),
            _ => self.unavailable(explain(error, self.uses_tls())),
        })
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

/// The redis crate keeps only the text of TLS errors.
fn explain(error: RedisError, tls: bool) -> BoxError {
    let text = error.to_string();
    let hung_up = error.is_connection_dropped()
        && !error.is_connection_refusal()
        && !error.is_timeout()
        && !text.contains("invalid peer");
    // A server that does not know `AUTH` quotes the password in its complaint.
    if let Some((complaint, _)) = text.split_once(", with args") {
        complaint.into()
    } else if text.contains("CaUsedAsEndEntity") {
        "its certificate is marked as a CA's, as `openssl req -x509` does by default; make one with \
         `-addext basicConstraints=critical,CA:FALSE` and a subjectAltName, and give it as extra_ca"
            .into()
    } else if STORE_ERRORS.iter().any(|start| text.starts_with(start)) {
        // The redis crate loads the system's store even when it is given roots, and skips nothing.
        format!(
            "{text}; all of the system's certificates must be readable, even with extra_ca: mend \
             that, or set SSL_CERT_FILE to a file of authorities and unset SSL_CERT_DIR"
        )
        .into()
    } else if text.contains("received fatal alert") || (tls && hung_up) {
        // The alert is lost if the server resets the connection before we have read it.
        format!("{text}; if it demands a client certificate, check client_cert and client_key")
            .into()
    } else {
        error.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_connection_is_kept_alive() {
        let target = Target::parse("redis://redis.example", MIN_TIMEOUT).unwrap();
        assert!(target.peer("other.example", 1).info.tcp_settings().keepalive().is_some());
    }

    #[test]
    fn a_broken_system_store_gets_a_sentence_with_its_fix() {
        let folder = tempfile::tempdir().unwrap();
        let missing = folder.path().join("missing");
        let errors =
            rustls_native_certs::load_certs_from_paths(Some(&missing), Some(&missing)).errors;
        assert_eq!(errors.len(), 2);
        for error in errors {
            let text = explain(error.into(), true).to_string();
            assert!(text.contains("missing") && text.contains("SSL_CERT_FILE"), "{text}");
        }
    }
}
