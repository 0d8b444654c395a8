use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::internal::{AgentWindow, Window};
use agentsig_core::keys::Secret;
use agentsig_core::resolve::{KeyResolver, Query, Source, Standing};
use agentsig_core::scheme::{
    Claim, Context, Credential, OutgoingResponse, Refusal, Scheme, Validity,
};
use agentsig_core::sign::SignError;
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};
use serde_json::json;

use super::NAME;
use super::wire::{self, Content, Headers};
use crate::common::{cannot_sign, require_source};

/// The answer to every authentication failure, so that none reveals which key ids exist. It has no
/// `request_id`, which would mean reading a stranger's body.
const AUTH_FAILED: &str = r#"{"aip_version":"0.1","status":"error","error":{"code":"auth_failed","message":"Invalid signature"}}"#;

/// Verifies AIP, and signs the responses to verified requests. The verifier cannot be built unless
/// the resolver has secrets.
#[must_use]
pub struct Aip<R> {
    resolver: R,
    window: Duration,
    with_query: bool,
    sign_responses: bool,
}

impl<R> Aip<R> {
    /// Accepts the key ids whose secrets `resolver` has.
    pub fn new(resolver: R) -> Self {
        Self { resolver, window: wire::WINDOW, with_query: true, sign_responses: true }
    }

    /// Sets how far a signature's time may be from ours, either way. The default is 300 s.
    pub fn window(mut self, window: Duration) -> Self {
        self.window = window;
        self
    }

    /// Leaves the query out of what is signed, for peers that read the specification that way.
    /// Anyone on the way can then change it.
    pub fn dangerous_exclude_query(mut self) -> Self {
        self.with_query = false;
        self
    }

    /// Leaves responses unsigned, and so unbuffered.
    pub fn unsigned_responses(mut self) -> Self {
        self.sign_responses = false;
        self
    }

    fn claim(&self, request: RequestView<'_>) -> Result<(Claim, AipSignature), Failure> {
        let (headers, target) =
            (Headers::parse(request.headers())?, wire::target(request, self.with_query)?);
        let base = headers.base(request.method().as_str(), &target);
        let Headers { version, key_id, time, nonce, signature, .. } = headers;
        let validity = Validity::around(time, self.window, self.window);
        let claim = Claim::new([NAME, ":", key_id].concat(), key_id, validity, signature)
            .with_base_from_body(base)
            .with_nonce(Some(nonce.to_owned()))
            .with_covered(
                ["@method", "@path"].into_iter().chain(self.with_query.then_some("@query")),
            )
            .conceal_unknown_key();
        Ok((claim, AipSignature { version, target: self.sign_responses.then(|| target.into()) }))
    }
}

/// What [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for AIP.
#[derive(Clone)]
pub struct Details(AipSignature);

impl Details {
    /// The request's `X-AIP-Version`, which is not signed.
    pub fn version(&self) -> &str {
        self.0.version
    }
}

impl fmt::Debug for Details {
    // The target is left out, since a query may hold a token.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Details").field("version", &self.version()).finish()
    }
}

/// Opaque, so that it can change without a break.
#[derive(Clone, Debug)]
pub struct AipSignature {
    version: &'static str,
    /// What to sign the response for, if it is to be signed.
    target: Option<Arc<str>>,
}

impl<R: KeyResolver> Scheme for Aip<R> {
    type Lookup = AipSignature;

    fn name(&self) -> &'static str {
        NAME
    }

    fn headers(&self) -> Vec<HeaderName> {
        [&wire::VERSION, &wire::KEY_ID, &wire::TIMESTAMP, &wire::NONCE, &wire::SIGNATURE]
            .map(Clone::clone)
            .into()
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        Headers::detect(headers)
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        _: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, AipSignature), Failure>> {
        [self.claim(request)]
    }

    async fn resolve(
        &self,
        claim: &Claim,
        lookup: AipSignature,
        context: Context,
    ) -> Result<Credential, Failure> {
        let secret = secret(&self.resolver, claim.key_id(), context.standing()).await?;
        Ok(credential(secret, lookup))
    }

    async fn refetch(
        &self,
        claim: &Claim,
        failed: &Credential,
        context: Context,
    ) -> Option<Credential> {
        let (key_id, standing) = (claim.key_id(), context.standing());
        if !self.resolver.refetch(Query::Secret(key_id), standing).await {
            return None;
        }
        let secret = secret(&self.resolver, key_id, standing).await.ok()?;
        let newer = credential(secret, failed.details::<Details>()?.0.clone());
        Some(newer).filter(|newer| newer.key() != failed.key())
    }

    fn window_settings(&self) -> Option<String> {
        Some(format!("{:?}", self.window))
    }

    fn windows(&self) -> Option<Vec<AgentWindow>> {
        Some(vec![Window::around(self.window).into()])
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        let body = match (refusal.shared_status(), refusal.reason()) {
            (Some(status), Some(reason)) => {
                let error =
                    json!({ "code": reason.as_str(), "message": status.canonical_reason() });
                json!({ "aip_version": "0.1", "status": "error", "error": error }).to_string()
            }
            _ => AUTH_FAILED.to_owned(),
        };
        refusal.json(StatusCode::UNAUTHORIZED, body)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        require_secrets(&self.resolver)
    }
}

impl<R> fmt::Debug for Aip<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Aip").field("window", &self.window).finish_non_exhaustive()
    }
}

pub(super) fn require_secrets(resolver: &impl KeyResolver) -> Result<(), ConfigError> {
    require_source(resolver, Source::Secret, "aip needs a resolver with secrets")
}

pub(super) async fn secret(
    resolver: &impl KeyResolver,
    key_id: &str,
    standing: Standing,
) -> Result<Secret, Failure> {
    let secret = resolver.secret(key_id, standing).await?;
    secret.ok_or_else(|| {
        Failure::new(Reason::UnknownKey, format!("there is no secret for the key id {key_id:?}"))
    })
}

fn credential(secret: Secret, lookup: AipSignature) -> Credential {
    // Whoever holds a secret got it from the operator.
    let credential = Credential::new(secret.clone().into()).with_standing(Standing::Named);
    let credential = match lookup.target.clone() {
        Some(target) => {
            credential.with_response_signer(move |response| sign(response, &target, &secret))
        }
        None => credential,
    };
    credential.with_details(Details(lookup))
}

fn sign(response: OutgoingResponse<'_>, target: &str, secret: &Secret) -> Result<(), SignError> {
    let content =
        Content { method: response.status.as_str(), target, body_sha256: response.body_sha256 };
    content
        .sign(response.headers, response.claim.key_id(), secret, response.now, None)
        .map_err(cannot_sign)
}
