//! `[sigilum]`

use std::path::{Path, PathBuf};

use agentsig_core::VerifierBuilder;
use agentsig_core::resolve::KeyResolver;
use agentsig_resolve::{Approvals, ResolverBuilder};
use agentsig_schemes::sigilum::{Identity, Sigilum, SigilumSigner, parse_public_key};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Inputs, SchemeTable};
use crate::locate::{Locate, each};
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

impl SchemeTable for SigilumTable {
    fn check_sources(&self) -> Result<()> {
        ensure!(
            self.approved.is_some() || self.feed.is_some() || self.did_documents.is_some(),
            "[sigilum] needs approvals, since anyone can make a certificate: set approved, feed or did_documents"
        );
        Ok(())
    }

    fn add_sources(&self, mut resolver: ResolverBuilder, folder: &Path) -> Result<ResolverBuilder> {
        if let Some(approved) = &self.approved {
            let pairs = each(approved, |Approved { namespace, public_key }| {
                let key = parse_public_key(public_key).at("public_key");
                Ok((namespace, key.with_context(|| format!("the public_key of {namespace}"))?))
            });
            resolver = resolver.approvals(Approvals::list(pairs.at("approved")?));
        }
        if let Some(Feed { url, service, service_key, identity }) = &self.feed {
            let key = service_key.read(folder).at("service_key").at("feed")?;
            let identity = Identity::from_file(folder.join(identity)).at("identity").at("feed")?;
            let signer = SigilumSigner::new(identity);
            resolver = resolver.approvals(Approvals::feed(url, service, key.as_str(), signer)?);
        }
        let documents = self.did_documents.as_ref().map(Approvals::did_documents).transpose()?;
        Ok(resolver.with(documents, ResolverBuilder::approvals))
    }

    fn add_to<R: KeyResolver + Clone>(
        &self,
        verifier: VerifierBuilder,
        inputs: &Inputs<'_, R>,
    ) -> Result<VerifierBuilder> {
        let scheme = Sigilum::new(inputs.resolver.clone())
            .with_secs(self.max_age_secs, Sigilum::max_age)
            .with_secs(self.skew_secs, Sigilum::skew);
        Ok(verifier.scheme(scheme))
    }
}
