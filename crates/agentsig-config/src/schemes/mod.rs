//! The tables that turn schemes on. The rest of the crate knows them only through [`Schemes`].

mod aip;
mod apertoid;
mod httpsig;
mod profile;
mod sigilum;
mod ucp;
mod web_bot_auth;

use std::path::{Path, PathBuf};

use agentsig_core::VerifierBuilder;
use agentsig_core::resolve::KeyResolver;
use agentsig_resolve::ResolverBuilder;
use agentsig_schemes::httpsig::{HttpSig, Party};
use agentsig_schemes::ucp::ProfileUrl;
use agentsig_schemes::web_bot_auth::AgentUrl;
use agentsig_schemes::web_bot_auth::WebBotAuth;
use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use self::aip::AipTable;
use self::apertoid::ApertoIdTable;
use self::httpsig::PartyTable;
pub use self::profile::own_key_id;
use self::sigilum::SigilumTable;
use self::ucp::UcpTable;
use self::web_bot_auth::WebBotAuthTable;
use crate::values::Chain;

/// Each field is a top-level key of the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Schemes {
    web_bot_auth: Option<WebBotAuthTable>,
    apertoid: Option<ApertoIdTable>,
    sigilum: Option<SigilumTable>,
    aip: Option<AipTable>,
    ucp: Option<UcpTable>,
    httpsig: Vec<PartyTable>,
}

impl Schemes {
    /// Every scheme that can run without a file, with its defaults.
    pub(crate) fn all() -> Self {
        Self {
            web_bot_auth: Some(WebBotAuthTable::default()),
            apertoid: Some(ApertoIdTable::default()),
            sigilum: Some(SigilumTable::default()),
            aip: Some(AipTable::default()),
            ucp: Some(UcpTable::default()),
            httpsig: Vec::new(),
        }
    }

    /// The library would refuse these too, but in terms of its own API.
    pub(crate) fn check_sources(&self) -> Result<()> {
        ensure!(
            self.sigilum.as_ref().is_none_or(SigilumTable::has_approvals),
            "[sigilum] needs approvals, since anyone can make a certificate: set approved, feed or did_documents"
        );
        ensure!(self.aip.as_ref().is_none_or(AipTable::has_secrets), "[aip] needs secrets or keys");
        Ok(())
    }

    /// Gives the resolver the approvals and secrets that the tables name.
    pub(crate) fn add_sources(
        &self,
        mut resolver: ResolverBuilder,
        folder: &Path,
    ) -> Result<ResolverBuilder> {
        if let Some(sigilum) = &self.sigilum {
            let approvals = sigilum.approvals(folder).context("[sigilum]")?;
            resolver = approvals.into_iter().fold(resolver, ResolverBuilder::approvals);
        }
        if let Some(aip) = &self.aip {
            let secrets = aip.secrets(folder).context("[aip]")?;
            resolver = resolver.with(secrets, ResolverBuilder::secrets);
        }
        Ok(resolver)
    }

    /// Adds the schemes that are on. `adjust` has the last word on Web Bot Auth.
    pub(crate) fn add_to<R: KeyResolver + Clone>(
        &self,
        mut verifier: VerifierBuilder,
        resolver: &R,
        folder: &Path,
        adjust: impl FnOnce(WebBotAuth<R>) -> WebBotAuth<R>,
    ) -> Result<VerifierBuilder> {
        // This order is documented: it decides between several verified signatures.
        if let Some(table) = &self.web_bot_auth {
            let scheme = table.scheme(resolver.clone(), folder).context("[web_bot_auth]")?;
            verifier = verifier.scheme(adjust(scheme));
        }
        if let Some(table) = &self.apertoid {
            verifier = verifier.scheme(table.scheme(resolver.clone()).context("[apertoid]")?);
        }
        let sigilum = self.sigilum.as_ref().map(|table| table.scheme(resolver.clone()));
        let aip = self.aip.as_ref().map(|table| table.scheme(resolver.clone()));
        verifier =
            verifier.with(sigilum, VerifierBuilder::scheme).with(aip, VerifierBuilder::scheme);
        if let Some(table) = &self.ucp {
            verifier = verifier.scheme(table.scheme(resolver.clone(), folder).context("[ucp]")?);
        }
        let parties = self.parties(folder)?;
        if !parties.is_empty() {
            let scheme = parties.into_iter().fold(HttpSig::new(resolver.clone()), HttpSig::party);
            verifier = verifier.scheme(scheme);
        }
        Ok(verifier)
    }

    /// The parties of `[[httpsig]]`, with their files read.
    pub fn parties(&self, folder: &Path) -> Result<Vec<Party>> {
        let party = |table: &PartyTable| {
            table.party(folder).with_context(|| format!("the party {:?}", table.name))
        };
        self.httpsig.iter().map(party).collect::<Result<_>>().context("[[httpsig]]")
    }

    /// The file of keys that `[web_bot_auth]` pins for an agent, and the directory that it gives it.
    pub fn web_bot_auth_exceptions(&self, url: &AgentUrl) -> (Option<&PathBuf>, Option<&String>) {
        self.web_bot_auth.as_ref().map_or((None, None), |table| table.exceptions(url))
    }

    /// The file of keys that `[ucp]` pins for an agent.
    pub fn ucp_pin(&self, url: &ProfileUrl) -> Option<&PathBuf> {
        self.ucp.as_ref()?.pinned(url)
    }
}
