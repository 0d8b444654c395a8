//! One JSON Web Key (RFC 7517, 7518 and 8037), read and written.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

#[cfg(feature = "aws-lc")]
use super::aws::{EcdsaKey, PrivateKey, RsaKey};
#[cfg(feature = "aws-lc")]
use super::signing::Private;
use super::verifying::Material;
use super::{Algorithm, KeyError, Secret, SigningKey, VerifyingKey};
use crate::text;

/// Parses JSON. The error gives the place and never the text, which may be a private key.
pub(super) fn parse(json: &str) -> Result<Value, KeyError> {
    serde_json::from_str(json).map_err(|error| {
        KeyError::malformed(format!(
            "not valid JSON, at line {} column {}",
            error.line(),
            error.column()
        ))
    })
}

/// The JWKs of a document whose `keys` is an array or one object, or which is a JWK itself.
pub(super) fn entries(document: &Value) -> Result<&[Value], KeyError> {
    match document.get("keys") {
        Some(Value::Array(keys)) => Ok(keys),
        Some(key @ Value::Object(_)) => Ok(std::slice::from_ref(key)),
        None if document.get("kty").is_some() => Ok(std::slice::from_ref(document)),
        _ => {
            Err(KeyError::malformed(r#"this JSON is neither a JWK ("kty") nor a key set ("keys")"#))
        }
    }
}

pub(super) fn verifying_key(jwk: &Value) -> Result<VerifyingKey, KeyError> {
    let named = jwk.get("alg").filter(|alg| !alg.is_null()).map(|alg| {
        let known = alg.as_str().and_then(Algorithm::from_jwk_name);
        known.ok_or_else(|| KeyError::unsupported(r#"the JWK's "alg" is not one of RFC 9421's"#))
    });
    let named = named.transpose()?;
    let key = match (string(jwk, "kty")?, jwk["crv"].as_str()) {
        ("OKP", Some("Ed25519")) => VerifyingKey::from_ed25519(&bytes(jwk, "x")?)?,
        ("oct", _) => Secret::new(bytes(jwk, "k")?)?.into(),
        #[cfg(feature = "aws-lc")]
        ("EC", Some(curve @ ("P-256" | "P-384"))) => {
            let algorithm = if curve == "P-256" {
                Algorithm::EcdsaP256Sha256
            } else {
                Algorithm::EcdsaP384Sha384
            };
            let point = [&[4][..], &ec_number(jwk, "x")?, &ec_number(jwk, "y")?].concat();
            VerifyingKey::new(Material::Ecdsa(EcdsaKey::new(algorithm, &point)?))
        }
        #[cfg(feature = "aws-lc")]
        ("RSA", _) => {
            let algorithm = named.filter(|algorithm| algorithm.is_rsa());
            VerifyingKey::new(Material::Rsa(RsaKey::new(
                algorithm,
                &bytes(jwk, "n")?,
                &bytes(jwk, "e")?,
            )?))
        }
        #[cfg(not(feature = "aws-lc"))]
        ("EC" | "RSA", _) => return Err(KeyError::needs_aws_lc()),
        _ => {
            return Err(KeyError::unsupported(
                "the JWK is not an Ed25519, P-256, P-384 or RSA key",
            ));
        }
    };
    if named.is_some_and(|named| named != key.algorithm()) {
        return Err(KeyError::malformed(r#"the JWK's "alg" does not fit its key"#));
    }
    Ok(key)
}

pub(super) fn signing_key(jwk: &Value) -> Result<SigningKey, KeyError> {
    let public = verifying_key(jwk)?;
    match public.material() {
        Material::Hmac(secret) => Ok(secret.clone().into()),
        _ if jwk.get("d").is_none() => Err(KeyError::public_key()),
        Material::Ed25519(key) => SigningKey::from_halves(&bytes(jwk, "d")?, Some(&key.bytes)),
        #[cfg(feature = "aws-lc")]
        Material::Ecdsa(key) => {
            let private = PrivateKey::ecdsa(key, &ec_number(jwk, "d")?)?;
            Ok(SigningKey::new(public, Private::Aws(private)))
        }
        #[cfg(feature = "aws-lc")]
        Material::Rsa(key) => {
            let [d, p, q, dp, dq, qi] =
                ["d", "p", "q", "dp", "dq", "qi"].map(|name| bytes(jwk, name));
            let private = PrivateKey::rsa(key, [&d?, &p?, &q?, &dp?, &dq?, &qi?])?;
            Ok(SigningKey::new(public, Private::Aws(private)))
        }
    }
}

pub(super) fn private(key: &VerifyingKey, seed: &[u8; 32]) -> String {
    let mut members = key.jwk_members().unwrap_or_default();
    members.insert("d".into(), URL_SAFE_NO_PAD.encode(seed).into());
    members.insert("kid".into(), key.thumbprint().into());
    format!("{:#}\n", Value::Object(members))
}

/// The thumbprint of an EC key's JWK as it is written, if a coordinate is not of its full width.
pub(super) fn nonstandard_thumbprint(jwk: &Value) -> Option<String> {
    let is_odd = |name| bytes(jwk, name).is_ok_and(|number| number.len() != ec_width(jwk));
    (jwk["kty"] == "EC" && (is_odd("x") || is_odd("y"))).then(|| {
        let members = json!({ "crv": jwk["crv"], "kty": "EC", "x": jwk["x"], "y": jwk["y"] });
        URL_SAFE_NO_PAD.encode(Sha256::digest(members.to_string()))
    })
}

fn ec_width(jwk: &Value) -> usize {
    if jwk["crv"] == "P-256" { 32 } else { 48 }
}

/// A number at its curve's width. Libraries that write it as a big integer drop its leading zeros,
/// or add one for a sign.
#[cfg(feature = "aws-lc")]
fn ec_number(jwk: &Value, name: &str) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let (given, mut number) = (bytes(jwk, name)?, Zeroizing::new(vec![0; ec_width(jwk)]));
    let digits = &given[given.iter().take_while(|&&byte| byte == 0).count()..];
    let Some(start) = number.len().checked_sub(digits.len()) else {
        return Err(KeyError::malformed(format!("the JWK's {name:?} is too long for its curve")));
    };
    number[start..].copy_from_slice(digits);
    Ok(number)
}

fn string<'a>(jwk: &'a Value, name: &str) -> Result<&'a str, KeyError> {
    jwk[name].as_str().ok_or_else(|| KeyError::malformed(format!("the JWK has no string {name:?}")))
}

fn bytes(jwk: &Value, name: &str) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let decoded = text::decode_base64(string(jwk, name)?.trim()).map(Zeroizing::new);
    decoded.ok_or_else(|| KeyError::malformed(format!("the JWK's {name:?} is not base64url")))
}
