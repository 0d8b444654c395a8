//! `[sigilum]`

use std::path::{Path, PathBuf};

use agentsig_resolve::Approvals;
use agentsig_schemes::sigilum::{Identity, Sigilum, SigilumSigner, parse_public_key};
use anyhow::{Context, Result};
use serde::Deserialize;

use crate::values::{Chain, Secs, Sensitive};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SigilumTable {
    max_age_secs: Option<Secs>,
    skew_secs: Option<Secs>,
    approved: Option<Vec<Approved>>,
    feed: Option<Feed>,
    did_documents: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Approved {
    namespace: String,
    public_key: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Feed {
    url: String,
    service: String,
    service_key: Sensitive,
    identity: PathBuf,
}

impl SigilumTable {
    pub(super) fn scheme<R>(&self, resolver: R) -> Sigilum<R> {
        Sigilum::new(resolver)
            .with_secs(self.max_age_secs, Sigilum::max_age)
            .with_secs(self.skew_secs, Sigilum::skew)
    }

    pub(super) fn has_approvals(&self) -> bool {
        self.approved.is_some() || self.feed.is_some() || self.did_documents.is_some()
    }

    pub(super) fn approvals(&self, folder: &Path) -> Result<Vec<Approvals>> {
        let mut sources = Vec::new();
        if let Some(approved) = &self.approved {
            let pairs = approved.iter().map(|Approved { namespace, public_key }| {
                let key = parse_public_key(public_key);
                Ok((namespace, key.with_context(|| format!("the public_key of {namespace}"))?))
            });
            sources.push(Approvals::list(pairs.collect::<Result<Vec<_>>>()?));
        }
        if let Some(feed) = &self.feed {
            let key = feed.service_key.read(folder).context("service_key")?;
            let signer = SigilumSigner::new(Identity::from_file(folder.join(&feed.identity))?);
            sources.push(Approvals::feed(&feed.url, &feed.service, key.as_str(), signer)?);
        }
        sources.extend(self.did_documents.as_ref().map(Approvals::did_documents).transpose()?);
        Ok(sources)
    }
}
