//! Plain RFC 9421.

use std::path::Path;

use agentsig::httpsig::{self, NoResolver, Party};
use agentsig::keys::{Algorithm, KeySet, Secret};
use agentsig::resolve::KeyFormat;
use agentsig::rfc9421::Signature;
use agentsig::sign::AnySigner;
use agentsig::{HttpSig, HttpSigSigner, SigningKey, VerifierBuilder, web_bot_auth};
use agentsig_config::internal::{PartyExt, own_key_id};
use anyhow::{Context, Result};
use http::HeaderMap;

use super::{About, Checking, Scheme, SharedFlags};
use crate::files;
use crate::findings::Inquiry;
use crate::keygen::ALGORITHMS;
use crate::output::PLAIN;

#[derive(Default, clap::Args)]
pub(super) struct HttpSigFlags {
    /// Send this tag
    #[arg(long, help_heading = httpsig::NAME)]
    tag: Option<String>,
    /// Cover these components, separated by commas, instead of the default ones
    #[arg(long, value_name = "COMPONENTS", value_delimiter = ',', help_heading = httpsig::NAME)]
    cover_only: Vec<String>,
    /// Leave this parameter out
    #[arg(long, value_enum, value_name = "PARAMETER", help_heading = httpsig::NAME)]
    omit: Vec<Parameter>,
    /// Say rsa-v1_5-sha256 for an RSA key that is not for PSS, or hmac-sha256 if --key holds a
    /// secret as a line of text [default: that of the key]
    #[arg(long = "alg", value_name = "NAME", value_parser = algorithm, help_heading = httpsig::NAME)]
    algorithm: Option<Algorithm>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Parameter {
    Alg,
    Expires,
    Nonce,
}

impl Scheme for HttpSigFlags {
    fn about(&self) -> About {
        About {
            name: httpsig::NAME,
            title: "plain RFC 9421",
            id_prefix: Some("httpsig:"),
            id_form: "httpsig:NAME",
            shared_flags: &["--cover", "--lifetime", "--key-id"],
        }
    }

    fn flags(&self) -> Vec<(&'static str, bool)> {
        vec![
            ("--tag", self.tag.is_some()),
            ("--cover-only", !self.cover_only.is_empty()),
            ("--omit", !self.omit.is_empty()),
            ("--alg", self.algorithm.is_some()),
        ]
    }

    fn signer(&self, flags: &SharedFlags) -> Result<AnySigner> {
        let key = self.key(&flags.key)?;
        let key_id = flags.key_id.clone().or_else(|| own_key_id(&flags.key, &key));
        let mut signer =
            HttpSigSigner::new(key, key_id.context("a shared secret needs --key-id")?)?;
        if !self.cover_only.is_empty() {
            signer = signer.cover_only(&self.cover_only)?;
        }
        signer = self.tag.iter().try_fold(signer, HttpSigSigner::tag)?;
        signer = flags.lifetime().into_iter().fold(signer, HttpSigSigner::lifetime);
        signer = self.omit.iter().fold(signer, |signer, parameter| match parameter {
            Parameter::Alg => signer.without_alg(),
            Parameter::Expires => signer.without_expires(),
            Parameter::Nonce => signer.without_nonce(),
        });
        Ok(AnySigner::new(signer.cover(&flags.cover)?))
    }

    fn check<'a>(&self, agent: &'a str, inquiry: &'a mut Inquiry) -> Checking<'a> {
        Box::pin(check(agent, inquiry))
    }

    fn with_local_keys(
        &self,
        verifier: VerifierBuilder,
        keys: &KeySet,
        headers: &HeaderMap,
    ) -> VerifierBuilder {
        local_party(keys, headers).into_iter().fold(verifier, VerifierBuilder::scheme)
    }
}

impl HttpSigFlags {
    fn key(&self, path: &Path) -> Result<SigningKey> {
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

async fn check(name: &str, inquiry: &mut Inquiry) -> Result<()> {
    let (resolver, config) = (inquiry.resolver()?, &inquiry.config);
    let parties = config.schemes.parties(&config.folder).map_err(|it| config.locate(it))?;
    let (wanted, findings) = (inquiry.wanted()?, &mut inquiry.findings);
    let party = parties.iter().find(|party| party.name().eq_ignore_ascii_case(name));
    let party =
        party.with_context(|| format!("--config has no [[httpsig]] with the name {name:?}"))?;
    findings.table.row(PLAIN, "agent", format_args!("httpsig:{}", party.name()));
    findings.table.row(PLAIN, "keys", party.keys_url().unwrap_or("pinned in the configuration"));
    let keys = match party.keys_url() {
        Some(url) => findings.fetch(&resolver, url, KeyFormat::JwkSet).await,
        None => party.pinned_keys().cloned(),
    };
    if let Some(keys) = keys {
        let usable = findings.usable(&keys, "the party", |_| None);
        findings.expect(&wanted, &usable);
    }
    Ok(())
}

/// A scheme in which `keys` are those of the party `local`, which takes the request's tags.
///
/// A request with `Signature-Agent` is left to Web Bot Auth: if its tag is wrong, a server would call
/// it unsigned, and so must we.
fn local_party(keys: &KeySet, headers: &HeaderMap) -> Option<HttpSig<NoResolver>> {
    let signatures = Signature::parse_all(headers).ok()?;
    let tags = signatures.iter().filter_map(|it| it.params().string("tag").ok());
    let tags = tags.map(Option::unwrap_or_default);
    let tags = tags
        .filter(|tag| !tag.eq_ignore_ascii_case(web_bot_auth::NAME) && !tag.contains(['"', '\\']));
    let tags: Vec<_> = tags.collect();
    let keys = match keys.keys() {
        [] => return None,
        // Without its kid, it answers to any key id.
        [lone] => KeySet::new([lone.key().clone()]),
        _ => keys.clone(),
    };
    let applies = !tags.is_empty() && !headers.contains_key("signature-agent");
    applies.then(|| HttpSig::pinned_only().party(Party::pinned("local", keys).tags(tags)))
}
