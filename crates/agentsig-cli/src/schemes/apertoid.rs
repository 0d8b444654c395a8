//! ApertoID.

use agentsig::apertoid::{self, Policy};
use agentsig::sign::AnySigner;
use agentsig::{ApertoId, ApertoIdSigner, Scheme as _, SigningKey};
use anyhow::{Context, Result};

use super::{About, Checking, Scheme, SharedFlags};
use crate::findings::{Inquiry, describe};
use crate::output::PLAIN;

/// It has none of its own.
pub(super) struct ApertoIdFlags;

impl Scheme for ApertoIdFlags {
    fn about(&self) -> About {
        About {
            name: apertoid::NAME,
            title: "ApertoID",
            id_prefix: Some("apertoid:"),
            id_form: "SELECTOR@DOMAIN",
            shared_flags: &["--agent"],
        }
    }

    fn signer(&self, flags: &SharedFlags) -> Result<AnySigner> {
        let agent = flags.agent.as_ref().context("apertoid needs --agent SELECTOR@DOMAIN")?;
        Ok(AnySigner::new(ApertoIdSigner::new(SigningKey::from_file(&flags.key)?, agent)?))
    }

    fn is_bare_id(&self, agent: &str) -> bool {
        agent.contains('@')
    }

    fn check<'a>(&self, agent: &'a str, inquiry: &'a mut Inquiry) -> Checking<'a> {
        Box::pin(check(agent, inquiry))
    }
}

async fn check(agent: &str, inquiry: &mut Inquiry) -> Result<()> {
    let (scheme, wanted) = (ApertoId::new(inquiry.resolver()?), inquiry.wanted()?);
    let findings = &mut inquiry.findings;
    let id = scheme.canonical_id(&format!("apertoid:{agent}"));
    let id = id.with_context(|| format!("{agent:?} is not SELECTOR@DOMAIN"))?;
    findings.table.row(PLAIN, "agent", id);
    match scheme.lookup(agent, findings.now).await {
        Ok(found) => {
            findings.table.row(PLAIN, "url", found.url());
            findings.table.row(
                PLAIN,
                "dnssec",
                if found.dnssec() { "proven" } else { "not proven" },
            );
            findings.in_force(&describe(found.key()), found.key_expires());
            findings.expect(&wanted, &[found.key()]);
            if found.policy() != Policy::Reject {
                let policy = found.policy();
                findings.warning(format_args!("with p={policy}, verifiers may pass forgeries on"));
            }
        }
        Err(failure) => findings.error(failure),
    }
    Ok(())
}
