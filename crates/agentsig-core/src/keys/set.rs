use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::load::{self, Format};
use super::{Algorithm, KeyError, KeyErrorKind, VerifyingKey, jwk};
use crate::{Failure, Reason, UnixTime, text};

/// The public keys of one agent: a JWK Set, as a key directory serves it. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeySet(Arc<Entries>);

#[derive(Debug, Default, PartialEq, Eq)]
struct Entries {
    keys: Vec<PublishedKey>,
    skipped: Vec<Skipped>,
}

#[derive(Debug, PartialEq, Eq)]
struct Skipped {
    why: String,
    /// The hash of the `kid` of a key whose algorithm we lack. A stranger chooses its length.
    unsupported: Option<[u8; 32]>,
}

impl KeySet {
    /// A set of these keys.
    pub fn new(keys: impl IntoIterator<Item = impl Into<PublishedKey>>) -> Self {
        Self(Arc::new(Entries {
            keys: keys.into_iter().map(Into::into).collect(),
            skipped: Vec::new(),
        }))
    }

    /// Reads a key file. See [`from_bytes`](Self::from_bytes) for the formats.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        load::file(path.as_ref(), |bytes| Self::from_bytes(bytes))
    }

    /// Reads the operator's own keys: a JWK Set, or one key as [`VerifyingKey::from_bytes`] takes
    /// it. Any bad entry is an error.
    pub fn from_bytes(bytes: impl AsRef<[u8]>) -> Result<Self, KeyError> {
        let Format::Json(document) = load::detect(bytes.as_ref())? else {
            return Ok(Self::new([VerifyingKey::from_bytes(bytes)?]));
        };
        let keys = jwk::entries(&document)?.iter().enumerate().map(|(index, entry)| {
            PublishedKey::read(entry)
                .map_err(|error| KeyError::new(error.kind(), numbered(index, &error)))
        });
        Ok(Self::new(keys.collect::<Result<Vec<_>, _>>()?))
    }

    /// Reads a directory as someone else serves it, with at most `max_keys` entries. An entry that
    /// is bad, not for signatures, or has let its private key out is [`skipped`](Self::skipped).
    pub fn from_directory(body: &[u8], max_keys: usize) -> Result<Self, KeyError> {
        let document = jwk::parse(&text::decode(body)?)?;
        let listed = jwk::entries(&document)?;
        if listed.len() > max_keys {
            let message =
                format!("the directory lists {} keys; the limit is {max_keys}", listed.len());
            return Err(KeyError::unsupported(message));
        }
        let mut entries = Entries::default();
        for (index, entry) in listed.iter().enumerate() {
            match fit_to_publish(entry).map(|()| PublishedKey::read(entry)) {
                Ok(Ok(key)) => entries.keys.push(key),
                Ok(Err(error)) if error.kind() == KeyErrorKind::Unsupported => {
                    let unsupported = entry["kid"].as_str().map(|kid| Sha256::digest(kid).into());
                    entries.skipped.push(Skipped { why: numbered(index, &error), unsupported });
                }
                Ok(Err(error)) | Err(error) => {
                    entries
                        .skipped
                        .push(Skipped { why: numbered(index, &error), unsupported: None });
                }
            }
        }
        Ok(Self(Arc::new(entries)))
    }

    /// The key with this thumbprint, or failing that, with this `kid`.
    pub fn find(&self, key_id: &str) -> Option<&PublishedKey> {
        self.find_all(key_id).next()
    }

    /// Every entry with this thumbprint, or failing that, with this `kid`. Several keys may share a
    /// `kid` (RFC 7517, 4.5), and one key may be listed for several periods.
    pub fn find_all<'s>(&'s self, key_id: &str) -> impl Iterator<Item = &'s PublishedKey> + Clone {
        let by_thumbprint = self.keys().iter().any(|it| it.key.thumbprint() == Some(key_id));
        self.keys().iter().filter(move |it| match by_thumbprint {
            true => it.key.thumbprint() == Some(key_id),
            false => [it.kid(), it.nonstandard_thumbprint()].contains(&Some(key_id)),
        })
    }

    /// The usable keys, in their order.
    pub fn keys(&self) -> &[PublishedKey] {
        &self.0.keys
    }

    /// One sentence for each entry that was left out.
    pub fn skipped(&self) -> impl Iterator<Item = &str> {
        self.0.skipped.iter().map(|it| it.why.as_str())
    }

    /// The set as a directory: public keys only, each with its thumbprint as `kid`.
    pub fn to_directory(&self) -> String {
        let keys: Vec<_> = self.keys().iter().filter_map(PublishedKey::write).collect();
        format!("{:#}\n", json!({ "keys": keys }))
    }
}

/// What our schemes need of a [`KeySet`].
pub trait KeySetExt {
    /// Whether an entry with this `kid` was skipped because its algorithm is not implemented.
    fn is_unsupported(&self, kid: &str) -> bool;
}

impl KeySetExt for KeySet {
    fn is_unsupported(&self, kid: &str) -> bool {
        let hash = Some(Sha256::digest(kid).into());
        self.0.skipped.iter().any(|it| it.unsupported == hash)
    }
}

/// A key in a [`KeySet`], with the name and the lifetime that its owner gave it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublishedKey {
    key: VerifyingKey,
    kid: Option<String>,
    nonstandard_thumbprint: Option<String>,
    not_before: Option<UnixTime>,
    expires: Option<UnixTime>,
    may_verify: bool,
}

impl PublishedKey {
    /// Sets when the key comes into force (`nbf`).
    #[must_use]
    pub fn with_not_before(mut self, time: UnixTime) -> Self {
        self.not_before = Some(time);
        self
    }

    /// Sets the last second at which the key is in force (`exp`).
    #[must_use]
    pub fn with_expires(mut self, time: UnixTime) -> Self {
        self.expires = Some(time);
        self
    }

    /// The key.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }

    /// Its `kid`, which its owner chose.
    pub fn kid(&self) -> Option<&str> {
        self.kid.as_deref()
    }

    /// The thumbprint of its JWK as that was written, if an EC coordinate in it has lost or gained
    /// a leading zero. RFC 7518 forbids that, but the key is used, and answers to this id too.
    pub fn nonstandard_thumbprint(&self) -> Option<&str> {
        self.nonstandard_thumbprint.as_deref()
    }

    /// Its `nbf`.
    pub fn not_before(&self) -> Option<UnixTime> {
        self.not_before
    }

    /// Its `exp`.
    pub fn expires(&self) -> Option<UnixTime> {
        self.expires
    }

    /// Whether its `key_ops`, if it has any, include `verify`. Some directories say `sign` instead,
    /// so [`KeySet::find`] and [`in_force`](Self::in_force) do not ask this.
    pub fn may_verify(&self) -> bool {
        self.may_verify
    }

    /// The key, if it is in force at `now`. `skew` eases `nbf` only, so that a new key works at once.
    pub fn in_force(&self, now: UnixTime, skew: Duration) -> Result<&VerifyingKey, Failure> {
        if let Some(expires) = self.expires.filter(|&expires| now > expires) {
            let ago = now.since(expires).as_secs();
            return Err(Failure::new(Reason::KeyExpired, format!("the key expired {ago} s ago")));
        }
        if let Some(start) = self.not_before.filter(|&start| now + skew < start) {
            let wait = start.since(now).as_secs();
            return Err(Failure::new(
                Reason::NotYetValid,
                format!("the key comes into force in {wait} s"),
            ));
        }
        Ok(&self.key)
    }

    fn read(jwk: &Value) -> Result<Self, KeyError> {
        Ok(Self {
            key: jwk::verifying_key(jwk)?,
            kid: jwk["kid"].as_str().map(str::to_owned),
            nonstandard_thumbprint: jwk::nonstandard_thumbprint(jwk),
            not_before: time(jwk, "nbf")?,
            expires: time(jwk, "exp")?,
            may_verify: jwk["key_ops"].as_array().is_none_or(|ops| ops.contains(&"verify".into())),
        })
    }

    fn write(&self) -> Option<Value> {
        let mut jwk = Value::Object(self.key.jwk_members()?);
        jwk["kid"] = self.key.thumbprint().into();
        jwk["use"] = "sig".into();
        // Only RSA needs `alg`, which in a JWK is JOSE's name and not RFC 9421's.
        match self.key.fixed_algorithm() {
            Some(Algorithm::RsaPssSha512) => jwk["alg"] = "PS512".into(),
            Some(Algorithm::RsaV15Sha256) => jwk["alg"] = "RS256".into(),
            _ => {}
        }
        for (name, time) in [("nbf", self.not_before), ("exp", self.expires)] {
            if let Some(time) = time {
                jwk[name] = time.as_secs().into();
            }
        }
        Some(jwk)
    }
}

impl From<VerifyingKey> for PublishedKey {
    fn from(key: VerifyingKey) -> Self {
        Self {
            key,
            kid: None,
            nonstandard_thumbprint: None,
            not_before: None,
            expires: None,
            may_verify: true,
        }
    }
}

fn fit_to_publish(jwk: &Value) -> Result<(), KeyError> {
    let for_signatures = |ops: &Vec<Value>| ops.iter().any(|op| op == "verify" || op == "sign");
    if jwk.get("d").is_some() || jwk["kty"] == "oct" {
        Err(KeyError::malformed(
            "the entry holds secret key material, so anyone could sign with it",
        ))
    } else if jwk["use"].as_str().is_some_and(|purpose| purpose != "sig")
        || jwk["key_ops"].as_array().is_some_and(|ops| !ops.is_empty() && !for_signatures(ops))
    {
        Err(KeyError::unsupported("the key is not for signatures"))
    } else {
        Ok(())
    }
}

/// Some directories give milliseconds. Read as seconds, those would lie beyond the year 5000.
fn time(jwk: &Value, name: &str) -> Result<Option<UnixTime>, KeyError> {
    match (&jwk[name], jwk[name].as_f64()) {
        (Value::Null, _) => Ok(None),
        (_, Some(millis @ 1e11..)) => Ok(Some(UnixTime::from_secs((millis / 1e3) as u64))),
        (_, Some(secs @ 0.0..)) => Ok(Some(UnixTime::from_secs(secs as u64))),
        _ => Err(KeyError::malformed(format!("the JWK's {name:?} is not a Unix time"))),
    }
}

fn numbered(index: usize, error: &KeyError) -> String {
    format!("key {}: {error}", index + 1)
}
