use std::fmt;
use std::sync::OnceLock;
use std::time::Duration;

use agentsig_core::keys::{KeySet, Secret};
use agentsig_core::text;
use agentsig_rfc9421::Component;
use foldhash::HashMap;
use http::HeaderValue;

use super::agent_url::{AgentUrl, THUMBPRINT_URN};
use crate::profile::Mistake;
use crate::profile::terms::{ReplayPolicy, Window};

/// Verifies Web Bot Auth. Mistakes in these settings are reported when the verifier is built.
#[must_use]
pub struct WebBotAuth<R> {
    pub(super) resolver: R,
    pub(super) window: Window,
    pub(super) replay: ReplayPolicy,
    pub(super) required: Vec<String>,
    pub(super) require_body: bool,
    pub(super) nonce_secret: Option<Secret>,
    pub(super) pinned: KeySet,
    /// By agent id.
    pub(super) agents: HashMap<String, AgentPolicy>,
    pub(super) allow_test_keys: bool,
    pub(super) strict: bool,
    pub(super) mistake: Option<Mistake>,
    /// The challenge that holds nothing of its request, without and with the demand for a digest.
    pub(super) challenges: [OnceLock<Option<HeaderValue>>; 2],
}

impl<R> WebBotAuth<R> {
    /// Accepts any agent whose directory `resolver` can fetch.
    pub fn new(resolver: R) -> Self {
        Self {
            resolver,
            window: Window::UNTIL_EXPIRY,
            replay: ReplayPolicy::default(),
            required: Vec::new(),
            require_body: false,
            nonce_secret: None,
            pinned: KeySet::default(),
            agents: HashMap::default(),
            allow_test_keys: false,
            strict: false,
            mistake: None,
            challenges: Default::default(),
        }
    }

    /// Sets how far apart `created` and `expires` may be. The default is 24 hours.
    pub fn max_lifetime(mut self, max: Duration) -> Self {
        self.window.max_lifetime = max;
        self
    }

    /// Sets how far the agent's clock may be from ours. The default is 30 s.
    pub fn skew(mut self, skew: Duration) -> Self {
        self.window.skew = skew;
        self
    }

    /// Sets what is done about nonces.
    pub fn replay(mut self, policy: ReplayPolicy) -> Self {
        self.replay = policy;
        self
    }

    /// Requires these components, such as `@method` or `user-agent`, to be covered as well.
    /// `@target-uri` counts for `@scheme`, `@authority`, `@path` and `@query`. `@path` leaves the
    /// query open, so require `@query` too wherever a query can change what a request does.
    pub fn require_components(
        mut self,
        names: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        for name in names {
            let name = name.into();
            match Component::new(name.clone()) {
                Ok(component) => self.required.push(component.name().to_owned()),
                Err(failure) => {
                    let mistake = Mistake::new("web_bot_auth.require_components", failure.detail());
                    self.mistake = Some(mistake.of(&name));
                }
            }
        }
        self
    }

    /// Requires a request that has a body to cover it with `content-digest`.
    pub fn require_covered_body(mut self) -> Self {
        self.require_body = true;
        self
    }

    /// Accepts only nonces that this server sent in `Accept-Signature`, for five minutes and with
    /// the usual check for replay. It costs agents a round trip per request. Nodes that share
    /// `secret` accept each other's nonces; one node can use [`Secret::generate`].
    pub fn issue_nonces(mut self, secret: Secret) -> Self {
        self.nonce_secret = Some(secret);
        self
    }

    /// Sets the keys that may sign without `Signature-Agent`. Each is an agent of its own.
    pub fn pinned_keys(mut self, keys: KeySet) -> Self {
        self.pinned = keys;
        self
    }

    /// Names the agent with this URL or id, and sets its exceptions.
    pub fn agent(mut self, url: impl AsRef<str>, mut policy: AgentPolicy) -> Self {
        let url = url.as_ref();
        let parsed = AgentUrl::parse(url).map(Some);
        let parsed = if url.starts_with(THUMBPRINT_URN) { Ok(None) } else { parsed };
        let directory = policy.directory.as_deref().map(AgentUrl::parse).transpose();
        let mistake = match (parsed, directory) {
            (Err(failure), _) | (_, Err(failure)) => failure.detail().to_owned(),
            (Ok(None), _) if policy.keys.is_some() || policy.directory.is_some() => {
                "an agent without a URL gets its key from WebBotAuth::pinned_keys".to_owned()
            }
            (_, Ok(Some(_))) if policy.keys.is_some() => {
                "give pinned keys or a directory, not both".to_owned()
            }
            (Ok(parsed), Ok(directory)) => {
                let id = parsed.as_ref().map_or(url, AgentUrl::id).to_owned();
                // A query that the operator wrote is not the caller's to change.
                let directory = directory.or(parsed.filter(AgentUrl::has_query));
                policy.directory = directory.map(|url| url.directory().to_owned());
                if self.agents.insert(id, policy).is_none() {
                    return self;
                }
                "it is given twice".to_owned()
            }
        };
        let mistake = format!("the agent {:?}: {mistake}", text::without_secrets(url));
        self.mistake = Some(Mistake::new("web_bot_auth.agents.url", mistake).of(url));
        self
    }

    /// Accepts only what draft-ietf-webbotauth-httpsig-protocol-01 requires a signer to send and a
    /// directory to serve. It is for testing your own agent: most deployed agents fail it.
    ///
    /// `Signature-Agent` must have a covered member that is named like the signature and has no
    /// parameter. Its URL is fetched as it stands, and `keyid` must be the key's thumbprint.
    pub fn strict(mut self) -> Self {
        self.strict = true;
        self
    }

    /// Accepts the four asymmetric test keys of RFC 9421, whose private halves are published.
    pub fn dangerous_allow_test_keys(mut self) -> Self {
        self.allow_test_keys = true;
        self
    }
}

impl<R> fmt::Debug for WebBotAuth<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WebBotAuth")
            .field("max_lifetime", &self.window.max_lifetime)
            .field("replay", &self.replay)
            .field("agents", &self.agents.keys())
            .finish_non_exhaustive()
    }
}

/// One agent's exceptions from the settings of [`WebBotAuth`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct AgentPolicy {
    pub(super) max_lifetime: Option<Duration>,
    pub(super) replay: Option<ReplayPolicy>,
    pub(super) keys: Option<KeySet>,
    pub(super) directory: Option<String>,
}

impl AgentPolicy {
    /// No exceptions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how far apart this agent's `created` and `expires` may be.
    pub fn max_lifetime(mut self, max: Duration) -> Self {
        self.max_lifetime = Some(max);
        self
    }

    /// Sets what is done about this agent's nonces. It also exempts the agent from
    /// [`WebBotAuth::issue_nonces`].
    pub fn replay(mut self, policy: ReplayPolicy) -> Self {
        self.replay = Some(policy);
        self
    }

    /// Uses these keys, and fetches nothing.
    pub fn pinned_keys(mut self, keys: KeySet) -> Self {
        self.keys = Some(keys);
        self
    }

    /// Fetches the keys from here, for an agent whose own URL redirects.
    pub fn directory(mut self, url: impl Into<String>) -> Self {
        self.directory = Some(url.into());
        self
    }
}
