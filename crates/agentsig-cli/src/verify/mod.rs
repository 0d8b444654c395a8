//! `agentsig verify`

mod diagnose;
mod fixes;
mod keys;
mod pasted;
mod report;
mod ruling;

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use agentsig::{Clock, Origin, Outcome, SystemClock, UnixTime, Verifier};
use agentsig_config::internal::{PartyExt, Settings};
use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use http::Request;
use http::header::HOST;

use self::diagnose::Diagnosis;
use self::keys::{KeyFlags, Keys};
use self::pasted::Pasted;
use self::report::Report;
use self::ruling::Ruling;
use crate::discovery::DiscoveryFlags;
use crate::{files, time};

const EXAMPLES: &str = "\
Examples:
  agentsig verify request.txt
  agentsig verify --config agentsig.toml --at 2030-01-31T12:00:00Z --json request.txt
  curl -sv -H @headers.txt $URL 2>&1 | agentsig verify --key agent.key -";

/// Verify a raw HTTP request, and explain the result
///
/// Nonces are neither looked up nor recorded, so a request can be verified any number of times.
/// With --config it also names the rule that matches, and says whether the request would pass.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Verify {
    /// The request as sent, as pasted, or as `curl -v` shows it; - for stdin
    file: PathBuf,
    /// Verify as the proxy would with this file [default: every scheme, and the origin from Host]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["origin", "KeyFlags", "DiscoveryFlags"])]
    config: Option<PathBuf>,
    /// The address that the request came from, for crawlers, and rules and rates that go by it
    #[arg(long, value_name = "IP", requires = "config")]
    address: Option<IpAddr>,
    /// Verify as of this time: Unix seconds or RFC 3339
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    at: Option<UnixTime>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Take the body from this file, byte for byte
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// The origin that the request was sent to, whatever its Host says
    #[arg(long, value_name = "URL")]
    origin: Option<Origin>,
    #[command(flatten)]
    keys: KeyFlags,
    #[command(flatten)]
    discovery: DiscoveryFlags,
}

impl Verify {
    pub(crate) async fn run(self) -> Result<ExitCode> {
        let name = files::name(&self.file);
        let inputs = [Some(&self.file), self.body.as_ref(), self.config.as_ref()].into_iter();
        let from_stdin = inputs.flatten().filter(|path| path.as_os_str() == "-").count();
        anyhow::ensure!(from_stdin < 2, "only one input can come from stdin");
        let body = self.body.as_deref().map(files::read).transpose()?;
        let pasted = pasted::parse(&files::read(&self.file)?, body);
        let mut pasted = pasted.map_err(|problem| anyhow!("{name}: {problem}"))?;
        let config = match &self.config {
            Some(path) => Settings::load(path)?,
            None => self.assume_config(&mut pasted).context(name)?,
        };
        let Pasted { request, mut notes, .. } = pasted;
        let now = self.at.unwrap_or(SystemClock.now());
        let (keys, verifier) = match &self.config {
            Some(_) => {
                self.verifier(&config, &request, now).map_err(|error| config.locate(error))?
            }
            None => self.verifier(&config, &request, now)?,
        };
        let ruled = Ruling::of(&config, verifier, &request, self.address).await;
        let (verdict, ruling) = ruled.map_err(|error| config.locate(error))?;
        let ruling = self.config.is_some().then_some(ruling);
        notes.extend(self.keys.note());

        let mut diagnoses = Vec::new();
        for (index, signature) in verdict.signatures().iter().enumerate() {
            diagnoses.push(match (signature.failure(), signature.claim()) {
                (Some(_), Some(claim)) => {
                    let time = diagnose::time_of(claim.validity()).unwrap_or(now);
                    let probe = probe(&config, &keys, &request, time)?;
                    let parties = config.schemes.parties(&config.folder)?;
                    let pinned = parties.iter().filter_map(|party| party.pinned_keys().cloned());
                    let known = || pinned.chain(keys.seen()).collect();
                    diagnose::diagnose(&probe, &request, index, known).await
                }
                _ => Diagnosis::default(),
            });
        }
        let report = Report::new(&request, &verdict, diagnoses, notes, ruling);
        if self.json {
            report.print_json()?
        } else {
            report.print()?
        }
        Ok(if verdict.outcome() == Outcome::Verified {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }

    /// A verifier with a nonce store of its own, which ends with the process.
    fn verifier(
        &self,
        config: &Settings,
        request: &Request<Bytes>,
        now: UnixTime,
    ) -> Result<(Keys, Verifier)> {
        let keys = Keys::new(config.resolver()?, &self.keys, self.config.is_some())?;
        let verifier = config.verifier(&keys, |scheme| self.keys.adjust(keys.pin(scheme)))?;
        let verifier = config.add_crawlers(verifier, &keys.resolver)?;
        let verifier = keys.as_party(verifier, request.headers()).clock(now).build()?;
        Ok((keys, verifier))
    }

    fn assume_config(&self, pasted: &mut Pasted) -> Result<Settings> {
        let request = &mut pasted.request;
        if let Some(origin) = self.origin.as_ref().filter(|_| request.uri().authority().is_none()) {
            request.headers_mut().entry(HOST).or_insert(origin.authority().parse()?);
        }
        let host = request.uri().authority().map(|authority| authority.as_str());
        let host = host.or_else(|| request.headers().get(HOST)?.to_str().ok());
        let host = host.context("the request has no Host header; add one, or give --origin")?;
        let origin = match &self.origin {
            Some(origin) => origin.clone(),
            None => {
                let is_loopback =
                    format!("http://{host}").parse().is_ok_and(|it: Origin| it.is_secure());
                let scheme =
                    pasted.scheme.as_deref().unwrap_or(if is_loopback { "http" } else { "https" });
                let origin = format!("{scheme}://{host}").parse().context("Host")?;
                pasted.notes.push(format!(
                    "with no --config, the origin {origin} is taken from Host, which a server must never trust"
                ));
                origin
            }
        };
        Ok(self.discovery.settings().accepting(origin.to_string(), host.to_owned()))
    }
}

/// A verifier that overlooks what would stop a signature short of being checked: its age, its
/// lifetime, a test key, a missing approval. Its verdicts only ever feed a diagnosis.
fn probe(
    config: &Settings,
    keys: &Keys,
    request: &Request<Bytes>,
    created: UnixTime,
) -> Result<Verifier> {
    let verifier = config.verifier(&keys.approving_all(), |scheme| {
        keys.pin(scheme).max_lifetime(Duration::MAX).dangerous_allow_test_keys()
    })?;
    let verifier = config.add_crawlers(verifier, &keys.resolver)?;
    Ok(keys.as_party(verifier, request.headers()).clock(created).build()?)
}
