//! The self-signed certificate that binds a key to a namespace.

use agentsig_core::keys::VerifyingKey;
use agentsig_core::{Failure, Reason, UnixTime, text};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::wire::{self, DID_PREFIX};
use crate::common::{malformed, unsupported};
use crate::rfc3339;

/// The JSON, with its members in upstream's order. Others are not signed, and are ignored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Fields {
    version: u64,
    pub(super) namespace: String,
    pub(super) did: String,
    pub(super) key_id: String,
    pub(super) public_key: String,
    pub(super) issued_at: String,
    expires_at: Option<String>,
    proof: Proof,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Proof {
    alg: String,
    sig: String,
}

impl Fields {
    /// A certificate that has yet to be given its proof.
    pub(super) fn new(
        namespace: &str,
        key: &[u8; 32],
        issued: UnixTime,
        expires: Option<UnixTime>,
    ) -> Self {
        let did = [DID_PREFIX, namespace].concat();
        Self {
            version: 1,
            namespace: namespace.to_owned(),
            key_id: wire::key_id(&did, key),
            did,
            public_key: wire::public_key(key),
            issued_at: rfc3339::format(issued),
            expires_at: expires.map(rfc3339::format),
            proof: Proof { alg: "ed25519".to_owned(), sig: String::new() },
        }
    }

    pub(super) fn with_proof(mut self, signature: &[u8]) -> Self {
        self.proof.sig = URL_SAFE_NO_PAD.encode(signature);
        self
    }

    pub(super) fn from_header(value: &str) -> Result<Self, Failure> {
        let json = text::decode_base64(value)
            .ok_or_else(|| malformed("sigilum-agent-cert is not base64"))?;
        let fields: Self = serde_json::from_slice(&json)
            .map_err(|error| malformed(format!("the certificate is not valid: {error}")))?;
        // With one spelling of the proof, a certificate equals itself however it was sent.
        let proof = text::decode_base64(&fields.proof.sig).unwrap_or_default();
        Ok(fields.with_proof(&proof))
    }

    pub(super) fn to_header(&self) -> String {
        URL_SAFE_NO_PAD
            .encode(serde_json::to_vec(self).expect("strings and a number are valid JSON"))
    }

    /// The text that the proof signs.
    pub(super) fn signed_text(&self) -> String {
        let Self { namespace, did, key_id, public_key, issued_at, .. } = self;
        let expires_at = self.expires_at.as_deref().unwrap_or_default();
        format!(
            "sigilum-certificate-v1\nnamespace:{namespace}\ndid:{did}\nkey-id:{key_id}\n\
             public-key:{public_key}\nissued-at:{issued_at}\nexpires-at:{expires_at}"
        )
    }
}

/// A certificate whose fields agree with each other. Its proof and expiry are checked apart.
#[derive(Clone, Debug)]
pub(super) struct Certificate {
    pub(super) fields: Fields,
    pub(super) key: VerifyingKey,
    pub(super) expires: Option<UnixTime>,
}

impl Certificate {
    pub(super) fn new(fields: Fields) -> Result<Self, Failure> {
        if fields.version != 1 || fields.proof.alg != "ed25519" {
            return Err(unsupported("the certificate is not version 1 with an ed25519 proof"));
        } else if !wire::is_namespace(&fields.namespace) {
            return Err(malformed("a namespace is 3 to 64 of a-z, 0-9 and inner hyphens"));
        } else if fields.did.strip_prefix(DID_PREFIX) != Some(&fields.namespace) {
            return Err(namespace_mismatch("the certificate's did is not that of its namespace"));
        }
        let key = wire::parse_public_key(&fields.public_key)
            .map_err(|error| malformed(error.to_string()))?;
        if key.as_ed25519().is_none_or(|key| fields.key_id != wire::key_id(&fields.did, key)) {
            return Err(key_mismatch("the certificate's keyId is not that of its key"));
        }
        let time = |text: &str| {
            rfc3339::parse(text).ok_or_else(|| malformed("a certificate's times must be RFC 3339"))
        };
        time(&fields.issued_at)?;
        let expires =
            fields.expires_at.as_deref().filter(|text| !text.is_empty()).map(time).transpose()?;
        Ok(Self { fields, key, expires })
    }

    pub(super) fn check_proof(&self) -> Result<(), Failure> {
        let signature = text::decode_base64(&self.fields.proof.sig).unwrap_or_default();
        let checked = self.key.verify(None, self.fields.signed_text().as_bytes(), &signature);
        checked.map_err(|_| {
            Failure::new(Reason::BadSignature, "the certificate's own signature does not hold")
        })
    }

    pub(super) fn check_expiry(&self, now: UnixTime) -> Result<(), Failure> {
        match self.expires.filter(|&expires| now >= expires) {
            Some(at) => Err(Failure::new(
                Reason::KeyExpired,
                format!("the certificate expired at {}", rfc3339::format(at)),
            )),
            None => Ok(()),
        }
    }
}

pub(super) fn namespace_mismatch(detail: &str) -> Failure {
    Failure::new(Reason::IdentityMismatch, detail).with_code("SIG_NAMESPACE_MISMATCH")
}

pub(super) fn key_mismatch(detail: &str) -> Failure {
    Failure::new(Reason::IdentityMismatch, detail).with_code("SIG_KEY_MISMATCH")
}
