//! The files that settings name. Every error names its file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::OnceLock;

use agentsig_core::{file, internal, text};
use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use zeroize::Zeroizing;

const MAX_INPUT_BYTES: u64 = 256 << 20;

/// What to call `path` in a message.
pub fn name(path: &Path) -> String {
    if path == "-" { "stdin".to_owned() } else { path.display().to_string() }
}

/// The bytes of a file, or of stdin for `-`.
pub fn read(path: &Path) -> Result<Vec<u8>> {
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

/// The text of a file, however it was saved.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    file::read_text(path).map(Zeroizing::new).with_context(|| name(path))
}

/// The text of a configuration file, or of stdin for `-`. That is kept, so that a reload finds it.
pub(crate) fn read_config(path: &Path) -> Result<Zeroizing<String>> {
    static STDIN: OnceLock<String> = OnceLock::new();
    if path != "-" {
        return read_text(path);
    } else if let Some(text) = STDIN.get() {
        return Ok(text.clone().into());
    }
    let text = text::decode(&Zeroizing::new(read(path)?)).context("stdin")?;
    Ok(STDIN.get_or_init(|| text).clone().into())
}

/// The one line of a file that holds a secret, without the white space around it.
pub fn read_secret(path: &Path) -> Result<Zeroizing<String>> {
    let text = read_text(path)?;
    ensure!(text.trim().lines().count() == 1, "{}: expected a secret on one line", name(path));
    Ok(text.trim().to_owned().into())
}

/// Any number of certificates in PEM, or one in DER.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found =
        internal::certificates(&read(path)?, |pem| CertificateDer::pem_slice_iter(pem).collect());
    found.ok_or_else(|| anyhow!("{}: expected certificates in PEM", name(path)))
}

/// PEM without the indentation that pasting adds.
pub fn tidy_pem(text: &str) -> Zeroizing<Vec<u8>> {
    internal::tidy_pem(text.as_bytes())
}
