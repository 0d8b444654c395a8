//! Keys in DER: PKCS#8 and `SubjectPublicKeyInfo`, and the older PKCS#1 and SEC1.

use pkcs8::der::asn1::{AnyRef, OctetStringRef, UintRef};
use pkcs8::der::{Decode, Tag, Tagged};
use pkcs8::{AlgorithmIdentifierRef, ObjectIdentifier, PrivateKeyInfoRef, SubjectPublicKeyInfoRef};

use super::algorithm::Algorithm;
use super::error::KeyError;
use super::parts::{self, Key};
use super::signing::SigningKey;
use super::verifying::VerifyingKey;

const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const SHA512: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.3");

/// Whether `bytes` have the outline of a key: a sequence that starts with a number or an algorithm.
pub(super) fn is_key(bytes: &[u8]) -> bool {
    let starts_a_key = |first: &AnyRef<'_>| {
        first.tag() == Tag::Integer || first.decode_as::<AlgorithmIdentifierRef<'_>>().is_ok()
    };
    members(bytes).is_some_and(|members| members.first().is_some_and(starts_a_key))
}

/// The key in `der`, or `None` if it has the structure of none.
pub(super) fn read(der: &[u8]) -> Option<Result<Key, KeyError>> {
    if let Ok(info) = PrivateKeyInfoRef::from_der(der) {
        return Some(private(&info, der));
    }
    if let Ok(info) = SubjectPublicKeyInfoRef::from_der(der) {
        return Some(public(&info));
    }
    match &members(der)?[..] {
        [first, second, rest @ ..] if second.tag() == Tag::OctetString => match first.tag() {
            Tag::Integer => Some(sec1(rest, der)),
            Tag::Sequence => Some(Err(KeyError::encrypted("`openssl pkey`"))),
            _ => None,
        },
        _ => integers(der).map(|_| pkcs1(None, der)),
    }
}

/// The numbers of a PKCS#1 key, less the version that comes first in a private one.
pub(super) fn integers(der: &[u8]) -> Option<Vec<&[u8]>> {
    let numbers = Vec::<UintRef<'_>>::from_der(der).ok()?;
    let version = usize::from(numbers.len() > 2);
    Some(numbers[version..].iter().map(UintRef::as_bytes).collect())
}

fn members(der: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    Vec::from_der(der).ok()
}

fn private(info: &PrivateKeyInfoRef<'_>, der: &[u8]) -> Result<Key, KeyError> {
    let inner = info.private_key.as_bytes();
    match info.algorithm.oid {
        ED25519 => {
            let seed = <&OctetStringRef>::from_der(inner)
                .map_err(|_| KeyError::malformed("the Ed25519 PKCS#8 key is damaged"))?;
            let public = info.public_key.map(|key| key.raw_bytes());
            SigningKey::from_halves(seed.as_bytes(), public).map(Key::Private)
        }
        EC => parts::ecdsa_der(curve(info.algorithm.parameters_oid().ok())?, der),
        RSA => pkcs1(None, inner),
        RSA_PSS if info.algorithm.parameters.is_some_and(|it| !allows_sha512(it)) => Err(
            KeyError::unsupported("this RSA-PSS key is restricted to a hash other than SHA-512"),
        ),
        RSA_PSS => pkcs1(Some(Algorithm::RsaPssSha512), inner),
        other => Err(unknown(other)),
    }
}

fn public(info: &SubjectPublicKeyInfoRef<'_>) -> Result<Key, KeyError> {
    let key = info.subject_public_key.raw_bytes();
    let key = match info.algorithm.oid {
        ED25519 => VerifyingKey::from_ed25519(key).map(Key::Public),
        EC => parts::ecdsa(curve(info.algorithm.parameters_oid().ok())?, key, None),
        RSA => pkcs1(None, key),
        RSA_PSS => pkcs1(Some(Algorithm::RsaPssSha512), key),
        other => Err(unknown(other)),
    };
    match key? {
        Key::Private(_) => Err(KeyError::malformed("this public key holds a private one")),
        public => Ok(public),
    }
}

fn pkcs1(algorithm: Option<Algorithm>, der: &[u8]) -> Result<Key, KeyError> {
    parts::rsa(algorithm, &integers(der).unwrap_or_default())
}

/// `optional` are the members after the scalar, of which the first names the curve.
fn sec1(optional: &[AnyRef<'_>], der: &[u8]) -> Result<Key, KeyError> {
    let named = optional.first().and_then(|it| ObjectIdentifier::from_der(it.value()).ok());
    parts::ecdsa_der(curve(named)?, der)
}

fn curve(named: Option<ObjectIdentifier>) -> Result<Algorithm, KeyError> {
    match named {
        Some(P256) => Ok(Algorithm::EcdsaP256Sha256),
        Some(P384) => Ok(Algorithm::EcdsaP384Sha384),
        Some(other) => {
            Err(KeyError::unsupported(format!("the key's curve ({other}) is not P-256 or P-384")))
        }
        None => Err(KeyError::unsupported(
            "the EC key does not name its curve; convert it with `openssl ec -param_enc named_curve`",
        )),
    }
}

/// Whether the first of RSA-PSS's parameters, the hash, is SHA-512 (RFC 4055, 3.1).
fn allows_sha512(parameters: AnyRef<'_>) -> bool {
    let members = parameters.decode_as::<Vec<AnyRef<'_>>>().unwrap_or_default();
    let hash = members.first().and_then(|it| AlgorithmIdentifierRef::from_der(it.value()).ok());
    hash.is_some_and(|hash| hash.oid == SHA512)
}

fn unknown(algorithm: ObjectIdentifier) -> KeyError {
    KeyError::unsupported(format!(
        "the key's algorithm ({algorithm}) is not Ed25519, P-256, P-384 or RSA"
    ))
}
