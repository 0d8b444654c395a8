use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::reuse::SignatureHash;
use super::{Algorithm, KeyError, Secret, ed25519};
use crate::standing::Standing;
use crate::{Failure, Reason};

/// A key that checks signatures: a public key, or a shared [`Secret`]. Cheap to clone.
///
/// Keep and clone a key rather than parsing it again: one that is used often gets faster.
#[derive(Clone)]
pub struct VerifyingKey(Arc<Inner>);

struct Inner {
    material: Material,
    thumbprint: OnceLock<Option<String>>,
}

#[allow(clippy::large_enum_variant, reason = "it lives in an Arc, and most keys are Ed25519")]
pub(super) enum Material {
    Ed25519(ed25519::PublicKey),
    #[cfg(feature = "aws-lc")]
    Ecdsa(super::aws::EcdsaKey),
    #[cfg(feature = "aws-lc")]
    Rsa(super::aws::RsaKey),
    Hmac(Secret),
}

impl VerifyingKey {
    /// The Ed25519 key with these 32 bytes. Keys of small order are refused.
    pub fn from_ed25519(bytes: &[u8]) -> Result<Self, KeyError> {
        ed25519::PublicKey::new(bytes).map(Material::Ed25519).map(Self::new)
    }

    /// The key's algorithm. An RSA key that names none fits both RSA algorithms, and gives
    /// [`Algorithm::RsaPssSha512`] here.
    pub fn algorithm(&self) -> Algorithm {
        self.fixed_algorithm().unwrap_or(Algorithm::RsaPssSha512)
    }

    /// The same key, for `algorithm` alone. This chooses between RSA's two algorithms for a key
    /// whose file names neither. Any other key is an error unless `algorithm` is its own.
    pub fn with_algorithm(self, algorithm: Algorithm) -> Result<Self, KeyError> {
        #[cfg(feature = "aws-lc")]
        if let Material::Rsa(super::aws::RsaKey { algorithm: None, parts }) = self.material()
            && algorithm.is_rsa()
        {
            let key = super::aws::RsaKey { algorithm: Some(algorithm), parts: parts.clone() };
            return Ok(Self::new(Material::Rsa(key)));
        }
        match self.algorithm() {
            own if own == algorithm => Ok(self),
            own => Err(KeyError::unsupported(format!("the key is for {own}, not {algorithm}"))),
        }
    }

    /// The 32 bytes of an Ed25519 key.
    pub fn as_ed25519(&self) -> Option<&[u8; 32]> {
        match self.material() {
            Material::Ed25519(key) => Some(&key.bytes),
            _ => None,
        }
    }

    /// The base64url SHA-256 JWK thumbprint (RFC 7638). A secret has none, since it would give
    /// guesses something to be checked against.
    pub fn thumbprint(&self) -> Option<&str> {
        let hash = || {
            let canonical = Value::Object(self.jwk_members()?).to_string();
            Some(URL_SAFE_NO_PAD.encode(Sha256::digest(canonical)))
        };
        self.0.thumbprint.get_or_init(hash).as_deref()
    }

    /// Checks `signature` over `message`. The key decides the algorithm: if the signature names one
    /// in `claimed`, it must agree.
    pub fn verify(
        &self,
        claimed: Option<Algorithm>,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), Failure> {
        self.verify_for(None, claimed, message, signature)
    }

    /// Like [`verify`](Self::verify). `reuser` is the standing of an agent that may send this very
    /// signature again, in which case the arithmetic is done only once.
    pub(crate) fn verify_for(
        &self,
        reuser: Option<Standing>,
        claimed: Option<Algorithm>,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), Failure> {
        let algorithm = match (self.fixed_algorithm(), claimed) {
            (None, Some(claimed)) if claimed.is_rsa() => claimed,
            _ => self.algorithm(),
        };
        if let Some(claimed) = claimed.filter(|&claimed| claimed != algorithm) {
            let detail = format!("the signature names {claimed}, but the key is for {algorithm}");
            return Err(Failure::new(Reason::BadSignature, detail));
        }
        let verify = || match self.material() {
            Material::Ed25519(key) => key.verify(message, signature),
            #[cfg(feature = "aws-lc")]
            Material::Ecdsa(key) => key.verify(message, signature),
            #[cfg(feature = "aws-lc")]
            Material::Rsa(key) => key.verify(algorithm, message, signature),
            Material::Hmac(secret) => secret.verify(message, signature),
        };
        // A secret has no thumbprint, and its HMAC costs no more than remembering it would.
        let valid = match reuser.and_then(|standing| Some((standing, self.thumbprint()?))) {
            Some((standing, key)) => {
                SignatureHash::new(key, algorithm, signature, message).holds(standing, verify)
            }
            None => verify(),
        };
        valid.then_some(()).ok_or_else(|| {
            Failure::new(
                Reason::BadSignature,
                "the signature does not match the message and the key",
            )
        })
    }

    /// Marks the key as a named agent's, which comes before strangers' keys for a table.
    pub(crate) fn favour(&self) {
        #[cfg(feature = "hot-keys")]
        if let Material::Ed25519(key) = self.material() {
            key.usage.favour();
        }
    }

    pub(super) fn new(material: Material) -> Self {
        Self(Arc::new(Inner { material, thumbprint: OnceLock::new() }))
    }

    pub(super) fn material(&self) -> &Material {
        &self.0.material
    }

    /// The members that a public JWK must have, in RFC 7638's order. `None` for a secret.
    pub(super) fn jwk_members(&self) -> Option<Map<String, Value>> {
        let encode = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
        let members = match self.material() {
            Material::Ed25519(key) => {
                vec![("crv", "Ed25519".into()), ("kty", "OKP".into()), ("x", encode(&key.bytes))]
            }
            #[cfg(feature = "aws-lc")]
            Material::Ecdsa(key) => {
                let (x, y) = key.coordinates();
                vec![
                    ("crv", format!("P-{}", x.len() * 8)),
                    ("kty", "EC".into()),
                    ("x", encode(x)),
                    ("y", encode(y)),
                ]
            }
            #[cfg(feature = "aws-lc")]
            Material::Rsa(key) => {
                vec![
                    ("e", encode(&key.parts.e)),
                    ("kty", "RSA".into()),
                    ("n", encode(&key.parts.n)),
                ]
            }
            Material::Hmac(_) => return None,
        };
        Some(
            members
                .into_iter()
                .map(|(name, value): (_, String)| (name.into(), value.into()))
                .collect(),
        )
    }

    pub(super) fn fixed_algorithm(&self) -> Option<Algorithm> {
        match self.material() {
            Material::Ed25519(_) => Some(Algorithm::Ed25519),
            #[cfg(feature = "aws-lc")]
            Material::Ecdsa(key) => Some(key.algorithm),
            #[cfg(feature = "aws-lc")]
            Material::Rsa(key) => key.algorithm,
            Material::Hmac(_) => Some(Algorithm::HmacSha256),
        }
    }

    /// The owner and the value of a record of `nonce` that no other key shares. A secret has no name
    /// that is safe to show, so it marks the value instead.
    pub(crate) fn mark_nonce<'a>(&'a self, nonce: &'a str) -> (&'a str, Cow<'a, str>) {
        match self.material() {
            Material::Hmac(secret) => {
                let mark = secret.sign(&[b"agentsig nonce record\n", nonce.as_bytes()].concat());
                ("agentsig:secret", URL_SAFE_NO_PAD.encode(mark).into())
            }
            _ => (self.thumbprint().unwrap_or_default(), nonce.into()),
        }
    }

    pub(crate) fn rsa_bits(&self) -> Option<usize> {
        #[cfg(feature = "aws-lc")]
        if let Material::Rsa(key) = self.material() {
            return Some(key.bits());
        }
        None
    }
}

/// Lets our tests and benchmarks reach what speeds up a [`VerifyingKey`].
#[cfg(feature = "test-util")]
pub trait VerifyingKeyExt {
    /// Gives an Ed25519 key its table at once and outside the budget.
    #[cfg(feature = "hot-keys")]
    fn force_table(&self);

    /// Whether an Ed25519 key has a table now.
    #[cfg(feature = "hot-keys")]
    fn has_table(&self) -> bool;

    /// Turns the memory of reused signatures on or off for this thread.
    fn set_reuse(is_on: bool) {
        super::reuse::probe::IS_ON.set(is_on);
    }

    /// How many signatures this thread has found in that memory.
    fn reuses() -> u64 {
        super::reuse::probe::HITS.get()
    }
}

#[cfg(feature = "test-util")]
impl VerifyingKeyExt for VerifyingKey {
    #[cfg(feature = "hot-keys")]
    fn force_table(&self) {
        if let Material::Ed25519(key) = self.material() {
            key.force_table(0);
        }
    }

    #[cfg(feature = "hot-keys")]
    fn has_table(&self) -> bool {
        matches!(self.material(), Material::Ed25519(key) if key.usage.has_table())
    }
}

impl From<Secret> for VerifyingKey {
    fn from(secret: Secret) -> Self {
        Self::new(Material::Hmac(secret))
    }
}

impl PartialEq for VerifyingKey {
    fn eq(&self, other: &Self) -> bool {
        match (self.material(), other.material()) {
            (Material::Ed25519(ours), Material::Ed25519(theirs)) => ours.bytes == theirs.bytes,
            (Material::Hmac(ours), Material::Hmac(theirs)) => ours == theirs,
            _ => {
                self.thumbprint() == other.thumbprint()
                    && self.fixed_algorithm() == other.fixed_algorithm()
            }
        }
    }
}

impl Eq for VerifyingKey {}

impl fmt::Debug for VerifyingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "VerifyingKey({} {})", self.algorithm(), self.thumbprint().unwrap_or(".."))
    }
}
