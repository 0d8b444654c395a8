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
use agentsig_schemes::httpsig::Party;
use agentsig_schemes::ucp::ProfileUrl;
use agentsig_schemes::web_bot_auth::{AgentUrl, WebBotAuth};
use anyhow::Result;
use serde::Deserialize;

pub use self::profile::own_key_id;
use crate::locate::Locate;

// The order is documented: it decides between several verified signatures.
schemes! {
    web_bot_auth: web_bot_auth::WebBotAuthTable,
    apertoid: apertoid::ApertoIdTable,
    sigilum: sigilum::SigilumTable,
    aip: aip::AipTable,
    ucp: ucp::UcpTable,
    httpsig: Vec<httpsig::PartyTable>,
}

/// The table of one scheme. Its errors are located within it.
trait SchemeTable: Default {
    /// Refuses what the library would refuse too, but in terms of its own API.
    fn check_sources(&self) -> Result<()> {
        Ok(())
    }

    /// Gives the resolver the approvals or secrets that the table names.
    fn add_sources(&self, resolver: ResolverBuilder, _folder: &Path) -> Result<ResolverBuilder> {
        Ok(resolver)
    }

    fn add_to<R: KeyResolver + Clone>(
        &self,
        verifier: VerifierBuilder,
        inputs: &Inputs<'_, R>,
    ) -> Result<VerifierBuilder>;
}

/// What a scheme is built from, beside its table.
pub(crate) struct Inputs<'a, R> {
    pub(crate) resolver: &'a R,
    pub(crate) folder: &'a Path,
    /// Has the last word on Web Bot Auth.
    pub(crate) adjust: &'a dyn Fn(WebBotAuth<R>) -> WebBotAuth<R>,
}

/// Makes [`Schemes`] from each top-level key and its [`SchemeTable`].
macro_rules! schemes {
    ($($key:ident: $table:ty,)*) => {
        /// The schemes' tables.
        #[derive(Default, Deserialize)]
        #[serde(default)]
        pub struct Schemes {
            $($key: Option<$table>,)*
        }

        impl Schemes {
            /// Every scheme that can run without a file, with its defaults.
            pub(crate) fn all() -> Self {
                Self { $($key: Some(Default::default()),)* }
            }

            pub(crate) fn check_sources(&self) -> Result<()> {
                $(if let Some(table) = &self.$key {
                    table.check_sources().at(stringify!($key))?;
                })*
                Ok(())
            }

            pub(crate) fn add_sources(
                &self,
                mut resolver: ResolverBuilder,
                folder: &Path,
            ) -> Result<ResolverBuilder> {
                $(if let Some(table) = &self.$key {
                    resolver = table.add_sources(resolver, folder).at(stringify!($key))?;
                })*
                Ok(resolver)
            }

            pub(crate) fn add_to<R: KeyResolver + Clone>(
                &self,
                mut verifier: VerifierBuilder,
                inputs: &Inputs<'_, R>,
            ) -> Result<VerifierBuilder> {
                $(if let Some(table) = &self.$key {
                    verifier = table.add_to(verifier, inputs).at(stringify!($key))?;
                })*
                Ok(verifier)
            }
        }
    };
}
use schemes;

impl Schemes {
    /// The parties of `[[httpsig]]`, with their files read.
    pub fn parties(&self, folder: &Path) -> Result<Vec<Party>> {
        httpsig::parties(self.httpsig.as_deref().unwrap_or_default(), folder).at("httpsig")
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
