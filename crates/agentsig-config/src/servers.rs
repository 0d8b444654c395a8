//! The tables of the servers that the command runs.

#![allow(missing_docs, reason = "each field is a key of the file, which has its own reference")]

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use agentsig_policy::internal::Networks;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::document::items;
use crate::settings::Settings;
use crate::values::{Secs, networks};
use crate::wording::place;

/// Each field is a top-level key of the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Servers {
    pub proxy: Option<ProxySettings>,
    pub forward_auth: Option<ForwardAuthSettings>,
    pub directory: Option<DirectorySettings>,
}

impl Servers {
    /// Has every server trust the top-level `trusted_proxies`, beside its own.
    pub(crate) fn trust(&mut self, proxies: &Networks) {
        let lists = [
            self.proxy.as_mut().map(|table| &mut table.trusted_proxies),
            self.forward_auth.as_mut().map(|table| &mut table.trusted_proxies),
            self.directory.as_mut().map(|table| &mut table.trusted_proxies),
        ];
        lists.into_iter().flatten().for_each(|own| *own = own.and(proxies));
    }
}

/// What the file asks for that not every gateway can do.
impl Settings {
    pub fn asks_for_signatures(&self) -> bool {
        self.ask_for_signatures
    }

    /// The place of each setting that lets a body pass only if it is covered.
    pub fn requiring_bodies(&self) -> Vec<String> {
        let places = items(&self.text).into_iter().filter_map(|item| {
            let key = item.path.join(".");
            matches!(
                (&*key, item.value.as_deref()?),
                ("rules.require", "body") | ("web_bot_auth.require_covered_body", "true")
            )
            .then(|| place(&self.text, item.offset, Some(&key)))
        });
        places.collect()
    }
}

/// The keys that every server's table has.
#[derive(Clone)]
pub struct Listening {
    pub listen: SocketAddr,
    pub admin_listen: Option<SocketAddr>,
    pub tls: Option<TlsFiles>,
    pub access_log: LogFormat,
    pub max_connections: NonZeroU32,
    pub max_unread_bytes: Option<usize>,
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
            #[serde(default, deserialize_with = "tls")]
            tls: Option<TlsFiles>,
            #[serde(default)]
            access_log: LogFormat,
            #[serde(default = "max_connections")]
            max_connections: NonZeroU32,
            #[serde(default, deserialize_with = "budget")]
            max_unread_bytes: Option<usize>,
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
                    max_unread_bytes: self.max_unread_bytes,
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
        pub upstream_reuse: Reuse,
        #[serde(default, deserialize_with = "networks")]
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
        #[serde(default = "loopback", deserialize_with = "networks")]
        pub trusted_proxies: Networks,
    }
}

server_table! {
    /// `[directory]`
    pub struct DirectorySettings {
        pub url: String,
        pub keys: Vec<PathBuf>,
        #[serde(default, deserialize_with = "networks")]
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

/// After which requests a connection to the upstream is used again.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reuse {
    Never,
    #[default]
    WithoutBody,
    WithBody,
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

fn loopback() -> Networks {
    Networks::parse(["127.0.0.0/8", "::1"]).unwrap_or_default()
}

/// Of a list of tables, serde would say only that it expected a string.
fn tls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<TlsFiles>, D::Error> {
    const ONE: &str = r#"a server has one certificate, which must name all of its hosts; write tls = { certificate = "chain.pem", key = "private.key" }"#;
    struct Table;

    impl<'de> Visitor<'de> for Table {
        type Value = TlsFiles;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a map")
        }

        fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<TlsFiles, A::Error> {
            TlsFiles::deserialize(MapAccessDeserializer::new(table))
        }

        // A list of the two paths has always been read as the table.
        fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<TlsFiles, A::Error> {
            TlsFiles::deserialize(SeqAccessDeserializer::new(list)).map_err(|_| Error::custom(ONE))
        }
    }

    deserializer.deserialize_any(Table).map(Some)
}

fn budget<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    match usize::deserialize(deserializer)? {
        bytes if bytes < 1 << 20 => Err(Error::custom("this must be at least 1048576 (1 MiB)")),
        bytes => Ok(Some(bytes)),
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
