use std::collections::BTreeMap;

use agentsig_core::internal::{AgentWindow, ClaimExt};
use agentsig_core::keys::Secret;
use agentsig_core::keys::VerifyingKey;
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::scheme::{Claim, Context, Credential, Refusal, Scheme};
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView};
use agentsig_rfc9421::{ACCEPT_SIGNATURE, CONTENT_DIGEST, Signature, SignatureParams};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};

use super::agent_url::{AgentUrl, THUMBPRINT_URN};
use super::keys::{Details, refuse_hmac, unavailable};
use super::wire::{self, SIGNATURE_AGENT, SignatureAgent};
use super::{AgentPolicy, NAME, ReplayPolicy, WebBotAuth, challenge, strict};
use crate::profile::Mistake;
use crate::profile::coverage;
use crate::profile::ownership::{self, Profile};
use crate::profile::reading::{self, Reading};
use crate::profile::terms::{Window, required_string, required_time};

/// Opaque, so that it can change without a break.
#[derive(Debug)]
pub struct SentUrl(Option<AgentUrl>);

impl<R: KeyResolver> Scheme for WebBotAuth<R> {
    type Lookup = SentUrl;

    fn name(&self) -> &'static str {
        NAME
    }

    fn headers(&self) -> Vec<HeaderName> {
        ownership::headers(&[&SIGNATURE_AGENT])
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        wire::is_present(headers)
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, SentUrl), Failure>> {
        let found = Profile::WebBotAuth.signatures(request.headers());
        ownership::read_each(found, move |signature| self.claim(signature, request, limits))
    }

    async fn resolve(
        &self,
        claim: &Claim,
        SentUrl(url): SentUrl,
        context: Context,
    ) -> Result<Credential, Failure> {
        let (source, key_id) = (self.source(claim, url.as_ref(), context), claim.key_id());
        let keys = source.keys(key_id).await.map_err(|error| unavailable(&source, error))?;
        source.pick(&keys, key_id, |keys| self.pick(keys, claim, url.as_ref(), context)).await
    }

    async fn refetch(
        &self,
        claim: &Claim,
        failed: &Credential,
        context: Context,
    ) -> Option<Credential> {
        let url = failed.details::<Details>()?.url();
        let keys = self.source(claim, url, context).newer_keys(claim.key_id()).await?;
        self.pick(&keys, claim, url, context).ok()
    }

    fn confirm(&self, claim: &Claim, credential: &Credential, context: Context) {
        if let Some(details) = credential.details::<Details>() {
            self.source(claim, details.url(), context).confirm(context.standing());
        }
    }

    fn window_settings(&self) -> Option<String> {
        // An issued nonce ends a window early, for each agent that has no replay policy of its own.
        let issues = self.nonce_secret.is_some();
        let agents = self
            .agents
            .iter()
            .map(|(id, it)| (id, (it.max_lifetime, issues && it.replay.is_some())));
        let exceptions: BTreeMap<_, _> = agents.filter(|(_, it)| *it != (None, false)).collect();
        Some(format!("{:?}", (self.window, issues, exceptions)))
    }

    fn windows(&self) -> Option<Vec<AgentWindow>> {
        let of = |agent: Option<&String>, policy: Option<&AgentPolicy>| AgentWindow {
            agent: agent.cloned(),
            nonce_end: self.issuer(policy).map(|_| challenge::stated_end as _),
            ..self.window(policy).into()
        };
        let exceptions = self.agents.iter().map(|(id, policy)| of(Some(id), Some(policy)));
        Some(exceptions.chain([of(None, None)]).collect())
    }

    fn names_agent(&self, id: &str) -> bool {
        match id.strip_prefix(THUMBPRINT_URN) {
            Some(thumbprint) => self.pinned.find_all(thumbprint).next().is_some(),
            None => self.agents.contains_key(id),
        }
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        let mut response = refusal.problem(match refusal.reason() {
            Some(Reason::Malformed) => StatusCode::BAD_REQUEST,
            Some(Reason::Replayed | Reason::RateLimited) => StatusCode::TOO_MANY_REQUESTS,
            _ => StatusCode::FORBIDDEN,
        });
        // For an unsigned request, the pipeline asks every scheme for its challenge.
        if refusal.reason().is_some_and(|reason| reason != Reason::RateLimited)
            && challenge::goes_with(response.status())
        {
            self.challenge(refusal, response.headers_mut());
        }
        response
    }

    fn challenge(&self, refusal: &Refusal<'_>, headers: &mut HeaderMap) {
        // Asking for what was not the fault would make a signer send the request again in vain.
        let reason = refusal.reason();
        let lacks_coverage = matches!(reason, None | Some(Reason::InsufficientCoverage));
        let lacks_nonce =
            lacks_coverage || matches!(reason, Some(Reason::Replayed | Reason::Expired));
        let secret = self.nonce_secret.as_ref().filter(|_| lacks_nonce);
        let nonce = secret.map(|secret| challenge::issue_nonce(secret, refusal.now()));
        let is_plain = nonce.is_none() && coverage::missing(refusal).next().is_none();
        let ask = |headers: &mut HeaderMap| {
            let missing = coverage::missing(refusal);
            // The names were checked when they were configured.
            let _ = challenge::ask(headers, self.required(lacks_coverage).chain(missing), nonce);
        };
        if !is_plain || headers.contains_key(&ACCEPT_SIGNATURE) {
            return ask(headers);
        }
        let plain = self.challenges[usize::from(lacks_coverage)].get_or_init(|| {
            let mut headers = HeaderMap::new();
            ask(&mut headers);
            headers.remove(&ACCEPT_SIGNATURE)
        });
        if let Some(plain) = plain {
            headers.insert(&ACCEPT_SIGNATURE, plain.clone());
        }
    }

    fn invite(&self, headers: &mut HeaderMap) {
        let _ = challenge::ask(headers, self.required(true), None);
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        if id.starts_with(THUMBPRINT_URN) {
            return Some(id.to_owned());
        }
        // An id has no query, and dropping one would allow more than the operator wrote.
        AgentUrl::parse(id).ok().filter(|url| !url.has_query()).map(|url| url.id().to_owned())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let source = if self.strict { Source::KeyFormats } else { Source::Directory };
        let mistake = match &self.mistake {
            Some(mistake) => return Err(mistake.error(NAME)),
            None if self.nonce_secret.is_some() && self.replay == ReplayPolicy::Ignore => {
                let mistake = "nonces cannot be both issued and ignored";
                return Err(Mistake::new("web_bot_auth.replay", mistake).error(NAME));
            }
            None if self.pinned.keys().is_empty()
                && self.agents.is_empty()
                && !self.resolver.serves(source) =>
            {
                "there are no pinned keys, and the resolver fetches no directories"
            }
            None => return Ok(()),
        };
        Err(ConfigError::new(format!("{NAME}: {mistake}")))
    }
}

impl<R> WebBotAuth<R> {
    fn claim(
        &self,
        signature: &Signature<'_>,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> Result<(Claim, SentUrl), Failure> {
        let params = signature.params();
        let (created, expires) =
            (required_time(params, "created")?, required_time(params, "expires")?);
        let key_id = required_string(params, "keyid")?;
        let algorithm = params.algorithm()?;
        refuse_hmac(algorithm)?;

        let message = reading::message(request, limits);
        let base = params.base(&message)?;
        self.check_coverage(params)?;
        let url = match self.strict {
            true => Some(strict::agent_of(signature, request.headers())?),
            false => wire::text(request.headers())?
                .map(|text| SignatureAgent::parse(&text)?.covered_by(signature))
                .transpose()?,
        };
        let signed =
            |key: &VerifyingKey| key.verify(algorithm, base.as_bytes(), signature.bytes()).is_ok();
        let agent =
            url.as_ref().map_or_else(|| self.pinned_id(key_id, signed), |url| url.id().to_owned());

        let policy = self.agents.get(&agent);
        let mut validity = self.window(policy).validity(Some(created), Some(expires));
        let (issuer, exception) = (self.issuer(policy), policy.and_then(|policy| policy.replay));
        let replay =
            if issuer.is_some() { ReplayPolicy::Require } else { exception.unwrap_or(self.replay) };
        let nonce = replay.nonce(params)?;
        if let Some((secret, nonce)) = issuer.zip(nonce) {
            validity = validity.until(challenge::issued_until(secret, nonce)?);
        }

        let claim =
            Reading::new(signature, &message, base, algorithm)?.claim(agent, validity, nonce);
        let claim =
            claim.with_nonce_scope(ownership::nonce_scope(ownership::has_two_audiences(params)));
        Ok((if self.require_body { claim.forbid_uncovered_body() } else { claim }, SentUrl(url)))
    }

    fn window(&self, policy: Option<&AgentPolicy>) -> Window {
        let max_lifetime = policy.and_then(|policy| policy.max_lifetime);
        Window { max_lifetime: max_lifetime.unwrap_or(self.window.max_lifetime), ..self.window }
    }

    /// The secret of the nonces that we issue, unless the agent has a replay policy of its own.
    fn issuer(&self, policy: Option<&AgentPolicy>) -> Option<&Secret> {
        self.nonce_secret.as_ref().filter(|_| policy.is_none_or(|policy| policy.replay.is_none()))
    }

    fn check_coverage(&self, params: &SignatureParams<'_>) -> Result<(), Failure> {
        coverage::require(["@authority"].into_iter().chain(self.required(false)), |name| match name
        {
            wire::FIELD => ownership::mentions(params, &SIGNATURE_AGENT),
            _ => coverage::covers(params, name),
        })
    }

    /// The components that the operator asks for.
    fn required(&self, with_body: bool) -> impl Iterator<Item = &str> {
        let digest = (with_body && self.require_body).then_some(CONTENT_DIGEST.as_str());
        self.required.iter().map(String::as_str).chain(digest)
    }
}
