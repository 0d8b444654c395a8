//! Sigilum.

use agentsig::resolve::Standing;
use agentsig::sigilum::{self, Identity, Subject};
use agentsig::sign::AnySigner;
use agentsig::{Failure, KeyResolver, SigilumSigner};
use anyhow::{Result, bail, ensure};

use super::{About, Checking, Scheme, SharedFlags};
use crate::findings::Inquiry;

#[derive(Default, clap::Args)]
pub(super) struct SigilumFlags {
    /// On whose behalf the request is made [default: the namespace]
    #[arg(long, help_heading = "Sigilum")]
    subject: Option<String>,
}

impl Scheme for SigilumFlags {
    fn about(&self) -> About {
        About {
            name: sigilum::NAME,
            title: "Sigilum",
            id_prefix: Some("did:sigilum:"),
            id_form: "did:sigilum:NAMESPACE",
            shared_flags: &["--agent"],
        }
    }

    fn flags(&self) -> Vec<(&'static str, bool)> {
        vec![("--subject", self.subject.is_some())]
    }

    fn signer(&self, flags: &SharedFlags) -> Result<AnySigner> {
        let (identity, agent) = (Identity::from_file(&flags.key)?, flags.agent.as_deref());
        let is_ours = agent.is_none_or(|it| it == identity.id() || it == identity.namespace());
        ensure!(is_ours, "--agent is not {}, whose identity this is", identity.id());
        let subject = self.subject.as_ref().map(Subject::new).transpose()?;
        let signer = SigilumSigner::new(identity);
        Ok(AnySigner::new(subject.into_iter().fold(signer, SigilumSigner::subject)))
    }

    fn check<'a>(&self, agent: &'a str, inquiry: &'a mut Inquiry) -> Checking<'a> {
        Box::pin(check(agent, inquiry))
    }
}

async fn check(namespace: &str, inquiry: &mut Inquiry) -> Result<()> {
    let (resolver, findings) = (inquiry.resolver()?, &mut inquiry.findings);
    let (Some(path), true) = (&inquiry.key, findings.has_config) else {
        bail!("checking a Sigilum agent needs its identity as --key, and approvals in --config");
    };
    let identity = Identity::from_file(path)?;
    let key = identity.public_key();
    match resolver.approval(namespace, identity.verifying_key(), Standing::Named).await {
        _ if identity.namespace() != namespace => {
            findings.error(format_args!("the identity is that of {}", identity.id()));
        }
        Ok(Some(_)) => {
            findings.in_force(&format!("{key} is approved for {namespace}"), identity.key_expires())
        }
        Ok(None) => findings.error(format_args!("{key} is not approved for {namespace}")),
        Err(error) => findings.error(Failure::from(error)),
    }
    Ok(())
}
