//! From a signature to the claim that the pipeline checks.

use std::borrow::Cow;

use agentsig_core::keys::Algorithm;
use agentsig_core::scheme::{BodyDigest, Claim, Validity};
use agentsig_core::{Failure, Limits, RequestView};
use agentsig_rfc9421::{Message, Signature, digest};

/// The request, as its signatures are read within the verifier's limits.
pub(crate) fn message<'a>(request: RequestView<'a>, limits: &Limits) -> Message<'a> {
    Message::request(request).with_max_components(limits.max_components)
}

/// What a signature says of a message, whoever made it.
pub(crate) struct Reading {
    pub(crate) key_id: String,
    pub(crate) algorithm: Option<Algorithm>,
    pub(crate) base: String,
    pub(crate) bytes: Vec<u8>,
    pub(crate) digests: Vec<BodyDigest>,
    covered: Vec<Cow<'static, str>>,
}

impl Reading {
    /// `base` is the signature's base for `message`. Schemes build it first, so that a signature
    /// that does not fit the message is malformed before it is anything else.
    pub(crate) fn new(
        signature: &Signature<'_>,
        message: &Message<'_>,
        base: String,
        algorithm: Option<Algorithm>,
    ) -> Result<Self, Failure> {
        let params = signature.params();
        Ok(Self {
            key_id: params.string("keyid")?.unwrap_or_default().to_owned(),
            algorithm,
            base,
            bytes: signature.bytes().to_vec(),
            digests: digest::covered(params, message)?,
            covered: params.covered().collect(),
        })
    }

    /// The claim that `agent` made the signature.
    pub(crate) fn claim(
        self,
        agent: impl Into<String>,
        validity: Validity,
        nonce: Option<impl Into<String>>,
    ) -> Claim {
        Claim::new(agent, self.key_id, validity, self.bytes)
            .with_base(self.base)
            .with_algorithm(self.algorithm)
            .with_nonce(nonce.map(Into::into))
            .with_covered(self.covered)
            .with_body_digests(self.digests)
    }
}
