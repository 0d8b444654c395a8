use agentsig_core::internal::{AgentWindow, ClaimExt, CredentialExt};
use agentsig_core::keys::{KeySet, VerifyingKey};
use agentsig_core::resolve::{KeyFormat, KeyResolver, Source, Standing};
use agentsig_core::scheme::{Claim, Context, Credential, Refusal, Scheme};
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView, UnixTime};
use agentsig_rfc9421::{SIGNATURE, SIGNATURE_INPUT, Signature, SignatureParams};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response};

use super::keys::Choice;
use super::wire::{self, ID_PREFIX, IDEMPOTENCY_KEY, ProfileUrl, WELL_KNOWN_PATH};
use super::{NAME, Ucp, refusal};
use crate::common::{has_any, malformed, single, uncovered};
use crate::profile::coverage::{self, TARGET};
use crate::profile::keys::KeySource;
use crate::profile::ownership::{self, Profile, SIGNATURE_AGENT, UCP_AGENT};
use crate::profile::reading::{self, Reading};
use crate::profile::terms::{self, ReplayPolicy};

/// What [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for UCP.
#[derive(Clone, Debug)]
pub struct Details {
    sent: UcpRequest,
    key: VerifyingKey,
}

impl Details {
    /// The URL in `UCP-Agent`.
    pub fn profile(&self) -> &ProfileUrl {
        &self.sent.profile
    }

    /// The signed `Idempotency-Key`, if the request had one. Honest retries repeat it, and so does
    /// a replay: answer a key that you have seen from this agent with the earlier response.
    pub fn idempotency_key(&self) -> Option<&str> {
        self.sent.idempotency_key.as_deref()
    }

    /// The key that signed.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }
}

/// Opaque, so that it can change without a break.
#[derive(Clone, Debug)]
pub struct UcpRequest {
    profile: ProfileUrl,
    idempotency_key: Option<String>,
    has_two_audiences: bool,
}

impl<R: KeyResolver> Scheme for Ucp<R> {
    type Lookup = UcpRequest;

    fn name(&self) -> &'static str {
        NAME
    }

    fn headers(&self) -> Vec<HeaderName> {
        ownership::headers(&[&UCP_AGENT, &SIGNATURE_AGENT, &IDEMPOTENCY_KEY])
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        has_any(headers, [&UCP_AGENT])
    }

    fn is_addressed(&self, headers: &HeaderMap) -> bool {
        self.detect(headers)
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, UcpRequest), Failure>> {
        let headers = request.headers();
        let found = Profile::Ucp.signatures(headers).map_err(|failure| {
            let has_both =
                headers.contains_key(&SIGNATURE) && headers.contains_key(&SIGNATURE_INPUT);
            failure.with_code(if has_both { refusal::INVALID } else { refusal::MISSING })
        });
        ownership::read_each(found, move |signature| self.claim(signature, request, limits))
    }

    async fn resolve(
        &self,
        claim: &Claim,
        sent: UcpRequest,
        context: Context,
    ) -> Result<Credential, Failure> {
        let (source, key_id) = (self.source(claim, &sent, context), claim.key_id());
        let keys = source.keys(key_id).await.map_err(refusal::of_lookup)?;
        let pick = |keys: &KeySet| self.pick(keys, source.is_pinned(), claim, &sent, context.now());
        source.pick(&keys, key_id, pick).await
    }

    async fn refetch(
        &self,
        claim: &Claim,
        failed: &Credential,
        context: Context,
    ) -> Option<Credential> {
        let Details { sent, .. } = failed.details()?;
        let keys = self.source(claim, sent, context).newer_keys(claim.key_id()).await?;
        self.pick(&keys, false, claim, sent, context.now()).ok()
    }

    fn confirm(&self, claim: &Claim, credential: &Credential, context: Context) {
        if let Some(Details { sent, .. }) = credential.details() {
            self.source(claim, sent, context).confirm(context.standing());
        }
    }

    fn window_settings(&self) -> Option<String> {
        Some(format!("{:?}", self.window))
    }

    fn windows(&self) -> Option<Vec<AgentWindow>> {
        Some(vec![self.window.into()])
    }

    fn names_agent(&self, id: &str) -> bool {
        self.pinned.contains_key(id)
    }

    fn code(&self, reason: Reason) -> Option<&'static str> {
        refusal::code(reason)
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        let mut response = refusal::respond(refusal);
        let [method, authority, path] = TARGET;
        let usual = [method, authority, path, "ucp-agent"];
        coverage::ask_for_missing(refusal, &usual, response.headers_mut());
        response
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        // An id has no query, and dropping one would allow more than the operator wrote.
        let url = ProfileUrl::parse(id.strip_prefix(ID_PREFIX)?).ok()?;
        (!url.0.has_query()).then(|| url.id())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let mistake = match &self.mistake {
            Some(mistake) => return Err(mistake.error(NAME)),
            None if self.pinned.is_empty() && !self.resolver.serves(Source::KeyFormats) => {
                "there are no pinned keys, and the resolver fetches no profiles"
            }
            None => return Ok(()),
        };
        Err(ConfigError::new(format!("{NAME}: {mistake}")))
    }
}

impl<R> Ucp<R> {
    fn claim(
        &self,
        signature: &Signature<'_>,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> Result<(Claim, UcpRequest), Failure> {
        let (params, headers) = (signature.params(), request.headers());
        let profile = self.profile(headers).map_err(|it| it.with_code(refusal::INVALID_URL))?;
        if params.string("keyid")?.is_none_or(str::is_empty) {
            return Err(terms::missing("keyid").with_code(refusal::MISSING));
        }
        let message = reading::message(request, limits);
        // An unknown component is unsupported too, but it is no algorithm.
        let base = params.base(&message).map_err(|it| it.with_code(refusal::INVALID))?;
        wire::check_head(params, request)?;
        let reading = Reading::new(signature, &message, base, params.algorithm()?)?;
        wire::check_body(params, &reading.digests)?;

        let has_two_audiences = ownership::has_two_audiences(params);
        let (created, expires) = self.times(params, has_two_audiences)?;
        let validity = self.window.validity(created, expires);
        let claim = reading.claim(profile.id(), validity, self.replay.nonce(params)?);
        let claim = claim.with_nonce_scope(ownership::nonce_scope(has_two_audiences));

        let idempotency_key = match headers.contains_key(&IDEMPOTENCY_KEY) {
            true => Some(single(headers, &IDEMPOTENCY_KEY)?.to_owned()),
            false => None,
        };
        if self.requires_idempotency_key
            && !request.method().is_safe()
            && idempotency_key.as_deref().is_none_or(str::is_empty)
        {
            return Err(uncovered("the request has no idempotency-key, and one is required"));
        }
        Ok((
            claim.forbid_uncovered_body(),
            UcpRequest { profile, idempotency_key, has_two_audiences },
        ))
    }

    fn profile(&self, headers: &HeaderMap) -> Result<ProfileUrl, Failure> {
        let profile = ProfileUrl::of(headers)?;
        if self.requires_well_known && profile.0.path() != WELL_KNOWN_PATH {
            return Err(malformed(format!("the profile is not at {WELL_KNOWN_PATH}")));
        }
        Ok(profile)
    }

    /// `created` and `expires`. Web Bot Auth demands both, and its signatures get no less here.
    fn times(
        &self,
        params: &SignatureParams<'_>,
        has_two_audiences: bool,
    ) -> Result<(Option<UnixTime>, Option<UnixTime>), Failure> {
        let read = |name, required| match params.time(name)? {
            None if has_two_audiences => Err(terms::missing(name)),
            None if required => {
                Err(uncovered(format!("the signature has no {name}, and one is required")))
            }
            time => Ok(time),
        };
        let expires = read("expires", self.requires_expires)?;
        let must_end = self.replay == ReplayPolicy::Require && expires.is_none();
        Ok((read("created", self.requires_created || must_end)?, expires))
    }

    fn source<'a>(
        &'a self,
        claim: &Claim,
        sent: &'a UcpRequest,
        context: Context,
    ) -> KeySource<'a, R> {
        if let Some(keys) = self.pinned.get(claim.agent_id()) {
            return KeySource::Pinned(keys);
        }
        // Anyone can vary the query of a named agent's URL without end.
        let standing =
            if sent.profile.0.has_query() { Standing::Stranger } else { context.standing() };
        let (url, format) = (sent.profile.as_str(), Some(KeyFormat::Profile));
        KeySource::Fetched { resolver: &self.resolver, url, format, standing }
    }

    fn pick(
        &self,
        keys: &KeySet,
        pinned: bool,
        claim: &Claim,
        sent: &UcpRequest,
        now: UnixTime,
    ) -> Result<Credential, Failure> {
        let choice = Choice {
            key_id: claim.key_id(),
            pinned,
            by_thumbprint: sent.has_two_audiences,
            allow_test_keys: self.allow_test_keys,
            now,
            skew: self.window.skew,
        };
        choice.among(keys, claim.agent_id(), |key| {
            let credential = Credential::new(key.clone())
                .with_details(Details { sent: sent.clone(), key: key.clone() });
            let Some(responder) = self.responder.clone() else { return credential };
            credential.with_async_response_signer(move |response| {
                let responder = responder.clone();
                Box::pin(async move { responder.sign(response, None).await })
            })
        })
    }
}
