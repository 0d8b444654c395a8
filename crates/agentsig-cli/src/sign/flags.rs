//! The flags that make a signer, for `sign` and `run` alike.

use std::path::PathBuf;
use std::time::Duration;

use agentsig::sigilum::{Identity, Subject};
use agentsig::sign::AnySigner;
use agentsig::web_bot_auth::Form;
use agentsig::{
    AipSigner, ApertoIdSigner, HttpSigSigner, Resolver, SigilumSigner, SigningKey, UcpSigner,
    WebBotAuthSigner,
};
use anyhow::{Context, Result, bail, ensure};

use crate::files;

const RFC_9421: &str = "Web Bot Auth, httpsig and UCP";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Scheme {
    WebBotAuth,
    Apertoid,
    Sigilum,
    Aip,
    Httpsig,
    Ucp,
}

#[derive(clap::Args)]
pub(crate) struct SignerFlags {
    /// The private key, the Sigilum identity, or the shared secret
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The agent's URL, SELECTOR@DOMAIN, the AIP key id, or the UCP profile's URL
    #[arg(long)]
    agent: Option<String>,

    /// Cover this header or derived component as well
    #[arg(long, value_name = "COMPONENT", help_heading = RFC_9421)]
    cover: Vec<String>,
    /// How long the signature lasts [default: 300; UCP leaves it to the site]
    #[arg(long, value_name = "SECS", help_heading = RFC_9421)]
    lifetime: Option<u32>,
    /// How to write Signature-Agent: quoted for Cloudflare, url for the current IETF draft, or
    /// typed for earlier drafts and UCP [default: typed]
    #[arg(long, requires = "agent", help_heading = "Web Bot Auth")]
    form: Option<Form>,
    /// The same as --form quoted
    #[arg(long, requires = "agent", conflicts_with = "form", help_heading = "Web Bot Auth")]
    quoted_agent: bool,
    /// On whose behalf the request is made [default: the namespace]
    #[arg(long, help_heading = "Sigilum")]
    subject: Option<String>,
    /// Leave the query out of what is signed
    #[arg(long, help_heading = "AIP")]
    dangerous_exclude_query: bool,
    /// The name under which the site knows the key [default: the file's kid, or the thumbprint]
    #[arg(long, value_name = "ID", help_heading = "httpsig and UCP")]
    key_id: Option<String>,
    /// What the signature is for, in httpsig
    #[arg(long, help_heading = "httpsig and UCP")]
    tag: Option<String>,
    /// Make a UCP signature serve Web Bot Auth as well, with the profile as the directory
    #[arg(long, help_heading = "httpsig and UCP")]
    also_web_bot_auth: bool,
}

impl SignerFlags {
    fn refuse_foreign_options(&self, chosen: Scheme) -> Result<()> {
        use Scheme::{Aip, Apertoid, Httpsig, Sigilum, Ucp, WebBotAuth};
        let options: [(_, _, &[_]); _] = [
            ("--agent", self.agent.is_some(), &[WebBotAuth, Apertoid, Sigilum, Aip, Ucp]),
            ("--cover", !self.cover.is_empty(), &[WebBotAuth, Httpsig, Ucp]),
            ("--lifetime", self.lifetime.is_some(), &[WebBotAuth, Httpsig, Ucp]),
            ("--form", self.form.is_some(), &[WebBotAuth]),
            ("--quoted-agent", self.quoted_agent, &[WebBotAuth]),
            ("--subject", self.subject.is_some(), &[Sigilum]),
            ("--dangerous-exclude-query", self.dangerous_exclude_query, &[Aip]),
            ("--key-id", self.key_id.is_some(), &[Httpsig, Ucp]),
            ("--tag", self.tag.is_some(), &[Httpsig]),
            ("--also-web-bot-auth", self.also_web_bot_auth, &[Ucp]),
        ];
        match options.into_iter().find(|(_, given, schemes)| *given && !schemes.contains(&chosen)) {
            Some((option, ..)) => bail!("{option} does not apply to this scheme"),
            None => Ok(()),
        }
    }

    pub(crate) fn signer(&self, scheme: Scheme) -> Result<AnySigner> {
        self.refuse_foreign_options(scheme)?;
        let agent = self.agent.as_deref();
        let lifetime = self.lifetime.map(|secs| Duration::from_secs(secs.into()));
        Ok(match scheme {
            Scheme::WebBotAuth => {
                let key = SigningKey::from_file(&self.key)?;
                let signer = match agent {
                    Some(url) => WebBotAuthSigner::new(key, url)?,
                    None => WebBotAuthSigner::without_url(key)?,
                };
                let signer = lifetime.into_iter().fold(signer, WebBotAuthSigner::lifetime);
                let form = self.form.or(self.quoted_agent.then_some(Form::Quoted));
                let signer = form.into_iter().fold(signer, WebBotAuthSigner::form);
                AnySigner::new(signer.cover(&self.cover)?)
            }
            Scheme::Apertoid => {
                let agent = agent.context("apertoid needs --agent SELECTOR@DOMAIN")?;
                AnySigner::new(ApertoIdSigner::new(SigningKey::from_file(&self.key)?, agent)?)
            }
            Scheme::Sigilum => {
                let identity = Identity::from_file(&self.key)?;
                let is_ours =
                    agent.is_none_or(|it| it == identity.id() || it == identity.namespace());
                ensure!(is_ours, "--agent is not {}, whose identity this is", identity.id());
                let subject = self.subject.as_ref().map(Subject::new).transpose()?;
                let signer = SigilumSigner::new(identity);
                AnySigner::new(subject.into_iter().fold(signer, SigilumSigner::subject))
            }
            Scheme::Aip => {
                let key_id = agent.context("aip needs --agent KEY_ID")?;
                let secrets =
                    Resolver::builder().secrets(files::aip_secrets(&self.key)?).build()?;
                let signer = AipSigner::from_resolver(secrets, key_id)?;
                AnySigner::new(if self.dangerous_exclude_query {
                    signer.dangerous_exclude_query()
                } else {
                    signer
                })
            }
            Scheme::Httpsig => {
                let (key, key_id) = self.named_key()?;
                let signer = HttpSigSigner::new(key, key_id)?.cover(&self.cover)?;
                let signer = lifetime.into_iter().fold(signer, HttpSigSigner::lifetime);
                AnySigner::new(self.tag.iter().try_fold(signer, HttpSigSigner::tag)?)
            }
            Scheme::Ucp => {
                let profile = agent.context("ucp needs --agent PROFILE_URL")?;
                let (key, key_id) = self.named_key()?;
                let signer = UcpSigner::new(key, profile)?.key_id(key_id)?.cover(&self.cover)?;
                let signer = lifetime.into_iter().fold(signer, UcpSigner::lifetime);
                AnySigner::new(if self.also_web_bot_auth {
                    signer.also_web_bot_auth()?
                } else {
                    signer
                })
            }
        })
    }

    /// The key, and the id by which a site looks for it.
    fn named_key(&self) -> Result<(SigningKey, String)> {
        #[derive(serde::Deserialize)]
        struct Jwk {
            kid: String,
        }
        let key = SigningKey::from_file(&self.key)?;
        let in_file = || serde_json::from_str(&files::read_text(&self.key).ok()?).ok();
        let key_id = self.key_id.clone().or_else(|| in_file().map(|jwk: Jwk| jwk.kid));
        let key_id = key_id.or_else(|| key.verifying_key().thumbprint().map(str::to_owned));
        Ok((key, key_id.context("a shared secret needs --key-id")?))
    }
}
