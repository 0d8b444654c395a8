//! `agentsig check`

mod directory;
mod findings;
mod profiles;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use agentsig::apertoid::Policy;
use agentsig::keys::KeySet;
use agentsig::resolve::Standing;
use agentsig::sigilum::Identity;
use agentsig::web_bot_auth::AgentUrl;
use agentsig::{ApertoId, Clock, Failure, KeyResolver, Resolver, Scheme, SystemClock, UnixTime};
use agentsig_config::internal::Settings;
use anyhow::{Context, Result, bail, ensure};

use self::findings::{Findings, describe};
use crate::discovery::DiscoveryFlags;
use crate::output::{PLAIN, Table};
use crate::{files, time};

const EXAMPLES: &str = "\
Examples:
  agentsig check https://bot.example --key agent.key
  agentsig check bot@example.com
  agentsig check did:sigilum:alice --key identity.json --config agentsig.toml
  agentsig check aip:partner-1 --config agentsig.toml
  agentsig check httpsig:acme --config agentsig.toml
  agentsig check ucp:https://platform.example/.well-known/ucp";

/// Look an agent up as a verifier would, and report what is wrong or about to expire
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Check {
    /// An https URL, SELECTOR@DOMAIN, did:sigilum:NAMESPACE, aip:KEY_ID, httpsig:NAME or ucp:URL
    agent: String,
    /// A key or Sigilum identity that must be among those found
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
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
        let mut findings = Findings {
            table: Table::default(),
            failed: false,
            has_config: self.config.is_some(),
            now: self.at.unwrap_or(SystemClock.now()),
            notice: Duration::from_hours(24 * u64::from(self.warn_days)),
        };
        let agent = self.agent.trim();
        let is_url = agent.contains("://");
        // A resolver that requires signed directories judges them by its own clock.
        let resolver = config.resolver().map(|it| if is_url { it.clock(findings.now) } else { it });
        let resolver = resolver.and_then(|it| Ok(it.build()?)).map_err(|it| config.locate(it))?;
        let pinned = |file: Option<&PathBuf>| {
            file.map(|file| KeySet::from_file(config.folder.join(file))).transpose()
        };
        if let Some(url) = agent.strip_prefix("ucp:") {
            let url = url.parse()?;
            let pinned = pinned(config.schemes.ucp_pin(&url))?;
            profiles::ucp(&url, pinned, &self.wanted()?, &resolver, &mut findings).await;
        } else if let Some(name) = agent.strip_prefix("httpsig:") {
            let parties = config.schemes.parties(&config.folder).map_err(|it| config.locate(it))?;
            profiles::httpsig(name, &parties, &self.wanted()?, &resolver, &mut findings).await?;
        } else if is_url {
            let (url, wanted): (AgentUrl, _) = (agent.parse()?, self.wanted()?);
            findings.table.row(PLAIN, "agent", url.id());
            let (keys, replacement) = config.schemes.web_bot_auth_exceptions(&url);
            match pinned(keys)? {
                Some(keys) => directory::check_pinned(&keys, &wanted, &mut findings),
                None => {
                    let url = replacement.map_or(Ok(url), |it| it.parse())?;
                    directory::check(&url, &wanted, &resolver, &mut findings).await?;
                }
            }
        } else if let Some(namespace) = agent.strip_prefix("did:sigilum:") {
            self.approval(namespace, &resolver, &mut findings).await?;
        } else if let Some(key_id) = agent.strip_prefix("aip:") {
            self.secret(key_id, &resolver, &mut findings).await?;
        } else if agent.contains('@') {
            let agent = agent.strip_prefix("apertoid:").unwrap_or(agent);
            self.records(agent, resolver, &mut findings).await?;
        } else {
            bail!(
                "an agent is an https URL, SELECTOR@DOMAIN, did:sigilum:NAMESPACE, aip:KEY_ID, httpsig:NAME or ucp:URL"
            );
        }
        findings.table.print()?;
        Ok(if findings.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }

    async fn records(
        &self,
        agent: &str,
        resolver: Resolver,
        findings: &mut Findings,
    ) -> Result<()> {
        let (wanted, scheme) = (self.wanted()?, ApertoId::new(resolver));
        let id = scheme.canonical_id(&format!("apertoid:{agent}"));
        let id = id.with_context(|| format!("{agent:?} is not SELECTOR@DOMAIN"))?;
        findings.table.row(PLAIN, "agent", id);
        match scheme.lookup(agent, findings.now).await {
            Ok(found) => {
                findings.table.row(PLAIN, "url", found.url());
                findings.table.row(
                    PLAIN,
                    "dnssec",
                    if found.dnssec() { "proven" } else { "not proven" },
                );
                findings.in_force(&describe(found.key()), found.key_expires());
                findings.expect(&wanted, &[found.key()]);
                if found.policy() != Policy::Reject {
                    let policy = found.policy();
                    findings
                        .warning(format_args!("with p={policy}, verifiers may pass forgeries on"));
                }
            }
            Err(failure) => findings.error(failure),
        }
        Ok(())
    }

    async fn approval(
        &self,
        namespace: &str,
        resolver: &Resolver,
        findings: &mut Findings,
    ) -> Result<()> {
        let (Some(path), Some(_)) = (&self.key, &self.config) else {
            bail!(
                "checking a Sigilum agent needs its identity as --key, and approvals in --config"
            );
        };
        let identity = Identity::from_file(path)?;
        let key = identity.public_key();
        match resolver.approval(namespace, identity.verifying_key(), Standing::Named).await {
            _ if identity.namespace() != namespace => {
                findings.error(format_args!("the identity is that of {}", identity.id()));
            }
            Ok(Some(_)) => findings
                .in_force(&format!("{key} is approved for {namespace}"), identity.key_expires()),
            Ok(None) => findings.error(format_args!("{key} is not approved for {namespace}")),
            Err(error) => findings.error(Failure::from(error)),
        }
        Ok(())
    }

    async fn secret(
        &self,
        key_id: &str,
        resolver: &Resolver,
        findings: &mut Findings,
    ) -> Result<()> {
        ensure!(self.config.is_some(), "checking an AIP agent needs the secrets in --config");
        let mut wanted = None;
        if let Some(path) = &self.key {
            let own = Resolver::builder().secrets(files::aip_secrets(path)?).build()?;
            let secret = own.secret(key_id, Standing::Named).await?;
            wanted = Some(secret.with_context(|| format!("{} lacks this key id", path.display()))?);
        }
        match resolver.secret(key_id, Standing::Named).await {
            Ok(Some(secret)) if wanted.is_some_and(|wanted| wanted != secret) => {
                findings.error(format_args!("{key_id} has another secret than --key"));
            }
            Ok(Some(_)) => findings.ok(format_args!("{key_id} has a secret")),
            Ok(None) => findings.error(format_args!("{key_id} has no secret")),
            Err(error) => findings.error(Failure::from(error)),
        }
        Ok(())
    }

    fn wanted(&self) -> Result<KeySet> {
        Ok(self.key.as_deref().map(files::public_keys).transpose()?.unwrap_or_default())
    }
}
