//! Web Bot Auth key directories.

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::RequestView;
use agentsig_core::keys::{KeySet, PublishedKey};
use agentsig_core::resolve::ResolveError;
use agentsig_rfc9421::directory::{MEDIA_TYPE, verify};
use http::header::{ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::cache::{Context, Fault, Found, Lookup};
use crate::https::{Client, Target, caching, without_query};

pub(crate) struct Directories {
    client: Arc<Client>,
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

impl Directories {
    pub(crate) fn new(client: Arc<Client>, require_signatures: bool) -> Self {
        let accept = format!("{MEDIA_TYPE}, application/json;q=0.9, */*;q=0.1");
        let accept = accept.try_into().expect("a media type is a valid header value");
        Self { client, accept, require_signatures }
    }
}

impl Lookup for Directories {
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
                let reply = reply.ok(now)?;
                let mut keys = KeySet::from_directory(reply.body(), limits.max_directory_keys)
                    .map_err(|error| ResolveError::new(error.to_string()).with_source(error))?;
                if self.require_signatures {
                    let request = RequestView::new(&target.origin, &head);
                    keys = verify(request, &reply.headers, &reply.wire, &keys, now).or_else(
                        |failure| {
                            remaining(previous, &keys)
                                .ok_or_else(|| Fault::new(failure.to_string()))
                        },
                    )?;
                }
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
        format!("the directory {}", without_query(url))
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
