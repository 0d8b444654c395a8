use std::fmt;
use std::sync::Arc;

use zeroize::Zeroizing;

#[cfg(feature = "aws-lc")]
use super::aws::PrivateKey;
#[cfg(feature = "aws-lc")]
use super::verifying::Material;
use super::{Algorithm, KeyError, KeyErrorKind, Secret, VerifyingKey};
use crate::{BoxError, BoxFuture};

/// A key that signs. Cheap to clone, wiped when dropped, and never shown by `Debug`.
#[derive(Clone)]
pub struct SigningKey {
    public: VerifyingKey,
    private: Arc<Private>,
}

pub(super) enum Private {
    Ed25519 {
        seed: Zeroizing<[u8; 32]>,
        pair: Box<Ed25519Pair>,
    },
    #[cfg(feature = "aws-lc")]
    Aws(PrivateKey),
    Hmac(Secret),
    Remote(Box<SignRemotely>),
}

// The signatures are the same byte for byte; aws-lc makes them in half the time.
#[cfg(feature = "aws-lc")]
type Ed25519Pair = aws_lc_rs::signature::Ed25519KeyPair;
#[cfg(not(feature = "aws-lc"))]
type Ed25519Pair = ed25519_dalek::SigningKey;

type SignRemotely = dyn Fn(Vec<u8>) -> BoxFuture<'static, Result<Vec<u8>, BoxError>> + Send + Sync;

impl SigningKey {
    /// A new Ed25519 key.
    pub fn generate() -> Self {
        Self::from_ed25519_seed(&Zeroizing::new(rand::random()))
    }

    /// A new key for `algorithm`. An RSA key has 3072 bits, and may take a second to make. A shared
    /// secret lives in this process alone.
    pub fn generate_for(algorithm: Algorithm) -> Result<Self, KeyError> {
        match algorithm {
            Algorithm::Ed25519 => Ok(Self::generate()),
            Algorithm::HmacSha256 => Ok(Secret::generate().into()),
            #[cfg(feature = "aws-lc")]
            Algorithm::EcdsaP256Sha256 | Algorithm::EcdsaP384Sha384 => {
                let (private, public) = PrivateKey::generate_ecdsa(algorithm)?;
                Ok(Self::new(VerifyingKey::new(Material::Ecdsa(public)), Private::Aws(private)))
            }
            #[cfg(feature = "aws-lc")]
            Algorithm::RsaPssSha512 | Algorithm::RsaV15Sha256 => {
                let (private, public) = PrivateKey::generate_rsa(algorithm)?;
                Ok(Self::new(VerifyingKey::new(Material::Rsa(public)), Private::Aws(private)))
            }
            #[cfg(not(feature = "aws-lc"))]
            _ => Err(KeyError::needs_aws_lc()),
        }
    }

    /// The Ed25519 key with this seed, which RFC 8032 calls the private key.
    pub fn from_ed25519_seed(seed: &[u8; 32]) -> Self {
        let pair = ed25519_dalek::SigningKey::from_bytes(seed);
        let public = VerifyingKey::from_ed25519(pair.verifying_key().as_bytes())
            .expect("a clamped scalar times the base point has large order");
        #[cfg(feature = "aws-lc")]
        let pair = Ed25519Pair::from_seed_unchecked(seed).expect("any 32 bytes are a seed");
        Self::new(public, Private::Ed25519 { seed: Zeroizing::new(*seed), pair: Box::new(pair) })
    }

    /// A key that stays in an HSM or KMS. `sign` gets the message and returns the signature as
    /// RFC 9421 encodes it: for ECDSA that is `r` and `s`, not DER. Each is checked against `public`.
    pub fn remote<F>(
        public: VerifyingKey,
        sign: impl Fn(Vec<u8>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Vec<u8>, BoxError>> + Send + 'static,
    {
        Self::new(public, Private::Remote(Box::new(move |message| Box::pin(sign(message)))))
    }

    /// The key that checks this key's signatures.
    pub fn verifying_key(&self) -> &VerifyingKey {
        &self.public
    }

    /// The algorithm that it signs with.
    pub fn algorithm(&self) -> Algorithm {
        self.public.algorithm()
    }

    /// The same key, for `algorithm` alone. This chooses between RSA's two algorithms for a key
    /// whose file names neither. Any other key is an error unless `algorithm` is its own.
    pub fn with_algorithm(self, algorithm: Algorithm) -> Result<Self, KeyError> {
        Ok(Self { public: self.public.with_algorithm(algorithm)?, private: self.private })
    }

    /// Signs `message` without waiting, which a [`remote`](Self::remote) key cannot do. Code that
    /// takes any key uses [`sign`](Self::sign).
    pub fn sign_local(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        match &*self.private {
            #[cfg(feature = "aws-lc")]
            Private::Ed25519 { pair, .. } => Ok(pair.sign(message).as_ref().to_vec()),
            #[cfg(not(feature = "aws-lc"))]
            Private::Ed25519 { pair, .. } => {
                Ok(ed25519_dalek::Signer::sign(&**pair, message).to_bytes().to_vec())
            }
            #[cfg(feature = "aws-lc")]
            Private::Aws(key) => key.sign(self.algorithm(), message),
            Private::Hmac(secret) => Ok(secret.sign(message).to_vec()),
            Private::Remote(_) => {
                Err(KeyError::unsupported("a remote key signs only asynchronously"))
            }
        }
    }

    /// Signs `message` with any key.
    pub async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let Private::Remote(sign) = &*self.private else { return self.sign_local(message) };
        let failed = |message| KeyError::new(KeyErrorKind::Signing, message);
        let signature = sign(message.to_vec()).await;
        let signature =
            signature.map_err(|error| failed("the remote key did not sign").with_source(error))?;
        let checked = self.public.verify(None, message, &signature);
        checked.map_err(|_| failed("the remote signature does not verify under the public key"))?;
        Ok(signature)
    }

    /// The secret seed of an Ed25519 key in memory.
    pub fn to_ed25519_seed(&self) -> Result<[u8; 32], KeyError> {
        match &*self.private {
            Private::Ed25519 { seed, .. } => Ok(**seed),
            _ => Err(KeyError::unsupported("only an Ed25519 key in memory can be exported")),
        }
    }

    pub(super) fn private(&self) -> &Private {
        &self.private
    }

    pub(super) fn new(public: VerifyingKey, private: Private) -> Self {
        Self { public, private: Arc::new(private) }
    }

    /// The Ed25519 key with this seed, which must fit the public key that was stored beside it.
    pub(super) fn from_halves(seed: &[u8], public: Option<&[u8]>) -> Result<Self, KeyError> {
        let key = Self::from_ed25519_seed(seed.try_into().map_err(|_| {
            KeyError::malformed(format!("an Ed25519 seed has 32 bytes, not {}", seed.len()))
        })?);
        match (public, key.public.as_ed25519()) {
            (Some(stored), Some(derived)) if stored != derived => {
                Err(KeyError::mismatched_halves())
            }
            _ => Ok(key),
        }
    }
}

impl From<Secret> for SigningKey {
    fn from(secret: Secret) -> Self {
        Self::new(secret.clone().into(), Private::Hmac(secret))
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").field("public", &self.public).finish_non_exhaustive()
    }
}
