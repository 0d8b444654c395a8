//! Writes a private key file.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use super::algorithm::Algorithm;
use super::error::KeyError;
use super::jwk;
use super::signing::{Private, SigningKey};

/// RFC 8410's version 1 structure, which unlike version 2 every tool reads. The seed follows.
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

impl SigningKey {
    /// The key as a private JWK, with its thumbprint as `kid`. The text is secret. A remote key or
    /// a shared secret is an error.
    pub fn to_jwk(&self) -> Result<String, KeyError> {
        match self.private() {
            Private::Ed25519 { seed, .. } => Ok(jwk::private(self.verifying_key(), seed)),
            #[cfg(feature = "aws-lc")]
            Private::Aws(key) => aws_jwk(self.verifying_key(), key).ok_or_else(not_exportable),
            _ => Err(not_exportable()),
        }
    }

    /// The key as PKCS#8 PEM. The text is secret. A remote key or a shared secret is an error, and
    /// so is an `rsa-v1_5-sha256` key, since PEM cannot say that and it would be read back as PSS.
    pub fn to_pem(&self) -> Result<String, KeyError> {
        if self.algorithm() == Algorithm::RsaV15Sha256 {
            return Err(KeyError::unsupported(
                "PEM cannot say that a key is for rsa-v1_5-sha256; use a JWK",
            ));
        }
        let der = match self.private() {
            Private::Ed25519 { seed, .. } => Zeroizing::new([ED25519_PKCS8, &**seed].concat()),
            #[cfg(feature = "aws-lc")]
            Private::Aws(key) => key.to_pkcs8().ok_or_else(not_exportable)?,
            _ => return Err(not_exportable()),
        };
        // With room for all of it, so that growing leaves no copy behind.
        let mut pem = String::with_capacity(der.len() * 2 + 64);
        pem.push_str("-----BEGIN PRIVATE KEY-----\n");
        for line in der.chunks(48) {
            STANDARD.encode_string(line, &mut pem);
            pem.push('\n');
        }
        pem.push_str("-----END PRIVATE KEY-----\n");
        Ok(pem)
    }
}

#[cfg(feature = "aws-lc")]
fn aws_jwk(public: &super::VerifyingKey, private: &super::aws::PrivateKey) -> Option<String> {
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;
    use pkcs8::PrivateKeyInfoRef;
    use pkcs8::der::Decode;

    let mut members = public.jwk_members()?;
    let mut add = |name: &str, number: &[u8]| {
        members.insert(name.into(), URL_SAFE_NO_PAD.encode(number).into());
    };
    if let Some(d) = private.to_ecdsa_scalar() {
        add("d", &d);
    } else {
        let der = private.to_pkcs8()?;
        let info = PrivateKeyInfoRef::from_der(&der).ok()?;
        let numbers = super::der::integers(info.private_key.as_bytes())?;
        for (name, number) in ["n", "e", "d", "p", "q", "dp", "dq", "qi"].into_iter().zip(numbers) {
            add(name, number);
        }
        members.extend(public.fixed_algorithm().map(|it| ("alg".into(), it.jose_name().into())));
    }
    members.insert("kid".into(), public.thumbprint().into());
    Some(format!("{:#}\n", serde_json::Value::Object(members)))
}

fn not_exportable() -> KeyError {
    KeyError::unsupported("a remote key or a shared secret cannot be exported")
}
