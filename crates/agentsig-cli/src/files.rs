//! The files that commands read and write. Every error names its file.

use std::io::{self, Write};
use std::path::Path;

use agentsig::SigningKey;
use agentsig::keys::{KeySet, Secret};
use agentsig::resolve::Secrets;
pub(crate) use agentsig_config::internal::files::*;
use anyhow::{Context, Result};

/// AIP secrets: lines of `key_id = "secret"`, or one bare secret, which answers to any key id.
pub(crate) fn aip_secrets(path: &Path) -> Result<Secrets> {
    let text = read_text(path)?;
    let text = text.trim();
    // Base64 ends in `=`. Anywhere else it marks a table, and a broken table is no secret.
    let is_table = text.trim_end_matches('=').contains(['=', '\n', '\r', '"'])
        || text.contains(" =")
        || text.starts_with(['\'', '“', '‘']);
    if is_table {
        return Ok(Secrets::from_file(path)?);
    }
    let secret = Secret::new(text).with_context(|| name(path))?;
    Ok(Secrets::from_fn(move |_| std::future::ready(Ok(Some(secret.clone())))))
}

/// The public keys in a key set, a public key, or any private key that `sign` takes.
pub(crate) fn public_keys(path: &Path) -> Result<KeySet> {
    KeySet::from_file(path).or_else(|error| match SigningKey::from_file(path) {
        Ok(key) => Ok(KeySet::new([key.verifying_key().clone()])),
        Err(_) => Err(error.into()),
    })
}

/// Replaces a public file in one step, so that a web server never serves half of it.
pub(crate) fn replace(path: &Path, contents: &str) -> Result<()> {
    let write = || -> io::Result<()> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644));
        let mut file = builder.tempfile_in(path.parent().unwrap_or(path))?;
        file.write_all(contents.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    };
    write().with_context(|| name(path))
}
