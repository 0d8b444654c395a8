//! UCP.

use agentsig::keys::Algorithm;
use agentsig::resolve::KeyFormat;
use agentsig::sign::AnySigner;
use agentsig::ucp::{self, ProfileUrl};
use agentsig::{SigningKey, UcpSigner};
use agentsig_config::internal::own_key_id;
use anyhow::{Context, Result};

use super::{About, Checking, Scheme, SharedFlags};
use crate::findings::{Inquiry, PINNED};
use crate::output::PLAIN;

#[derive(Default, clap::Args)]
pub(super) struct UcpFlags {
    /// Send a nonce, so that a server can refuse a replay
    #[arg(long, help_heading = "UCP")]
    send_nonce: bool,
    /// Make the signature one of Web Bot Auth as well
    #[arg(long, help_heading = "UCP")]
    also_web_bot_auth: bool,
}

impl Scheme for UcpFlags {
    fn about(&self) -> About {
        About {
            name: ucp::NAME,
            title: "UCP",
            id_prefix: Some("ucp:"),
            id_form: "ucp:URL",
            shared_flags: &["--agent", "--cover", "--lifetime", "--key-id"],
        }
    }

    fn flags(&self) -> Vec<(&'static str, bool)> {
        vec![("--send-nonce", self.send_nonce), ("--also-web-bot-auth", self.also_web_bot_auth)]
    }

    fn signer(&self, flags: &SharedFlags) -> Result<AnySigner> {
        let profile = flags.agent.as_deref().context("ucp needs --agent PROFILE_URL")?;
        let key = SigningKey::from_file(&flags.key)?;
        let in_file = own_key_id(&flags.key, &key).filter(|_| !self.also_web_bot_auth);
        let mut signer = UcpSigner::new(key, profile.strip_prefix("ucp:").unwrap_or(profile))?;
        signer =
            flags.key_id.clone().or(in_file).into_iter().try_fold(signer, UcpSigner::key_id)?;
        signer = flags.lifetime().into_iter().fold(signer, UcpSigner::lifetime);
        if self.send_nonce {
            signer = signer.send_nonce();
        }
        if self.also_web_bot_auth {
            signer = signer.also_web_bot_auth()?;
        }
        Ok(AnySigner::new(signer.cover(&flags.cover)?))
    }

    fn check<'a>(&self, agent: &'a str, inquiry: &'a mut Inquiry) -> Checking<'a> {
        Box::pin(check(agent, inquiry))
    }
}

async fn check(url: &str, inquiry: &mut Inquiry) -> Result<()> {
    let (resolver, url): (_, ProfileUrl) = (inquiry.resolver()?, url.parse()?);
    let pinned = inquiry.pinned(inquiry.config.schemes.ucp_pin(&url))?;
    let (wanted, findings) = (inquiry.wanted()?, &mut inquiry.findings);
    findings.table.row(PLAIN, "agent", url.id());
    findings.table.row(PLAIN, "profile", url.as_str());
    let keys = match pinned.inspect(|_| findings.ok(PINNED)) {
        None => findings.fetch(&resolver, url.as_str(), KeyFormat::Profile).await,
        pinned => pinned,
    };
    let Some(keys) = keys else { return Ok(()) };
    let usable = findings.usable(&keys, "the profile", |key| match key.kid() {
        None => Some("it has no kid, by which UCP finds keys"),
        Some(_) if !key.may_verify() => Some("its key_ops lacks verify"),
        Some(_) => None,
    });
    findings.expect(&wanted, &usable);
    if !usable.is_empty() && !usable.iter().any(|key| key.algorithm() == Algorithm::EcdsaP256Sha256)
    {
        findings.warning("there is no P-256 key, the only type that every UCP verifier takes");
    }
    Ok(())
}
