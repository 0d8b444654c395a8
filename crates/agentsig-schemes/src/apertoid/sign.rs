use agentsig_core::ConfigError;
use agentsig_core::keys::SigningKey;
use agentsig_core::sign::{OutgoingRequest, SignError, Signer};
use sha2::{Digest, Sha256};

use super::name::AgentName;
use super::wire::{APERTOID_SIGNATURE, Header};
use crate::common::{cannot_sign, header_value, misconfigured, require_ed25519};

/// Signs requests with ApertoID. Every body is covered, so a streamed one is buffered.
#[derive(Clone, Debug)]
#[must_use]
pub struct ApertoIdSigner {
    key: SigningKey,
    agent: AgentName,
}

impl ApertoIdSigner {
    /// Signs as `selector@domain`, whose record holds the Ed25519 `key`.
    pub fn new(key: SigningKey, agent: impl AsRef<str>) -> Result<Self, ConfigError> {
        require_ed25519(&key, "ApertoID")?;
        Ok(Self { key, agent: AgentName::parse(agent.as_ref()).map_err(misconfigured)? })
    }
}

impl Signer for ApertoIdSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        // 16 digits are the most that draft -00 allows, and within what -02 does.
        let random = hex::encode(rand::random::<[u8; 8]>());
        let nonce = request.nonce().unwrap_or(&random);
        let header = Header::new(self.agent.clone(), request.now(), nonce).map_err(cannot_sign)?;
        let base = header.base(request.view()).map_err(cannot_sign)?(
            &Sha256::digest(request.body()?).into(),
        );
        let signature = self.key.sign(base.as_bytes()).await?;
        let value = header_value(header.write(&signature)).map_err(cannot_sign)?;
        request.headers_mut().insert(&APERTOID_SIGNATURE, value);
        Ok(())
    }
}
