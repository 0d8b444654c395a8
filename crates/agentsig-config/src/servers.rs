//! The tables of the servers that the command runs.

#![allow(missing_docs, reason = "each field is a key of the file, which has its own reference")]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::values::Secs;

/// Each field is a top-level key of the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Servers {
    pub proxy: Option<ProxySettings>,
    pub forward_auth: Option<ForwardAuthSettings>,
    pub directory: Option<DirectorySettings>,
}

/// The keys that every server's table has.
#[derive(Clone)]
pub struct Listening {
    pub listen: SocketAddr,
    pub admin_listen: Option<SocketAddr>,
    pub tls: Option<TlsFiles>,
    pub access_log: LogFormat,
    pub max_connections: NonZeroU32,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    pub shutdown_timeout: Duration,
}

/// A table with the keys of [`Listening`], and its own. (With serde's `flatten`, unknown keys
/// would pass.)
macro_rules! server_table {
    ($(#[$doc:meta])* pub struct $name:ident { $($own:tt)* }) => {
        $(#[$doc])*
        #[derive(Clone, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            listen: Address,
            admin_listen: Option<Address>,
            tls: Option<TlsFiles>,
            #[serde(default)]
            access_log: LogFormat,
            #[serde(default = "max_connections")]
            max_connections: NonZeroU32,
            #[serde(default = "secs::<30>", deserialize_with = "timeout")]
            header_timeout_secs: Duration,
            #[serde(default = "secs::<300>", deserialize_with = "timeout")]
            idle_timeout_secs: Duration,
            #[serde(default = "secs::<25>", deserialize_with = "timeout")]
            shutdown_timeout_secs: Duration,
            $($own)*
        }

        impl $name {
            pub fn listening(&self) -> Listening {
                Listening {
                    listen: self.listen.0,
                    admin_listen: self.admin_listen.map(|address| address.0),
                    tls: self.tls.clone(),
                    access_log: self.access_log,
                    max_connections: self.max_connections,
                    header_timeout: self.header_timeout_secs,
                    idle_timeout: self.idle_timeout_secs,
                    shutdown_timeout: self.shutdown_timeout_secs,
                }
            }
        }
    };
}

server_table! {
    /// `[proxy]`
    pub struct ProxySettings {
        pub upstream: String,
        pub upstream_extra_ca: Option<PathBuf>,
        #[serde(default)]
        pub trusted_proxies: Networks,
        #[serde(rename = "connect_timeout_secs")]
        #[serde(default = "secs::<5>", deserialize_with = "timeout")]
        pub connect_timeout: Duration,
        #[serde(rename = "upstream_timeout_secs")]
        #[serde(default = "secs::<60>", deserialize_with = "timeout")]
        pub upstream_timeout: Duration,
    }
}

server_table! {
    /// `[forward_auth]`
    pub struct ForwardAuthSettings {
        pub gateway: Gateway,
        #[serde(default = "Networks::loopback")]
        pub trusted_proxies: Networks,
    }
}

server_table! {
    /// `[directory]`
    pub struct DirectorySettings {
        pub url: String,
        pub keys: Vec<PathBuf>,
        #[serde(default)]
        pub trusted_proxies: Networks,
        #[serde(rename = "max_age_secs", default = "secs::<3600>", deserialize_with = "duration")]
        pub max_age: Duration,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Gateway {
    Nginx,
    Caddy,
    Traefik,
    Envoy,
    Haproxy,
}

#[derive(Clone, Deserialize)]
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

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
struct Address(SocketAddr);

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let expected = r#"expected an IP address and a port, as in "127.0.0.1:8080" or "[::]:443""#;
        text.parse().map(Self).map_err(|_| expected)
    }
}

/// A list of networks and single addresses.
#[derive(Clone, Default, Deserialize)]
pub struct Networks(Vec<Network>);

impl Networks {
    fn loopback() -> Self {
        let v4 = IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8);
        Self(vec![Network(v4), Network(IpAddr::from(Ipv6Addr::LOCALHOST).into())])
    }

    /// An IPv4 peer counts as one even where a dual-stack socket shows it as IPv6.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.0.contains(&address.to_canonical()))
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = |_| text.parse().map(|address: IpAddr| address.to_canonical().into());
        let expected = r#"expected an IP address or a network, as in "10.0.0.0/8""#;
        text.parse().or_else(address).map(Self).map_err(|_| expected)
    }
}

fn max_connections() -> NonZeroU32 {
    const { NonZeroU32::new(4096).unwrap() }
}

fn secs<const SECS: u64>() -> Duration {
    Duration::from_secs(SECS)
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Secs::deserialize(deserializer).map(Duration::from)
}

fn timeout<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let timeout = duration(deserializer)?;
    if timeout.is_zero() { Err(Error::custom("a timeout must be over zero")) } else { Ok(timeout) }
}
