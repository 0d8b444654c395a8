//! Which scheme a signature belongs to.
//!
//! The rule is the same whichever schemes are enabled, so turning one off never hands its signatures
//! to a laxer one. What takes a signature away from `httpsig` is either signed, or a header whose
//! removal leaves the signature as it was made.

use agentsig_core::Failure;
use agentsig_core::internal::NonceScope;
use agentsig_rfc9421::{CONTENT_DIGEST, SIGNATURE, SIGNATURE_INPUT, Signature, SignatureParams};
use http::{HeaderMap, HeaderName};

pub(crate) const WEB_BOT_AUTH_TAG: &str = "web-bot-auth";
pub(crate) const SIGILUM_DID: &str = "did:sigilum:";
pub(crate) static SIGILUM_CERT: HeaderName = HeaderName::from_static("sigilum-agent-cert");
pub(crate) static UCP_AGENT: HeaderName = HeaderName::from_static("ucp-agent");
pub(crate) static SIGNATURE_AGENT: HeaderName = HeaderName::from_static("signature-agent");

#[derive(Clone, Copy)]
pub(crate) enum Profile {
    WebBotAuth,
    Sigilum,
    Ucp,
    HttpSig,
}

impl Profile {
    /// This profile's signatures, in the order of `Signature-Input`.
    pub(crate) fn signatures(self, headers: &HeaderMap) -> Result<Vec<Signature<'_>>, Failure> {
        let mut signatures = Signature::parse_all(headers)?;
        signatures.retain(|signature| self.owns(signature.params(), headers));
        Ok(signatures)
    }

    pub(crate) fn owns(self, params: &SignatureParams<'_>, headers: &HeaderMap) -> bool {
        match self {
            Self::WebBotAuth => params.string("tag") == Ok(Some(WEB_BOT_AUTH_TAG)),
            // Sigilum sets no tag, so its signatures are known by their key, or by what they cover.
            Self::Sigilum => {
                matches!(params.string("keyid"), Ok(Some(id)) if id.starts_with(SIGILUM_DID))
                    || (params.string("tag") == Ok(None) && params.covers(SIGILUM_CERT.as_str()))
            }
            Self::Ucp => {
                matches!(params.string("tag"), Ok(None | Some(WEB_BOT_AUTH_TAG)))
                    && (headers.contains_key(&UCP_AGENT) || mentions(params, &UCP_AGENT))
                    && !Self::Sigilum.owns(params, headers)
            }
            Self::HttpSig => ![Self::WebBotAuth, Self::Sigilum, Self::Ucp]
                .iter()
                .any(|other| other.owns(params, headers)),
        }
    }
}

/// Whether Web Bot Auth and UCP could both accept this signature.
pub(crate) fn has_two_audiences(params: &SignatureParams<'_>) -> bool {
    mentions(params, &UCP_AGENT) && params.string("tag") == Ok(Some(WEB_BOT_AUTH_TAG))
}

/// A signature for two schemes must not pass under each in turn.
pub(crate) fn nonce_scope(has_two_audiences: bool) -> NonceScope {
    if has_two_audiences { NonceScope::AgentAndKey } else { NonceScope::Agent }
}

/// Whether the field is covered, whole or in part.
pub(crate) fn mentions(params: &SignatureParams<'_>, field: &HeaderName) -> bool {
    params.components().iter().any(|component| component.name() == field.as_str())
}

/// Reads each signature that was found, lazily. Headers that could not be read are one failure.
pub(crate) fn read_each<'a, T>(
    found: Result<Vec<Signature<'a>>, Failure>,
    mut read: impl FnMut(&Signature<'a>) -> Result<T, Failure>,
) -> impl Iterator<Item = Result<T, Failure>> {
    let (signatures, unreadable) = match found {
        Ok(signatures) => (signatures, None),
        Err(failure) => (Vec::new(), Some(Err(failure))),
    };
    unreadable.into_iter().chain(signatures.into_iter().map(move |signature| read(&signature)))
}

/// The headers that every profile parses, and its `own`.
pub(crate) fn headers(own: &[&HeaderName]) -> Vec<HeaderName> {
    [&SIGNATURE, &SIGNATURE_INPUT, &CONTENT_DIGEST]
        .iter()
        .chain(own)
        .map(|&it| it.clone())
        .collect()
}
