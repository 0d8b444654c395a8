//! A UCP profile, and the keys of a party of `httpsig`.

use agentsig::httpsig::Party;
use agentsig::keys::{Algorithm, KeySet};
use agentsig::resolve::{KeyFormat, Standing};
use agentsig::ucp::ProfileUrl;
use agentsig::{Failure, KeyResolver, Resolver};
use anyhow::{Context, Result};

use super::findings::{Findings, PINNED};
use crate::output::PLAIN;

/// Checks the profile at `url`, which must list the `wanted` keys.
pub(super) async fn ucp(
    url: &ProfileUrl,
    pinned: Option<KeySet>,
    wanted: &KeySet,
    resolver: &Resolver,
    findings: &mut Findings,
) {
    findings.table.row(PLAIN, "agent", url.id());
    findings.table.row(PLAIN, "profile", url.as_str());
    let keys = match pinned.inspect(|_| findings.ok(PINNED)) {
        None => fetch(resolver, url.as_str(), KeyFormat::Profile, findings).await,
        pinned => pinned,
    };
    let Some(keys) = keys else { return };
    let usable = findings.usable(&keys, "the profile", |key| match key.kid() {
        None => Some("it has no kid, by which UCP finds keys"),
        Some(_) if !key.may_verify() => Some("its key_ops lacks verify"),
        Some(_) => None,
    });
    findings.expect(wanted, &usable);
    if !usable.is_empty() && !usable.iter().any(|key| key.algorithm() == Algorithm::EcdsaP256Sha256)
    {
        findings.warning("there is no P-256 key, the only type that every UCP verifier takes");
    }
}

/// Checks the keys of the party called `name`, among which must be the `wanted` ones.
pub(super) async fn httpsig(
    name: &str,
    parties: &[Party],
    wanted: &KeySet,
    resolver: &Resolver,
    findings: &mut Findings,
) -> Result<()> {
    let party = parties.iter().find(|party| party.name().eq_ignore_ascii_case(name));
    let party =
        party.with_context(|| format!("--config has no [[httpsig]] with the name {name:?}"))?;
    findings.table.row(PLAIN, "agent", format_args!("httpsig:{}", party.name()));
    findings.table.row(PLAIN, "keys", party.keys_url().unwrap_or("pinned in the configuration"));
    let keys = match party.keys_url() {
        Some(url) => fetch(resolver, url, KeyFormat::JwkSet, findings).await,
        None => party.pinned_keys().cloned(),
    };
    if let Some(keys) = keys {
        let usable = findings.usable(&keys, "the party", |_| None);
        findings.expect(wanted, &usable);
    }
    Ok(())
}

async fn fetch(
    resolver: &Resolver,
    url: &str,
    format: KeyFormat,
    findings: &mut Findings,
) -> Option<KeySet> {
    let keys = resolver.key_set(url, format, "", Standing::Named).await;
    keys.map_err(|error| findings.error(Failure::from(error))).ok()
}
