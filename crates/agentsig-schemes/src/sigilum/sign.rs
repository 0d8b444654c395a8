use std::time::Duration;

use agentsig_core::sign::{OutgoingRequest, SignError, Signer};
use agentsig_core::{ConfigError, Failure};
use agentsig_rfc9421::{CONTENT_DIGEST, SignatureParams, digest};
use http::{HeaderMap, HeaderValue};

use super::Identity;
use super::certificate::Fields;
use super::wire::{self, AGENT_CERT, AGENT_KEY, NAMESPACE, SUBJECT};
use crate::common::{cannot_sign, header_value, single};
use crate::profile::sign;

/// Upstream's verifiers allow no skew into the future.
const BACKDATE: Duration = Duration::from_secs(2);

/// Signs requests with Sigilum, in the one form that upstream's verifiers take. Every body is
/// covered, so a streamed one is buffered.
#[derive(Clone, Debug)]
#[must_use]
pub struct SigilumSigner {
    identity: Identity,
    certificate: String,
    subject: Option<Subject>,
}

/// On whose behalf a request is made. Put one in a request's extensions to set it for that request.
#[derive(Clone, Debug)]
pub struct Subject(HeaderValue);

impl Subject {
    /// A subject of printable ASCII, without the spaces around it.
    pub fn new(subject: impl AsRef<str>) -> Result<Self, ConfigError> {
        let subject = subject.as_ref().trim();
        let printable =
            !subject.is_empty() && subject.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        let value = HeaderValue::from_str(subject).ok().filter(|_| printable);
        value.map(Self).ok_or_else(|| {
            ConfigError::new("a Sigilum subject must be printable ASCII, and not empty")
        })
    }
}

impl SigilumSigner {
    /// Signs as `identity`.
    pub fn new(identity: Identity) -> Self {
        Self { certificate: identity.certificate.fields.to_header(), identity, subject: None }
    }

    /// Sets the subject of requests that have neither a [`Subject`] extension nor a
    /// `Sigilum-Subject` header. The default is the namespace.
    pub fn subject(mut self, subject: Subject) -> Self {
        self.subject = Some(subject);
        self
    }

    fn introduce(&self, headers: &mut HeaderMap, subject: Option<Subject>) -> Result<(), Failure> {
        let fields = &self.identity.certificate.fields;
        let namespace = header_value(&fields.namespace)?;
        let sent = headers.get(&SUBJECT).filter(|it| !it.as_bytes().trim_ascii().is_empty());
        let subject = subject.map(|subject| subject.0).or_else(|| sent.cloned());
        let subject = subject.or_else(|| self.subject.clone().map(|subject| subject.0));
        headers.insert(&SUBJECT, subject.unwrap_or_else(|| namespace.clone()));
        headers.insert(&NAMESPACE, namespace);
        headers.insert(&AGENT_KEY, header_value(&fields.public_key)?);
        // A caller's own spelling of this certificate stays, since another signature may cover it.
        let present = headers.contains_key(&AGENT_CERT)
            && single(headers, &AGENT_CERT)
                .and_then(Fields::from_header)
                .is_ok_and(|it| it == *fields);
        if !present {
            headers.insert(&AGENT_CERT, header_value(&self.certificate)?);
        }
        Ok(())
    }

    /// Sets every header but the signature's own two, and gives the label and the parameters.
    fn prepare(
        &self,
        request: &mut OutgoingRequest<'_>,
        body: &[u8],
    ) -> Result<(String, SignatureParams<'_>), Failure> {
        self.identity.certificate.check_expiry(request.now())?;
        let subject = request.view().extensions().get().cloned();
        self.introduce(request.headers_mut(), subject)?;
        let mut names = wire::COVERED.to_vec();
        if !body.is_empty() {
            digest::set(request.headers_mut(), body);
            names.insert(2, CONTENT_DIGEST.as_str());
        }
        let random = || uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string();
        let params = SignatureParams::new(sign::named(names)?)
            .with_time("created", request.now() - BACKDATE)?
            .with_string("keyid", &*self.identity.certificate.fields.key_id)?
            .with_string("alg", "ed25519")?
            .with_string("nonce", request.nonce().map_or_else(random, str::to_owned))?;
        Ok((sign::next_label(request.view().headers())?, params))
    }
}

impl Signer for SigilumSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let (label, params) = self.prepare(request, request.body()?).map_err(cannot_sign)?;
        let base =
            wire::base(&params, request.view(), params.components().len()).map_err(cannot_sign)?;
        sign::append(request.headers_mut(), &self.identity.key, &label, params, &base).await
    }
}
