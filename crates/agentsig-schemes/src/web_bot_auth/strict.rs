//! What draft-ietf-webbotauth-httpsig-protocol-01 requires of a signer, beyond what we do.

use agentsig_core::Failure;
use agentsig_rfc9421::Signature;
use http::HeaderMap;

use super::agent_url::AgentUrl;
use super::chain;
use super::wire::{self, SignatureAgent};
use crate::common::{uncovered, unsupported};

/// The agent that `signature` speaks for, if it is made as sections 5.2.1 and 5.2.2 say.
pub(super) fn agent_of(
    signature: &Signature<'_>,
    headers: &HeaderMap,
) -> Result<AgentUrl, Failure> {
    let (label, components) = (signature.label(), signature.params().components());
    let text = wire::text(headers)?.ok_or_else(|| uncovered("strict requires signature-agent"))?;
    let SignatureAgent::Dictionary(members) = SignatureAgent::parse(&text)? else {
        return Err(unsupported(format!(
            r#"strict requires signature-agent to be a dictionary: {label}="https://…""#
        )));
    };
    let own = wire::component(Some(label))?;
    let Some(member) = members.get(label).filter(|_| components.contains(&own)) else {
        return Err(uncovered(format!("strict requires the signature {label} to cover {own}")));
    };
    if member.kind.is_some() || member.has_other_parameters {
        return Err(unsupported("strict allows no parameter in signature-agent"));
    }
    if components.iter().any(chain::is_link)
        && let Some(lacking) = chain::lacking(components, headers)?.first()
    {
        return Err(uncovered(format!("the signature covers another one, but not its {lacking}")));
    }
    let url = member.value.as_ref().and_then(|value| value.as_string());
    let url = url.ok_or_else(|| unsupported("strict requires the agent's URL to be in quotes"))?;
    AgentUrl::parse_as_it_stands(url.as_str())
}
