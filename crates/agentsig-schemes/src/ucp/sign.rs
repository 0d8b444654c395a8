use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::sign::{OutgoingRequest, Scope, SignError, SignErrorKind, Signer};
use agentsig_core::{ConfigError, Failure, RequestView};
use agentsig_rfc9421::{CONTENT_DIGEST, Component, SIGNATURE_INPUT, SignatureParams};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::response::BusinessKeys;
use super::wire::{self, IDEMPOTENCY_KEY, ProfileUrl};
use crate::common::{cannot_sign, header_value, malformed, misconfigured, require_source};
use crate::profile::coverage::{self, Wanted};
use crate::profile::ownership::{SIGNATURE_AGENT, UCP_AGENT, WEB_BOT_AUTH_TAG};
use crate::profile::terms::{MAX_AGE, Window};
use crate::profile::{response, sign};

/// Signs a platform's requests and a business's webhooks with UCP. Every body is covered, so a
/// streamed one is buffered.
///
/// It sets `UCP-Agent`, and what UCP demands and the request lacks: `Content-Type:
/// application/json` for a body, and an `Idempotency-Key` for a method that changes state. That is
/// the `meta["idempotency-key"]` of a call over MCP, or else random. **If you retry a request, set
/// one of the two yourself**, or each try gets a new key.
#[derive(Clone, Debug)]
#[must_use]
pub struct UcpSigner {
    key: SigningKey,
    key_id: String,
    profile: ProfileUrl,
    extra: Vec<Component<'static>>,
    lifetime: Option<Duration>,
    sends_nonce: bool,
    has_two_audiences: bool,
    responses: Option<BusinessKeys>,
    requires_signed: bool,
}

impl UcpSigner {
    /// Signs as the agent whose `profile` lists `key`, with the key's thumbprint as its `kid`. Every
    /// verifier takes a P-256 key; the other types are optional.
    pub fn new(key: SigningKey, profile: impl AsRef<str>) -> Result<Self, ConfigError> {
        let key_id = key.verifying_key().thumbprint().map(str::to_owned);
        Ok(Self {
            key_id: key_id
                .ok_or_else(|| ConfigError::new("UCP needs a private key, not a shared secret"))?,
            key,
            profile: profile.as_ref().parse()?,
            extra: Vec::new(),
            lifetime: None,
            sends_nonce: false,
            has_two_audiences: false,
            responses: None,
            requires_signed: false,
        })
    }

    /// Sets the `kid` under which the profile lists the key.
    pub fn key_id(mut self, key_id: impl AsRef<str>) -> Result<Self, ConfigError> {
        self.key_id = sign::parameter("a key id", key_id.as_ref())?;
        self.checked()
    }

    /// Makes each signature one of Web Bot Auth as well, with the profile as the key directory. It
    /// then has `expires` and a nonce. The profile must list the key under its thumbprint.
    pub fn also_web_bot_auth(mut self) -> Result<Self, ConfigError> {
        self.has_two_audiences = true;
        self.lifetime.get_or_insert(MAX_AGE);
        self.send_nonce().checked()
    }

    fn checked(self) -> Result<Self, ConfigError> {
        if self.has_two_audiences && self.key.verifying_key().thumbprint() != Some(&self.key_id) {
            return Err(ConfigError::new(
                "for Web Bot Auth, the key id must be the key's thumbprint",
            ));
        }
        Ok(self)
    }

    /// Covers these components as well, such as `webhook-id`. A request that lacks one is an error.
    pub fn cover(
        mut self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let wanted = Wanted::of_request(names).map_err(misconfigured)?;
        self.extra.extend(wanted.into_iter().map(|it| it.component));
        Ok(self)
    }

    /// Sends `expires`, this long after `created`.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime);
        self
    }

    /// Sends a nonce, so that a server which checks nonces can refuse a replay.
    pub fn send_nonce(mut self) -> Self {
        self.sends_nonce = true;
        self
    }

    /// Checks the responses that are signed, against the profile at `/.well-known/ucp` of the
    /// origin that was called. UCP does not tie a response to its request, so one can be passed off
    /// as the answer to another.
    pub fn verify_responses_by_profile(
        mut self,
        resolver: impl KeyResolver,
    ) -> Result<Self, ConfigError> {
        require_source(&resolver, Source::KeyFormats, "ucp: the resolver fetches no profiles")?;
        self.responses = Some(BusinessKeys::fetched_by(resolver));
        Ok(self)
    }

    /// Like [`verify_responses_by_profile`](Self::verify_responses_by_profile), against these keys.
    pub fn verify_responses(mut self, keys: KeySet) -> Self {
        self.responses = Some(BusinessKeys::Pinned(keys));
        self
    }

    /// Makes an unsigned response an error. That includes a server's refusals. It needs
    /// one of the two methods above, or no response passes.
    pub fn require_signed_responses(mut self) -> Self {
        self.requires_signed = true;
        self
    }

    /// Sets the headers that UCP demands, and gives the signature's label.
    fn introduce(&self, request: &mut OutgoingRequest<'_>) -> Result<String, Failure> {
        let (is_safe, has_body) = (request.view().method().is_safe(), sign::has_body(request));
        let body = request.body().ok();
        let headers = request.headers_mut();
        let (label, url) = (sign::next_label(headers)?, self.profile.as_str());
        // A normalised URL has neither a backslash nor a quote, so it needs no escaping here.
        match headers.contains_key(&UCP_AGENT).then(|| ProfileUrl::of(headers)).transpose()? {
            None => drop(headers.insert(&UCP_AGENT, header_value(format!("profile=\"{url}\""))?)),
            // The caller's own header stays, with any other members that it has.
            Some(named) if named == self.profile => {}
            Some(_) => return Err(malformed("the request's ucp-agent names another profile")),
        }
        if self.has_two_audiences {
            if headers.contains_key(&SIGNATURE_AGENT) {
                return Err(malformed("the request has a signature-agent already"));
            }
            headers.insert(
                &SIGNATURE_AGENT,
                header_value(format!("{label}=\"{url}\";type=jwks_uri"))?,
            );
        }
        if !is_safe && !headers.contains_key(&IDEMPOTENCY_KEY) {
            let random =
                || uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string();
            let key =
                wire::idempotency_key_of_call(body.unwrap_or_default())?.unwrap_or_else(random);
            headers.insert(&IDEMPOTENCY_KEY, header_value(key)?);
        }
        if has_body {
            headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
            let mut digests = headers.get_all(&CONTENT_DIGEST).iter().peekable();
            let is_sha256 = |it: &HeaderValue| it.to_str().is_ok_and(|it| it.contains("sha-256="));
            if digests.peek().is_some() && !digests.any(is_sha256) {
                // A digest that is true would be kept, and another signature may cover it.
                if body.is_none() || headers.contains_key(&SIGNATURE_INPUT) {
                    return Err(malformed("the request's content-digest has no sha-256"));
                }
                headers.remove(&CONTENT_DIGEST);
            }
        }
        Ok(label)
    }

    fn params<'a>(
        &'a self,
        request: &OutgoingRequest<'_>,
        label: &'a str,
    ) -> Result<SignatureParams<'a>, Failure> {
        let headers = request.view().headers();
        let mut components = sign::named(coverage::target(request.view()))?;
        if headers.contains_key(&SIGNATURE_AGENT) {
            let field = Component::new(SIGNATURE_AGENT.as_str())?;
            let ours = self.has_two_audiences.then_some(label);
            components
                .push(ours.into_iter().try_fold(field, |it, key| it.with_string("key", key))?);
        }
        let sent =
            [&UCP_AGENT, &IDEMPOTENCY_KEY].into_iter().filter(|&it| headers.contains_key(it));
        let body = sign::has_body(request).then_some(["content-digest", "content-type"]);
        components
            .extend(sign::named(sent.map(|it| it.as_str()).chain(body.into_iter().flatten()))?);
        sign::add(&mut components, sign::configured(&self.extra, request));

        let mut params = SignatureParams::new(components)
            .with_time("created", request.now())?
            .with_string("keyid", &*self.key_id)?;
        if let Some(lifetime) = self.lifetime {
            params = params.with_time("expires", request.now() + lifetime)?;
        }
        let nonce = request.nonce().map(str::to_owned);
        if let Some(nonce) = nonce.or_else(|| self.sends_nonce.then(sign::random_nonce)) {
            params = params.with_string("nonce", nonce)?;
        }
        if self.has_two_audiences {
            params.with_string("tag", WEB_BOT_AUTH_TAG)
        } else {
            Ok(params)
        }
    }
}

impl Signer for UcpSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let label = self.introduce(request).map_err(cannot_sign)?;
        let params = self.params(request, &label).map_err(cannot_sign)?;
        sign::sign_request(request, &self.key, &label, params).await
    }

    /// Another origin's signature on a response is not the one that the caller expects.
    fn scope(&self) -> Scope {
        if self.verifies_responses() { Scope::FirstOrigin } else { Scope::AnyOrigin }
    }

    fn verifies_responses(&self) -> bool {
        self.responses.is_some() || self.requires_signed
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        Ok(self.verifies_responses() && response::is_signed(status, headers, self.requires_signed)?)
    }

    async fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> Result<(), SignError> {
        let keys = self.responses.as_ref().ok_or_else(|| {
            SignError::new(SignErrorKind::Response, "no keys to verify responses with were given")
        })?;
        response::verify(keys, &Window::UNTIL_EXPIRY, request, response).await
    }
}
