//! Reads a key file: tells its format, and hands it to that format's reader.

use std::path::Path;

use serde_json::Value;
use zeroize::Zeroizing;

use super::armor::{self, Kind};
use super::error::KeyError;
use super::parts::Key;
use super::signing::SigningKey;
use super::verifying::VerifyingKey;
use super::{der, jwk, ssh};
use crate::text;

impl SigningKey {
    /// Reads a key file. See [`from_bytes`](Self::from_bytes) for the formats.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        file(path.as_ref(), |bytes| Self::from_bytes(bytes))
    }

    /// Reads a private key that is not encrypted: a JWK; PKCS#8, PKCS#1 or SEC1, in PEM or DER; an
    /// OpenSSH key; or an Ed25519 seed in base64 or hex.
    ///
    /// Text may be UTF-8 or UTF-16, with a byte-order mark, any line ends and stray whitespace. It
    /// may be in quotes and have `\n` for its line ends, as in an environment variable.
    pub fn from_bytes(bytes: impl AsRef<[u8]>) -> Result<Self, KeyError> {
        let (kind, bytes) = match detect(bytes.as_ref())? {
            Format::Json(document) => return jwk::signing_key(only_entry(&document)?),
            Format::Binary(kind, bytes) => (kind, bytes),
        };
        match (structured(kind, &bytes).transpose()?, bytes.len()) {
            (Some(Key::Private(key)), _) => Ok(key),
            (Some(Key::Public(_)), _) => Err(KeyError::public_key()),
            (None, 32) => Self::from_halves(&bytes, None),
            // NaCl and Go keep the public key after the seed.
            (None, 64) => Self::from_halves(&bytes[..32], Some(&bytes[32..])),
            (None, len) => Err(KeyError::malformed(format!(
                "these {len} bytes are neither a key in DER nor a 32-byte seed"
            ))),
        }
    }
}

impl VerifyingKey {
    /// The key in a JWK, in PEM or DER, or in an OpenSSH `.pub` line. Of a private key in any format
    /// but a bare seed, the public half.
    pub fn from_bytes(bytes: impl AsRef<[u8]>) -> Result<Self, KeyError> {
        let key = match detect(bytes.as_ref())? {
            Format::Json(document) => return jwk::verifying_key(only_entry(&document)?),
            Format::Binary(kind, bytes) => structured(kind, &bytes).transpose()?,
        };
        match key {
            Some(Key::Private(key)) => Ok(key.verifying_key().clone()),
            Some(Key::Public(key)) => Ok(key),
            // 32 bare bytes could be a seed, which must never be published as a public key.
            None => {
                Err(KeyError::malformed("a public key must be a JWK, or a PEM, DER or OpenSSH key"))
            }
        }
    }
}

pub(super) enum Format {
    Json(Value),
    /// The bytes out of any PEM, base64 or hex around them.
    Binary(Kind, Zeroizing<Vec<u8>>),
}

pub(super) fn file<T>(path: &Path, parse: fn(&[u8]) -> Result<T, KeyError>) -> Result<T, KeyError> {
    let bytes = crate::file::read_bytes(path).map_err(KeyError::from);
    bytes.and_then(|bytes| parse(&bytes)).map_err(|error| error.in_file(path))
}

pub(super) fn detect(bytes: &[u8]) -> Result<Format, KeyError> {
    if der::is_key(bytes) {
        return Ok(Format::Binary(Kind::Plain, bytes.to_vec().into()));
    }
    let text = Zeroizing::new(text::decode(bytes).map_err(|_| {
        KeyError::malformed("this is neither a key in DER nor text in UTF-8 or UTF-16")
    })?);
    let (as_given, unescaped) = (text.trim(), armor::unescape(text.trim()));
    match unescaped.trim() {
        "" => Err(KeyError::malformed("the key is empty")),
        // JSON has escapes of its own, so it is first read as it stands.
        json if json.starts_with(['{', '[']) => {
            let document = jwk::parse(as_given).and_then(|document| match document {
                Value::String(inner) => jwk::parse(&Zeroizing::new(inner)),
                document => Ok(document),
            });
            document.or_else(|error| jwk::parse(json).map_err(|_| error)).map(Format::Json)
        }
        text => armor::decode(text).map(|(kind, bytes)| Format::Binary(kind, bytes)),
    }
}

/// The key in `bytes`, or `None` if they are bare bytes with no structure.
fn structured(kind: Kind, bytes: &[u8]) -> Option<Result<Key, KeyError>> {
    match kind {
        Kind::Plain => der::read(bytes),
        Kind::Traditional => der::read(bytes).or_else(|| {
            Some(Err(KeyError::malformed("the PEM is damaged: it is not PKCS#8, PKCS#1 or SEC1")))
        }),
        Kind::SshPrivate => Some(ssh::private_key(bytes)),
        Kind::SshPublic => Some(ssh::public_key(bytes)),
    }
}

fn only_entry(document: &Value) -> Result<&Value, KeyError> {
    match jwk::entries(document)? {
        [only] => Ok(only),
        keys => {
            Err(KeyError::malformed(format!("this is a set of {} keys, not one key", keys.len())))
        }
    }
}
