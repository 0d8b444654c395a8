//! The flags that make a signer, for `sign` and `run` alike.

use std::path::PathBuf;
use std::time::Duration;

use agentsig::sigilum::{Identity, Subject};
use agentsig::sign::AnySigner;
use agentsig::web_bot_auth::Form;
use agentsig::{AipSigner, ApertoIdSigner, Resolver, SigilumSigner, SigningKey, WebBotAuthSigner};
use anyhow::{Context, Result, bail, ensure};

use super::profiles::{Common, ProfileFlags};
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
    #[command(flatten)]
    profiles: ProfileFlags,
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
        ];
        let foreign =
            options.into_iter().find(|(_, given, schemes)| *given && !schemes.contains(&chosen));
        let foreign = foreign.map(|(option, ..)| option);
        match foreign.or(self.profiles.foreign(chosen == Httpsig, chosen == Ucp)) {
            Some(option) => bail!("{option} does not apply to this scheme"),
            None => Ok(()),
        }
    }

    pub(crate) fn signer(&self, scheme: Scheme) -> Result<AnySigner> {
        self.refuse_foreign_options(scheme)?;
        let agent = self.agent.as_deref();
        let lifetime = self.lifetime.map(|secs| Duration::from_secs(secs.into()));
        let common = Common { key: &self.key, agent, cover: &self.cover, lifetime };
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
            Scheme::Httpsig => AnySigner::new(self.profiles.httpsig(&common)?),
            Scheme::Ucp => AnySigner::new(self.profiles.ucp(&common)?),
        })
    }
}
