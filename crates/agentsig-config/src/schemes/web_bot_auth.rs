//! `[web_bot_auth]`

use std::path::PathBuf;

use agentsig_core::VerifierBuilder;
use agentsig_core::keys::KeySet;
use agentsig_core::resolve::KeyResolver;
use agentsig_schemes::web_bot_auth::{AgentPolicy, AgentUrl, WebBotAuth};
use anyhow::Result;
use serde::Deserialize;

use super::profile::Replay;
use super::{Inputs, SchemeTable};
use crate::locate::Locate;
use crate::values::{Chain, Secs, Sensitive};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct WebBotAuthTable {
    max_lifetime_secs: Option<Secs>,
    skew_secs: Option<Secs>,
    replay: Option<Replay>,
    require_components: Vec<String>,
    require_covered_body: bool,
    nonce_secret: Option<Sensitive>,
    keys: Option<PathBuf>,
    strict: bool,
    dangerous_allow_test_keys: bool,
    agents: Vec<Agent>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Agent {
    url: String,
    keys: Option<PathBuf>,
    directory: Option<String>,
    max_lifetime_secs: Option<Secs>,
    replay: Option<Replay>,
}

impl SchemeTable for WebBotAuthTable {
    fn add_to<R: KeyResolver + Clone>(
        &self,
        verifier: VerifierBuilder,
        inputs: &Inputs<'_, R>,
    ) -> Result<VerifierBuilder> {
        let folder = inputs.folder;
        let keys = |path: &Option<PathBuf>| {
            path.as_ref().map(|path| KeySet::from_file(folder.join(path))).transpose().at("keys")
        };
        let nonce_secret = self.nonce_secret.as_ref().map(|it| it.secret(folder)).transpose();
        let mut scheme = WebBotAuth::new(inputs.resolver.clone())
            .with_secs(self.max_lifetime_secs, WebBotAuth::max_lifetime)
            .with_secs(self.skew_secs, WebBotAuth::skew)
            .with(self.replay.map(Into::into), WebBotAuth::replay)
            .require_components(&self.require_components)
            .when(self.require_covered_body, WebBotAuth::require_covered_body)
            .with(nonce_secret.at("nonce_secret")?, WebBotAuth::issue_nonces)
            .with(keys(&self.keys)?, WebBotAuth::pinned_keys)
            .when(self.strict, WebBotAuth::strict)
            .when(self.dangerous_allow_test_keys, WebBotAuth::dangerous_allow_test_keys);
        for (index, agent) in self.agents.iter().enumerate() {
            let policy = AgentPolicy::new()
                .with(keys(&agent.keys).at(index).at("agents")?, AgentPolicy::pinned_keys)
                .with(agent.directory.as_ref(), AgentPolicy::directory)
                .with_secs(agent.max_lifetime_secs, AgentPolicy::max_lifetime)
                .with(agent.replay.map(Into::into), AgentPolicy::replay);
            scheme = scheme.agent(&agent.url, policy);
        }
        Ok(verifier.scheme((inputs.adjust)(scheme)))
    }
}

impl WebBotAuthTable {
    /// The file of keys and the directory that are given for the agent of `url`.
    pub(super) fn exceptions(&self, url: &AgentUrl) -> (Option<&PathBuf>, Option<&String>) {
        let is_it = |it: &&Agent| it.url.parse().is_ok_and(|it: AgentUrl| it.id() == url.id());
        let Some(agent) = self.agents.iter().find(is_it) else { return (None, None) };
        let with_query = Some(&agent.url).filter(|url| url.contains('?'));
        (agent.keys.as_ref(), agent.directory.as_ref().or(with_query))
    }
}
