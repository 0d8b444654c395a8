//! `[discovery]`

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use agentsig_core::keys::KeySet;
use agentsig_resolve::{Resolver, ResolverBuilder, ResolverLimits};
use anyhow::Result;
use serde::Deserialize;

use crate::files;
use crate::locate::Locate;
use crate::values::{Chain, Secs, Sensitive, set};

/// How keys are looked up. The command has flags for the public fields.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Discovery {
    /// DNS servers to ask instead of the system's.
    pub nameservers: Option<Vec<Nameserver>>,
    /// Whether TXT records are validated.
    pub dnssec: bool,
    dnssec_trust_anchor: Option<PathBuf>,
    /// Authorities to trust besides the system's.
    pub extra_ca: Option<PathBuf>,
    /// Networks to fetch from, though they are not public.
    pub dangerous_allow_networks: Vec<String>,
    proxy: Option<Sensitive>,
    dangerous_proxy_resolves_names: bool,
    user_agent: Option<String>,
    require_signed_directories: bool,
    pinned_directories: BTreeMap<String, PathBuf>,
    pinned_txt: BTreeMap<String, Vec<String>>,

    max_cache_bytes: Option<usize>,
    max_stranger_lookups: Option<usize>,
    max_stranger_refreshes: Option<usize>,
    max_named_lookups: Option<usize>,
    max_host_fetches: Option<usize>,
    max_name_bytes: Option<usize>,
    lookup_timeout_secs: Option<Secs>,
    max_backoff_secs: Option<Secs>,
    max_retry_after_secs: Option<Secs>,
    max_directory_bytes: Option<usize>,
    max_directory_keys: Option<usize>,
    min_ttl_secs: Option<Secs>,
    max_ttl_secs: Option<Secs>,
    max_stale_secs: Option<Secs>,
    refetch_interval_secs: Option<Secs>,
    max_dns_ttl_secs: Option<Secs>,
    max_dns_negative_ttl_secs: Option<Secs>,
    secrets_file_ttl_secs: Option<Secs>,
    feed_interval_secs: Option<Secs>,
    max_feed_age_secs: Option<Secs>,
    max_feed_pages: Option<usize>,
    max_feed_bytes: Option<usize>,
    feed_timeout_secs: Option<Secs>,
    did_ttl_secs: Option<Secs>,
}

impl Discovery {
    pub(crate) fn resolver(&self, folder: &Path) -> Result<ResolverBuilder> {
        let nameservers = self.nameservers.as_ref().map(|all| all.iter().map(|server| server.0));
        let proxy = self.proxy.as_ref().map(|url| url.read(folder)).transpose().at("proxy")?;
        let mut resolver = Resolver::builder()
            .limits(self.limits())
            .with(nameservers, ResolverBuilder::nameservers)
            .when(self.dnssec, ResolverBuilder::dnssec)
            .dangerous_allow_networks(&self.dangerous_allow_networks)
            .with(proxy.as_deref(), ResolverBuilder::proxy)
            .when(
                self.dangerous_proxy_resolves_names,
                ResolverBuilder::dangerous_proxy_resolves_names,
            )
            .with(self.user_agent.as_ref(), ResolverBuilder::user_agent)
            .when(self.require_signed_directories, ResolverBuilder::require_signed_directories);
        if let Some(path) = &self.dnssec_trust_anchor {
            let anchors = files::read_text(&folder.join(path)).at("dnssec_trust_anchor")?;
            resolver = resolver.dnssec_trust_anchor(anchors.as_str());
        }
        if let Some(path) = &self.extra_ca {
            let authorities = files::certificates(&folder.join(path)).at("extra_ca")?;
            resolver = authorities.iter().fold(resolver, ResolverBuilder::extra_ca);
        }
        for (url, path) in &self.pinned_directories {
            let keys = KeySet::from_file(folder.join(path)).at(url).at("pinned_directories")?;
            resolver = resolver.pin_directory(url, keys);
        }
        for (name, records) in &self.pinned_txt {
            resolver = resolver.pin_txt(name, records);
        }
        Ok(resolver)
    }

    fn limits(&self) -> ResolverLimits {
        let mut limits = ResolverLimits::default();
        set(&mut limits.max_cache_bytes, self.max_cache_bytes);
        set(&mut limits.max_stranger_lookups, self.max_stranger_lookups);
        set(&mut limits.max_stranger_refreshes, self.max_stranger_refreshes);
        set(&mut limits.max_named_lookups, self.max_named_lookups);
        set(&mut limits.max_host_fetches, self.max_host_fetches);
        set(&mut limits.max_name_bytes, self.max_name_bytes);
        set(&mut limits.lookup_timeout, self.lookup_timeout_secs);
        set(&mut limits.max_backoff, self.max_backoff_secs);
        set(&mut limits.max_retry_after, self.max_retry_after_secs);
        set(&mut limits.max_directory_bytes, self.max_directory_bytes);
        set(&mut limits.max_directory_keys, self.max_directory_keys);
        set(&mut limits.min_ttl, self.min_ttl_secs);
        set(&mut limits.max_ttl, self.max_ttl_secs);
        set(&mut limits.max_stale, self.max_stale_secs);
        set(&mut limits.refetch_interval, self.refetch_interval_secs);
        set(&mut limits.max_dns_ttl, self.max_dns_ttl_secs);
        set(&mut limits.max_dns_negative_ttl, self.max_dns_negative_ttl_secs);
        set(&mut limits.secrets_file_ttl, self.secrets_file_ttl_secs);
        set(&mut limits.feed_interval, self.feed_interval_secs);
        set(&mut limits.max_feed_age, self.max_feed_age_secs);
        set(&mut limits.max_feed_pages, self.max_feed_pages);
        set(&mut limits.max_feed_bytes, self.max_feed_bytes);
        set(&mut limits.feed_timeout, self.feed_timeout_secs);
        set(&mut limits.did_ttl, self.did_ttl_secs);
        limits
    }
}

/// An IP address, with or without a port.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Nameserver(SocketAddr);

impl TryFrom<String> for Nameserver {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
        address.map(Self).map_err(|_| "expected an IP address, with or without a port")
    }
}
