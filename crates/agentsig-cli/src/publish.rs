//! `agentsig publish`

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use agentsig::apertoid::{Policy, Zone};
use agentsig::keys::{KeySet, PublishedKey};
use agentsig::rfc9421::directory::{MEDIA_TYPE, WELL_KNOWN_PATH};
use agentsig::{Clock, SigningKey, SystemClock, UnixTime};
use anyhow::{Context, Result, bail, ensure};

use crate::{files, output, time};

/// The longest life that the ApertoID draft advises for a record.
const RECORD_LIFETIME: Duration = Duration::from_hours(90 * 24);

/// Print what verifiers need to find a key
#[derive(clap::Subcommand)]
pub(crate) enum Publish {
    Directory(Directory),
    Dns(Dns),
}

impl Publish {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::Directory(directory) => directory.run(),
            Self::Dns(dns) => dns.run().await,
        }
    }
}

/// Print the key directory for Web Bot Auth
#[derive(clap::Args)]
#[command(after_help = "Examples:
  agentsig publish directory --key agent.key
  agentsig publish directory --key new.key old.key --out www/.well-known/http-message-signatures-directory")]
pub(crate) struct Directory {
    /// Private keys, public keys or key sets. Only the public halves are printed
    #[arg(long, value_name = "FILE", required = true, num_args = 1..)]
    key: Vec<PathBuf>,
    /// When the keys come into force: Unix seconds or RFC 3339
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    not_before: Option<UnixTime>,
    /// When they expire
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    expires: Option<UnixTime>,
    /// Replace this directory file in one step, instead of printing. Missing folders are made
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Directory {
    fn run(self) -> Result<()> {
        if let (Some(first), Some(last)) = (self.not_before, self.expires) {
            ensure!(first <= last, "--not-before is after --expires");
        }
        let mut keys: Vec<PublishedKey> = Vec::new();
        for path in &self.key {
            for key in files::public_keys(path)?.keys() {
                let is_public = key.key().thumbprint().is_some();
                ensure!(is_public, "{}: a shared secret cannot be published", path.display());
                if keys.iter().all(|listed| listed.key() != key.key()) {
                    let key = self
                        .not_before
                        .into_iter()
                        .fold(key.clone(), PublishedKey::with_not_before);
                    keys.push(self.expires.into_iter().fold(key, PublishedKey::with_expires));
                }
            }
        }
        let directory = format!("{}\n", KeySet::new(keys).to_directory().trim_end());
        match &self.out {
            Some(path) if !is_replaceable(path) => {
                bail!("{} is not a public key directory, so it is not replaced", path.display())
            }
            Some(path) => {
                path.parent()
                    .map_or(Ok(()), fs::create_dir_all)
                    .with_context(|| format!("cannot create the folder for {}", path.display()))?;
                files::replace(path, &directory)?;
            }
            None => output::print(&directory)?,
        }
        output::message(format_args!(
            "Serve this over https at {WELL_KNOWN_PATH} as {MEDIA_TYPE}."
        ));
        Ok(())
    }
}

/// A slip in `--out` must not cost anyone a private key.
fn is_replaceable(path: &Path) -> bool {
    let is_public = |bytes: Vec<u8>| {
        let keys = KeySet::from_directory(&bytes, usize::MAX);
        bytes.is_empty() || keys.is_ok_and(|keys| keys.skipped().next().is_none())
    };
    !path.exists() || (path.is_file() && files::read(path).is_ok_and(is_public))
}

/// Print the zone lines for ApertoID
#[derive(clap::Args)]
#[command(after_help = "Examples:
  agentsig publish dns --key agent.key --agent bot@example.com --url https://agent.example.com
  agentsig publish dns --key new.key --previous-key old.key --agent bot@example.com --url https://agent.example.com")]
pub(crate) struct Dns {
    /// An Ed25519 key, private or public
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The agent's name
    #[arg(long, value_name = "SELECTOR@DOMAIN")]
    agent: String,
    /// The agent's https URL
    #[arg(long)]
    url: String,
    /// The private key that is being replaced, to vouch for the new one with prev=
    #[arg(long, value_name = "FILE")]
    previous_key: Option<PathBuf>,
    /// When the record expires: Unix seconds or RFC 3339 [default: in 90 days]
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    expires: Option<UnixTime>,
    /// What verifiers should do with requests that fail
    #[arg(long, value_enum, default_value = "reject")]
    policy: PolicyName,
    /// The kind of agent
    #[arg(long = "type", value_name = "TYPE", default_value = "ai", value_parser = ["ai", "human", "hybrid"])]
    agent_type: String,
    /// The records' TTL, which is how long a revocation takes
    #[arg(long, value_name = "SECS", default_value_t = 3600)]
    ttl: u32,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PolicyName {
    Reject,
    Warn,
    None,
}

impl Dns {
    async fn run(self) -> Result<()> {
        let keys = files::public_keys(&self.key)?;
        let [key] = keys.keys() else { bail!("{}: expected one key", self.key.display()) };
        let expires = self.expires.unwrap_or(SystemClock.now() + RECORD_LIFETIME);
        let policy = match self.policy {
            PolicyName::Reject => Policy::Reject,
            PolicyName::Warn => Policy::Warn,
            PolicyName::None => Policy::None,
        };
        let zone = Zone::new(&self.agent, self.url, key.key(), expires)?;
        let mut zone = zone
            .policy(policy)
            .ttl(Duration::from_secs(self.ttl.into()))
            .agent_type(self.agent_type)?;
        if let Some(path) = &self.previous_key {
            zone = zone.previous_key(&SigningKey::from_file(path)?).await?;
        }
        output::print(&zone.to_string())?;
        output::message(format_args!("Publish a new record before {}.", time::show(expires)));
        Ok(())
    }
}
