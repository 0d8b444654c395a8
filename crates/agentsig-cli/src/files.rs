//! The files that commands read and write. Every error names its file.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use agentsig::keys::{KeySet, Secret};
use agentsig::resolve::Secrets;
use agentsig::{SigningKey, file, text};
use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use zeroize::Zeroizing;

const MAX_INPUT_BYTES: u64 = 256 << 20;

/// What to call `path` in a message.
pub(crate) fn name(path: &Path) -> String {
    if path == "-" { "stdin".to_owned() } else { path.display().to_string() }
}

/// The bytes of a file, or of stdin for `-`.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    let read = || {
        let source: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        source.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_INPUT_BYTES, "it is over 256 MiB");
        Ok(bytes)
    };
    read().with_context(|| name(path))
}

pub(crate) fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    file::read_text(path).map(Zeroizing::new).with_context(|| name(path))
}

/// The one line of a file that holds a secret, without the white space around it.
pub(crate) fn read_secret(path: &Path) -> Result<Zeroizing<String>> {
    let text = read_text(path)?;
    ensure!(text.trim().lines().count() == 1, "{}: expected a secret on one line", name(path));
    Ok(text.trim().to_owned().into())
}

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

/// Any number of certificates in PEM, or one in DER.
pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let bytes = read(path)?;
    if bytes.starts_with(&[0x30, 0x82]) {
        return Ok(vec![bytes.into()]);
    }
    let text = text::decode(&bytes).with_context(|| name(path))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&tidy_pem(&text)).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| anyhow!("{}: expected certificates in PEM", name(path)))
}

/// PEM without the indentation that pasting adds.
pub(crate) fn tidy_pem(text: &str) -> Zeroizing<Vec<u8>> {
    text.lines().map(str::trim).collect::<Vec<_>>().join("\n").into_bytes().into()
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
