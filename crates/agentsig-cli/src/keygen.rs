//! `agentsig keygen`

use std::io::ErrorKind;
use std::path::PathBuf;

use agentsig::keys::Secret;
use agentsig::sigilum::Identity;
use agentsig::{AipSigner, SigningKey, file};
use anyhow::{Context, Result, bail};
use zeroize::Zeroizing;

use crate::output;

const EXAMPLES: &str = "\
Examples:
  agentsig keygen --out agent.key                      for Web Bot Auth and ApertoID
  agentsig keygen --sigilum alice --out identity.json
  agentsig keygen --aip partner-1 --out aip-secrets.toml";

/// Make a private key, and print its public name
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Keygen {
    /// The file to create, readable by you alone. It is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Write the Ed25519 key as PKCS#8 PEM instead of a JWK
    #[arg(long, group = "kind")]
    pem: bool,
    /// Write a Sigilum identity for this namespace
    #[arg(long, group = "kind", value_name = "NAMESPACE")]
    sigilum: Option<String>,
    /// Write an AIP secret under this key id
    #[arg(long, group = "kind", value_name = "KEY_ID")]
    aip: Option<String>,
}

impl Keygen {
    pub(crate) fn run(self) -> Result<()> {
        let (contents, public, next) = if let Some(namespace) = &self.sigilum {
            let identity = Identity::generate(namespace)?;
            let next = "have the service approve this public key for the namespace";
            (identity.to_json()?, identity.public_key().to_owned(), next)
        } else if let Some(key_id) = &self.aip {
            let secret = hex::encode(rand::random::<[u8; 32]>());
            // The signer knows which ids are valid.
            let _ = AipSigner::new(Secret::new(&secret)?, key_id)?;
            let table = toml::Table::from_iter([(key_id.clone(), secret.into())]);
            let next = "give the service this file's line, over a private channel";
            (table.to_string(), format!("aip:{key_id}"), next)
        } else {
            let key = SigningKey::generate();
            let thumbprint = key.verifying_key().thumbprint().unwrap_or_default().to_owned();
            let next = "`agentsig publish directory` or `agentsig publish dns`";
            (if self.pem { key.to_pem()? } else { key.to_jwk()? }, thumbprint, next)
        };
        let (contents, out) = (Zeroizing::new(contents), self.out.display());
        match file::create_private(&self.out, &contents) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{out} exists, and a key is never overwritten")
            }
            created => created.with_context(|| format!("cannot create {out}"))?,
        }
        output::print(&format!("{public}\n"))?;
        output::message(format_args!("Wrote {out}. Next: {next}."));
        Ok(())
    }
}
