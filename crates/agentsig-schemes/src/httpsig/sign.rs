use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::sign::{OutgoingRequest, Scope, SignError, Signer};
use agentsig_core::{ConfigError, Failure, RequestView};
use agentsig_rfc9421::{CONTENT_DIGEST, Component, Signature, SignatureParams};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response, StatusCode};

use super::response::Expected;
use crate::common::{cannot_sign, misconfigured};
use crate::profile::coverage::{TARGET, Wanted};
use crate::profile::terms::{MAX_AGE, Window};
use crate::profile::{keys, response, sign};

/// Signs requests with plain RFC 9421, keeping any signatures that they have.
///
/// By default it covers `@method`, `@authority`, `@path`, `@query`, and any body with its
/// `content-type`, so a streamed body is buffered. It sends `created`, `expires`, `nonce`, `alg`
/// and `keyid`.
#[derive(Clone, Debug)]
#[must_use]
pub struct HttpSigSigner {
    key: SigningKey,
    key_id: String,
    /// Whether the default components are covered, before `listed`.
    covers_defaults: bool,
    listed: Vec<Component<'static>>,
    label: Option<String>,
    tag: Option<String>,
    lifetime: Option<Duration>,
    sends_nonce: bool,
    sends_algorithm: bool,
    responses: Expected,
    response_window: Window,
    requires_signed: bool,
}

impl HttpSigSigner {
    /// Signs with a private key or a shared secret, which the server knows as `key_id`.
    pub fn new(key: impl Into<SigningKey>, key_id: impl AsRef<str>) -> Result<Self, ConfigError> {
        Ok(Self {
            key: key.into(),
            key_id: sign::parameter("a key id", key_id.as_ref())?,
            covers_defaults: true,
            listed: Vec::new(),
            label: None,
            tag: None,
            lifetime: Some(MAX_AGE),
            sends_nonce: true,
            sends_algorithm: true,
            responses: Expected::default(),
            response_window: Window::WHILE_YOUNG,
            requires_signed: false,
        })
    }

    /// Covers these components as well, such as `date` or `@query-param;name="id"`. A request that
    /// lacks one is an error.
    pub fn cover(
        mut self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let wanted = Wanted::of_request(names).map_err(misconfigured)?;
        sign::add(&mut self.listed, wanted.into_iter().map(|it| it.component));
        Ok(self)
    }

    /// Covers these components in this order, instead of the default ones.
    pub fn cover_only(
        self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Self { covers_defaults: false, listed: Vec::new(), ..self }.cover(names)
    }

    /// Sends this `tag`, which says what the signature is for.
    pub fn tag(mut self, tag: impl AsRef<str>) -> Result<Self, ConfigError> {
        self.tag = Some(sign::parameter("a tag", tag.as_ref())?);
        Ok(self)
    }

    /// Labels the signature so, instead of with the first free one of `sig1`, `sig2` and so on.
    pub fn label(mut self, label: impl Into<String>) -> Result<Self, ConfigError> {
        let label = label.into();
        Signature::new(&label, SignatureParams::new([]), Vec::new()).map_err(misconfigured)?;
        self.label = Some(label);
        Ok(self)
    }

    /// Sets how long a signature lasts. The default is 300 s.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime);
        self
    }

    /// Sends no `expires`, which leaves it to the server how long a signature lasts.
    pub fn without_expires(mut self) -> Self {
        self.lifetime = None;
        self
    }

    /// Sends no `nonce`, so that a server cannot tell a replay from the first use.
    pub fn without_nonce(mut self) -> Self {
        self.sends_nonce = false;
        self
    }

    /// Sends no `alg`, for servers that take the algorithm from the key and refuse the parameter.
    pub fn without_alg(mut self) -> Self {
        self.sends_algorithm = false;
        self
    }

    /// Checks the responses that are signed against the server's `keys`. A signature must be
    /// recent, cover the status and any body, and be tied to the request: it covers, with
    /// `;req`, the method, the authority, the path, and any query and `content-digest`.
    pub fn verify_responses(mut self, keys: KeySet) -> Self {
        self.responses.keys = Some(keys);
        self
    }

    /// Makes an unsigned response an error. That includes a server's refusals. It needs
    /// [`verify_responses`](Self::verify_responses), or no response passes.
    pub fn require_signed_responses(mut self) -> Self {
        self.requires_signed = true;
        self.responses.keys.get_or_insert_default();
        self
    }

    /// Sets what a response's signature must cover beside the status and any body, such as
    /// `@path;req`. One that covers nothing of the request can be passed off as the answer to
    /// another.
    pub fn require_response_components(
        mut self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        self.responses.components = Some(Wanted::parse_all(names).map_err(misconfigured)?);
        Ok(self)
    }

    /// Sets how old a response's signature may be. The default is 300 s.
    pub fn max_response_age(mut self, max: Duration) -> Self {
        self.response_window.max_age = max;
        self
    }

    fn params(&self, request: &OutgoingRequest<'_>) -> Result<SignatureParams<'_>, Failure> {
        let mut names = Vec::new();
        if self.covers_defaults {
            // An absent query is covered so that none can be added.
            names.extend(TARGET.into_iter().chain(["@query"]));
            if sign::has_body(request) {
                let is_typed = request.view().headers().contains_key(CONTENT_TYPE);
                names.push(CONTENT_DIGEST.as_str());
                names.extend(is_typed.then_some("content-type"));
            }
        }
        let mut components = sign::named(names)?;
        sign::add(&mut components, sign::configured(&self.listed, request));

        // Some verifiers rebuild the parameters in this order, whichever order they were sent in.
        let mut params = SignatureParams::new(components).with_time("created", request.now())?;
        if let Some(lifetime) = self.lifetime {
            params = params.with_time("expires", request.now() + lifetime)?;
        }
        let nonce = request.nonce().map(str::to_owned);
        if let Some(nonce) = nonce.or_else(|| self.sends_nonce.then(sign::random_nonce)) {
            params = params.with_string("nonce", nonce)?;
        }
        let algorithm = self.sends_algorithm.then(|| self.key.algorithm().as_str());
        [("alg", algorithm), ("keyid", Some(&*self.key_id)), ("tag", self.tag.as_deref())]
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .try_fold(params, |params, (name, value)| params.with_string(name, value))
    }

    fn covers_any(&self, names: &[&str]) -> bool {
        self.covers_defaults || self.listed.iter().any(|it| names.contains(&it.name()))
    }
}

impl Signer for HttpSigSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let label = match &self.label {
            Some(label) => label,
            None => &sign::next_label(request.view().headers()).map_err(cannot_sign)?,
        };
        let params = self.params(request).map_err(cannot_sign)?;
        sign::sign_request(request, &self.key, label, params).await
    }

    fn needs_body(&self) -> bool {
        self.covers_any(&[CONTENT_DIGEST.as_str()])
    }

    /// Another site could test guesses at a secret against a signature, and could not sign a
    /// response with the server's key.
    fn scope(&self) -> Scope {
        let is_bound = self.covers_any(&["@authority", "@target-uri"]);
        if is_bound && !keys::is_secret(self.key.verifying_key()) && !self.verifies_responses() {
            Scope::AnyOrigin
        } else {
            Scope::FirstOrigin
        }
    }

    fn verifies_responses(&self) -> bool {
        self.responses.keys.is_some()
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        Ok(self.verifies_responses() && response::is_signed(status, headers, self.requires_signed)?)
    }

    async fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> Result<(), SignError> {
        response::verify(&self.responses, &self.response_window, request, response).await
    }
}
