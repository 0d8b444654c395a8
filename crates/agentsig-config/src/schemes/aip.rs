//! `[aip]`

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use agentsig_core::VerifierBuilder;
use agentsig_core::resolve::KeyResolver;
use agentsig_resolve::{ResolverBuilder, Secrets};
use agentsig_schemes::aip::Aip;
use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Inputs, SchemeTable};
use crate::locate::{Locate, mistake};
use crate::values::{Chain, Secs, Sensitive};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AipTable {
    secrets: Option<PathBuf>,
    keys: Option<BTreeMap<String, Sensitive>>,
    window_secs: Option<Secs>,
    dangerous_exclude_query: bool,
    unsigned_responses: bool,
}

impl SchemeTable for AipTable {
    fn check_sources(&self) -> Result<()> {
        ensure!(self.secrets.is_some() || self.keys.is_some(), "[aip] needs secrets or keys");
        Ok(())
    }

    fn add_sources(&self, resolver: ResolverBuilder, folder: &Path) -> Result<ResolverBuilder> {
        let secrets = match (&self.secrets, &self.keys) {
            (None, None) => return Ok(resolver),
            (Some(path), None) => Secrets::from_file(folder.join(path)).at("secrets")?,
            (None, Some(keys)) => {
                let pairs = keys.iter().map(|(id, source)| {
                    Ok((
                        id,
                        source
                            .secret(folder)
                            .at(id)
                            .with_context(|| format!("the secret of {id}"))?,
                    ))
                });
                Secrets::from_pairs(pairs.collect::<Result<Vec<_>>>().at("keys")?)?
            }
            (Some(_), Some(_)) => return mistake("secrets", "give secrets or keys, not both"),
        };
        Ok(resolver.secrets(secrets))
    }

    fn add_to<R: KeyResolver + Clone>(
        &self,
        verifier: VerifierBuilder,
        inputs: &Inputs<'_, R>,
    ) -> Result<VerifierBuilder> {
        let scheme = Aip::new(inputs.resolver.clone())
            .with_secs(self.window_secs, Aip::window)
            .when(self.dangerous_exclude_query, Aip::dangerous_exclude_query)
            .when(self.unsigned_responses, Aip::unsigned_responses);
        Ok(verifier.scheme(scheme))
    }
}
