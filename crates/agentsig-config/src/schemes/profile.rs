//! The keys that the tables of RFC 9421's schemes share.

use std::path::{Path, PathBuf};

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_schemes::httpsig::ReplayPolicy;
use anyhow::{Context, Result};
use serde::Deserialize;

use crate::locate::{Locate, mistake};

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Replay {
    Check,
    Require,
    Ignore,
}

impl From<Replay> for ReplayPolicy {
    fn from(replay: Replay) -> Self {
        match replay {
            Replay::Check => Self::Check,
            Replay::Require => Self::Require,
            Replay::Ignore => Self::Ignore,
        }
    }
}

/// `response_key` and `response_key_id`.
pub(super) fn response_key(
    path: &Option<PathBuf>,
    key_id: &Option<String>,
    folder: &Path,
) -> Result<Option<(SigningKey, String)>> {
    let path = match (path, key_id) {
        (Some(path), _) => folder.join(path),
        (None, Some(_)) => return mistake("response_key_id", "response_key_id needs response_key"),
        (None, None) => return Ok(None),
    };
    let key = SigningKey::from_file(&path).at("response_key")?;
    let key_id = key_id.clone().or_else(|| own_key_id(&path, &key));
    let key_id = key_id.context("response_key is a secret with no kid, so set response_key_id");
    Ok(Some((key, key_id.at("response_key")?)))
}

/// The id of a key for which none is given: the `kid` in its file, or else its thumbprint.
pub fn own_key_id(path: &Path, key: &SigningKey) -> Option<String> {
    let listed = KeySet::from_file(path).unwrap_or_default();
    let kid =
        listed.keys().iter().find(|it| it.key() == key.verifying_key()).and_then(|it| it.kid());
    kid.or(key.verifying_key().thumbprint()).map(str::to_owned)
}
