use std::any::Any;
use std::fmt;
use std::sync::Arc;

use crate::resolve::Standing;
use crate::scheme::{Claim, Credential};
use crate::{Part, UnixTime};

/// Proof that a request came from this agent: only the pipeline makes one, and only when every
/// check has passed. Cheap to clone.
///
/// It says who the agent is, not that it is welcome: under open schemes anyone with a domain can
/// get one. Decide by [`id`](Self::id), or give the verifier an allow-list.
#[derive(Clone)]
pub struct VerifiedAgent(pub(crate) Arc<Proof>);

pub(crate) struct Proof {
    pub(crate) scheme: &'static str,
    pub(crate) claim: Box<Claim>,
    pub(crate) credential: Credential,
    pub(crate) has_query: bool,
    /// False only if the request is known to have none.
    pub(crate) has_body: bool,
}

impl VerifiedAgent {
    /// The agent's canonical id, such as `https://bot.example`. Ids of different schemes never
    /// collide, and an id outlasts key rotation.
    pub fn id(&self) -> &str {
        self.0.claim.agent_id()
    }

    /// The name of the scheme that proved it.
    pub fn scheme(&self) -> &'static str {
        self.0.scheme
    }

    /// The id of the key that signed, which is unique only within this agent.
    pub fn key_id(&self) -> &str {
        self.0.claim.key_id()
    }

    /// When the agent says that it signed, or the epoch if the signature is not
    /// [dated](Self::is_dated).
    pub fn created(&self) -> UnixTime {
        self.0.claim.validity().created()
    }

    /// Whether the agent says when it signed, which a scheme may leave optional.
    pub fn is_dated(&self) -> bool {
        self.0.claim.validity().is_dated()
    }

    /// When the agent says that the signature expires, if it says.
    pub fn expires(&self) -> Option<UnixTime> {
        self.0.claim.validity().expires()
    }

    /// What the signature covers, by RFC 9421's names: `@method`, `@path`, `content-type`.
    /// Anything else may have been changed on the way.
    pub fn covered(&self) -> impl ExactSizeIterator<Item = &str> {
        self.0.claim.covered()
    }

    /// Whether the signature vouches for all of these parts of the request.
    ///
    /// ```
    /// # use agentsig_core::{Part, VerifiedAgent};
    /// fn may_write(agent: &VerifiedAgent) -> bool {
    ///     agent.covers(&[Part::Method, Part::Path, Part::Query, Part::Body, Part::Nonce])
    /// }
    /// ```
    pub fn covers(&self, parts: &[Part]) -> bool {
        let target = |name| {
            self.covered().any(|it| it == name || matches!(it, "@target-uri" | "@request-target"))
        };
        parts.iter().all(|part| match part {
            Part::Method => self.covered().any(|it| it == "@method"),
            Part::Path => target("@path"),
            Part::Query => !self.0.has_query || target("@query"),
            Part::Body => !self.0.has_body || self.covers_body(),
            Part::Nonce => self.replay_ruled_out(),
        })
    }

    /// Whether your configuration names this agent. There are only so many of those, while anyone
    /// can mint strangers.
    pub fn standing(&self) -> Standing {
        self.0.credential.standing
    }

    /// Whether the body is the one that the agent signed.
    pub fn covers_body(&self) -> bool {
        self.0.claim.covers_body()
    }

    /// Whether this is known to be the signature's first use. If not, it had no nonce to check, or
    /// no end that the record of its nonce could outlast.
    pub fn replay_ruled_out(&self) -> bool {
        self.0.claim.nonce().is_some() && !self.0.claim.validity().is_endless()
    }

    /// What the scheme knows beyond this, if `T` is that scheme's `Details` type.
    pub fn details<T: Any>(&self) -> Option<&T> {
        self.0.credential.details()
    }
}

impl fmt::Debug for VerifiedAgent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifiedAgent")
            .field("id", &self.id())
            .field("scheme", &self.scheme())
            .field("key_id", &self.key_id())
            .finish_non_exhaustive()
    }
}
