//! `[proxy]`

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::values::Secs;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ProxySettings {
    pub(crate) listen: SocketAddr,
    pub(crate) upstream: String,
    pub(crate) admin_listen: Option<SocketAddr>,
    pub(crate) tls: Option<TlsFiles>,
    pub(crate) upstream_extra_ca: Option<PathBuf>,
    #[serde(default)]
    pub(crate) access_log: LogFormat,
    #[serde(default = "max_connections")]
    pub(crate) max_connections: NonZeroU32,
    #[serde(rename = "header_timeout_secs", default = "secs::<30>", deserialize_with = "timeout")]
    pub(crate) header_timeout: Duration,
    #[serde(rename = "idle_timeout_secs", default = "secs::<300>", deserialize_with = "timeout")]
    pub(crate) idle_timeout: Duration,
    #[serde(rename = "connect_timeout_secs", default = "secs::<5>", deserialize_with = "timeout")]
    pub(crate) connect_timeout: Duration,
    #[serde(
        rename = "upstream_timeout_secs",
        default = "secs::<60>",
        deserialize_with = "timeout"
    )]
    pub(crate) upstream_timeout: Duration,
    #[serde(
        rename = "shutdown_timeout_secs",
        default = "secs::<25>",
        deserialize_with = "timeout"
    )]
    pub(crate) shutdown_timeout: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
    Off,
}

fn max_connections() -> NonZeroU32 {
    const { NonZeroU32::new(4096).unwrap() }
}

fn secs<const SECS: u64>() -> Duration {
    Duration::from_secs(SECS)
}

fn timeout<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let Secs(timeout) = Secs::deserialize(deserializer)?;
    if timeout.is_zero() { Err(Error::custom("a timeout must be over zero")) } else { Ok(timeout) }
}
