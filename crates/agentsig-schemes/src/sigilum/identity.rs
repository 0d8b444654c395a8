use std::fmt;
use std::path::{Path, PathBuf};

use agentsig_core::keys::{KeyError, KeyErrorKind, SigningKey, VerifyingKey};
use agentsig_core::{Clock, Failure, SystemClock, UnixTime, file};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::certificate::{Certificate, Fields};
use super::wire;

/// A private key with its certificate, as Sigilum's SDKs keep them in `identity.json`.
#[derive(Clone)]
pub struct Identity {
    pub(super) key: SigningKey,
    pub(super) certificate: Certificate,
    /// The file without its private key, so that members we do not know are saved again.
    record: Value,
}

impl Identity {
    /// A new key for `namespace`, with a certificate that does not expire.
    pub fn generate(namespace: &str) -> Result<Self, KeyError> {
        let key = SigningKey::generate();
        let fields = unsigned(namespace, &key, SystemClock.now(), None)?;
        let proof = key.sign_local(fields.signed_text().as_bytes())?;
        Self::issued(key, fields.with_proof(&proof))
    }

    /// Certifies an existing Ed25519 key, which may be a remote one, for `namespace`.
    pub async fn certify(
        namespace: &str,
        key: SigningKey,
        issued: UnixTime,
        expires: Option<UnixTime>,
    ) -> Result<Self, KeyError> {
        let fields = unsigned(namespace, &key, issued, expires)?;
        let proof = key.sign(fields.signed_text().as_bytes()).await?;
        Self::issued(key, fields.with_proof(&proof))
    }

    /// Where the SDKs keep the identity of `namespace`: `identities/<namespace>/identity.json`
    /// under `$SIGILUM_HOME`, or else under `~/.sigilum`.
    pub fn default_path(namespace: &str) -> Result<PathBuf, KeyError> {
        if !wire::is_namespace(namespace) {
            return Err(damaged(format!("{namespace:?} is not a Sigilum namespace")));
        }
        let home =
            std::env::var_os("SIGILUM_HOME").filter(|home| !home.is_empty()).map(PathBuf::from);
        let home = home.or_else(|| Some(std::env::home_dir()?.join(".sigilum")));
        let home = home.ok_or_else(|| {
            KeyError::new(KeyErrorKind::Io, "there is no home folder; set SIGILUM_HOME")
        })?;
        Ok(home.join("identities").join(namespace).join("identity.json"))
    }

    /// Reads an identity file, in UTF-8 or UTF-16.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let json = file::read_text(&path).map(Zeroizing::new).map_err(KeyError::from);
        json.and_then(|json| Self::from_json(&json)).map_err(|error| error.in_file(path.as_ref()))
    }

    /// Reads the text of an identity file, and checks that its parts belong together.
    pub fn from_json(json: &str) -> Result<Self, KeyError> {
        let mut record: Value = serde_json::from_str(json).map_err(|error| {
            damaged(format!(
                "this is not a Sigilum identity: no valid JSON at line {}",
                error.line()
            ))
        })?;
        let fields = serde_json::from_value(record["certificate"].clone())
            .map_err(|_| damaged("this is not a Sigilum identity: it has no whole certificate"))?;
        if record["version"] != 1 {
            return Err(KeyError::new(
                KeyErrorKind::Unsupported,
                "the identity file is not version 1",
            ));
        }
        let Some(Value::String(seed)) =
            record.as_object_mut().and_then(|it| it.remove("privateKey"))
        else {
            return Err(KeyError::new(KeyErrorKind::PublicKey, "the identity has no privateKey"));
        };
        let key = SigningKey::from_bytes(Zeroizing::new(seed).as_bytes())
            .map_err(|error| damaged(format!("the identity's privateKey: {error}")))?;
        let identity = Self { record, ..Self::issued(key, fields)? };
        let fields = &identity.certificate.fields;
        let copies = [
            ("namespace", &fields.namespace),
            ("did", &fields.did),
            ("keyId", &fields.key_id),
            ("publicKey", &fields.public_key),
        ];
        match copies.iter().find(|(name, value)| identity.record[name] != **value) {
            Some((name, _)) => {
                Err(damaged(format!("the identity's {name} differs from its certificate's")))
            }
            None => Ok(identity),
        }
    }

    /// The text of the identity file. It is secret.
    pub fn to_json(&self) -> Result<String, KeyError> {
        let mut record = self.record.clone();
        record["privateKey"] = STANDARD.encode(Zeroizing::new(self.key.to_ed25519_seed()?)).into();
        Ok(format!("{record:#}\n"))
    }

    /// Creates an identity file that only its owner can read, and its folder. It never overwrites.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), KeyError> {
        let (path, json) = (path.as_ref(), Zeroizing::new(self.to_json()?));
        let folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
        folder
            .and_then(|()| file::create_private(path, &json))
            .map_err(|error| KeyError::from(error).in_file(path))
    }

    /// The namespace.
    pub fn namespace(&self) -> &str {
        &self.certificate.fields.namespace
    }

    /// The agent id that verifiers see: `did:sigilum:<namespace>`.
    pub fn id(&self) -> &str {
        &self.certificate.fields.did
    }

    /// The public key as Sigilum writes it, `ed25519:…`, for a service to approve.
    pub fn public_key(&self) -> &str {
        &self.certificate.fields.public_key
    }

    /// The public key.
    pub fn verifying_key(&self) -> &VerifyingKey {
        &self.certificate.key
    }

    /// When the certificate expires.
    pub fn key_expires(&self) -> Option<UnixTime> {
        self.certificate.expires
    }

    fn issued(key: SigningKey, fields: Fields) -> Result<Self, KeyError> {
        let unusable = |failure: Failure| damaged(failure.detail());
        let certificate = Certificate::new(fields).map_err(unusable)?;
        certificate.check_proof().map_err(unusable)?;
        if certificate.key != *key.verifying_key() {
            return Err(damaged("the certificate is for another key"));
        }
        let fields = &certificate.fields;
        let record = json!({
            "version": 1,
            "namespace": fields.namespace,
            "did": fields.did,
            "keyId": fields.key_id,
            "publicKey": fields.public_key,
            "certificate": fields,
            "createdAt": fields.issued_at,
            "updatedAt": fields.issued_at,
        });
        Ok(Self { key, certificate, record })
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity")
            .field("key_id", &self.certificate.fields.key_id)
            .finish_non_exhaustive()
    }
}

fn unsigned(
    namespace: &str,
    key: &SigningKey,
    issued: UnixTime,
    expires: Option<UnixTime>,
) -> Result<Fields, KeyError> {
    let key = key.verifying_key().as_ed25519();
    let key = key
        .ok_or_else(|| KeyError::new(KeyErrorKind::Unsupported, "Sigilum needs an Ed25519 key"))?;
    Ok(Fields::new(namespace, key, issued, expires))
}

fn damaged(message: impl Into<String>) -> KeyError {
    KeyError::new(KeyErrorKind::Malformed, message)
}
