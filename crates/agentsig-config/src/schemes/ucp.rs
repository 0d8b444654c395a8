//! `[ucp]`

use std::path::PathBuf;

use agentsig_core::VerifierBuilder;
use agentsig_core::keys::KeySet;
use agentsig_core::resolve::KeyResolver;
use agentsig_schemes::ucp::{ProfileUrl, Ucp};
use anyhow::Result;
use serde::Deserialize;

use super::profile::{Replay, response_key};
use super::{Inputs, SchemeTable};
use crate::locate::Locate;
use crate::values::{Chain, Secs};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct UcpTable {
    max_age_secs: Option<Secs>,
    max_lifetime_secs: Option<Secs>,
    skew_secs: Option<Secs>,
    replay: Option<Replay>,
    require_created: bool,
    require_expires: bool,
    require_idempotency_key: bool,
    require_well_known_profile: bool,
    response_key: Option<PathBuf>,
    response_key_id: Option<String>,
    dangerous_allow_test_keys: bool,
    agents: Vec<Agent>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Agent {
    url: String,
    keys: PathBuf,
}

impl SchemeTable for UcpTable {
    fn add_to<R: KeyResolver + Clone>(
        &self,
        verifier: VerifierBuilder,
        inputs: &Inputs<'_, R>,
    ) -> Result<VerifierBuilder> {
        let folder = inputs.folder;
        let responder = response_key(&self.response_key, &self.response_key_id, folder)?;
        let mut scheme = Ucp::new(inputs.resolver.clone())
            .with_secs(self.max_age_secs, Ucp::max_age)
            .with_secs(self.max_lifetime_secs, Ucp::max_lifetime)
            .with_secs(self.skew_secs, Ucp::skew)
            .with(self.replay.map(Into::into), Ucp::replay)
            .when(self.require_created, Ucp::require_created)
            .when(self.require_expires, Ucp::require_expires)
            .when(self.require_idempotency_key, Ucp::require_idempotency_key)
            .when(self.require_well_known_profile, Ucp::require_well_known_profile)
            .with(responder, |scheme, (key, key_id)| scheme.sign_responses(key, key_id))
            .when(self.dangerous_allow_test_keys, Ucp::dangerous_allow_test_keys);
        for (index, Agent { url, keys }) in self.agents.iter().enumerate() {
            let keys = KeySet::from_file(folder.join(keys)).at("keys").at(index).at("agents")?;
            scheme = scheme.pinned_keys(url, keys);
        }
        Ok(verifier.scheme(scheme))
    }
}

impl UcpTable {
    /// The file of keys that is pinned for the agent of `url`.
    pub(super) fn pinned(&self, url: &ProfileUrl) -> Option<&PathBuf> {
        let is_it = |it: &&Agent| it.url.parse().is_ok_and(|it: ProfileUrl| it.id() == url.id());
        self.agents.iter().find(is_it).map(|agent| &agent.keys)
    }
}
