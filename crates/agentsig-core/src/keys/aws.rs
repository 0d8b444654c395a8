//! RSA and ECDSA, from aws-lc-rs.

use aws_lc_rs::encoding::{AsBigEndian, AsDer, Pkcs8V1Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{self, KeyPairComponents, PublicKeyComponents};
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, KeyPair, ParsedPublicKey};
use zeroize::Zeroizing;

use super::{Algorithm, KeyError, KeyErrorKind, RSA_BITS};

pub(super) struct EcdsaKey {
    pub(super) algorithm: Algorithm,
    parsed: ParsedPublicKey,
}

impl EcdsaKey {
    /// `point` is uncompressed: 4, then x, then y.
    pub(super) fn new(algorithm: Algorithm, point: &[u8]) -> Result<Self, KeyError> {
        let (curve, len) = match algorithm {
            Algorithm::EcdsaP256Sha256 => (&aws::ECDSA_P256_SHA256_FIXED, 65),
            _ => (&aws::ECDSA_P384_SHA384_FIXED, 97),
        };
        let parsed = ParsedPublicKey::new(curve, point).ok().filter(|_| point.len() == len);
        let parsed =
            parsed.ok_or_else(|| KeyError::malformed("the EC key is not a point on its curve"))?;
        Ok(Self { algorithm, parsed })
    }

    pub(super) fn coordinates(&self) -> (&[u8], &[u8]) {
        let both = &self.parsed.as_ref()[1..];
        both.split_at(both.len() / 2)
    }

    pub(super) fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.parsed.verify_sig(message, signature).is_ok()
    }
}

pub(super) struct RsaKey {
    /// One RSA key fits two algorithms, unless its JWK names one.
    pub(super) algorithm: Option<Algorithm>,
    pub(super) parts: PublicKeyComponents<Vec<u8>>,
}

impl RsaKey {
    pub(super) fn new(algorithm: Option<Algorithm>, n: &[u8], e: &[u8]) -> Result<Self, KeyError> {
        // Leading zeros would give one key many thumbprints.
        let [n, e] = [n, e].map(|int| int.iter().copied().skip_while(|&byte| byte == 0).collect());
        let key = Self { algorithm, parts: PublicKeyComponents { n, e } };
        let bits = key.bits();
        if !RSA_BITS.contains(&bits) {
            let kind = if bits < *RSA_BITS.start() {
                KeyErrorKind::Weak
            } else {
                KeyErrorKind::Unsupported
            };
            return Err(KeyError::new(
                kind,
                format!("the RSA key has {bits} bits, not 2048 to 8192"),
            ));
        }
        match key.parts.e[..] {
            [1] => Err(KeyError::new(KeyErrorKind::Weak, "the RSA exponent is 1")),
            [.., last] if last % 2 == 1 && key.parts.e.len() <= 4 => Ok(key),
            _ => Err(KeyError::malformed("the RSA exponent must be odd and at most 32 bits")),
        }
    }

    pub(super) fn bits(&self) -> usize {
        let n = &self.parts.n;
        n.first().map_or(0, |first| n.len() * 8 - first.leading_zeros() as usize)
    }

    pub(super) fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        let padding = match algorithm {
            Algorithm::RsaV15Sha256 => &aws::RSA_PKCS1_2048_8192_SHA256,
            _ => &aws::RSA_PSS_2048_8192_SHA512,
        };
        self.parts.verify(padding, message, signature).is_ok()
    }
}

pub(super) enum PrivateKey {
    Ecdsa(EcdsaKeyPair),
    Rsa(rsa::KeyPair),
}

impl PrivateKey {
    pub(super) fn ecdsa(public: &EcdsaKey, d: &[u8]) -> Result<Self, KeyError> {
        let curve = signing_curve(public.algorithm);
        let pair = EcdsaKeyPair::from_private_key_and_public_key(curve, d, public.parsed.as_ref());
        pair.map(Self::Ecdsa).map_err(|_| KeyError::mismatched_halves())
    }

    pub(super) fn rsa(public: &RsaKey, private: [&[u8]; 6]) -> Result<Self, KeyError> {
        let [d, p, q, dp, dq, qi] = private;
        let public_key = public.parts.clone();
        let parts = KeyPairComponents { public_key, d, p, q, dP: dp, dQ: dq, qInv: qi };
        rsa::KeyPair::from_components(&parts).map(Self::Rsa).map_err(rejected)
    }

    /// `der` is PKCS#8 or SEC1.
    pub(super) fn ecdsa_der(
        algorithm: Algorithm,
        der: &[u8],
    ) -> Result<(Self, EcdsaKey), KeyError> {
        let pair = EcdsaKeyPair::from_private_key_der(signing_curve(algorithm), der);
        Self::with_point(algorithm, pair.map_err(rejected)?)
    }

    pub(super) fn generate_ecdsa(algorithm: Algorithm) -> Result<(Self, EcdsaKey), KeyError> {
        let pair = EcdsaKeyPair::generate(signing_curve(algorithm));
        Self::with_point(algorithm, pair.map_err(not_generated)?)
    }

    pub(super) fn generate_rsa(algorithm: Algorithm) -> Result<(Self, RsaKey), KeyError> {
        let pair = rsa::KeyPair::generate(rsa::KeySize::Rsa3072).map_err(not_generated)?;
        let PublicKeyComponents::<Vec<u8>> { n, e } = pair.public_key().into();
        Ok((Self::Rsa(pair), RsaKey::new(Some(algorithm), &n, &e)?))
    }

    fn with_point(algorithm: Algorithm, pair: EcdsaKeyPair) -> Result<(Self, EcdsaKey), KeyError> {
        let public = EcdsaKey::new(algorithm, pair.public_key().as_ref())?;
        Ok((Self::Ecdsa(pair), public))
    }

    pub(super) fn to_pkcs8(&self) -> Option<Zeroizing<Vec<u8>>> {
        Some(Zeroizing::new(match self {
            Self::Ecdsa(pair) => pair.to_pkcs8v1().ok()?.as_ref().to_vec(),
            Self::Rsa(pair) => AsDer::<Pkcs8V1Der<'_>>::as_der(pair).ok()?.as_ref().to_vec(),
        }))
    }

    pub(super) fn to_ecdsa_scalar(&self) -> Option<Zeroizing<Vec<u8>>> {
        let Self::Ecdsa(pair) = self else { return None };
        Some(Zeroizing::new(pair.private_key().as_be_bytes().ok()?.as_ref().to_vec()))
    }

    pub(super) fn sign(&self, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let random = SystemRandom::new();
        let signed = match self {
            Self::Ecdsa(pair) => {
                pair.sign(&random, message).map(|signature| signature.as_ref().to_vec())
            }
            Self::Rsa(pair) => {
                let padding = match algorithm {
                    Algorithm::RsaV15Sha256 => &aws::RSA_PKCS1_SHA256,
                    _ => &aws::RSA_PSS_SHA512,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &random, message, &mut signature).map(|()| signature)
            }
        };
        signed.map_err(|_| {
            KeyError::new(KeyErrorKind::Signing, format!("{algorithm} signing failed"))
        })
    }
}

fn signing_curve(algorithm: Algorithm) -> &'static aws::EcdsaSigningAlgorithm {
    match algorithm {
        Algorithm::EcdsaP256Sha256 => &aws::ECDSA_P256_SHA256_FIXED_SIGNING,
        _ => &aws::ECDSA_P384_SHA384_FIXED_SIGNING,
    }
}

fn not_generated(_: aws_lc_rs::error::Unspecified) -> KeyError {
    KeyError::new(KeyErrorKind::Signing, "the key could not be generated")
}

fn rejected(error: aws_lc_rs::error::KeyRejected) -> KeyError {
    KeyError::malformed(format!("the RSA or EC key is not usable ({error})"))
}
