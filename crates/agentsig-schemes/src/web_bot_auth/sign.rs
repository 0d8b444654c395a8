use std::time::Duration;

use agentsig_core::keys::SigningKey;
use agentsig_core::sign::{OutgoingRequest, Scope, SignError, Signer};
use agentsig_core::{ConfigError, Failure, RequestView};
use agentsig_rfc9421::{CONTENT_DIGEST, Component, Signature, SignatureParams, SignatureRequest};
use http::{HeaderMap, Method, StatusCode};

use super::wire::{self, SIGNATURE_AGENT, SignatureAgent};
use super::{AgentUrl, Form, NAME, chain, challenge};
use crate::common::{cannot_sign, header_value, malformed, misconfigured};
use crate::profile::sign::{self, free_label, random_nonce};

/// Signs requests with Web Bot Auth, keeping any signatures that they have.
///
/// It covers `@authority`, `@method`, `@path`, `@query`, the agent, and `content-digest` for a body
/// in memory. It answers one `Accept-Signature` challenge per request, if that asks for something
/// that the refused signature lacked, by covering it as well.
#[derive(Clone, Debug)]
#[must_use]
pub struct WebBotAuthSigner {
    key: SigningKey,
    agent: Option<AgentUrl>,
    /// Whether the URL was given without the well-known path.
    as_origin: bool,
    form: Form,
    lifetime: Duration,
    extra: Vec<Component<'static>>,
}

impl WebBotAuthSigner {
    /// Signs as the agent at `url`, whose directory lists `key`.
    pub fn new(key: SigningKey, url: impl AsRef<str>) -> Result<Self, ConfigError> {
        let (agent, as_origin) = (Some(url.as_ref().parse()?), AgentUrl::is_origin(url.as_ref()));
        Ok(Self { agent, as_origin, ..Self::without_url(key)? })
    }

    /// Signs with no `Signature-Agent`, for servers that have pinned `key`.
    pub fn without_url(key: SigningKey) -> Result<Self, ConfigError> {
        if key.verifying_key().thumbprint().is_none() {
            return Err(ConfigError::new("Web Bot Auth needs a private key, not a shared secret"));
        }
        Ok(Self {
            key,
            agent: None,
            as_origin: false,
            form: Form::default(),
            lifetime: Duration::from_secs(300),
            extra: Vec::new(),
        })
    }

    /// Sets how the URL is written in `Signature-Agent`. The default is [`Form::Typed`].
    ///
    /// With [`Form::Quoted`], `@query` is covered only if there is a query, since some verifiers
    /// of that generation get an absent one wrong. [`cover`](Self::cover) it if yours does not.
    pub fn form(mut self, form: Form) -> Self {
        self.form = form;
        self
    }

    /// Short for [`form`](Self::form) with [`Form::Quoted`].
    pub fn quoted_agent(self) -> Self {
        self.form(Form::Quoted)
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

        let mut value = wire::write(agent, self.as_origin, self.form, &label)?;
        let lines =
            || headers.get_all(&SIGNATURE_AGENT).iter().filter_map(|line| line.to_str().ok());
        let frozen = signatures.iter().any(|signature| signature.params().covers(wire::FIELD));
        match present {
            None => {}
            Some(SignatureAgent::Dictionary(_)) if self.form != Form::Quoted && !frozen => {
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
        asked: Option<&SignatureRequest<'a>>,
    ) -> Result<Vec<Component<'a>>, Failure> {
        let view = request.view();
        let takes_body = matches!(*view.method(), Method::POST | Method::PUT | Method::PATCH);
        let has_digest = match request.body() {
            Ok(body) => takes_body || !body.is_empty(),
            Err(_) => view.headers().contains_key(&CONTENT_DIGEST),
        };
        let is_quoted = self.form == Form::Quoted;
        // An absent query is covered so that none can be added. npm `web-bot-auth` 0.1, which takes
        // only the quoted form, reads it as "" where RFC 9421 has "?".
        let query = (!is_quoted || view.query().is_some()).then_some("@query");
        let mut components = Vec::with_capacity(6);
        for name in ["@authority", "@method", "@path"].into_iter().chain(query) {
            components.push(Component::new(name)?);
        }
        if self.agent.is_some() {
            components.push(wire::component((!is_quoted).then_some(label))?);
        }
        if has_digest {
            components.push(Component::new(CONTENT_DIGEST.as_str())?);
        }
        // Our own signature-agent is covered already, in the form in which we send it.
        let extra = sign::configured(&self.extra, request).filter(|it| it.name() != wire::FIELD);
        let asked = asked.into_iter().flat_map(|asked| challenge::wanted(asked, view.headers()));
        sign::add(&mut components, extra.chain(asked.cloned()));
        Ok(components)
    }

    fn params<'a>(
        &'a self,
        request: &OutgoingRequest<'_>,
        components: Vec<Component<'a>>,
        asked: Option<&SignatureRequest<'_>>,
    ) -> Result<SignatureParams<'a>, Failure> {
        let given = asked
            .and_then(|asked| asked.params().string("nonce").ok().flatten())
            .or(request.nonce());
        let nonce = given.map_or_else(random_nonce, str::to_owned);
        SignatureParams::new(components)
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
        let earlier;
        let mut components =
            self.components(request, &label, asked.as_ref()).map_err(cannot_sign)?;
        if components.iter().any(chain::is_link) {
            // A copy, since the components borrow from headers that are about to change.
            earlier = request.view().headers().clone();
            components.extend(chain::lacking(&components, &earlier).map_err(cannot_sign)?);
        }
        let params = self.params(request, components, asked.as_ref()).map_err(cannot_sign)?;
        sign::sign_request(request, &self.key, &label, params).await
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

    fn answers_refusal(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        challenge::goes_with(status)
            && challenge::find(headers, &self.key)
                .is_some_and(|asked| challenge::asks_for_more(&asked, sent.headers(), &self.key))
    }
}
