//! The JSON of a DID document, and of a page of the claims feed.

use agentsig_core::text;
use serde::Deserialize;

/// A key, and the namespace that it may act for.
pub(super) type Approval = ([u8; 32], Box<str>);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Document {
    pub(super) id: String,
    #[serde(default)]
    verification_method: Vec<Method>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Method {
    public_key_multibase: Option<String>,
}

impl Document {
    /// Its Ed25519 keys.
    pub(super) fn keys(&self) -> impl Iterator<Item = [u8; 32]> {
        self.verification_method.iter().filter_map(Method::key)
    }
}

impl Method {
    fn key(&self) -> Option<[u8; 32]> {
        // Base58 takes quadratic time, which the fixed buffer cuts short.
        let mut bytes = [0; 34];
        let base58 = self.public_key_multibase.as_ref()?.strip_prefix('z')?;
        let length = bs58::decode(base58).onto(&mut bytes).ok()?;
        match &bytes[..length] {
            [0xed, 0x01, key @ ..] if key.len() == 32 => key.try_into().ok(),
            key => key.try_into().ok(),
        }
    }
}

#[derive(Deserialize)]
pub(super) struct Page {
    pub(super) claims: Vec<Claim>,
    pub(super) pagination: Pagination,
}

#[derive(Deserialize)]
pub(super) struct Pagination {
    pub(super) has_more: bool,
}

/// Fields are optional so that one bad row does not lock every agent out.
#[derive(Deserialize)]
pub(super) struct Claim {
    namespace: Option<Box<str>>,
    public_key: Option<String>,
    service: Option<String>,
}

impl Claim {
    pub(super) fn approval(self, service: &str) -> Option<Approval> {
        self.service.filter(|it| it == service)?;
        let key = self.public_key.as_deref()?.trim();
        let key = text::decode_base64(key.strip_prefix("ed25519:").unwrap_or(key))?;
        Some((key.try_into().ok()?, self.namespace?))
    }
}
