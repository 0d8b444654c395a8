//! From a claim to the keys that may have signed it.

use agentsig_core::keys::{Algorithm, KeySet, PublishedKey, VerifyingKey};
use agentsig_core::resolve::{KeyFormat, ResolveError, Standing};
use agentsig_core::scheme::{Claim, Context, Credential};
use agentsig_core::{Failure, UnixTime};

use super::agent_url::{AgentUrl, THUMBPRINT_URN};
use super::policy::{AgentPolicy, WebBotAuth};
use crate::common::unsupported;
use crate::profile::keys::{self, KeySource, MAX_TRIED, refuse_test_key, unknown};

/// What [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for Web Bot Auth.
#[derive(Clone, Debug)]
pub struct Details {
    url: Option<AgentUrl>,
    /// The operator's replacement for the directory of `url`.
    directory: Option<String>,
    key: VerifyingKey,
}

impl Details {
    /// The URL in `Signature-Agent`, if the request had one.
    pub fn url(&self) -> Option<&AgentUrl> {
        self.url.as_ref()
    }

    /// The agent's identifier as the IETF's draft defines it: the URL that its keys are fetched
    /// from, less any query, or with no URL, the key's thumbprint. Use it to compare notes with
    /// other verifiers. agentsig's own settings take the agent's id.
    pub fn draft_identifier(&self) -> &str {
        match self.directory.as_deref().or(self.url.as_ref().map(AgentUrl::directory)) {
            Some(url) => url.split_once('?').map_or(url, |(before, _)| before),
            None => self.key.thumbprint().unwrap_or_default(),
        }
    }

    /// The key that signed.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }
}

impl<R> WebBotAuth<R> {
    /// The id of an agent that sends no URL. A pinned key has one id, whether it is called by its
    /// `kid` or by its thumbprint. Keys that share a `kid` are still an agent each, so there only
    /// the signature can tell which is meant.
    pub(super) fn pinned_id(&self, key_id: &str, signed: impl Fn(&VerifyingKey) -> bool) -> String {
        let mut keys = self.pinned.find_all(key_id).take(MAX_TRIED).map(PublishedKey::key);
        let first = keys.next();
        let key = keys.find(|key| signed(key)).or(first);
        [THUMBPRINT_URN, key.and_then(VerifyingKey::thumbprint).unwrap_or(key_id)].concat()
    }

    pub(super) fn source<'a>(
        &'a self,
        claim: &Claim,
        url: Option<&'a AgentUrl>,
        context: Context,
    ) -> KeySource<'a, R> {
        let Some(url) = url else { return KeySource::Pinned(&self.pinned) };
        let (url, standing) = match self.agents.get(claim.agent_id()) {
            Some(AgentPolicy { keys: Some(keys), .. }) => return KeySource::Pinned(keys),
            Some(AgentPolicy { directory: Some(directory), .. }) => (&**directory, Standing::Named),
            // Anyone can vary the query of a named agent's URL without end.
            _ if url.has_query() => (url.directory(), Standing::Stranger),
            _ => (url.directory(), context.standing()),
        };
        let format = self.strict.then_some(KeyFormat::StrictDirectory);
        KeySource::Fetched { resolver: &self.resolver, url, format, standing }
    }

    /// Every usable key of `listed` that the claim may mean, or why the first of them is not usable.
    pub(super) fn pick(
        &self,
        listed: &KeySet,
        claim: &Claim,
        url: Option<&AgentUrl>,
        context: Context,
    ) -> Result<Credential, Failure> {
        let (agent, key_id) = (claim.agent_id(), claim.key_id());
        // An agent without a URL is its one key.
        let name = agent.strip_prefix(THUMBPRINT_URN).unwrap_or(key_id);
        let found = keys::credential(listed.find_all(name), |entry| {
            let key = self.usable(entry, key_id, context.now())?;
            let directory = self.agents.get(agent).and_then(|policy| policy.directory.clone());
            Ok(Credential::new(key.clone()).with_details(Details {
                url: url.cloned(),
                directory,
                key: key.clone(),
            }))
        });
        found.unwrap_or_else(|| {
            Err(unknown(match url {
                Some(_) => format!("{agent} has no key {key_id:?}"),
                None => {
                    format!("there is no signature-agent, and the key {key_id:?} is not pinned")
                }
            }))
        })
    }

    fn usable<'k>(
        &self,
        entry: &'k PublishedKey,
        key_id: &str,
        now: UnixTime,
    ) -> Result<&'k VerifyingKey, Failure> {
        refuse_hmac(Some(entry.key().algorithm()))?;
        if !self.allow_test_keys {
            refuse_test_key(entry.key())?;
        }
        if self.strict && entry.key().thumbprint() != Some(key_id) {
            return Err(unknown("strict requires keyid to be the key's thumbprint, not its kid"));
        }
        entry.in_force(now, self.window.skew)
    }
}

/// A failed fetch, with advice if `strict` took an origin for the directory's URL.
pub(super) fn unavailable<R>(source: &KeySource<'_, R>, error: ResolveError) -> Failure {
    let failure = Failure::from(error);
    match source {
        KeySource::Fetched { url, format: Some(_), .. } if AgentUrl::is_origin(url) => {
            let advice =
                "strict fetches signature-agent as it stands, so send the directory's whole URL";
            Failure::new(failure.reason(), format!("{advice}: {}", failure.detail()))
        }
        _ => failure,
    }
}

pub(super) fn refuse_hmac(algorithm: Option<Algorithm>) -> Result<(), Failure> {
    match algorithm {
        Some(Algorithm::HmacSha256) => Err(unsupported("Web Bot Auth forbids HMAC")),
        _ => Ok(()),
    }
}
