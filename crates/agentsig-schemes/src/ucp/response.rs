//! Checking a business's responses.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use agentsig_core::keys::{Algorithm, KeySet, VerifyingKey};
use agentsig_core::resolve::{KeyFormat, KeyResolver, ResolveError, Standing};
use agentsig_core::scheme::{BodyDigest, Credential};
use agentsig_core::{Clock, Failure, RequestView, SystemClock};
use agentsig_rfc9421::SignatureParams;

use super::keys::Choice;
use super::wire::{self, WELL_KNOWN_PATH};
use crate::profile::response::ResponseRules;
use crate::profile::terms::{SKEW, required_string};

/// Where the keys of responses come from.
#[derive(Clone)]
pub(super) enum BusinessKeys {
    Pinned(KeySet),
    /// Takes the profile's URL and the key id.
    Fetched(Arc<dyn Fn(String, String) -> Fetch + Send + Sync>),
}

type Fetch = Pin<Box<dyn Future<Output = Result<KeySet, ResolveError>> + Send>>;

impl BusinessKeys {
    pub(super) fn fetched_by(resolver: impl KeyResolver) -> Self {
        let resolver = Arc::new(resolver);
        Self::Fetched(Arc::new(move |url, key_id| {
            let resolver = resolver.clone();
            // The program itself chose to call this business.
            let standing = Standing::Named;
            Box::pin(
                async move { resolver.key_set(&url, KeyFormat::Profile, &key_id, standing).await },
            )
        }))
    }
}

impl ResponseRules for BusinessKeys {
    fn admit(
        &self,
        params: &SignatureParams<'_>,
        digests: &[BodyDigest],
        _: RequestView<'_>,
    ) -> Result<Option<Algorithm>, Failure> {
        required_string(params, "keyid")?;
        wire::check_body(params, digests)?;
        params.algorithm()
    }

    async fn key(&self, key_id: &str, request: RequestView<'_>) -> Result<VerifyingKey, Failure> {
        let url = format!("{}{WELL_KNOWN_PATH}", request.origin());
        let (keys, pinned) = match self {
            Self::Pinned(keys) => (keys.clone(), true),
            Self::Fetched(fetch) => (fetch(url, key_id.to_owned()).await?, false),
        };
        let (now, skew) = (SystemClock.now(), SKEW);
        let choice =
            Choice { key_id, pinned, by_thumbprint: false, allow_test_keys: false, now, skew };
        Ok(choice.among(&keys, "the business", |key| Credential::new(key.clone()))?.key().clone())
    }
}

impl fmt::Debug for BusinessKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if matches!(self, Self::Pinned(_)) { "Pinned" } else { "Fetched" })
    }
}
