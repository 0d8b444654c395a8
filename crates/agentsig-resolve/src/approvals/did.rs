//! The public DID document of each namespace.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode};

use super::wire::Document;
use crate::ResolverLimits;
use crate::cache::{CachedSource, Context, Fault, Found};
use crate::https::{Client, Target};

pub(crate) struct Documents {
    pub(super) api: String,
    pub(super) client: Arc<Client>,
}

pub(super) type Keys = Arc<[[u8; 32]]>;

/// Whether `text` could be a namespace. Nothing else may become part of a URL.
pub(super) fn is_namespace(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

impl Documents {
    pub(super) fn includes(&self, other: &Self) -> bool {
        self.api == other.api && self.client.includes(&other.client)
    }
}

impl CachedSource for Documents {
    type Value = Keys;

    const SOURCE: &'static str = "did_document";

    async fn fetch(
        &self,
        namespace: &str,
        _: Option<&Keys>,
        Context { limits, time, .. }: &Context,
    ) -> Result<Found<Keys>, Fault> {
        let did = format!("did:sigilum:{namespace}");
        let target = Target::parse(&format!("{}/.well-known/did/{did}", self.api))?;
        let accept = HeaderValue::from_static("application/did+ld+json, application/json;q=0.9");
        let head = self.client.head(&target, accept);
        let reply = self.client.get(&head, limits.max_directory_bytes).await?;
        if reply.status == StatusCode::NOT_FOUND {
            return Ok(Found::empty(Keys::default(), limits.refetch_interval.min(limits.did_ttl)));
        }
        let document: Document = reply.ok(time.wall())?.json("a DID document")?;
        if document.id != did {
            return Err(Fault::new("the document is about another DID"));
        }
        let keys: Keys = document.keys().collect();
        let bytes = size_of_val(&*keys);
        Ok(Found::new(keys, bytes, limits.did_ttl))
    }

    fn describe(&self, namespace: &str) -> String {
        format!("the DID document of {namespace} from {}", self.api)
    }

    fn max_ages(limits: &ResolverLimits) -> (Duration, Duration) {
        (limits.did_ttl, limits.did_ttl)
    }
}
