use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::internal::AgentWindow;
use agentsig_core::keys::VerifyingKey;
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::scheme::{Claim, Context, Credential, Refusal, Scheme};
use agentsig_core::{ConfigError, Failure, Limits, Outcome, Reason, RequestView, UnixTime};
use agentsig_rfc9421::{Message, Signature};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};
use serde_json::json;

use super::NAME;
use super::certificate::{Certificate, Fields, key_mismatch, namespace_mismatch};
use super::wire::{self, AGENT_CERT, AGENT_KEY, DID_PREFIX, NAMESPACE, SUBJECT};
use crate::common::{has_any, malformed, require_source, single};
use crate::memo::Memo;
use crate::profile::coverage;
use crate::profile::ownership::{self, Profile};
use crate::profile::reading::Reading;
use crate::profile::terms::{self, Window, required_string, required_time};

/// Room for the longest namespace and an expiry. A header padded beyond it is not remembered.
const MAX_PROVEN_HEADER: usize = 1024;

/// Verifies Sigilum. The verifier cannot be built unless the resolver has a source of approvals.
#[must_use]
pub struct Sigilum<R> {
    resolver: R,
    window: Window,
    /// By key id, which a stranger cannot vary as they can the header's spelling.
    proven: Memo<Arc<Proven>>,
}

/// An approved certificate whose proof holds, and a header that spells it.
struct Proven {
    header: String,
    certificate: Arc<Certificate>,
}

impl<R> Sigilum<R> {
    /// Accepts the namespaces and keys that `resolver` approves.
    pub fn new(resolver: R) -> Self {
        Self { resolver, window: Window::WHILE_YOUNG, proven: Memo::new() }
    }

    /// Sets how old a signature may be. The default is 300 s.
    pub fn max_age(mut self, max: Duration) -> Self {
        self.window.max_age = max;
        self
    }

    /// Sets how far the agent's clock may be ahead of ours. The default is 30 s.
    pub fn skew(mut self, skew: Duration) -> Self {
        self.window.skew = skew;
        self
    }

    fn claim(
        &self,
        signature: &Signature<'_>,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> Result<(Claim, CertificateClaim), Failure> {
        let params = signature.params();
        let (created, key_id) =
            (required_time(params, "created")?, required_string(params, "keyid")?);
        let nonce = params.string("nonce")?.filter(|nonce| !nonce.is_empty());
        let nonce = nonce.ok_or_else(|| terms::missing("nonce"))?;
        let base = wire::base(params, request, limits.max_components)?;
        coverage::require(wire::COVERED, |name| params.covers(name))?;

        let lookup = self.identify(request.headers(), key_id)?;
        let validity = self.window.validity(Some(created), params.time("expires")?);
        let reading =
            Reading::new(signature, &Message::request(request), base, params.algorithm()?)?;
        let claim = reading.claim(&lookup.details.certificate.fields.did, validity, Some(nonce));
        Ok((claim.forbid_uncovered_body(), lookup))
    }

    /// Reads the certificate, and checks that the other headers and `key_id` agree with it.
    fn identify(&self, headers: &HeaderMap, key_id: &str) -> Result<CertificateClaim, Failure> {
        let header = single(headers, &AGENT_CERT)?;
        let (certificate, unproven) = match self.proven.get(key_id) {
            Some(proven) if proven.header == header => (proven.certificate.clone(), None),
            proven => {
                let fields = Fields::from_header(header)?;
                match proven.filter(|proven| proven.certificate.fields == fields) {
                    Some(proven) => (proven.certificate.clone(), None),
                    None => (Arc::new(Certificate::new(fields)?), Some(header.to_owned())),
                }
            }
        };
        let (fields, subject) = (&certificate.fields, single(headers, &SUBJECT)?);
        if single(headers, &NAMESPACE)? != fields.namespace {
            return Err(namespace_mismatch("sigilum-namespace is not the certificate's namespace"));
        } else if single(headers, &AGENT_KEY)? != fields.public_key {
            return Err(key_mismatch("sigilum-agent-key is not the certificate's key"));
        } else if key_id != fields.key_id {
            return Err(key_mismatch("keyid is not the certificate's keyId"));
        } else if subject.is_empty() {
            return Err(malformed("sigilum-subject is empty"));
        }
        Ok(CertificateClaim {
            details: Details { certificate, subject: subject.to_owned() },
            unproven,
        })
    }
}

/// What [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for Sigilum.
#[derive(Clone, Debug)]
pub struct Details {
    certificate: Arc<Certificate>,
    subject: String,
}

impl Details {
    /// The namespace that the key is approved for.
    pub fn namespace(&self) -> &str {
        &self.certificate.fields.namespace
    }

    /// On whose behalf the agent says that it acts. This is its own assertion.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The key that signed.
    pub fn key(&self) -> &VerifyingKey {
        &self.certificate.key
    }

    /// When its certificate expires.
    pub fn key_expires(&self) -> Option<UnixTime> {
        self.certificate.expires
    }
}

/// Opaque, so that it can change without a break.
#[derive(Debug)]
pub struct CertificateClaim {
    details: Details,
    /// The certificate's header, if its proof has yet to be checked.
    unproven: Option<String>,
}

impl<R: KeyResolver> Scheme for Sigilum<R> {
    type Lookup = CertificateClaim;

    fn name(&self) -> &'static str {
        NAME
    }

    fn headers(&self) -> Vec<HeaderName> {
        ownership::headers(&[&NAMESPACE, &SUBJECT, &AGENT_KEY, &AGENT_CERT])
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        has_any(headers, [&AGENT_CERT, &NAMESPACE])
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, CertificateClaim), Failure>> {
        let found = Profile::Sigilum.signatures(request.headers()).and_then(|signatures| {
            if signatures.is_empty() {
                Err(malformed("the request has Sigilum's headers but not its signature"))
            } else {
                Ok(signatures)
            }
        });
        ownership::read_each(found, move |signature| self.claim(signature, request, limits))
    }

    async fn resolve(
        &self,
        claim: &Claim,
        lookup: CertificateClaim,
        context: Context,
    ) -> Result<Credential, Failure> {
        let CertificateClaim { details, unproven } = lookup;
        details.certificate.check_expiry(context.now())?;
        if unproven.is_some() {
            details.certificate.check_proof()?;
        }
        let approval =
            self.resolver.approval(details.namespace(), details.key(), context.standing()).await?;
        let standing = approval.ok_or_else(|| {
            let Fields { public_key, namespace, .. } = &details.certificate.fields;
            Failure::new(
                Reason::UnknownKey,
                format!("the key {public_key} is not approved for {namespace}"),
            )
        })?;
        if let Some(header) = unproven.filter(|header| header.len() <= MAX_PROVEN_HEADER) {
            let proven = Proven { header, certificate: details.certificate.clone() };
            self.proven.insert(claim.key_id().to_owned(), Arc::new(proven), standing);
        }
        Ok(Credential::new(details.key().clone()).with_standing(standing).with_details(details))
    }

    fn window_settings(&self) -> Option<String> {
        Some(format!("{:?}", self.window))
    }

    fn windows(&self) -> Option<Vec<AgentWindow>> {
        Some(vec![self.window.into()])
    }

    fn take_over_from(&self, replaced: &dyn Any) {
        if let Some(replaced) = replaced.downcast_ref::<Self>() {
            self.proven.take_over_from(&replaced.proven);
        }
    }

    fn code(&self, reason: Reason) -> Option<&'static str> {
        Some(match reason {
            Reason::DigestMismatch => "SIG_CONTENT_DIGEST_MISMATCH",
            Reason::BadSignature => "SIG_INVALID_SIGNATURE",
            Reason::Expired => "SIG_EXPIRED",
            Reason::Replayed => "SIG_NONCE_REPLAY",
            _ => return None,
        })
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        let reason = refusal.reason().map_or(Outcome::Unsigned.as_str(), Reason::as_str);
        let body = json!({ "error": reason, "code": refusal.code().unwrap_or(reason) });
        refusal.json(StatusCode::UNAUTHORIZED, body.to_string())
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        let id = id.to_ascii_lowercase();
        wire::is_namespace(id.strip_prefix(DID_PREFIX)?).then_some(id)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let message =
            "sigilum needs a resolver with approvals, since anyone can make a certificate";
        require_source(&self.resolver, Source::Approval, message)
    }
}

impl<R> fmt::Debug for Sigilum<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sigilum")
            .field("max_age", &self.window.max_age)
            .field("skew", &self.window.skew)
            .finish_non_exhaustive()
    }
}
