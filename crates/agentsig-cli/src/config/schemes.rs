//! `[web_bot_auth]`, `[apertoid]`, `[sigilum]` and `[aip]`

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use agentsig::keys::{KeySet, Secret};
use agentsig::resolve::{Approvals, Secrets};
use agentsig::sigilum::{Identity, parse_public_key};
use agentsig::web_bot_auth::{AgentPolicy, ReplayPolicy};
use agentsig::{Aip, ApertoId, KeyResolver, Scheme, Sigilum, SigilumSigner, WebBotAuth};
use anyhow::{Context, Result, bail};
use http::HeaderName;
use serde::Deserialize;

use super::values::{Chain, Secs, Sensitive};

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

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Replay {
    Check,
    Require,
    Ignore,
}

impl WebBotAuthTable {
    pub(super) fn scheme<R>(&self, resolver: R, folder: &Path) -> Result<WebBotAuth<R>> {
        let keys = |path: &Option<PathBuf>| {
            path.as_ref().map(|path| KeySet::from_file(folder.join(path))).transpose()
        };
        let nonce_secret = self.nonce_secret.as_ref().map(|it| secret(it, folder)).transpose();
        let mut scheme = WebBotAuth::new(resolver)
            .with_secs(self.max_lifetime_secs, WebBotAuth::max_lifetime)
            .with_secs(self.skew_secs, WebBotAuth::skew)
            .with(self.replay.map(Into::into), WebBotAuth::replay)
            .require_components(&self.require_components)
            .when(self.require_covered_body, WebBotAuth::require_covered_body)
            .with(nonce_secret.context("nonce_secret")?, WebBotAuth::issue_nonces)
            .with(keys(&self.keys)?, WebBotAuth::pinned_keys)
            .when(self.dangerous_allow_test_keys, WebBotAuth::dangerous_allow_test_keys);
        for agent in &self.agents {
            let policy = AgentPolicy::new()
                .with(keys(&agent.keys)?, AgentPolicy::pinned_keys)
                .with(agent.directory.as_ref(), AgentPolicy::directory)
                .with_secs(agent.max_lifetime_secs, AgentPolicy::max_lifetime)
                .with(agent.replay.map(Into::into), AgentPolicy::replay);
            scheme = scheme.agent(&agent.url, policy);
        }
        Ok(scheme)
    }
}

impl From<Replay> for ReplayPolicy {
    fn from(replay: Replay) -> Self {
        match replay {
            Replay::Check => Self::Check,
            Replay::Require => Self::Require,
            Replay::Ignore => Self::Ignore,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ApertoIdTable {
    window_secs: Option<Secs>,
    claimed_domain_header: Option<String>,
    caller_urls: BTreeMap<String, String>,
}

impl ApertoIdTable {
    pub(super) fn scheme<R: KeyResolver>(&self, resolver: R) -> Result<ApertoId<R>> {
        let mut scheme = ApertoId::new(resolver).with_secs(self.window_secs, ApertoId::window);
        if let Some(header) = &self.claimed_domain_header {
            let header: HeaderName = header.parse().context("claimed_domain_header")?;
            scheme = scheme.claimed_domain(move |request| {
                // A bare domain, or a mailbox such as `Bot <bot@example.com>`.
                let value = String::from_utf8_lossy(request.headers.get(&header)?.as_bytes());
                Some(value.rsplit('@').next()?.split(['>', ' ']).next()?.to_owned())
            });
        }
        let mut urls = HashMap::new();
        for (agent, url) in &self.caller_urls {
            let id = scheme.canonical_id(agent).with_context(|| {
                format!("caller_urls: {agent:?} is not apertoid:SELECTOR@DOMAIN")
            })?;
            urls.insert(id, url.clone());
        }
        Ok(scheme.caller_url(move |agent, _| urls.get(agent).cloned()))
    }
}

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
                    Ok((id, secret(source, folder).with_context(|| format!("the secret of {id}"))?))
                });
                Some(Secrets::from_pairs(pairs.collect::<Result<Vec<_>>>()?)?)
            }
            (Some(_), Some(_)) => bail!("give secrets or keys, not both"),
        })
    }
}

fn secret(source: &Sensitive, folder: &Path) -> Result<Secret> {
    Ok(Secret::new(source.read(folder)?.as_bytes())?)
}
