use std::sync::Arc;
use std::time::Duration;

use agentsig_core::internal::{AgentWindow, ClaimExt, NonceScope, fingerprint};
use agentsig_core::keys::{Algorithm, KeySet, SigningKey};
use agentsig_core::resolve::{KeyFormat, Standing};
use agentsig_core::scheme::{Claim, Validity};
use agentsig_core::{Failure, Reason, RequestView};
use agentsig_rfc9421::SignatureParams;

use super::wire::{self, ID_PREFIX};
use crate::profile::Mistake;
use crate::profile::coverage::{self, TARGET, Wanted};
use crate::profile::keys::KeySource;
use crate::profile::ownership::WEB_BOT_AUTH_TAG;
use crate::profile::reading::Reading;
use crate::profile::response::Responder;
use crate::profile::sign::parameter;
use crate::profile::terms::{ReplayPolicy, Window, required_time};
use crate::profile::url::HttpsUrl;

/// Someone whose signatures you accept: their keys, and what you ask of them. Mistakes in these
/// settings are reported when the verifier is built.
#[derive(Clone, Debug)]
#[must_use]
pub struct Party {
    pub(super) id: String,
    keys: Keys,
    pub(super) tags: Vec<String>,
    pub(super) algorithm: Option<Algorithm>,
    required: Vec<Wanted>,
    /// Whether `required` has all of [`TARGET`].
    requires_target: bool,
    requires_query: Option<bool>,
    requires_body: Option<bool>,
    pub(super) window: Window,
    replay: ReplayPolicy,
    pub(super) responder: Option<Arc<Responder>>,
    pub(super) mistake: Option<Mistake>,
}

#[derive(Clone, Debug)]
enum Keys {
    Pinned(KeySet),
    At(HttpsUrl),
}

/// The terms on which one party's signature passes.
pub(super) struct PartyTerms {
    validity: Validity,
    nonce: Option<String>,
    requires_body: bool,
}

impl Party {
    /// The party `httpsig:<name>`, with these public keys or shared secrets. A name has at most 64
    /// letters, digits, `-`, `.` and `_`.
    ///
    /// A signature's `keyid` picks a key by its `kid` or its thumbprint. A lone key without a `kid`
    /// answers to any.
    pub fn pinned(name: impl AsRef<str>, keys: KeySet) -> Self {
        let empty = keys.keys().is_empty().then(|| "it has no keys".to_owned());
        Self::new(name.as_ref(), Keys::Pinned(keys)).mistaken("httpsig.keys", empty)
    }

    /// The party `httpsig:<name>`, whose public keys are in the JWK Set at an https `url`.
    pub fn fetched(name: impl AsRef<str>, url: impl AsRef<str>) -> Self {
        match HttpsUrl::parse(url.as_ref(), "the URL of its keys") {
            Ok(url) => Self::new(name.as_ref(), Keys::At(url)),
            Err(failure) => Self::new(name.as_ref(), Keys::Pinned(KeySet::default()))
                .mistaken("httpsig.keys_url", Some(failure.detail().to_owned())),
        }
    }

    fn new(name: &str, keys: Keys) -> Self {
        let mistake = "a name has 1 to 64 letters, digits, '-', '.' and '_'";
        let party = Self {
            id: [ID_PREFIX, name].concat(),
            keys,
            tags: Vec::new(),
            algorithm: None,
            required: Vec::new(),
            requires_target: false,
            requires_query: None,
            requires_body: None,
            window: Window::WHILE_YOUNG,
            replay: ReplayPolicy::default(),
            responder: None,
            mistake: None,
        };
        let mistake = (!wire::is_name(name)).then(|| mistake.to_owned());
        party.mistaken("httpsig.name", mistake).require_components(TARGET)
    }

    /// Takes signatures with one of these tags, in any letter case, instead of those without a
    /// tag. The empty tag stands for none.
    pub fn tags(mut self, tags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.tags = tags.into_iter().map(Into::into).collect();
        let mistake = self.tags.iter().filter(|tag| !tag.is_empty()).find_map(|tag| {
            if tag.eq_ignore_ascii_case(WEB_BOT_AUTH_TAG) {
                return Some(format!("the tag {tag} belongs to the scheme web-bot-auth"));
            }
            let is_plain = parameter("a tag", tag).is_ok() && !tag.contains(['"', '\\']);
            (!is_plain).then(|| "a tag is printable ASCII with no quote or backslash".to_owned())
        });
        self.mistaken("httpsig.tags", mistake)
    }

    /// Says that the party always signs with this algorithm. Give [`Algorithm::RsaV15Sha256`] if
    /// neither its RSA key nor its signatures name that, or they are taken for RSA-PSS.
    pub fn algorithm(mut self, algorithm: Algorithm) -> Self {
        self.algorithm = Some(algorithm);
        let fits = |keys: &KeySet| {
            keys.keys().iter().any(|it| it.key().clone().with_algorithm(algorithm).is_ok())
        };
        let mistake = format!("it has no key for {algorithm}");
        let mistake = self.pinned_keys().is_some_and(|keys| !fits(keys)).then_some(mistake);
        self.mistaken("httpsig.alg", mistake)
    }

    /// Sets what a signature must cover, such as `@method`, `date` or `@query-param;name="id"`.
    /// `@target-uri` counts for each of its parts. The list replaces the default, where Web Bot
    /// Auth's adds to what that scheme demands.
    ///
    /// The default is `@method`, `@authority` and `@path`. With a list that has these three, the
    /// query and the body must be covered too if the request has any. A shorter list asks for
    /// nothing but itself.
    pub fn require_components(mut self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        match Wanted::of_request(names) {
            Ok(required) => {
                let listed = SignatureParams::new(required.iter().map(|it| it.component.clone()));
                self.requires_target = TARGET.iter().all(|name| coverage::covers(&listed, name));
                self.required = required;
                self
            }
            Err(failure) => {
                self.mistaken("httpsig.require_components", Some(failure.detail().to_owned()))
            }
        }
    }

    /// Sets whether a query must be covered, whatever the required components are.
    pub fn require_covered_query(mut self, required: bool) -> Self {
        self.requires_query = Some(required);
        self
    }

    /// Sets whether a body must be covered with `content-digest`, whatever the required components
    /// are.
    pub fn require_covered_body(mut self, required: bool) -> Self {
        self.requires_body = Some(required);
        self
    }

    /// Sets how old a signature may be, even if it expires later. The default is 300 s.
    pub fn max_age(mut self, max: Duration) -> Self {
        self.window.max_age = max;
        self
    }

    /// Refuses a signature whose `created` and `expires` are further apart than this.
    pub fn max_lifetime(mut self, max: Duration) -> Self {
        self.window.max_lifetime = max;
        self
    }

    /// Sets how far the party's clock may be from ours. The default is 30 s.
    pub fn skew(mut self, skew: Duration) -> Self {
        self.window.skew = skew;
        self
    }

    /// Sets what is done about nonces.
    pub fn replay(mut self, policy: ReplayPolicy) -> Self {
        self.replay = policy;
        self
    }

    /// Signs the responses to this party's verified requests with `key`, which it knows as
    /// `key_id`. Each signature is tied to its request.
    pub fn sign_responses(mut self, key: SigningKey, key_id: impl AsRef<str>) -> Self {
        match parameter("the key id of responses", key_id.as_ref()) {
            Ok(key_id) => {
                self.responder = Some(Arc::new(Responder { key, key_id }));
                self
            }
            Err(error) => self.mistaken("httpsig.response_key_id", Some(error.to_string())),
        }
    }

    fn mistaken(mut self, setting: &'static str, text: Option<String>) -> Self {
        let mistake = text.map(|text| Mistake::new(setting, text).of(self.name()));
        self.mistake = self.mistake.or(mistake);
        self
    }

    pub(super) fn source<'a, R>(&'a self, resolver: &'a R) -> KeySource<'a, R> {
        let (format, standing) = (Some(KeyFormat::JwkSet), Standing::Named);
        match &self.keys {
            Keys::Pinned(keys) => KeySource::Pinned(keys),
            Keys::At(url) => KeySource::Fetched { resolver, url: url.as_str(), format, standing },
        }
    }

    /// Refuses a signature that gives less than is asked of this party.
    pub(super) fn terms(
        &self,
        params: &SignatureParams<'_>,
        request: RequestView<'_>,
    ) -> Result<PartyTerms, Failure> {
        let created = required_time(params, "created")?;
        if let Some(ours) = self.algorithm
            && let Some(theirs) = wire::algorithm(params)?.filter(|&theirs| theirs != ours)
        {
            let detail = format!("the signature names {theirs}, but {} signs with {ours}", self.id);
            return Err(Failure::new(Reason::BadSignature, detail));
        }
        self.required.iter().try_for_each(|wanted| wanted.require(params))?;
        if self.requires_query.unwrap_or(self.requires_target) && coverage::has_query(request) {
            coverage::require(["@query"], |name| coverage::covers(params, name))?;
        }
        Ok(PartyTerms {
            validity: self.window.validity(Some(created), params.time("expires")?),
            nonce: self.replay.nonce(params)?.map(str::to_owned),
            requires_body: self.requires_body.unwrap_or(self.requires_target),
        })
    }

    /// Its window. Which signatures are this party's depends on its tags and its keys.
    pub(super) fn agent_window(&self) -> AgentWindow {
        let keys = match &self.keys {
            Keys::At(url) => vec![(None, url.as_str().to_owned())],
            Keys::Pinned(keys) => {
                keys.keys().iter().map(|it| (it.kid(), fingerprint(it.key()))).collect()
            }
        };
        let signer = format!("{:?}", (&self.tags, keys));
        AgentWindow { agent: Some(self.id.clone()), signer, ..self.window.into() }
    }

    pub(super) fn claim(&self, mut reading: Reading, terms: PartyTerms) -> Claim {
        reading.algorithm = reading.algorithm.or(self.algorithm);
        let claim =
            reading.claim(&self.id, terms.validity, terms.nonce).with_nonce_scope(NonceScope::Key);
        if terms.requires_body { claim.forbid_uncovered_body() } else { claim }
    }
}

/// What the `agentsig` command needs of a [`Party`].
pub trait PartyExt {
    /// The party's name, which is its id without `httpsig:`.
    fn name(&self) -> &str;

    /// Its keys, if they are pinned.
    fn pinned_keys(&self) -> Option<&KeySet>;

    /// The URL of its keys, if they are fetched.
    fn keys_url(&self) -> Option<&str>;
}

impl PartyExt for Party {
    fn name(&self) -> &str {
        &self.id[ID_PREFIX.len()..]
    }

    fn pinned_keys(&self) -> Option<&KeySet> {
        let Keys::Pinned(keys) = &self.keys else { return None };
        Some(keys)
    }

    fn keys_url(&self) -> Option<&str> {
        let Keys::At(url) = &self.keys else { return None };
        Some(url.as_str())
    }
}
