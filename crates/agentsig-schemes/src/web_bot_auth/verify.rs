use agentsig_core::keys::{Algorithm, KeySet, VerifyingKey};
use agentsig_core::resolve::{KeyResolver, Source, Standing};
use agentsig_core::scheme::{Claim, Context, Credential, Refusal, Scheme, Validity};
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView, UnixTime};
use agentsig_rfc9421::{
    CONTENT_DIGEST, Message, SIGNATURE, SIGNATURE_INPUT, Signature, SignatureParams, digest,
};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};

use super::wire::{self, SIGNATURE_AGENT, SignatureAgent};
use super::{AgentUrl, NAME, ReplayPolicy, WebBotAuth, challenge};
use crate::common::{malformed, uncovered, unsupported};

pub(super) const THUMBPRINT_URN: &str = "urn:ietf:params:oauth:jwk-thumbprint:sha-256:";

/// The thumbprints of the asymmetric keys in RFC 9421's Appendix B.1.
const TEST_KEYS: [&str; 4] = [
    "BHj8s0GPnMEQtkaULIM-PLgEhLBbuGUQ1vMxmBWZzEo",
    "oD0HwocPBSfpNy5W3bpJeyFGY_IQ_YpqxSjQ3Yd-CLA",
    "ydQXMtvbsOsZyFir-Y7A8t7fKEM1gbKPvyFkdpu4fvI",
    "poqkLGiymh_W0uP6PZFw-dvez3QJT5SolqXBCW38r0U",
];

/// Whether `key` is one of RFC 9421's test keys, which anyone can sign with.
pub fn is_test_key(key: &VerifyingKey) -> bool {
    key.thumbprint().is_some_and(|thumbprint| TEST_KEYS.contains(&thumbprint))
}

/// What [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for Web Bot Auth.
#[derive(Clone, Debug)]
pub struct Details {
    url: Option<AgentUrl>,
    key: VerifyingKey,
}

impl Details {
    /// The URL in `Signature-Agent`, if the request had one.
    pub fn url(&self) -> Option<&AgentUrl> {
        self.url.as_ref()
    }

    /// The key that signed.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }
}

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
        let (agent, key_id) = (claim.agent_id(), claim.key_id());
        let policy = self.agents.get(agent);
        let standing =
            if policy.is_some() || url.is_none() { Standing::Named } else { context.standing() };
        let pinned = policy.and_then(|policy| policy.keys.as_ref());
        let fetched;
        let keys = match (&url, pinned) {
            (None, _) => &self.pinned,
            (Some(_), Some(pinned)) => pinned,
            (Some(url), None) => {
                let (directory, standing) =
                    match policy.and_then(|policy| policy.directory.as_deref()) {
                        Some(directory) => (directory, standing),
                        // Anyone can vary the query of a named agent's URL without end.
                        None if url.has_query() => (url.directory(), Standing::Stranger),
                        None => (url.directory(), standing),
                    };
                fetched = self.resolver.directory(directory, key_id, standing).await?;
                &fetched
            }
        };
        let key = self.usable_key(keys, key_id, url.as_ref(), context.now())?;
        let details = Details { url, key: key.clone() };
        Ok(Credential::new(key.clone()).with_standing(standing).with_details(details))
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        let mut response = refusal.problem(match refusal.reason() {
            Some(Reason::Malformed) => StatusCode::BAD_REQUEST,
            Some(Reason::Replayed) => StatusCode::TOO_MANY_REQUESTS,
            _ => StatusCode::FORBIDDEN,
        });
        // For an unsigned request, the pipeline asks every scheme for its challenge.
        if refusal.reason().is_some() && challenge::goes_with(response.status()) {
            self.challenge(refusal, response.headers_mut());
        }
        response
    }

    fn challenge(&self, refusal: &Refusal<'_>, headers: &mut HeaderMap) {
        let digest = self.require_body.then_some(CONTENT_DIGEST.as_str());
        let nonce =
            self.nonce_secret.as_ref().map(|secret| challenge::issue_nonce(secret, refusal.now()));
        // The names were checked when they were configured.
        let _ =
            challenge::ask(headers, self.required.iter().map(String::as_str).chain(digest), nonce);
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        if id.starts_with(THUMBPRINT_URN) {
            return Some(id.to_owned());
        }
        // An id has no query, and dropping one would allow more than the operator wrote.
        AgentUrl::parse(id).ok().filter(|url| !url.has_query()).map(|url| url.id().to_owned())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let mistake = match &self.mistake {
            Some(mistake) => mistake,
            None if self.nonce_secret.is_some() && self.replay == ReplayPolicy::Ignore => {
                "nonces cannot be both issued and ignored"
            }
            None if self.pinned.keys().is_empty()
                && self.agents.is_empty()
                && !self.resolver.serves(Source::Directory) =>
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
        let url = wire::text(request.headers())?
            .map(|text| SignatureAgent::parse(&text)?.covered_by(signature))
            .transpose()?;
        let agent = url.as_ref().map_or_else(|| self.pinned_id(key_id), |url| url.id().to_owned());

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
        let mut required =
            ["@authority"].into_iter().chain(self.required.iter().map(String::as_str));
        match required.find(|name| !covered(name)) {
            Some(name) => Err(uncovered(format!("the signature does not cover {name}"))),
            None => Ok(()),
        }
    }

    /// A pinned key has one id, whether the request calls it by its `kid` or by its thumbprint.
    fn pinned_id(&self, key_id: &str) -> String {
        let thumbprint = self.pinned.find(key_id).and_then(|found| found.key().thumbprint());
        [THUMBPRINT_URN, thumbprint.unwrap_or(key_id)].concat()
    }

    fn usable_key<'k>(
        &self,
        keys: &'k KeySet,
        key_id: &str,
        url: Option<&AgentUrl>,
        now: UnixTime,
    ) -> Result<&'k VerifyingKey, Failure> {
        let unknown = |detail: String| Failure::new(Reason::UnknownKey, detail);
        let found = keys.find(key_id).ok_or_else(|| match url {
            Some(url) => unknown(format!("{} has no key {key_id:?}", url.id())),
            None => unknown(format!(
                "there is no signature-agent, and the key {key_id:?} is not pinned"
            )),
        })?;
        refuse_hmac(Some(found.key().algorithm()))?;
        if !self.allow_test_keys && is_test_key(found.key()) {
            return Err(unknown(
                "this is a test key of RFC 9421, which anyone can sign with".to_owned(),
            ));
        }
        found.in_force(now, self.skew)
    }
}

fn refuse_hmac(algorithm: Option<Algorithm>) -> Result<(), Failure> {
    match algorithm {
        Some(Algorithm::HmacSha256) => Err(unsupported("Web Bot Auth forbids HMAC")),
        _ => Ok(()),
    }
}
