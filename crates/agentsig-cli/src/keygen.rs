//! `agentsig keygen`

use std::fs::DirBuilder;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use agentsig::keys::{Algorithm, Secret};
use agentsig::sigilum::Identity;
use agentsig::{AipSigner, SigningKey, file};
use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use serde_json::json;
use zeroize::Zeroizing;

use crate::output;

const EXAMPLES: &str = "\
Examples:
  agentsig keygen --out agent.key                      for Web Bot Auth and ApertoID
  agentsig keygen --alg ecdsa-p256-sha256 --out ucp.key
  agentsig keygen --sigilum alice --out identity.json
  agentsig keygen --aip partner-1 --out aip-secrets.toml";

pub(crate) const ALGORITHMS: [Algorithm; 6] = [
    Algorithm::Ed25519,
    Algorithm::EcdsaP256Sha256,
    Algorithm::EcdsaP384Sha384,
    Algorithm::RsaPssSha512,
    Algorithm::RsaV15Sha256,
    Algorithm::HmacSha256,
];

/// Make a private key, and print its public name
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Keygen {
    /// The file to create, readable by you alone. It is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The key's algorithm, by this name or by JOSE's, such as ES256 [default: ed25519]
    #[arg(long, value_parser = algorithm(), ignore_case = true, conflicts_with_all = ["sigilum", "aip"])]
    alg: Option<Algorithm>,
    /// Write the key as PKCS#8 PEM instead of a JWK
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
        } else if self.alg == Some(Algorithm::HmacSha256) {
            ensure!(!self.pem, "PEM cannot hold a shared secret; leave out --pem");
            // A hash of the secret would give guesses something to be checked against.
            let kid = hex::encode(rand::random::<[u8; 8]>());
            let secret = URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>());
            let jwk = json!({"kty": "oct", "alg": "HS256", "kid": kid, "k": secret});
            (format!("{jwk:#}\n"), kid, "give the service this file, over a private channel")
        } else {
            let key = SigningKey::generate_for(self.alg.unwrap_or(Algorithm::Ed25519))?;
            let thumbprint = key.verifying_key().thumbprint().unwrap_or_default().to_owned();
            let next = match key.algorithm() {
                Algorithm::Ed25519 => "`agentsig publish directory` or `agentsig publish dns`",
                _ => "`agentsig publish directory`",
            };
            (if self.pem { key.to_pem()? } else { key.to_jwk()? }, thumbprint, next)
        };
        let (contents, out) = (Zeroizing::new(contents), self.out.display());
        create_folder_for(&self.out)
            .with_context(|| format!("cannot create the folder for {out}"))?;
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

fn algorithm() -> impl TypedValueParser<Value = Algorithm> {
    let value = |it: &Algorithm| PossibleValue::new(it.as_str()).alias(it.jose_name());
    PossibleValuesParser::new(ALGORITHMS.iter().map(value)).try_map(move |name| {
        ALGORITHMS.into_iter().find(|it| value(it).matches(&name, true)).ok_or("unknown algorithm")
    })
}

/// Any folder that has to be made is as private as the key.
fn create_folder_for(file: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    file.parent().map_or(Ok(()), |folder| builder.recursive(true).create(folder))
}
