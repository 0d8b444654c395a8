//! Keys put together from the numbers that their files hold, whatever the format.

use super::algorithm::Algorithm;
#[cfg(feature = "aws-lc")]
use super::aws::{EcdsaKey, PrivateKey, RsaKey};
use super::error::KeyError;
#[cfg(feature = "aws-lc")]
use super::signing::Private;
use super::signing::SigningKey;
#[cfg(feature = "aws-lc")]
use super::verifying::Material;
use super::verifying::VerifyingKey;

/// The key in a file.
pub(super) enum Key {
    Private(SigningKey),
    Public(VerifyingKey),
}

/// An RSA key of `n` and `e`, or of `n`, `e`, `d`, `p`, `q`, `dp`, `dq` and `qi`.
#[cfg(feature = "aws-lc")]
pub(super) fn rsa(algorithm: Option<Algorithm>, numbers: &[&[u8]]) -> Result<Key, KeyError> {
    let damaged = || KeyError::malformed("the RSA key is damaged");
    let [n, e, private @ ..] = numbers else { return Err(damaged()) };
    let key = RsaKey::new(algorithm, n, e)?;
    if private.is_empty() {
        return Ok(Key::Public(VerifyingKey::new(Material::Rsa(key))));
    }
    let private = PrivateKey::rsa(&key, private.try_into().map_err(|_| damaged())?)?;
    Ok(Key::Private(SigningKey::new(VerifyingKey::new(Material::Rsa(key)), Private::Aws(private))))
}

/// An ECDSA key of its uncompressed point, and its scalar `d` if it is private.
#[cfg(feature = "aws-lc")]
pub(super) fn ecdsa(algorithm: Algorithm, point: &[u8], d: Option<&[u8]>) -> Result<Key, KeyError> {
    let key = EcdsaKey::new(algorithm, point)?;
    let private = d.map(|d| PrivateKey::ecdsa(&key, d)).transpose()?;
    let public = VerifyingKey::new(Material::Ecdsa(key));
    Ok(match private {
        Some(private) => Key::Private(SigningKey::new(public, Private::Aws(private))),
        None => Key::Public(public),
    })
}

/// A private ECDSA key in PKCS#8 or SEC1, either of which may leave its point out.
#[cfg(feature = "aws-lc")]
pub(super) fn ecdsa_der(algorithm: Algorithm, der: &[u8]) -> Result<Key, KeyError> {
    let (private, public) = PrivateKey::ecdsa_der(algorithm, der)?;
    let public = VerifyingKey::new(Material::Ecdsa(public));
    Ok(Key::Private(SigningKey::new(public, Private::Aws(private))))
}

#[cfg(not(feature = "aws-lc"))]
pub(super) fn rsa(_: Option<Algorithm>, _: &[&[u8]]) -> Result<Key, KeyError> {
    Err(KeyError::needs_aws_lc())
}

#[cfg(not(feature = "aws-lc"))]
pub(super) fn ecdsa(_: Algorithm, _: &[u8], _: Option<&[u8]>) -> Result<Key, KeyError> {
    Err(KeyError::needs_aws_lc())
}

#[cfg(not(feature = "aws-lc"))]
pub(super) fn ecdsa_der(_: Algorithm, _: &[u8]) -> Result<Key, KeyError> {
    Err(KeyError::needs_aws_lc())
}
