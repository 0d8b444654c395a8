//! Keys at a URL: Web Bot Auth directories, plain JWK Sets and profiles.

mod profile;
pub(crate) mod url;

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::keys::{KeySet, PublishedKey};
use agentsig_core::resolve::{KeyFormat, ResolveError};
use agentsig_core::{RequestView, UnixTime};
use agentsig_rfc9421::directory::{MEDIA_TYPE, conforms, verify};
use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use crate::ResolverLimits;
use crate::cache::{CachedSource, Context, Fault, Found, HostShare};
use crate::https::{Client, Reply, Target, caching, without_query};

/// The formats, each of which has a cache of its own. `None` is an ordinary directory.
pub(crate) const FORMATS: [Option<KeyFormat>; 4] =
    [None, Some(KeyFormat::JwkSet), Some(KeyFormat::Profile), Some(KeyFormat::StrictDirectory)];

pub(crate) struct KeySets {
    client: Arc<Client>,
    format: Option<KeyFormat>,
    accept: HeaderValue,
    require_signatures: bool,
}

#[derive(Clone)]
pub(crate) struct Directory {
    pub(crate) keys: KeySet,
    /// The header that makes the next request conditional.
    condition: Option<(HeaderName, HeaderValue)>,
    /// The lifetime that the server gave, for a 304 that does not repeat it.
    lifetime: Duration,
}

impl KeySets {
    pub(crate) fn new(client: Arc<Client>, format: Option<KeyFormat>, signed: bool) -> Self {
        let (accept, require_signatures) = match format {
            Some(KeyFormat::JwkSet) => {
                ("application/jwk-set+json, application/json;q=0.9".into(), false)
            }
            Some(KeyFormat::Profile) => ("application/json".into(), false),
            _ => (format!("{MEDIA_TYPE}, application/json;q=0.9"), signed),
        };
        let accept = (accept + ", */*;q=0.1").try_into().expect("a media type is a header value");
        Self { client, format, accept, require_signatures }
    }

    /// Whether it would have accepted every response that `other` did.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        // Either way round, since a 304 would keep out a key that was left out for not signing.
        self.require_signatures == other.require_signatures && self.client.includes(&other.client)
    }

    /// The response at `url` as it was sent, if it is a 200.
    pub(crate) async fn response(
        &self,
        url: &str,
        Context { limits, time, .. }: &Context,
    ) -> Result<Response<Bytes>, ResolveError> {
        let mut head = self.client.head(&Target::parse(url)?, self.accept.clone());
        head.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let (get, timeout) =
            (self.client.get(&head, limits.max_directory_bytes), limits.lookup_timeout);
        let reply = tokio::time::timeout(timeout, get).await;
        let reply =
            reply.map_err(|_| ResolveError::new(format!("timed out after {timeout:?}")))??;
        let reply = reply.ok(time.wall()).map_err(|fault| fault.cause)?;
        let mut response = Response::new(reply.wire.into());
        *response.headers_mut() = reply.headers;
        Ok(response)
    }

    /// The keys in a 200 that count.
    fn read(
        &self,
        (target, head): (&Target, &Parts),
        reply: &Reply,
        previous: Option<&Directory>,
        max_keys: usize,
        now: UnixTime,
    ) -> Result<KeySet, ResolveError> {
        if self.format == Some(KeyFormat::Profile) {
            return profile::keys(reply.body(), max_keys).map_err(ResolveError::new);
        }
        let keys = KeySet::from_directory(reply.body(), max_keys)
            .map_err(|error| ResolveError::new(error.to_string()))?;
        let request = RequestView::new(&target.origin, head);
        let conforming = match self.format {
            Some(KeyFormat::StrictDirectory) => conforms(request, &reply.headers, reply.body()),
            _ => Ok(()),
        };
        let proven = conforming.and_then(|()| match self.require_signatures {
            true => verify(request, &reply.headers, &reply.wire, &keys, now),
            false => Ok(keys.clone()),
        });
        proven.or_else(|failure| {
            remaining(previous, &keys).ok_or_else(|| ResolveError::new(failure.to_string()))
        })
    }
}

impl CachedSource for KeySets {
    type Value = Directory;

    const SOURCE: &'static str = "directory";

    async fn fetch(
        &self,
        url: &str,
        previous: Option<&Directory>,
        Context { limits, time, .. }: &Context,
    ) -> Result<Found<Directory>, Fault> {
        let target = Target::parse(url)?;
        let mut head = self.client.head(&target, self.accept.clone());
        // A signature must be current and cover the bytes as sent, so it needs the whole body, and
        // one that no proxy has compressed since.
        let held = previous.filter(|it| it.condition.is_some() && !self.require_signatures);
        head.headers.extend(held.and_then(|it| it.condition.clone()));
        if self.require_signatures {
            head.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }

        let reply = self.client.get(&head, limits.max_directory_bytes).await?;
        let now = time.wall();
        let (lifetime, age) =
            (caching::lifetime(&reply.headers, now), caching::age(&reply.headers));
        let directory = match held {
            Some(held) if reply.status == StatusCode::NOT_MODIFIED => {
                Directory { lifetime: lifetime.unwrap_or(held.lifetime), ..held.clone() }
            }
            _ => {
                // UCP refuses a profile that is gone. Web Bot Auth forbids taking any failed fetch
                // for a revocation, and nothing is specified for a plain key set.
                let is_withdrawal = self.format == Some(KeyFormat::Profile)
                    && matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE);
                let reply = reply.ok(now).map_err(|fault| Fault { is_withdrawal, ..fault })?;
                let mut keys = self
                    .read((&target, &head), &reply, previous, limits.max_directory_keys, now)
                    .map_err(|error| error.with_unusable_document(true))?;
                // Keys that have been in use carry tables that make them faster.
                if let Some(previous) = previous.filter(|it| it.keys == keys) {
                    keys = previous.keys.clone();
                }
                let condition = condition(&reply.headers);
                Directory { keys, condition, lifetime: lifetime.unwrap_or_default() }
            }
        };
        let ttl = directory.lifetime.saturating_sub(age).clamp(limits.min_ttl, limits.max_ttl);
        let bytes = directory.bytes();
        Ok(Found::new(directory, bytes, ttl).with_stale(limits.max_stale))
    }

    fn describe(&self, url: &str) -> String {
        let noun = match self.format {
            Some(KeyFormat::JwkSet) => "key set",
            Some(KeyFormat::Profile) => "profile",
            _ => "directory",
        };
        format!("the {noun} {}", without_query(url))
    }

    fn host_share(url: &str) -> Option<HostShare> {
        url::host_share(url)
    }

    fn max_ages(limits: &ResolverLimits) -> (Duration, Duration) {
        (limits.max_ttl, limits.max_ttl.saturating_add(limits.max_stale))
    }
}

impl Directory {
    fn bytes(&self) -> usize {
        let key = |it: &PublishedKey| {
            let parsed = if it.key().as_ed25519().is_some() { 832 } else { 4096 };
            parsed + it.kid().map_or(0, str::len)
        };
        let keys: usize = self.keys.keys().iter().map(key).sum();
        let skipped: usize = self.keys.skipped().map(|it| 64 + it.len()).sum();
        keys + skipped + self.condition.as_ref().map_or(0, |(_, value)| value.len())
    }
}

/// The keys still listed, if a response has dropped any. Dropping needs no signature: an agent that
/// revokes its only key has none left to sign with.
fn remaining(previous: Option<&Directory>, listed: &KeySet) -> Option<KeySet> {
    let held = previous?.keys.keys();
    let kept = KeySet::new(held.iter().filter(|key| listed.keys().contains(key)).cloned());
    (kept.keys().len() < held.len()).then_some(kept)
}

fn condition(headers: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
    [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)].into_iter().find_map(
        // A clone would keep the connection's whole read buffer alive.
        |(given, asked)| Some((asked, headers.get(given)?.as_bytes().try_into().ok()?)),
    )
}
