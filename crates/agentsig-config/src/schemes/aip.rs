//! `[aip]`

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use agentsig_resolve::Secrets;
use agentsig_schemes::aip::Aip;
use anyhow::{Context, Result, bail};
use serde::Deserialize;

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

impl AipTable {
    pub(super) fn scheme<R>(&self, resolver: R) -> Aip<R> {
        Aip::new(resolver)
            .with_secs(self.window_secs, Aip::window)
            .when(self.dangerous_exclude_query, Aip::dangerous_exclude_query)
            .when(self.unsigned_responses, Aip::unsigned_responses)
    }

    pub(super) fn has_secrets(&self) -> bool {
        self.secrets.is_some() || self.keys.is_some()
    }

    pub(super) fn secrets(&self, folder: &Path) -> Result<Option<Secrets>> {
        Ok(match (&self.secrets, &self.keys) {
            (None, None) => None,
            (Some(path), None) => Some(Secrets::from_file(folder.join(path))?),
            (None, Some(keys)) => {
                let pairs = keys.iter().map(|(id, source)| {
                    Ok((id, source.secret(folder).with_context(|| format!("the secret of {id}"))?))
                });
                Some(Secrets::from_pairs(pairs.collect::<Result<Vec<_>>>()?)?)
            }
            (Some(_), Some(_)) => bail!("give secrets or keys, not both"),
        })
    }
}
