//! The tables of the servers that the command runs.

#![allow(missing_docs, reason = "each field is a key of the file, which has its own reference")]

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::values::Secs;

/// Each field is a top-level key of the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Servers {
    pub proxy: Option<ProxySettings>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProxySettings {
    pub listen: SocketAddr,
    pub upstream: String,
    pub admin_listen: Option<SocketAddr>,
    pub tls: Option<TlsFiles>,
    pub upstream_extra_ca: Option<PathBuf>,
    #[serde(default)]
    pub access_log: LogFormat,
    #[serde(default = "max_connections")]
    pub max_connections: NonZeroU32,
    #[serde(rename = "header_timeout_secs", default = "secs::<30>", deserialize_with = "timeout")]
    pub header_timeout: Duration,
    #[serde(rename = "idle_timeout_secs", default = "secs::<300>", deserialize_with = "timeout")]
    pub idle_timeout: Duration,
    #[serde(rename = "connect_timeout_secs", default = "secs::<5>", deserialize_with = "timeout")]
    pub connect_timeout: Duration,
    #[serde(
        rename = "upstream_timeout_secs",
        default = "secs::<60>",
        deserialize_with = "timeout"
    )]
    pub upstream_timeout: Duration,
    #[serde(
        rename = "shutdown_timeout_secs",
        default = "secs::<25>",
        deserialize_with = "timeout"
    )]
    pub shutdown_timeout: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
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
