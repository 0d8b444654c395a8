use agentsig_core::UnixTime;
use agentsig_core::keys::VerifyingKey;

use super::name::AgentName;
use super::record::Policy;

/// What DNS declares about an agent, and what
/// [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for ApertoID.
#[derive(Clone, Debug)]
pub struct Details {
    pub(super) agent: AgentName,
    pub(super) policy: Policy,
    pub(super) url: String,
    pub(super) agent_type: Option<String>,
    pub(super) key: VerifyingKey,
    pub(super) expires: Option<UnixTime>,
    pub(super) dnssec: bool,
    /// These two are for repeating the lookup.
    pub(super) trail: RecordsRead,
    pub(super) caller_url: Option<String>,
}

impl Details {
    /// The domain that declares the agent.
    pub fn domain(&self) -> &str {
        self.agent.domain()
    }

    /// The agent's selector within it.
    pub fn selector(&self) -> &str {
        self.agent.selector()
    }

    /// The domain's policy.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// The agent's declared URL. Nothing shows that the request came from there.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The declared `type`, such as `ai`, `human` or `hybrid`.
    pub fn agent_type(&self) -> Option<&str> {
        self.agent_type.as_deref()
    }

    /// The agent's key.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }

    /// The last second at which the key is in force.
    pub fn key_expires(&self) -> Option<UnixTime> {
        self.expires
    }

    /// Whether DNSSEC proved every record on the way.
    pub fn dnssec(&self) -> bool {
        self.dnssec
    }
}

/// The records that a lookup has read. One that the resolver could not give is not among them.
#[derive(Clone, Debug, Default)]
pub(super) struct RecordsRead {
    pub(super) reached: Reached,
    pub(super) includes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Reached {
    #[default]
    Nothing,
    Policy,
    Agent,
}
