use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::text;

use super::wire::ProfileUrl;
use crate::profile::Mistake;
use crate::profile::keys::is_secret;
use crate::profile::response::Responder;
use crate::profile::sign::parameter;
use crate::profile::terms::{ReplayPolicy, Window};

/// Verifies UCP. Mistakes in these settings are reported when the verifier is built.
///
/// `created`, `expires` and a nonce are optional in UCP. Each is enforced when it is sent.
#[must_use]
pub struct Ucp<R> {
    pub(super) resolver: R,
    pub(super) window: Window,
    pub(super) replay: ReplayPolicy,
    pub(super) requires_created: bool,
    pub(super) requires_expires: bool,
    pub(super) requires_well_known: bool,
    pub(super) requires_idempotency_key: bool,
    /// By agent id.
    pub(super) pinned: HashMap<String, KeySet>,
    pub(super) responder: Option<Arc<Responder>>,
    pub(super) allow_test_keys: bool,
    pub(super) mistake: Option<Mistake>,
}

impl<R> Ucp<R> {
    /// Accepts any agent whose profile `resolver` can fetch.
    pub fn new(resolver: R) -> Self {
        Self {
            resolver,
            window: Window::UNTIL_EXPIRY,
            replay: ReplayPolicy::default(),
            requires_created: false,
            requires_expires: false,
            requires_well_known: false,
            requires_idempotency_key: false,
            pinned: HashMap::new(),
            responder: None,
            allow_test_keys: false,
            mistake: None,
        }
    }

    /// Sets how old a signature with `created` and no `expires` may be. The default is 300 s.
    pub fn max_age(mut self, max: Duration) -> Self {
        self.window.max_age = max;
        self
    }

    /// Sets how far `expires` may be from `created`, or without that, from now. The default is 24
    /// hours.
    pub fn max_lifetime(mut self, max: Duration) -> Self {
        self.window.max_lifetime = max;
        self
    }

    /// Sets how far the agent's clock may be from ours. The default is 30 s.
    pub fn skew(mut self, skew: Duration) -> Self {
        self.window.skew = skew;
        self
    }

    /// Sets what is done about nonces. Requiring one also requires `created` or `expires`, since a
    /// signature that never ends would outlast the record of its nonce.
    pub fn replay(mut self, policy: ReplayPolicy) -> Self {
        self.replay = policy;
        self
    }

    /// Refuses a signature without `created`, which otherwise passes for as long as its key does.
    pub fn require_created(mut self) -> Self {
        self.requires_created = true;
        self
    }

    /// Refuses a signature without `expires`.
    pub fn require_expires(mut self) -> Self {
        self.requires_expires = true;
        self
    }

    /// Refuses a request without `Idempotency-Key`, unless its method is safe, as `GET` is. Over
    /// MCP every call is a `POST`, so even those that only read then need one.
    pub fn require_idempotency_key(mut self) -> Self {
        self.requires_idempotency_key = true;
        self
    }

    /// Accepts only profiles at `/.well-known/ucp`, where those of businesses are. It is for a
    /// platform that receives webhooks.
    pub fn require_well_known_profile(mut self) -> Self {
        self.requires_well_known = true;
        self
    }

    /// Names the agent with this profile URL, and uses these keys instead of fetching it.
    pub fn pinned_keys(mut self, profile: impl AsRef<str>, keys: KeySet) -> Self {
        let profile = profile.as_ref();
        let mistake = match ProfileUrl::parse(profile) {
            Err(failure) => failure.detail().to_owned(),
            Ok(url) if url.0.has_query() => "its id has no query, so leave that out".to_owned(),
            Ok(_) if keys.keys().iter().any(|it| is_secret(it.key())) => {
                "UCP has no shared secrets".to_owned()
            }
            Ok(url) => match self.pinned.insert(url.id(), keys) {
                None => return self,
                Some(_) => "it is given twice".to_owned(),
            },
        };
        let mistake = format!("the agent {:?}: {mistake}", text::without_secrets(profile));
        self.mistake = Some(Mistake::new("ucp.agents.url", mistake).of(profile));
        self
    }

    /// Signs the responses to verified requests with `key`, which your own profile lists as `key_id`.
    pub fn sign_responses(mut self, key: SigningKey, key_id: impl AsRef<str>) -> Self {
        match parameter("the key id of responses", key_id.as_ref()) {
            Ok(_) if is_secret(key.verifying_key()) => {
                let mistake = "responses need a private key, not a shared secret";
                self.mistake = Some(Mistake::new("ucp.response_key", mistake));
            }
            Ok(key_id) => self.responder = Some(Arc::new(Responder { key, key_id })),
            Err(error) => {
                self.mistake = Some(Mistake::new("ucp.response_key_id", error.to_string()))
            }
        }
        self
    }

    /// Accepts profiles that list the test keys of RFC 9421, whose private halves are published.
    pub fn dangerous_allow_test_keys(mut self) -> Self {
        self.allow_test_keys = true;
        self
    }
}

impl<R> fmt::Debug for Ucp<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ucp")
            .field("window", &self.window)
            .field("replay", &self.replay)
            .field("pinned", &self.pinned.keys())
            .finish_non_exhaustive()
    }
}
