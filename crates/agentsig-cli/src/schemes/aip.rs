//! AIP.

use agentsig::resolve::Standing;
use agentsig::sign::AnySigner;
use agentsig::{AipSigner, Failure, KeyResolver, Resolver, aip};
use anyhow::{Context, Result, ensure};

use super::{About, Checking, Scheme, SharedFlags};
use crate::files;
use crate::findings::Inquiry;

#[derive(Default, clap::Args)]
pub(super) struct AipFlags {
    /// Leave the query out of what is signed
    #[arg(long, help_heading = "AIP")]
    dangerous_exclude_query: bool,
}

impl Scheme for AipFlags {
    fn about(&self) -> About {
        About {
            name: aip::NAME,
            title: "AIP",
            id_prefix: Some("aip:"),
            id_form: "aip:KEY_ID",
            shared_flags: &["--agent"],
        }
    }

    fn flags(&self) -> Vec<(&'static str, bool)> {
        vec![("--dangerous-exclude-query", self.dangerous_exclude_query)]
    }

    fn signer(&self, flags: &SharedFlags) -> Result<AnySigner> {
        let key_id = flags.agent.as_ref().context("aip needs --agent KEY_ID")?;
        let secrets = Resolver::builder().secrets(files::aip_secrets(&flags.key)?).build()?;
        let mut signer = AipSigner::from_resolver(secrets, key_id)?;
        if self.dangerous_exclude_query {
            signer = signer.dangerous_exclude_query();
        }
        Ok(AnySigner::new(signer))
    }

    fn check<'a>(&self, agent: &'a str, inquiry: &'a mut Inquiry) -> Checking<'a> {
        Box::pin(check(agent, inquiry))
    }
}

async fn check(key_id: &str, inquiry: &mut Inquiry) -> Result<()> {
    let (resolver, findings) = (inquiry.resolver()?, &mut inquiry.findings);
    ensure!(findings.has_config, "checking an AIP agent needs the secrets in --config");
    let mut wanted = None;
    if let Some(path) = &inquiry.key {
        let own = Resolver::builder().secrets(files::aip_secrets(path)?).build()?;
        let secret = own.secret(key_id, Standing::Named).await?;
        wanted = Some(secret.with_context(|| format!("{} lacks this key id", path.display()))?);
    }
    match resolver.secret(key_id, Standing::Named).await {
        Ok(Some(secret)) if wanted.is_some_and(|wanted| wanted != secret) => {
            findings.error(format_args!("{key_id} has another secret than --key"));
        }
        Ok(Some(_)) => findings.ok(format_args!("{key_id} has a secret")),
        Ok(None) => findings.error(format_args!("{key_id} has no secret")),
        Err(error) => findings.error(Failure::from(error)),
    }
    Ok(())
}
