//! `agentsig check`

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use agentsig::{Clock, SystemClock, UnixTime};
use agentsig_config::internal::Settings;
use anyhow::{Context, Result, ensure};

use crate::discovery::DiscoveryFlags;
use crate::findings::{Findings, Inquiry};
use crate::output::Table;
use crate::{crawlers, schemes, time};

const EXAMPLES: &str = "\
Examples:
  agentsig check https://bot.example --key agent.key
  agentsig check bot@example.com
  agentsig check did:sigilum:alice --key identity.json --config agentsig.toml
  agentsig check aip:partner-1 --config agentsig.toml
  agentsig check httpsig:acme --config agentsig.toml
  agentsig check ucp:https://platform.example/.well-known/ucp
  agentsig check crawlers
  agentsig check crawler:googlebot --address 192.0.2.1";

/// Look an agent up as a verifier would, and report what is wrong or about to expire
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Check {
    #[arg(help = format!("The agent: {}. Or crawler:NAME, or crawlers for every list", id_forms()))]
    agent: String,
    /// A key or Sigilum identity that must be among those found
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// For crawler:NAME, the address to ask about
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// Look up with this file's discovery settings, pinned keys, approvals and secrets
    #[arg(long, value_name = "FILE", conflicts_with = "DiscoveryFlags")]
    config: Option<PathBuf>,
    /// Check as of this time: Unix seconds or RFC 3339
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    at: Option<UnixTime>,
    /// Warn of what expires within this many days
    #[arg(long, value_name = "DAYS", default_value_t = 14)]
    warn_days: u16,
    #[command(flatten)]
    discovery: DiscoveryFlags,
}

impl Check {
    pub(crate) async fn run(self) -> Result<ExitCode> {
        let config = match &self.config {
            Some(path) => Settings::load(path)?,
            None => self.discovery.settings(),
        };
        let findings = Findings {
            table: Table::default(),
            failed: false,
            has_config: self.config.is_some(),
            now: self.at.unwrap_or(SystemClock.now()),
            notice: Duration::from_hours(24 * u64::from(self.warn_days)),
        };
        let (agent, mut inquiry) = (self.agent.trim(), Inquiry { config, key: self.key, findings });
        let is_crawler = agent.starts_with("crawler:");
        ensure!(is_crawler || self.address.is_none(), "--address is for crawler:NAME");
        match agent {
            "crawlers" => crawlers::check_all(&mut inquiry).await?,
            _ if is_crawler => crawlers::check_one(agent, self.address, &mut inquiry).await?,
            _ => check_agent(agent, &mut inquiry).await?,
        }
        inquiry.findings.table.print()?;
        Ok(if inquiry.findings.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

async fn check_agent(agent: &str, inquiry: &mut Inquiry) -> Result<()> {
    let schemes = schemes::all();
    let by_prefix =
        schemes.iter().find_map(|it| Some((it, agent.strip_prefix(it.about().id_prefix?)?)));
    let found =
        by_prefix.or_else(|| Some((schemes.iter().find(|it| it.is_bare_id(agent))?, agent)));
    let (scheme, agent) = found.with_context(|| format!("an agent is {}", id_forms()))?;
    scheme.check(agent, inquiry).await
}

fn id_forms() -> String {
    schemes::list(|about| about.id_form, "or")
}
