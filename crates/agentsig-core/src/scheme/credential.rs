use std::any::Any;
use std::fmt;
use std::future::ready;

use http::{HeaderMap, StatusCode};

use super::Claim;
use crate::failure::Enforcement;
use crate::keys::VerifyingKey;
use crate::resolve::Standing;
use crate::sign::SignError;
use crate::{BoxFuture, UnixTime};

/// The key of a claimed agent, and what was learnt in finding it.
pub struct Credential {
    pub(crate) key: VerifyingKey,
    pub(crate) standing: Standing,
    pub(crate) enforcement: Option<Enforcement>,
    pub(crate) details: Option<Box<dyn Any + Send + Sync>>,
    pub(crate) sign_response: Option<SignResponse>,
    pub(crate) next: Option<Box<Self>>,
    pub(crate) claim: Option<Box<Claim>>,
}

/// The keys that one signature is tried with, each at the cost of a verification.
const MAX_CANDIDATES: usize = 4;

pub(crate) type SignResponse =
    Box<dyn Fn(OutgoingResponse<'_>) -> BoxFuture<'_, Result<(), SignError>> + Send + Sync>;

impl Credential {
    /// The key to check the signature with.
    pub fn new(key: VerifyingKey) -> Self {
        let standing = Standing::Stranger;
        Self {
            key,
            standing,
            enforcement: None,
            details: None,
            sign_response: None,
            next: None,
            claim: None,
        }
    }

    /// Adds another key of the same agent, to try if this one does not match. At most four keys are
    /// tried, and the rest are dropped.
    #[must_use]
    pub fn or(mut self, other: Self) -> Self {
        let (mut slot, mut rest) = (&mut self.next, Some(Box::new(other)));
        for _ in 1..MAX_CANDIDATES {
            if slot.is_none() {
                *slot = rest.take();
            }
            let Some(next) = slot else { return self };
            slot = &mut next.next;
        }
        *slot = None;
        self
    }

    /// The key.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }

    /// The value given to [`with_details`](Self::with_details), if it is a `T`.
    pub fn details<T: Any>(&self) -> Option<&T> {
        self.details.as_ref()?.downcast_ref()
    }

    /// Says that the agent is named, where only the lookup could tell, as when it finds a secret.
    #[must_use]
    pub fn with_standing(mut self, standing: Standing) -> Self {
        self.standing = standing;
        self
    }

    /// Sets what [`Mode::Optional`](crate::Mode::Optional) does if a later check fails.
    #[must_use]
    pub fn with_enforcement(mut self, enforcement: Enforcement) -> Self {
        self.enforcement = Some(enforcement);
        self
    }

    /// Attaches the value that [`VerifiedAgent::details`](crate::VerifiedAgent::details) gives.
    #[must_use]
    pub fn with_details(mut self, details: impl Any + Send + Sync) -> Self {
        self.details = Some(Box::new(details));
        self
    }

    /// Has the response signed by `sign`, if the request is verified.
    #[must_use]
    pub fn with_response_signer(
        self,
        sign: impl Fn(OutgoingResponse<'_>) -> Result<(), SignError> + Send + Sync + 'static,
    ) -> Self {
        self.with_async_response_signer(move |response| Box::pin(ready(sign(response))))
    }
}

/// What only our own schemes say of a [`Credential`].
pub trait CredentialExt {
    /// Gives the claim that takes the place of a provisional one. It goes through every check.
    #[must_use]
    fn for_claim(self, claim: Claim) -> Self;

    /// Like [`Credential::with_response_signer`], for a key that may have to wait.
    #[must_use]
    fn with_async_response_signer(
        self,
        sign: impl Fn(OutgoingResponse<'_>) -> BoxFuture<'_, Result<(), SignError>>
        + Send
        + Sync
        + 'static,
    ) -> Self;
}

impl CredentialExt for Credential {
    fn for_claim(self, claim: Claim) -> Self {
        Self { claim: Some(Box::new(claim)), ..self }
    }

    fn with_async_response_signer(
        self,
        sign: impl Fn(OutgoingResponse<'_>) -> BoxFuture<'_, Result<(), SignError>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self { sign_response: Some(Box::new(sign)), ..self }
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").field("key", &self.key).finish_non_exhaustive()
    }
}

/// A response on its way to a verified agent, for a scheme to sign.
#[non_exhaustive]
pub struct OutgoingResponse<'a> {
    /// The verified signature of the request.
    pub claim: &'a Claim,
    /// The response's status.
    pub status: StatusCode,
    /// Its headers, to which the signature is added.
    pub headers: &'a mut HeaderMap,
    /// The SHA-256 of its body.
    pub body_sha256: [u8; 32],
    /// The verifier's time.
    pub now: UnixTime,
}

impl fmt::Debug for OutgoingResponse<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OutgoingResponse").field("status", &self.status).finish_non_exhaustive()
    }
}
