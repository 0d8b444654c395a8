//! Tells the formats of key files apart, and reads those that are not JSON.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pkcs8::der::Decode;
use pkcs8::der::asn1::OctetStringRef;
use pkcs8::{AlgorithmIdentifierRef, ObjectIdentifier, PrivateKeyInfoRef, SubjectPublicKeyInfoRef};
use serde_json::Value;
use zeroize::Zeroizing;

use super::{Algorithm, KeyError, SigningKey, VerifyingKey, jwk};
use crate::text;

const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");

pub(super) enum Format {
    Json(Value),
    /// DER or a seed, out of any PEM, base64 or hex around it.
    Binary(Zeroizing<Vec<u8>>),
}

pub(super) fn file<T>(path: &Path, parse: fn(&[u8]) -> Result<T, KeyError>) -> Result<T, KeyError> {
    let bytes = crate::file::read_bytes(path).map_err(KeyError::from);
    bytes.and_then(|bytes| parse(&bytes)).map_err(|error| error.in_file(path))
}

pub(super) fn signing_key(bytes: &[u8]) -> Result<SigningKey, KeyError> {
    let bytes = match detect(bytes)? {
        Format::Json(document) => return jwk::signing_key(only_entry(&document)?),
        Format::Binary(bytes) => bytes,
    };
    if let Ok(info) = PrivateKeyInfoRef::from_der(&bytes) {
        return pkcs8(&info, &bytes);
    }
    match bytes.len() {
        _ if SubjectPublicKeyInfoRef::from_der(&bytes).is_ok() => Err(KeyError::public_key()),
        32 => SigningKey::from_halves(&bytes, None),
        // NaCl and Go keep the public key after the seed.
        64 => SigningKey::from_halves(&bytes[..32], Some(&bytes[32..])),
        len => Err(KeyError::malformed(format!(
            "these {len} bytes are neither PKCS#8 nor a 32-byte seed"
        ))),
    }
}

pub(super) fn verifying_key(bytes: &[u8]) -> Result<VerifyingKey, KeyError> {
    let bytes = match detect(bytes)? {
        Format::Json(document) => return jwk::verifying_key(only_entry(&document)?),
        Format::Binary(bytes) => bytes,
    };
    if let Ok(info) = PrivateKeyInfoRef::from_der(&bytes) {
        return Ok(pkcs8(&info, &bytes)?.verifying_key().clone());
    }
    // 32 bare bytes could be a seed, which must never be published as a public key.
    let info = SubjectPublicKeyInfoRef::from_der(&bytes).map_err(|_| {
        KeyError::malformed("a public key must be a JWK, or a PEM or DER public key")
    })?;
    let key = info.subject_public_key.raw_bytes();
    match algorithm(&info.algorithm)? {
        Some(Algorithm::Ed25519) => VerifyingKey::from_ed25519(key),
        #[cfg(feature = "aws-lc")]
        other => {
            use super::aws::{EcdsaKey, RsaKey};
            use super::verifying::Material;
            Ok(VerifyingKey::new(match other {
                Some(algorithm) => Material::Ecdsa(EcdsaKey::new(algorithm, key)?),
                None => Material::Rsa(RsaKey::from_der(key)?),
            }))
        }
        #[cfg(not(feature = "aws-lc"))]
        _ => Err(KeyError::needs_aws_lc()),
    }
}

pub(super) fn ed25519_pem(seed: &[u8; 32]) -> String {
    // RFC 8410's version 1 structure, which unlike version 2 every tool reads.
    const HEAD: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    let der = Zeroizing::new([HEAD, seed].concat());
    let body = Zeroizing::new(STANDARD.encode(&*der));
    format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", *body)
}

pub(super) fn detect(bytes: &[u8]) -> Result<Format, KeyError> {
    if PrivateKeyInfoRef::from_der(bytes).is_ok()
        || SubjectPublicKeyInfoRef::from_der(bytes).is_ok()
    {
        return Ok(Format::Binary(bytes.to_vec().into()));
    }
    let text = Zeroizing::new(text::decode(bytes).map_err(|_| {
        KeyError::malformed("this is neither PKCS#8 DER nor text in UTF-8 or UTF-16")
    })?);
    let text = text.trim();
    if text.is_empty() {
        return Err(KeyError::malformed("the key is empty"));
    } else if text.starts_with(['{', '[']) {
        return jwk::parse(text).map(Format::Json);
    } else if text.starts_with("ssh-") {
        return Err(KeyError::unsupported("this is an SSH public key; use a JWK or PEM"));
    }
    let encoded = if text.contains("-----BEGIN ") { pem_body(text)? } else { text };
    let encoded = Zeroizing::new(encoded.split_whitespace().collect::<String>());
    // Hex goes first, since 64 hex digits are valid base64 too.
    let decoded =
        hex::decode(encoded.trim_start_matches("0x")).ok().filter(|bytes| bytes.len() >= 31);
    match decoded.or_else(|| text::decode_base64(&encoded)) {
        Some(bytes) => Ok(Format::Binary(bytes.into())),
        None => Err(KeyError::malformed("this is not a JWK, PEM, base64 or hex, or it is damaged")),
    }
}

/// The base64 of the key's block. PEM parsers refuse the indentation and rewrapping that keys
/// suffer when pasted, so only the markers are looked for.
fn pem_body(text: &str) -> Result<&str, KeyError> {
    let blocks = || text.split("-----BEGIN ").skip(1).filter_map(|block| block.split_once("-----"));
    let mut keys = blocks().filter(|(label, _)| label.ends_with("KEY"));
    let (label, rest) = match (keys.next(), keys.next()) {
        (Some(key), None) => key,
        (Some(_), Some(_)) => {
            return Err(KeyError::malformed("this PEM holds several keys; keep one"));
        }
        (None, _) if blocks().any(|(label, _)| label == "CERTIFICATE") => {
            return Err(KeyError::unsupported("this is a certificate, not a key"));
        }
        (None, _) => return Err(KeyError::malformed("this PEM holds no key")),
    };
    let problem = match label {
        "PRIVATE KEY" | "PUBLIC KEY" => {
            let body = rest.split_once("-----END ").map(|(body, _)| body);
            return body
                .ok_or_else(|| KeyError::malformed("the PEM is cut short: it has no END line"));
        }
        "ENCRYPTED PRIVATE KEY" => "this key is encrypted; decrypt it with `openssl pkey`",
        "OPENSSH PRIVATE KEY" => "this is an OpenSSH key; use a JWK or PKCS#8",
        _ => "this PEM is not PKCS#8; convert it with `openssl pkey`",
    };
    Err(KeyError::unsupported(problem))
}

fn only_entry(document: &Value) -> Result<&Value, KeyError> {
    match jwk::entries(document)? {
        [only] => Ok(only),
        keys => {
            Err(KeyError::malformed(format!("this is a set of {} keys, not one key", keys.len())))
        }
    }
}

#[cfg_attr(not(feature = "aws-lc"), expect(unused_variables))]
fn pkcs8(info: &PrivateKeyInfoRef<'_>, der: &[u8]) -> Result<SigningKey, KeyError> {
    match algorithm(&info.algorithm)? {
        Some(Algorithm::Ed25519) => {
            let seed = <&OctetStringRef>::from_der(info.private_key.as_bytes())
                .map_err(|_| KeyError::malformed("the Ed25519 PKCS#8 key is damaged"))?;
            SigningKey::from_halves(seed.as_bytes(), info.public_key.map(|key| key.raw_bytes()))
        }
        #[cfg(feature = "aws-lc")]
        other => {
            let (private, public) = super::aws::PrivateKey::from_pkcs8(other, der)?;
            Ok(SigningKey::new(public, super::signing::Private::Aws(private)))
        }
        #[cfg(not(feature = "aws-lc"))]
        _ => Err(KeyError::needs_aws_lc()),
    }
}

/// `None` for RSA, which fits two.
fn algorithm(id: &AlgorithmIdentifierRef<'_>) -> Result<Option<Algorithm>, KeyError> {
    match (id.oid, id.parameters_oid().ok()) {
        (ED25519, _) => Ok(Some(Algorithm::Ed25519)),
        (EC, Some(P256)) => Ok(Some(Algorithm::EcdsaP256Sha256)),
        (EC, Some(P384)) => Ok(Some(Algorithm::EcdsaP384Sha384)),
        (RSA | RSA_PSS, _) => Ok(None),
        (oid, _) => Err(KeyError::unsupported(format!(
            "the key's algorithm ({oid}) is not Ed25519, P-256, P-384 or RSA"
        ))),
    }
}
