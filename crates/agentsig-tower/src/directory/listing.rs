use std::sync::Arc;
use std::time::Duration;

use agentsig_core::keys::{KeySet, PublishedKey, SigningKey};
use agentsig_core::{Clock, ConfigError, Origin};
use http::HeaderMap;
use http::header::IF_NONE_MATCH;
use sha2::{Digest, Sha256};

/// What a directory lists, and who signs it.
#[derive(Clone)]
pub(super) struct Directory {
    pub(super) origin: Origin,
    pub(super) signers: Vec<SigningKey>,
    pub(super) listed: Vec<PublishedKey>,
    pub(super) max_age: Duration,
    pub(super) clock: Arc<dyn Clock>,
    pub(super) body: String,
    pub(super) etag: String,
}

impl Directory {
    pub(super) fn list(&mut self, key: PublishedKey) -> Result<(), ConfigError> {
        if key.key().thumbprint().is_none() {
            return Err(ConfigError::new("a shared secret cannot be published in a directory"));
        }
        // Not `==`, by which an RSA key that names its algorithm differs from one that does not.
        let is_same =
            |listed: &&mut PublishedKey| listed.key().thumbprint() == key.key().thumbprint();
        match self.listed.iter_mut().find(is_same) {
            Some(listed) => *listed = key,
            None => self.listed.push(key),
        }
        self.body = KeySet::new(self.listed.clone()).to_directory();
        self.etag = format!("\"{}\"", hex::encode(&Sha256::digest(&self.body)[..16]));
        Ok(())
    }

    /// Whether `If-None-Match` names this directory, by weak comparison (RFC 9110, 13.1.2).
    pub(super) fn is_held_by(&self, request: &HeaderMap) -> bool {
        let lines = request.get_all(IF_NONE_MATCH).iter().filter_map(|line| line.to_str().ok());
        let mut tags = lines.flat_map(|line| line.split(',')).map(str::trim);
        tags.any(|tag| tag == "*" || tag.strip_prefix("W/").unwrap_or(tag) == self.etag)
    }
}
