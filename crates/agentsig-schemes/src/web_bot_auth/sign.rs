use std::time::Duration;

use agentsig_core::keys::SigningKey;
use agentsig_core::sign::{OutgoingRequest, Scope, SignError, SignErrorKind, Signer};
use agentsig_core::{ConfigError, Failure};
use agentsig_rfc9421::{
    CONTENT_DIGEST, Component, Message, Signature, SignatureParams, SignatureRequest, digest,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::{HeaderMap, Method, StatusCode};

use super::wire::{self, SIGNATURE_AGENT, SignatureAgent};
use super::{AgentUrl, NAME, challenge};
use crate::common::{cannot_sign, free_label, header_value, malformed, misconfigured};

/// Signs requests with Web Bot Auth, keeping any signatures that they have.
///
/// It covers `@authority`, `@method`, `@path`, `@query` if there is one, the agent, and
/// `content-digest` for a body in memory. It answers one `Accept-Signature` challenge per request,
/// by covering what is asked as well.
#[derive(Clone, Debug)]
#[must_use]
pub struct WebBotAuthSigner {
    key: SigningKey,
    agent: Option<AgentUrl>,
    quoted: bool,
    lifetime: Duration,
    extra: Vec<Component<'static>>,
}

impl WebBotAuthSigner {
    /// Signs as the agent at `url`, whose directory lists `key`.
    pub fn new(key: SigningKey, url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Ok(Self { agent: Some(url.as_ref().parse()?), ..Self::without_url(key)? })
    }

    /// Signs with no `Signature-Agent`, for servers that have pinned `key`.
    pub fn without_url(key: SigningKey) -> Result<Self, ConfigError> {
        if key.verifying_key().thumbprint().is_none() {
            return Err(ConfigError::new("Web Bot Auth needs a private key, not a shared secret"));
        }
        Ok(Self {
            key,
            agent: None,
            quoted: false,
            lifetime: Duration::from_secs(300),
            extra: Vec::new(),
        })
    }

    /// Sends `Signature-Agent` as a quoted string, not the dictionary that the draft requires. It
    /// is the only form that Cloudflare's production verifier takes.
    pub fn quoted_agent(mut self) -> Self {
        self.quoted = true;
        self
    }

    /// Sets how long a signature lasts. The default is 300 s.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Covers these components as well. A request that lacks one of the headers is an error. With
    /// `content-digest`, every body is covered, and a streamed one is buffered for that.
    pub fn cover(
        mut self,
        names: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Self, ConfigError> {
        for name in names {
            self.extra.push(Component::new(name.into()).map_err(misconfigured)?);
        }
        Ok(self)
    }

    /// Picks a label, the `wanted` one if it is free, and names the agent under it.
    fn introduce(&self, headers: &mut HeaderMap, wanted: Option<&str>) -> Result<String, Failure> {
        let (signatures, text) = (Signature::parse_all(headers)?, wire::text(headers)?);
        let present = text.as_deref().map(SignatureAgent::parse).transpose()?;
        let taken = |label: &str| {
            signatures.iter().any(|signature| signature.label() == label)
                || matches!(&present, Some(SignatureAgent::Dictionary(members)) if members.get(label).is_some())
        };
        let label =
            wanted.filter(|label| !taken(label)).map_or_else(|| free_label(taken), str::to_owned);
        let Some(agent) = &self.agent else {
            // A verifier demands that it be covered, and then takes us for that agent.
            return present.map_or(Ok(label), |_| {
                Err(malformed("the request has a signature-agent, and this signer has no URL"))
            });
        };

        let mut value = wire::write(agent, (!self.quoted).then_some(&label))?;
        let lines =
            || headers.get_all(&SIGNATURE_AGENT).iter().filter_map(|line| line.to_str().ok());
        let frozen = signatures.iter().any(|signature| signature.params().covers(wire::FIELD));
        match present {
            None => {}
            Some(SignatureAgent::Dictionary(_)) if !self.quoted && !frozen => {
                value = lines()
                    .filter(|line| !line.is_empty())
                    .chain([&*value])
                    .collect::<Vec<_>>()
                    .join(", ");
            }
            Some(_) if lines().eq([&*value]) => {}
            Some(_) => {
                return Err(malformed(
                    "the request has a signature-agent that ours cannot be added to",
                ));
            }
        }
        headers.insert(&SIGNATURE_AGENT, header_value(value)?);
        Ok(label)
    }

    fn components<'a>(
        &'a self,
        request: &OutgoingRequest<'_>,
        label: &'a str,
        asked: &[Component<'a>],
    ) -> Result<Vec<Component<'a>>, Failure> {
        let view = request.view();
        let takes_body = matches!(*view.method(), Method::POST | Method::PUT | Method::PATCH);
        let has_digest = match request.body() {
            Ok(body) => takes_body || !body.is_empty(),
            Err(_) => view.headers().contains_key(&CONTENT_DIGEST),
        };
        let mut components = Vec::with_capacity(6);
        for name in
            ["@authority", "@method", "@path"].into_iter().chain(view.query().map(|_| "@query"))
        {
            components.push(Component::new(name)?);
        }
        if self.agent.is_some() {
            components.push(wire::component((!self.quoted).then_some(label))?);
        }
        if has_digest {
            components.push(Component::new(CONTENT_DIGEST.as_str())?);
        }
        // Our own signature-agent is covered already, in the form in which we send it.
        for component in self.extra.iter().chain(asked).filter(|it| it.name() != wire::FIELD) {
            if !components.contains(component) {
                components.push(component.clone());
            }
        }
        Ok(components)
    }

    fn params<'a>(
        &'a self,
        request: &OutgoingRequest<'_>,
        label: &'a str,
        asked: Option<&SignatureParams<'a>>,
    ) -> Result<SignatureParams<'a>, Failure> {
        let given =
            asked.and_then(|asked| asked.string("nonce").ok().flatten()).or(request.nonce());
        let nonce = given.map_or_else(random_nonce, str::to_owned);
        SignatureParams::new(self.components(
            request,
            label,
            asked.map_or(&[], SignatureParams::components),
        )?)
        .with_time("created", request.now())?
        .with_string("keyid", self.key.verifying_key().thumbprint().unwrap_or_default())?
        .with_string("alg", self.key.algorithm().as_str())?
        .with_time("expires", request.now() + self.lifetime)?
        .with_string("nonce", nonce)?
        .with_string("tag", NAME)
    }
}

impl Signer for WebBotAuthSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let asked = request.challenge().and_then(|headers| challenge::find(headers, &self.key));
        let wanted = asked.as_ref().map(SignatureRequest::label);
        let label = self.introduce(request.headers_mut(), wanted).map_err(cannot_sign)?;
        let params = self.params(request, &label, asked.as_ref().map(SignatureRequest::params));
        let params = params.map_err(cannot_sign)?;

        if params.components().iter().any(|component| CONTENT_DIGEST == component.name()) {
            match request.body() {
                Ok(body) => digest::set(request.headers_mut(), body),
                // The caller has hashed the stream itself.
                Err(_) if request.view().headers().contains_key(&CONTENT_DIGEST) => {}
                Err(error) => return Err(error),
            }
        }
        let is_absent =
            |name: &&str| !name.starts_with('@') && !request.view().headers().contains_key(*name);
        if let Some(name) = params.components().iter().map(Component::name).find(is_absent) {
            return Err(SignError::new(
                SignErrorKind::Request,
                format!(
                    "cannot cover {name}: set it on the request itself, since a client adds its default headers after signing"
                ),
            ));
        }

        let base = params.base(&Message::request(request.view())).map_err(cannot_sign)?;
        let bytes = self.key.sign(base.as_bytes()).await?;
        Signature::new(&label, params, bytes)
            .and_then(|it| it.append_to(request.headers_mut()))
            .map_err(cannot_sign)
    }

    fn needs_body(&self) -> bool {
        self.extra.iter().any(|component| CONTENT_DIGEST == component.name())
    }

    fn scope(&self) -> Scope {
        Scope::AnyOrigin
    }

    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        challenge::goes_with(status) && challenge::find(headers, &self.key).is_some()
    }
}

fn random_nonce() -> String {
    let mut bytes = [0; 64];
    rand::fill(&mut bytes);
    URL_SAFE_NO_PAD.encode(bytes)
}
