//! The flags that stand in for `[discovery]`.

use std::path::PathBuf;

use agentsig_config::internal::{Discovery, Nameserver, Settings};

#[derive(clap::Args)]
#[command(next_help_heading = "Discovery, without --config")]
pub(crate) struct DiscoveryFlags {
    /// Ask this DNS server instead of the system's
    #[arg(long, value_name = "IP[:PORT]", value_parser = |text: &str| Nameserver::try_from(text.to_owned()))]
    nameserver: Vec<Nameserver>,
    /// Validate TXT records with DNSSEC
    #[arg(long)]
    dnssec: bool,
    /// Trust these certificate authorities besides the system's
    #[arg(long, value_name = "FILE")]
    extra_ca: Option<PathBuf>,
    /// Fetch from this network too, though it is not public
    #[arg(long, value_name = "CIDR")]
    dangerous_allow_network: Vec<String>,
}

impl DiscoveryFlags {
    /// Stands in for a file: discovery as the flags say, and no origin or scheme yet.
    pub(crate) fn settings(&self) -> Settings {
        let mut discovery = Discovery::default();
        discovery.nameservers = Some(self.nameserver.clone()).filter(|all| !all.is_empty());
        discovery.dnssec = self.dnssec;
        discovery.extra_ca = self.extra_ca.clone();
        discovery.dangerous_allow_networks = self.dangerous_allow_network.clone();
        Settings::discovering(discovery)
    }
}

/// The resolver's advice, for a user who gave flags in place of a file.
pub(crate) fn naming_flags(advice: &str) -> String {
    advice
        .replace("see dangerous_allow_networks", "see --dangerous-allow-network")
        .replace("as extra_ca", "as --extra-ca")
}
