//! `[[httpsig]]`

use std::path::{Path, PathBuf};

use agentsig_core::VerifierBuilder;
use agentsig_core::keys::{Algorithm, KeySet, VerifyingKey};
use agentsig_core::resolve::KeyResolver;
use agentsig_schemes::httpsig::{HttpSig, Party};
use anyhow::{Context, Result, bail};
use serde::Deserialize;

use super::profile::{Replay, response_key};
use super::{Inputs, SchemeTable};
use crate::locate::{Locate, each};
use crate::values::{Chain, Secs, Sensitive};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PartyTable {
    name: String,
    keys: Option<PathBuf>,
    keys_url: Option<String>,
    secret: Option<Sensitive>,
    alg: Option<AlgorithmName>,
    tags: Option<Vec<String>>,
    require_components: Option<Vec<String>>,
    require_covered_query: Option<bool>,
    require_covered_body: Option<bool>,
    max_age_secs: Option<Secs>,
    max_lifetime_secs: Option<Secs>,
    skew_secs: Option<Secs>,
    replay: Option<Replay>,
    response_key: Option<PathBuf>,
    response_key_id: Option<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
struct AlgorithmName(Algorithm);

impl TryFrom<String> for AlgorithmName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let known = Algorithm::from_name(&name.to_ascii_lowercase());
        known.map(Self).ok_or("expected one of RFC 9421's names, such as rsa-v1_5-sha256")
    }
}

impl SchemeTable for Vec<PartyTable> {
    fn add_to<R: KeyResolver + Clone>(
        &self,
        verifier: VerifierBuilder,
        inputs: &Inputs<'_, R>,
    ) -> Result<VerifierBuilder> {
        if self.is_empty() {
            return Ok(verifier);
        }
        let parties = parties(self, inputs.folder)?.into_iter();
        Ok(verifier.scheme(parties.fold(HttpSig::new(inputs.resolver.clone()), HttpSig::party)))
    }
}

pub(super) fn parties(tables: &[PartyTable], folder: &Path) -> Result<Vec<Party>> {
    each(tables, |table| table.party(folder).with_context(|| format!("the party {:?}", table.name)))
}

impl PartyTable {
    fn party(&self, folder: &Path) -> Result<Party> {
        let party = match (&self.keys, &self.keys_url, &self.secret) {
            (Some(path), None, None) => {
                Party::pinned(&self.name, KeySet::from_file(folder.join(path)).at("keys")?)
            }
            (None, Some(url), None) => Party::fetched(&self.name, url),
            (None, None, Some(secret)) => {
                let secret = VerifyingKey::from(secret.secret(folder).at("secret")?);
                Party::pinned(&self.name, KeySet::new([secret]))
            }
            _ => bail!("give one of keys, keys_url and secret"),
        };
        let responder = response_key(&self.response_key, &self.response_key_id, folder)?;
        Ok(party
            .with(self.alg.map(|name| name.0), Party::algorithm)
            .with(self.tags.as_ref(), Party::tags)
            .with(self.require_components.as_ref(), Party::require_components)
            .with(self.require_covered_query, Party::require_covered_query)
            .with(self.require_covered_body, Party::require_covered_body)
            .with_secs(self.max_age_secs, Party::max_age)
            .with_secs(self.max_lifetime_secs, Party::max_lifetime)
            .with_secs(self.skew_secs, Party::skew)
            .with(self.replay.map(Into::into), Party::replay)
            .with(responder, |party, (key, key_id)| party.sign_responses(key, key_id)))
    }
}
