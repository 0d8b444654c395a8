//! `agentsig crawlers`, and what `agentsig check` finds out about crawlers.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use agentsig::{CrawlerAnswer, Crawlers, Decision, Engine, Mode, Resolver, Verifier};
use agentsig_config::internal::Settings;
use agentsig_crawlers::internal::{Catalogue, Known, Lookups, catalogue};
use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http::Request;
use http::header::USER_AGENT;
use serde_json::json;

use crate::findings::{Findings, Inquiry};
use crate::output;

/// Print the catalogue of crawlers, and how each is verified
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agentsig crawlers | grep training")]
pub(crate) struct List {
    /// Add this file's own entries
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl List {
    pub(crate) fn run(self) -> Result<()> {
        let config = self.config.as_deref().map(Settings::load).transpose()?.unwrap_or_default();
        let (_, catalogue) = read(&config, &Resolver::new()?)?;
        let mut entries: Vec<_> = catalogue.entries().iter().collect();
        entries.sort_by_key(|it| it.crawler.name());
        if self.json {
            let entries = entries.iter().map(|Known { written: it, .. }| {
                json!({
                    "name": it.name, "operator": it.operator, "purpose": it.purpose,
                    "user_agents": it.user_agents, "addresses": it.addresses,
                    "reverse_dns": it.reverse_dns, "agents": it.agents,
                    "also_from_elsewhere": it.also_from_elsewhere,
                })
            });
            return output::print(&format!("{:#}\n", entries.collect::<serde_json::Value>()));
        }
        let line = |[name, operator, purpose, methods]: [&str; 4]| {
            format!("{name:<33} {operator:<18} {purpose:<10} {methods}\n")
        };
        let lines = entries.iter().map(|known| {
            let it = &known.written;
            line([&it.name, &it.operator, &it.purpose, &methods(known)])
        });
        let heading = line(["NAME", "OPERATOR", "PURPOSE", "VERIFIED BY"]);
        output::print(&[heading].into_iter().chain(lines).collect::<String>())
    }
}

/// `check crawlers`: fetches every list.
pub(crate) async fn check_all(inquiry: &mut Inquiry) -> Result<()> {
    let resolver = inquiry.resolver()?;
    let (_, catalogue) = read(&inquiry.config, &resolver)?;
    fetch_lists(catalogue.entries(), &resolver, &mut inquiry.findings).await
}

/// `check crawler:NAME`: fetches its lists, and explains the answer for `address`.
pub(crate) async fn check_one(
    id: &str,
    address: Option<IpAddr>,
    inquiry: &mut Inquiry,
) -> Result<()> {
    let resolver = inquiry.resolver()?;
    let (crawlers, catalogue) = read(&inquiry.config, &resolver)?;
    let places = catalogue.select(id).context("that is not the id of a crawler")??;
    let (known, findings) = (&catalogue.entries()[places[0]], &mut inquiry.findings);
    let (it, methods) = (&known.written, methods(known));
    findings.ok(format_args!(
        "{} is run by {}, for {}; verified by: {methods}",
        it.name, it.operator, it.purpose
    ));
    fetch_lists(std::slice::from_ref(known), &resolver, findings).await?;
    let Some(address) = address else { return Ok(()) };
    let Some(token) = it.user_agents.first() else {
        bail!("{} is known by its signature alone, so an address says nothing", it.name);
    };

    let verifier = Verifier::builder("https://site.example").crawlers(crawlers).build()?;
    let request =
        Request::get("/").header(USER_AGENT, token).extension(SocketAddr::new(address, 0));
    let (mut head, ()) = request.body(())?.into_parts();
    let decision = Engine::new(verifier).mode(Mode::Observe).decide(&mut head, &Bytes::new()).await;
    let Decision::Pass(verdict) = decision else { bail!("the request was refused") };
    let claim = verdict.facts().crawlers().first().context("its token claims nothing")?;
    let text = format!("{}: {}", claim.answer(), claim.detail());
    if claim.answer() == CrawlerAnswer::Verified {
        findings.ok(text);
        findings.failed = false;
    } else {
        findings.error(text);
    }
    Ok(())
}

/// The file's crawlers, or the built-in ones.
fn read(config: &Settings, resolver: &Resolver) -> Result<(Crawlers<Resolver>, Catalogue)> {
    let read = || {
        let crawlers = config.crawlers.build(resolver, &config.folder)?;
        let crawlers = crawlers.unwrap_or_else(|| Crawlers::new(resolver.clone()));
        Ok((crawlers.clone(), catalogue(&crawlers)?))
    };
    read().map_err(|error| config.locate(error))
}

fn methods(known: &Known) -> String {
    let it = &known.written;
    let all = [
        (known.has_addresses(), "address"),
        (!it.reverse_dns.is_empty(), "reverse DNS"),
        (!it.agents.is_empty(), "signature"),
    ];
    let methods: Vec<_> = all.into_iter().filter_map(|(has, name)| has.then_some(name)).collect();
    if methods.is_empty() { "nothing".to_owned() } else { methods.join(", ") }
}

async fn fetch_lists(
    entries: &[Known],
    resolver: &Resolver,
    findings: &mut Findings,
) -> Result<()> {
    let mut users = BTreeMap::<&str, Vec<&str>>::new();
    for known in entries {
        known.urls.iter().for_each(|url| users.entry(url).or_default().push(known.crawler.name()));
    }
    let fetches = users.keys().map(|&url| {
        let (resolver, url) = (resolver.clone(), url.to_owned());
        tokio::spawn(async move { resolver.list(&url).await })
    });
    for (fetch, (url, names)) in fetches.collect::<Vec<_>>().into_iter().zip(&users) {
        let (names, url) = (names.join(", "), agentsig::text::without_secrets(url));
        match fetch.await? {
            Ok(list) => {
                findings.ok(format_args!("{names}: {url} has {} prefixes", list.prefixes()))
            }
            Err(error) => findings
                .error(format_args!("{names}: {:#}", agentsig::Failure::from(error).detail())),
        }
    }
    Ok(())
}
