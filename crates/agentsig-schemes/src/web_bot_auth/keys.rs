//! From a claim to the keys that may have signed it.

use agentsig_core::keys::{Algorithm, KeySet, PublishedKey, VerifyingKey};
use agentsig_core::resolve::{KeyFormat, KeyResolver, Query, Standing};
use agentsig_core::scheme::{Claim, Context, Credential};
use agentsig_core::{Failure, UnixTime};

use super::agent_url::{AgentUrl, THUMBPRINT_URN};
use super::policy::WebBotAuth;
use crate::common::unsupported;
use crate::profile::keys::{MAX_TRIED, refuse_test_key, unknown};

/// What [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for Web Bot Auth.
#[derive(Clone, Debug)]
pub struct Details {
    url: Option<AgentUrl>,
    /// The operator's replacement for the directory of `url`.
    directory: Option<String>,
    key: VerifyingKey,
    /// The set that `key` was taken from, to tell whether a new fetch has changed anything.
    listed: KeySet,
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

/// Where an agent's keys are.
enum Place<'a> {
    Pinned(&'a KeySet),
    /// With the standing to ask with, which may be less than the agent's.
    Fetched(&'a str, Standing),
}

impl<R: KeyResolver> WebBotAuth<R> {
    pub(super) async fn find_keys(
        &self,
        claim: &Claim,
        url: Option<AgentUrl>,
        context: Context,
    ) -> Result<Credential, Failure> {
        let keys = match self.place(claim, url.as_ref(), context) {
            Place::Pinned(keys) => keys.clone(),
            Place::Fetched(directory, standing) => {
                let keys = self.fetch(directory, claim, standing).await?;
                // A resolver looks again for a key that it lacks, but does not judge one that it has.
                let is_in_force =
                    |it: &PublishedKey| it.in_force(context.now(), self.window.skew).is_ok();
                let is_outdated =
                    keys.find_all(claim.key_id()).map(is_in_force).max() == Some(false);
                let newer = match is_outdated {
                    true => Box::pin(self.fetch_again(directory, claim, standing)).await,
                    false => None,
                };
                newer.unwrap_or(keys)
            }
        };
        self.credential(claim, url, keys, context)
    }

    /// The agent's keys once more, if they have changed since `failed` was taken from them.
    pub(super) async fn find_newer_keys(
        &self,
        claim: &Claim,
        failed: &Details,
        context: Context,
    ) -> Option<Credential> {
        let Place::Fetched(directory, standing) = self.place(claim, failed.url(), context) else {
            return None;
        };
        let keys = self.fetch_again(directory, claim, standing).await?;
        (keys != failed.listed)
            .then(|| self.credential(claim, failed.url.clone(), keys, context))?
            .ok()
    }

    /// Tells the resolver that the URL is really this agent's.
    pub(super) fn confirm_url(&self, claim: &Claim, details: &Details, context: Context) {
        if let Place::Fetched(directory, _) = self.place(claim, details.url(), context) {
            self.resolver.confirm(self.query(directory), self.standing(claim, context));
        }
    }

    async fn fetch(&self, url: &str, claim: &Claim, standing: Standing) -> Result<KeySet, Failure> {
        if !self.strict {
            return Ok(self.resolver.directory(url, claim.key_id(), standing).await?);
        }
        let keys = self.resolver.key_set(url, KeyFormat::StrictDirectory, claim.key_id(), standing);
        keys.await.map_err(Failure::from).map_err(|failure| match AgentUrl::is_origin(url) {
            true => Failure::new(
                failure.reason(),
                format!(
                    "strict fetches signature-agent as it stands, so send the directory's whole URL: {}",
                    failure.detail()
                ),
            ),
            false => failure,
        })
    }

    async fn fetch_again(&self, url: &str, claim: &Claim, standing: Standing) -> Option<KeySet> {
        match self.resolver.refetch(self.query(url), standing).await {
            true => self.fetch(url, claim, standing).await.ok(),
            false => None,
        }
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

    fn place<'a>(
        &'a self,
        claim: &Claim,
        url: Option<&'a AgentUrl>,
        context: Context,
    ) -> Place<'a> {
        let Some(url) = url else { return Place::Pinned(&self.pinned) };
        let policy = self.agents.get(claim.agent_id());
        if let Some(keys) = policy.and_then(|policy| policy.keys.as_ref()) {
            return Place::Pinned(keys);
        }
        match policy.and_then(|policy| policy.directory.as_deref()) {
            Some(directory) => Place::Fetched(directory, Standing::Named),
            // Anyone can vary the query of a named agent's URL without end.
            None if url.has_query() => Place::Fetched(url.directory(), Standing::Stranger),
            None => Place::Fetched(url.directory(), self.standing(claim, context)),
        }
    }

    fn standing(&self, claim: &Claim, context: Context) -> Standing {
        let id = claim.agent_id();
        let is_named = self.agents.contains_key(id) || id.starts_with(THUMBPRINT_URN);
        if is_named { Standing::Named } else { context.standing() }
    }

    fn query<'a>(&self, url: &'a str) -> Query<'a> {
        if self.strict {
            Query::KeySet(url, KeyFormat::StrictDirectory)
        } else {
            Query::Directory(url)
        }
    }

    /// Every usable key of `listed` that the claim may mean, or why the first of them is not usable.
    fn credential(
        &self,
        claim: &Claim,
        url: Option<AgentUrl>,
        listed: KeySet,
        context: Context,
    ) -> Result<Credential, Failure> {
        let (agent, key_id) = (claim.agent_id(), claim.key_id());
        let not_listed = || {
            let detail = match url {
                Some(_) => format!("{agent} has no key {key_id:?}"),
                None => {
                    format!("there is no signature-agent, and the key {key_id:?} is not pinned")
                }
            };
            unknown(detail)
        };
        // An agent without a URL is its one key.
        let name = agent.strip_prefix(THUMBPRINT_URN).unwrap_or(key_id);
        let judged = listed.find_all(name).map(|it| self.usable(it, key_id, context.now()));
        let mut usable = judged.clone().flatten().take(MAX_TRIED);
        let Some(key) = usable.next() else {
            return Err(judged.filter_map(Result::err).next().unwrap_or_else(not_listed));
        };

        let directory = self.agents.get(agent).and_then(|policy| policy.directory.clone());
        let details = Details { url, directory, key: key.clone(), listed: listed.clone() };
        let credential = |details: Details| {
            let standing = self.standing(claim, context);
            Credential::new(details.key.clone()).with_standing(standing).with_details(details)
        };
        let others = usable.map(|key| credential(Details { key: key.clone(), ..details.clone() }));
        let others = others.reduce(Credential::or);
        Ok(others.into_iter().fold(credential(details), Credential::or))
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

pub(super) fn refuse_hmac(algorithm: Option<Algorithm>) -> Result<(), Failure> {
    match algorithm {
        Some(Algorithm::HmacSha256) => Err(unsupported("Web Bot Auth forbids HMAC")),
        _ => Ok(()),
    }
}
