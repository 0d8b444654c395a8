//! The DNS procedure: from an agent's name to its key.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use agentsig_core::keys::VerifyingKey;
use agentsig_core::resolve::{KeyResolver, Query, Standing};
use agentsig_core::{Failure, Reason, UnixTime};

use super::details::{Details, Reached, RecordsRead};
use super::name::AgentName;
use super::record::{Body, Policy, Record, permerror, urls_match};
use crate::memo::Memo;

const MAX_INCLUDES: usize = 2;
/// How long a key is held against its successor's `prev`. Without an end, a verifier that had
/// missed one rotation would refuse the next for good.
const MEMORY: Duration = Duration::from_secs(86_400);

pub(super) struct Dns<R> {
    pub(super) resolver: R,
    /// The last key at each record name.
    pub(super) seen: Memo<Arc<Seen>>,
}

pub(super) struct Seen {
    key: VerifyingKey,
    at: AtomicU64,
}

impl<R> Dns<R> {
    pub(super) fn new(resolver: R) -> Self {
        Self { resolver, seen: Memo::new() }
    }
}

impl<R: KeyResolver> Dns<R> {
    /// What `agent` declares, and if given, that it declares `url`. Records that fail may be
    /// outdated, so the resolver is asked for newer ones.
    pub(super) async fn lookup(
        &self,
        agent: &AgentName,
        url: Option<&str>,
        now: UnixTime,
        standing: Standing,
    ) -> Result<Details, Failure> {
        let mut trail = RecordsRead::default();
        let found = self.read(agent, url, now, standing, &mut trail).await;
        if found.is_err() && Box::pin(self.refetch(agent, &trail, standing)).await {
            return Box::pin(self.read(agent, url, now, standing, &mut RecordsRead::default()))
                .await;
        }
        found
    }

    /// Whether any record on `trail` may now be newer.
    pub(super) async fn refetch(
        &self,
        agent: &AgentName,
        trail: &RecordsRead,
        standing: Standing,
    ) -> bool {
        let first = match trail.reached {
            Reached::Nothing => return false,
            Reached::Policy => agent.policy_record(),
            Reached::Agent => agent.agent_record(),
        };
        let mut newer = self.resolver.refetch(Query::Txt(first), standing).await;
        for name in &trail.includes {
            newer |= self.resolver.refetch(Query::Txt(name), standing).await;
        }
        newer
    }

    async fn read(
        &self,
        agent: &AgentName,
        url: Option<&str>,
        now: UnixTime,
        standing: Standing,
        trail: &mut RecordsRead,
    ) -> Result<Details, Failure> {
        let records = self.resolver.txt(agent.policy_record(), standing).await?;
        trail.reached = Reached::Policy;
        let policy = Policy::read(&records)?.ok_or_else(|| {
            let detail = format!("there is no policy record at {}", agent.policy_record());
            Failure::new(Reason::UnknownKey, detail).with_code("none")
        })?;
        let details = self.follow(agent, policy, records.dnssec(), now, standing, trail).await;
        let details = details.and_then(|details| match url {
            Some(url) if !urls_match(&details.url, url) => {
                let detail =
                    format!("the request does not come from {}, the declared url", details.url);
                Err(Failure::new(Reason::IdentityMismatch, detail).with_code("url_mismatch"))
            }
            _ => Ok(details),
        });
        details.map_err(|failure| failure.with_enforcement(policy.enforcement()))
    }

    /// Follows `include` to the declaration. A loop runs into the limit like any long chain.
    async fn follow(
        &self,
        agent: &AgentName,
        policy: Policy,
        mut dnssec: bool,
        now: UnixTime,
        standing: Standing,
        trail: &mut RecordsRead,
    ) -> Result<Details, Failure> {
        let temperror = |detail: String| Failure::new(Reason::KeyUnavailable, detail);
        let mut name = Cow::Borrowed(agent.agent_record());
        let mut expires = None;
        for hop in 0..=MAX_INCLUDES {
            let records = self.resolver.txt(&name, standing).await?;
            trail.reached = Reached::Agent;
            trail.includes.extend((hop > 0).then(|| name.to_string()));
            dnssec &= records.dnssec();
            let record = Record::read(&records)?.ok_or_else(|| match hop {
                0 => permerror(format!("there is no agent record at {name}")),
                _ => temperror(format!("there is no record at {name}, which an include points to")),
            })?;
            expires = expires.into_iter().chain(record.expires).min();
            let declared = match record.body {
                Body::Declaration(declared) => declared,
                Body::Include(target) => {
                    name = target.into();
                    continue;
                }
            };
            if let Some(expires) = expires.filter(|&expires| now > expires) {
                let detail =
                    format!("the agent's record expired {} s ago", now.since(expires).as_secs());
                return Err(Failure::new(Reason::KeyExpired, detail));
            }
            let key = declared
                .key
                .ok_or_else(|| permerror("the agent record has no pk, so it proves nothing"))?;
            let key = self.accept_key(&name, &key, declared.prev.as_deref(), now, standing)?;
            let (url, agent_type) =
                (declared.url.to_owned(), declared.agent_type.map(str::to_owned));
            let (agent, trail) = (agent.clone(), trail.clone());
            return Ok(Details {
                agent,
                policy,
                url,
                agent_type,
                key,
                expires,
                dnssec,
                trail,
                caller_url: None,
            });
        }
        Err(temperror(format!("the includes loop, or take more than {MAX_INCLUDES} hops")))
    }

    /// The key at `name`, unless it has changed with a `prev` that the old key did not sign.
    fn accept_key(
        &self,
        name: &str,
        bytes: &[u8; 32],
        prev: Option<&[u8]>,
        now: UnixTime,
        standing: Standing,
    ) -> Result<VerifyingKey, Failure> {
        if let Some(seen) = self.seen.get(name) {
            let at = UnixTime::from_secs(seen.at.load(Relaxed));
            if seen.key.as_ed25519() == Some(bytes) {
                if at != now {
                    seen.at.store(now.as_secs(), Relaxed);
                }
                return Ok(seen.key.clone());
            }
            if now <= at + MEMORY
                && prev.is_some_and(|prev| seen.key.verify(None, bytes, prev).is_err())
            {
                let detail =
                    "the key has changed, and prev is not signed by the key that was there before";
                return Err(
                    Failure::new(Reason::IdentityMismatch, detail).with_code("key_mismatch")
                );
            }
        }
        let key =
            VerifyingKey::from_ed25519(bytes).map_err(|error| permerror(error.to_string()))?;
        let seen = Seen { key: key.clone(), at: now.as_secs().into() };
        self.seen.insert(name.to_owned(), Arc::new(seen), standing);
        Ok(key)
    }
}
