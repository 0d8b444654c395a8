//! The flags that make a signer for `httpsig` or `ucp`.

use std::path::Path;
use std::time::Duration;

use agentsig::keys::{Algorithm, Secret};
use agentsig::{HttpSigSigner, SigningKey, UcpSigner};
use agentsig_config::internal::own_key_id;
use anyhow::{Context, Result};

use crate::files;
use crate::keygen::ALGORITHMS;

const BOTH: &str = "httpsig and UCP";
const HTTPSIG: &str = "httpsig";

#[derive(clap::Args)]
pub(super) struct ProfileFlags {
    /// The id by which the server knows the key [default: its kid, or else its thumbprint]
    #[arg(long, value_name = "ID", help_heading = BOTH)]
    key_id: Option<String>,
    /// Send this tag
    #[arg(long, help_heading = HTTPSIG)]
    tag: Option<String>,
    /// Cover these components, separated by commas, instead of the default ones
    #[arg(long, value_name = "COMPONENTS", value_delimiter = ',', help_heading = HTTPSIG)]
    cover_only: Vec<String>,
    /// Leave this parameter out
    #[arg(long, value_enum, value_name = "PARAMETER", help_heading = HTTPSIG)]
    omit: Vec<Parameter>,
    /// Say rsa-v1_5-sha256 for an RSA key that is not for PSS, or hmac-sha256 if --key holds a
    /// secret as a line of text [default: that of the key]
    #[arg(long = "alg", value_name = "NAME", value_parser = algorithm, help_heading = HTTPSIG)]
    algorithm: Option<Algorithm>,
    /// Send a nonce, so that a server can refuse a replay
    #[arg(long, help_heading = "UCP")]
    send_nonce: bool,
    /// Make the signature one of Web Bot Auth as well
    #[arg(long, help_heading = "UCP")]
    also_web_bot_auth: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Parameter {
    Alg,
    Expires,
    Nonce,
}

/// The flags that other schemes take too.
pub(super) struct Common<'a> {
    pub(super) key: &'a Path,
    pub(super) agent: Option<&'a str>,
    pub(super) cover: &'a [String],
    pub(super) lifetime: Option<Duration>,
}

impl ProfileFlags {
    /// The first flag that was given and does not apply, where the scheme is one of these or neither.
    pub(super) fn foreign(&self, is_httpsig: bool, is_ucp: bool) -> Option<&'static str> {
        let flags = [
            ("--key-id", self.key_id.is_some(), is_httpsig || is_ucp),
            ("--tag", self.tag.is_some(), is_httpsig),
            ("--cover-only", !self.cover_only.is_empty(), is_httpsig),
            ("--omit", !self.omit.is_empty(), is_httpsig),
            ("--alg", self.algorithm.is_some(), is_httpsig),
            ("--send-nonce", self.send_nonce, is_ucp),
            ("--also-web-bot-auth", self.also_web_bot_auth, is_ucp),
        ];
        flags.into_iter().find(|&(_, given, applies)| given && !applies).map(|(flag, ..)| flag)
    }

    pub(super) fn httpsig(&self, common: &Common<'_>) -> Result<HttpSigSigner> {
        let key = self.httpsig_key(common.key)?;
        let key_id = self.key_id.clone().or_else(|| own_key_id(common.key, &key));
        let mut signer =
            HttpSigSigner::new(key, key_id.context("a shared secret needs --key-id")?)?;
        if !self.cover_only.is_empty() {
            signer = signer.cover_only(&self.cover_only)?;
        }
        signer = self.tag.iter().try_fold(signer, HttpSigSigner::tag)?;
        signer = common.lifetime.into_iter().fold(signer, HttpSigSigner::lifetime);
        signer = self.omit.iter().fold(signer, |signer, parameter| match parameter {
            Parameter::Alg => signer.without_alg(),
            Parameter::Expires => signer.without_expires(),
            Parameter::Nonce => signer.without_nonce(),
        });
        Ok(signer.cover(common.cover)?)
    }

    fn httpsig_key(&self, path: &Path) -> Result<SigningKey> {
        // Only the flag tells a secret from an Ed25519 seed, and a JWK is never taken for text.
        if self.algorithm == Some(Algorithm::HmacSha256)
            && !files::read_text(path)?.trim_start().starts_with('{')
        {
            return Ok(Secret::new(files::read_secret(path)?.as_bytes())?.into());
        }
        Ok(self
            .algorithm
            .into_iter()
            .try_fold(SigningKey::from_file(path)?, SigningKey::with_algorithm)?)
    }

    pub(super) fn ucp(&self, common: &Common<'_>) -> Result<UcpSigner> {
        let profile = common.agent.context("ucp needs --agent PROFILE_URL")?;
        let key = SigningKey::from_file(common.key)?;
        let in_file = own_key_id(common.key, &key).filter(|_| !self.also_web_bot_auth);
        let mut signer = UcpSigner::new(key, profile.strip_prefix("ucp:").unwrap_or(profile))?;
        signer = self.key_id.clone().or(in_file).into_iter().try_fold(signer, UcpSigner::key_id)?;
        signer = common.lifetime.into_iter().fold(signer, UcpSigner::lifetime);
        if self.send_nonce {
            signer = signer.send_nonce();
        }
        if self.also_web_bot_auth {
            signer = signer.also_web_bot_auth()?;
        }
        Ok(signer.cover(common.cover)?)
    }
}

fn algorithm(name: &str) -> Result<Algorithm> {
    // The spellings that `keygen --alg` takes.
    let known = Algorithm::from_name(&name.to_ascii_lowercase());
    let by_jose = || {
        ALGORITHMS
            .into_iter()
            .chain([Algorithm::HmacSha256])
            .find(|it| it.jose_name().eq_ignore_ascii_case(name))
    };
    known.or_else(by_jose).context("expected one of RFC 9421's names, such as rsa-v1_5-sha256")
}
