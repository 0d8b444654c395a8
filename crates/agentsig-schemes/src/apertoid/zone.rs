use std::fmt;
use std::time::Duration;

use agentsig_core::keys::{SigningKey, VerifyingKey};
use agentsig_core::{ConfigError, UnixTime};

use super::name::AgentName;
use super::record::{self, VERSION};
use super::{Policy, wire};
use crate::common::{misconfigured, require_ed25519};

/// The records that publish an agent's key. `Display` writes them as lines of a zone file.
#[derive(Clone, Debug)]
#[must_use]
pub struct Zone {
    agent: AgentName,
    url: String,
    key: [u8; 32],
    expires: UnixTime,
    policy: Policy,
    agent_type: String,
    prev: Option<Vec<u8>>,
    ttl: Duration,
}

impl Zone {
    /// Declares `selector@domain`, found at the https `url`, with an Ed25519 `key` until `expires`.
    /// The draft advises at most 90 days.
    pub fn new(
        agent: impl AsRef<str>,
        url: impl Into<String>,
        key: &VerifyingKey,
        expires: UnixTime,
    ) -> Result<Self, ConfigError> {
        let (agent, url) = (AgentName::parse(agent.as_ref()).map_err(misconfigured)?, url.into());
        if !record::is_url(&url) {
            return Err(ConfigError::new(format!(
                "{url:?} must be an https URL, with any ; written as %3B"
            )));
        }
        let key =
            *key.as_ed25519().ok_or_else(|| ConfigError::new("ApertoID needs an Ed25519 key"))?;
        Ok(Self {
            agent,
            url,
            key,
            expires,
            policy: Policy::Reject,
            agent_type: "ai".to_owned(),
            prev: None,
            ttl: Duration::from_hours(1),
        })
    }

    /// Sets the domain's policy. The default is [`Policy::Reject`].
    pub fn policy(mut self, policy: Policy) -> Self {
        self.policy = policy;
        self
    }

    /// Sets the records' TTL, which is how long a revocation takes. The default is an hour.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = ttl;
        self
    }

    /// Sets the agent's type: `ai` (the default), `human` or `hybrid`.
    pub fn agent_type(mut self, agent_type: impl Into<String>) -> Result<Self, ConfigError> {
        self.agent_type = agent_type.into();
        match &*self.agent_type {
            "ai" | "human" | "hybrid" => Ok(self),
            other => {
                Err(ConfigError::new(format!("the type {other:?} is not ai, human or hybrid")))
            }
        }
    }

    /// Adds `prev=`: the signature by which the key that is being replaced vouches for the new one.
    pub async fn previous_key(mut self, previous: &SigningKey) -> Result<Self, ConfigError> {
        require_ed25519(previous, "ApertoID")?;
        let signed = previous.sign(&self.key).await;
        self.prev = Some(signed.map_err(|error| {
            ConfigError::new("the previous key did not sign").with_source(error)
        })?);
        Ok(self)
    }

    /// The name, without a final dot, and the text of each record: the policy's, then the agent's.
    pub fn records(&self) -> impl Iterator<Item = (&str, String)> {
        let Self { agent, url, expires, policy, agent_type, .. } = self;
        let key = wire::encode(&self.key);
        let mut declaration = format!(
            "v={VERSION}; url={url}; k=ed25519; pk={key}; type={agent_type}; exp={expires}"
        );
        declaration
            .extend(self.prev.iter().map(|prev| format!("; prev=sig:{}", wire::encode(prev))));
        [
            (agent.policy_record(), format!("v={VERSION}; p={policy}")),
            (agent.agent_record(), declaration),
        ]
        .into_iter()
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, text) in self.records() {
            write!(f, "{name}. {} IN TXT", self.ttl.as_secs())?;
            // A string holds 255 bytes. The text is ASCII, with no quote or backslash.
            for string in text.as_bytes().chunks(255) {
                write!(f, " \"{}\"", String::from_utf8_lossy(string))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
