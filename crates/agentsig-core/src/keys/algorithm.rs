use std::fmt;

/// The signature algorithms of RFC 9421's registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// EdDSA on edwards25519, verified strictly.
    Ed25519,
    /// ECDSA on P-256 with SHA-256.
    EcdsaP256Sha256,
    /// ECDSA on P-384 with SHA-384.
    EcdsaP384Sha384,
    /// RSASSA-PSS with SHA-512.
    RsaPssSha512,
    /// RSASSA-PKCS1-v1_5 with SHA-256.
    RsaV15Sha256,
    /// HMAC with SHA-256.
    HmacSha256,
}

/// Each algorithm with its RFC 9421 name and its JOSE name, in the order of the variants.
const NAMES: [(Algorithm, &str, &str); 6] = [
    (Algorithm::Ed25519, "ed25519", "EdDSA"),
    (Algorithm::EcdsaP256Sha256, "ecdsa-p256-sha256", "ES256"),
    (Algorithm::EcdsaP384Sha384, "ecdsa-p384-sha384", "ES384"),
    (Algorithm::RsaPssSha512, "rsa-pss-sha512", "PS512"),
    (Algorithm::RsaV15Sha256, "rsa-v1_5-sha256", "RS256"),
    (Algorithm::HmacSha256, "hmac-sha256", "HS256"),
];

impl Algorithm {
    /// The name in RFC 9421's registry, such as `ed25519`.
    pub const fn as_str(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// The name in JOSE's registry, such as `ES256`, which is the one for a JWK's `alg`.
    pub const fn jose_name(self) -> &'static str {
        NAMES[self as usize].2
    }

    /// The algorithm with this name in RFC 9421's registry.
    pub fn from_name(name: &str) -> Option<Self> {
        NAMES.iter().find(|names| names.1 == name).map(|names| names.0)
    }

    /// Directories use both vocabularies, and RFC 9864's `Ed25519` as well.
    pub(super) fn from_jwk_name(name: &str) -> Option<Self> {
        let named =
            NAMES.iter().find(|names| names.1.eq_ignore_ascii_case(name) || names.2 == name);
        named.map(|names| names.0)
    }

    pub(super) fn is_rsa(self) -> bool {
        matches!(self, Self::RsaPssSha512 | Self::RsaV15Sha256)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
