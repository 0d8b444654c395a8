use std::collections::BTreeMap;

use agentsig_core::keys::VerifyingKey;
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::scheme::{Claim, Context, Credential, Refusal, Scheme, Validity};
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView};
use agentsig_rfc9421::{
    CONTENT_DIGEST, Message, SIGNATURE, SIGNATURE_INPUT, Signature, SignatureParams, digest,
};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};

use super::agent_url::{AgentUrl, THUMBPRINT_URN};
use super::keys::refuse_hmac;
use super::wire::{self, SIGNATURE_AGENT, SignatureAgent};
use super::{NAME, ReplayPolicy, WebBotAuth, challenge, strict};
use crate::common::{malformed, uncovered};

/// Opaque, so that it can change without a break.
#[derive(Debug)]
pub struct Lookup(Option<AgentUrl>);

impl<R: KeyResolver> Scheme for WebBotAuth<R> {
    type Lookup = Lookup;

    fn name(&self) -> &'static str {
        NAME
    }

    fn headers(&self) -> Vec<HeaderName> {
        [&SIGNATURE, &SIGNATURE_INPUT, &SIGNATURE_AGENT, &CONTENT_DIGEST].map(Clone::clone).into()
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        wire::is_present(headers)
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, Lookup), Failure>> {
        let (signatures, unreadable) = match Signature::parse_all(request.headers()) {
            Ok(signatures) => (signatures, None),
            Err(failure) => (Vec::new(), Some(Err(failure))),
        };
        let ours = signatures.into_iter().filter(|it| it.params().string("tag") == Ok(Some(NAME)));
        unreadable
            .into_iter()
            .chain(ours.map(move |signature| self.claim(&signature, request, limits)))
    }

    async fn resolve(
        &self,
        claim: &Claim,
        Lookup(url): Lookup,
        context: Context,
    ) -> Result<Credential, Failure> {
        self.find_keys(claim, url, context).await
    }

    async fn refresh(
        &self,
        claim: &Claim,
        failed: &Credential,
        context: Context,
    ) -> Option<Credential> {
        self.find_newer_keys(claim, failed.details()?, context).await
    }

    fn verified(&self, claim: &Claim, credential: &Credential, context: Context) {
        if let Some(details) = credential.details() {
            self.confirm(claim, details, context);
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
        Some(format!("{:?}", (self.skew, self.max_lifetime, issues, exceptions)))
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
        let required =
            self.required(lacks_coverage).chain(refusal.missing().map(|name| -> &str { name }));
        // The names were checked when they were configured.
        let _ = challenge::ask(headers, required, nonce);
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
        let source = if self.strict { Source::KeySet } else { Source::Directory };
        let mistake = match &self.mistake {
            Some(mistake) => mistake,
            None if self.nonce_secret.is_some() && self.replay == ReplayPolicy::Ignore => {
                "nonces cannot be both issued and ignored"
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
    ) -> Result<(Claim, Lookup), Failure> {
        let params = signature.params();
        let missing = |name| malformed(format!("the signature has no {name} parameter"));
        let created = params.time("created")?.ok_or_else(|| missing("created"))?;
        let expires = params.time("expires")?.ok_or_else(|| missing("expires"))?;
        let key_id = params.string("keyid")?.ok_or_else(|| missing("keyid"))?;
        let algorithm = params.algorithm()?;
        refuse_hmac(algorithm)?;

        let message = Message::request(request).with_max_components(limits.max_components);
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
        let max_lifetime =
            policy.and_then(|policy| policy.max_lifetime).unwrap_or(self.max_lifetime);
        let mut validity =
            Validity::between(created, expires, self.skew).max_lifetime(max_lifetime);
        let exception = policy.and_then(|policy| policy.replay);
        let issuer = self.nonce_secret.as_ref().filter(|_| exception.is_none());
        let replay = exception.unwrap_or(self.replay);
        let nonce = params.string("nonce")?.filter(|_| replay != ReplayPolicy::Ignore);
        match (nonce, issuer) {
            (Some(nonce), Some(secret)) => {
                validity = validity.until(challenge::issued_until(secret, nonce)?)
            }
            (None, _) if issuer.is_some() || replay == ReplayPolicy::Require => {
                return Err(uncovered("the signature has no nonce, and one is required"));
            }
            _ => {}
        }

        let claim = Claim::new(agent, key_id, validity, signature.bytes().to_vec())
            .with_base(base)
            .with_algorithm(algorithm)
            .with_nonce(nonce.map(str::to_owned))
            .with_covered(params.covered())
            .with_body_digests(digest::covered(params, &message)?);
        // UCP may accept this very signature, and the two must keep one record of its use.
        let serves_ucp = params.components().iter().any(|it| it.name() == "ucp-agent");
        let claim = if serves_ucp { claim.shared() } else { claim };
        Ok((if self.require_body { claim.forbid_uncovered_body() } else { claim }, Lookup(url)))
    }

    fn check_coverage(&self, params: &SignatureParams<'_>) -> Result<(), Failure> {
        let covered = |name: &str| match name {
            "@authority" | "@scheme" | "@path" | "@query" => {
                params.covers(name) || params.covers("@target-uri")
            }
            wire::FIELD => params.components().iter().any(|component| component.name() == name),
            _ => params.covers(name),
        };
        let mut required = ["@authority"].into_iter().chain(self.required(false));
        match required.find(|name| !covered(name)) {
            Some(name) => Err(uncovered(format!("the signature does not cover {name}"))),
            None => Ok(()),
        }
    }

    /// The components that the operator asks for.
    fn required(&self, with_body: bool) -> impl Iterator<Item = &str> {
        let digest = (with_body && self.require_body).then_some(CONTENT_DIGEST.as_str());
        self.required.iter().map(String::as_str).chain(digest)
    }
}
