use std::borrow::Cow;
use std::fmt;

use sha2::{Digest, Sha256, Sha512};

use super::Validity;
use crate::UnixTime;
use crate::keys::Algorithm;

/// What one signature asserts. None of it is proven: for that, see
/// [`VerifiedAgent`](crate::VerifiedAgent).
pub struct Claim {
    agent: String,
    key_id: String,
    pub(crate) validity: Validity,
    covered: Vec<Cow<'static, str>>,
    nonce: Option<String>,
    pub(crate) signature: Vec<u8>,
    pub(crate) algorithm: Option<Algorithm>,
    pub(crate) base: Option<String>,
    pub(crate) body: BodyRule,
    /// Whether the signature fails unless the body can be checked.
    pub(crate) promises_body: bool,
    /// Whether the body is read even for an agent that is unknown or not allowed.
    pub(crate) concealed: bool,
    /// Whether the agent is yet to be told by its key.
    pub(crate) provisional: bool,
    pub(crate) nonce_scope: NonceScope,
    /// The last second that settings which were replaced allow.
    pub(crate) held_until: Option<UnixTime>,
}

/// Whose a nonce is, and so under which name it is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NonceScope {
    /// The agent's.
    Agent,
    /// That of the key which verifies the signature. It is for an id that is not signed but
    /// configured: renaming the agent would otherwise reopen replays.
    Key,
    /// Both, for a signature that another scheme may accept for an agent of its own. It passes under
    /// both schemes in one request, and under neither in a later one. The key is proven and common
    /// to both, so nobody can use up another's nonce through it.
    AgentAndKey,
}

pub(crate) enum BodyRule {
    Uncovered,
    Empty,
    Digests(Vec<BodyDigest>),
    InBase(BuildBase),
}

type BuildBase = Box<dyn Fn(&[u8; 32]) -> String + Send + Sync>;

impl Claim {
    /// A claim that `agent` made `signature` with its key `key_id`. It cannot verify until it is
    /// given a base, with [`with_base`](Self::with_base) or
    /// [`with_base_from_body`](Self::with_base_from_body).
    pub fn new(
        agent: impl Into<String>,
        key_id: impl Into<String>,
        validity: Validity,
        signature: Vec<u8>,
    ) -> Self {
        Self {
            agent: agent.into(),
            key_id: key_id.into(),
            validity,
            covered: Vec::new(),
            nonce: None,
            signature,
            algorithm: None,
            base: None,
            body: BodyRule::Uncovered,
            promises_body: false,
            concealed: false,
            provisional: false,
            nonce_scope: NonceScope::Agent,
            held_until: None,
        }
    }

    /// Sets the text that was signed.
    #[must_use]
    pub fn with_base(mut self, base: String) -> Self {
        self.base = Some(base);
        self
    }

    /// Sets the text that was signed, where it holds the body's SHA-256. The body must then be read
    /// before the signature can be checked.
    #[must_use]
    pub fn with_base_from_body(
        mut self,
        build: impl Fn(&[u8; 32]) -> String + Send + Sync + 'static,
    ) -> Self {
        self.body = BodyRule::InBase(Box::new(build));
        self
    }

    /// Sets the signed digests, all of which the body must match. With none, nothing changes.
    #[must_use]
    pub fn with_body_digests(mut self, digests: Vec<BodyDigest>) -> Self {
        if !digests.is_empty() {
            self.body = BodyRule::Digests(digests);
        }
        self
    }

    /// Demands an empty body, unless the signature covers it.
    #[must_use]
    pub fn forbid_uncovered_body(mut self) -> Self {
        if matches!(self.body, BodyRule::Uncovered) {
            self.body = BodyRule::Empty;
        }
        self.promises_body = true;
        self
    }

    /// Sets the signed nonce, in its canonical spelling. Without one, replay is not ruled out.
    #[must_use]
    pub fn with_nonce(mut self, nonce: Option<String>) -> Self {
        self.nonce = nonce;
        self
    }

    /// Sets the algorithm that the signature names. The key must agree with it.
    #[must_use]
    pub fn with_algorithm(mut self, algorithm: Option<Algorithm>) -> Self {
        self.algorithm = algorithm;
        self
    }

    /// Lists what the signature covers, by RFC 9421's names: `@method`, `@path`, `content-type`.
    #[must_use]
    pub fn with_covered(
        mut self,
        components: impl IntoIterator<Item = impl Into<Cow<'static, str>>>,
    ) -> Self {
        self.covered = components.into_iter().map(Into::into).collect();
        self
    }

    /// Reads a covered body even if the agent is unknown or not allowed, so that a 413 or a wait
    /// does not tell a stranger which key ids exist.
    #[must_use]
    pub fn conceal_unknown_key(mut self) -> Self {
        self.concealed = true;
        self
    }

    pub(crate) fn hold_until(&mut self, last: Option<UnixTime>) {
        if let Some(last) = last {
            self.validity = self.validity.until(last);
            self.held_until = Some(self.held_until.map_or(last, |held| held.min(last)));
        }
    }

    /// The id of the claimed agent: the caller's word until the signature is verified.
    pub fn agent_id(&self) -> &str {
        &self.agent
    }

    /// The id of the key, within that agent.
    pub fn key_id(&self) -> &str {
        &self.key_id
    }

    /// The signature's times.
    pub fn validity(&self) -> Validity {
        self.validity
    }

    /// The nonce, if there is one to check.
    pub fn nonce(&self) -> Option<&str> {
        self.nonce.as_deref()
    }

    /// What the signature covers.
    pub fn covered(&self) -> impl ExactSizeIterator<Item = &str> {
        self.covered.iter().map(|component| &**component)
    }

    /// Whether the signature pins the body down, if only to being empty.
    pub fn covers_body(&self) -> bool {
        !matches!(self.body, BodyRule::Uncovered)
    }

    /// The exact text that the signature is checked against. It holds the values of covered
    /// headers, which may be credentials. `None` if it needs a body that was never read.
    pub fn base(&self) -> Option<&str> {
        self.base.as_deref()
    }
}

/// What only our own schemes say of a [`Claim`].
pub trait ClaimExt {
    /// Says that one of several agents made the signature, and that only their keys can tell which.
    /// This claim is not checked: [`resolve`](super::Scheme::resolve) gives the real one, with
    /// [`for_claim`](super::credential::CredentialExt::for_claim).
    ///
    /// That lookup comes before the time and the allow-list, so it may ask only configured sources.
    /// Give this claim the signature's nonce, and the earliest start and end of the agents' windows.
    #[must_use]
    fn provisional(self) -> Self;

    /// Sets whose the nonce is, if not the agent's alone.
    #[must_use]
    fn with_nonce_scope(self, scope: NonceScope) -> Self;
}

impl ClaimExt for Claim {
    fn provisional(self) -> Self {
        Self { provisional: true, ..self }
    }

    fn with_nonce_scope(self, nonce_scope: NonceScope) -> Self {
        Self { nonce_scope, ..self }
    }
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claim")
            .field("agent", &self.agent)
            .field("key_id", &self.key_id)
            .field("validity", &self.validity)
            .field("covered", &self.covered)
            .finish_non_exhaustive()
    }
}

/// A hash that a body must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BodyDigest {
    /// SHA-256.
    Sha256([u8; 32]),
    /// SHA-512.
    Sha512([u8; 64]),
}

impl BodyDigest {
    /// Whether `body` has this hash.
    pub fn matches(&self, body: &[u8]) -> bool {
        match self {
            Self::Sha256(hash) => Sha256::digest(body) == *hash,
            Self::Sha512(hash) => Sha512::digest(body) == *hash,
        }
    }
}
