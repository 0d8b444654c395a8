//! Signed responses: made by a server, and checked by the client.

use agentsig_core::keys::{Algorithm, SigningKey, VerifyingKey};
use agentsig_core::scheme::{BodyDigest, OutgoingResponse};
use agentsig_core::sign::{SignError, SignErrorKind};
use agentsig_core::{Clock, Failure, Limits, Reason, RequestView, SystemClock};
use agentsig_rfc9421::{
    CONTENT_DIGEST, Component, Message, SIGNATURE_INPUT, Signature, SignatureParams, digest,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response, StatusCode};

use super::sign;
use super::terms::Window;
use crate::common::{cannot_sign, header_value, malformed, uncovered};

/// The key with which a server signs its responses.
#[derive(Clone, Debug)]
pub(crate) struct Responder {
    pub(crate) key: SigningKey,
    pub(crate) key_id: String,
}

/// What ties a response to its request.
pub(crate) struct RequestBinding<'a> {
    pub(crate) request: RequestView<'a>,
    /// Each with the flag `req`.
    pub(crate) components: Vec<Component<'a>>,
    pub(crate) tag: Option<&'a str>,
}

impl Responder {
    /// Covers the status, the body with its type if there is one, and what `tie` lists.
    pub(crate) async fn sign(
        &self,
        response: OutgoingResponse<'_>,
        tie: Option<RequestBinding<'_>>,
    ) -> Result<(), SignError> {
        let OutgoingResponse { status, headers, body_sha256, now, .. } = response;
        let prepare = || {
            let mut names = vec!["@status"];
            if !BodyDigest::Sha256(body_sha256).matches(b"") {
                set_digest(headers, &body_sha256)?;
                names.push(CONTENT_DIGEST.as_str());
                names.extend(headers.contains_key(CONTENT_TYPE).then_some("content-type"));
            }
            let mut components = sign::named(names)?;
            let (request, tag) = tie.as_ref().map(|tie| (tie.request, tie.tag)).unzip();
            sign::add(&mut components, tie.into_iter().flat_map(|tie| tie.components));
            let count = components.len();
            let mut params = SignatureParams::new(components).with_time("created", now)?;
            params = params.with_string("keyid", &*self.key_id)?;
            if let Some(tag) = tag.flatten() {
                params = params.with_string("tag", tag)?;
            }
            let message = Message::response(status, headers, request).with_max_components(count);
            Ok((sign::next_label(headers)?, params.base(&message)?, params))
        };
        let (label, base, params) = { prepare }().map_err(cannot_sign)?;
        sign::append(headers, &self.key, &label, params, &base).await
    }
}

/// A true digest is kept, since another signature may cover it.
fn set_digest(headers: &mut HeaderMap, sha256: &[u8; 32]) -> Result<(), Failure> {
    let member = format!("sha-256=:{}:", STANDARD.encode(sha256));
    let present = headers.get(&CONTENT_DIGEST).and_then(|line| line.to_str().ok());
    if !present.is_some_and(|line| line.contains(&member)) {
        headers.insert(&CONTENT_DIGEST, header_value(member)?);
    }
    Ok(())
}

/// What a profile asks of a response's signature.
pub(crate) trait ResponseRules: Sync {
    /// Refuses a signature that covers too little or lacks a parameter. Gives its algorithm.
    fn admit(
        &self,
        params: &SignatureParams<'_>,
        digests: &[BodyDigest],
        request: RequestView<'_>,
    ) -> Result<Option<Algorithm>, Failure>;

    /// The key with this id, of the server that `request` went to.
    fn key(
        &self,
        key_id: &str,
        request: RequestView<'_>,
    ) -> impl Future<Output = Result<VerifyingKey, Failure>> + Send;
}

/// Whether a response is signed. It is an error if it is not, and a signature is `required`.
pub(crate) fn is_signed(
    status: StatusCode,
    headers: &HeaderMap,
    required: bool,
) -> Result<bool, SignError> {
    match headers.contains_key(&SIGNATURE_INPUT) {
        false if required => Err(SignError::new(
            SignErrorKind::Response,
            format!("the response ({status}) is not signed"),
        )),
        signed => Ok(signed),
    }
}

/// Passes if any signature of `response` holds under `rules`.
pub(crate) async fn verify(
    rules: &impl ResponseRules,
    window: &Window,
    request: RequestView<'_>,
    response: &Response<Bytes>,
) -> Result<(), SignError> {
    let refuse = |failure: Failure| {
        SignError::new(SignErrorKind::Response, "the response's signature does not hold")
            .with_source(failure)
    };
    let signatures = Signature::parse_all(response.headers()).map_err(refuse)?;
    let mut failures = Vec::new();
    for signature in signatures.iter().take(Limits::default().max_signatures) {
        match verify_one(rules, window, signature, request, response).await {
            Ok(()) => return Ok(()),
            Err(failure) => failures.push(failure),
        }
    }
    // Someone else's signature says the least about what is wrong.
    let telling = failures.into_iter().min_by_key(|it| it.reason() == Reason::UnknownKey);
    Err(refuse(telling.unwrap_or_else(|| malformed("the response has no signature"))))
}

async fn verify_one(
    rules: &impl ResponseRules,
    window: &Window,
    signature: &Signature<'_>,
    request: RequestView<'_>,
    response: &Response<Bytes>,
) -> Result<(), Failure> {
    let (params, body) = (signature.params(), response.body());
    let message = Message::response(response.status(), response.headers(), Some(request));
    let (base, digests) = (params.base(&message)?, digest::covered(params, &message)?);
    if !params.covers("@status") {
        return Err(uncovered("the signature does not cover @status"));
    } else if digests.is_empty() && !body.is_empty() {
        return Err(uncovered("the response has a body that the signature does not cover"));
    }
    let algorithm = rules.admit(params, &digests, request)?;
    window.validity(params.time("created")?, params.time("expires")?).check(SystemClock.now())?;
    let key = rules.key(params.string("keyid")?.unwrap_or_default(), request).await?;
    key.verify(algorithm, base.as_bytes(), signature.bytes())?;
    if !digests.iter().all(|digest| digest.matches(body)) {
        let detail = "the body does not match the signed content-digest";
        return Err(Failure::new(Reason::DigestMismatch, detail));
    }
    Ok(())
}
