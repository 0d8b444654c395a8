//! What it takes to teach the verifier a scheme.

pub(crate) mod claim;
pub(crate) mod credential;
pub(crate) mod erased;
mod refusal;

use std::any::Any;
use std::future::{Ready, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Response, StatusCode};

pub use self::claim::{BodyDigest, Claim};
pub(crate) use self::claim::{BodyRule, NonceScope};
pub use self::credential::{Credential, OutgoingResponse};
pub use self::refusal::Refusal;
pub use crate::failure::Enforcement;
use crate::replay::AgentWindow;
pub use crate::replay::Validity;
use crate::resolve::Standing;
use crate::{ConfigError, Failure, Limits, Reason, RequestView, UnixTime};

/// One way for a request to say who sent it.
///
/// A scheme reads [`Claim`]s and finds their keys. The pipeline does the rest: the origin, the time
/// window, the allow-list, the signature, the body and the nonce.
///
/// # Security
///
/// - A claim's base must bind everything that the claim states, above all its time and nonce, and
///   must be built from the [`RequestView`], never from `Host`.
/// - The agent id must be canonical (one spelling per agent) and have a prefix that no other scheme
///   uses. Allow-lists and nonce records are keyed by it.
/// - [`resolve`](Self::resolve) must return a key of that agent, never one found by key id alone.
/// - [`parse`](Self::parse) reads strangers' bytes: it must not panic, block or do I/O.
pub trait Scheme: Send + Sync + 'static {
    /// What [`parse`](Self::parse) hands to [`resolve`](Self::resolve) beside the claim.
    type Lookup: Send + 'static;

    /// The scheme's stable name, as logs and metrics show it.
    fn name(&self) -> &'static str;

    /// The headers that the scheme parses, which count towards [`Limits::max_header_bytes`].
    fn headers(&self) -> Vec<HeaderName>;

    /// Whether the request may hold a signature of this scheme. It runs on every request.
    fn detect(&self, headers: &HeaderMap) -> bool;

    /// Reads the signatures, and refuses those that cover too little. The pipeline stops taking
    /// items at its limit, so build them lazily.
    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, Self::Lookup), Failure>>;

    /// Finds the claimed agent's key. It runs only once the local checks have passed.
    fn resolve(
        &self,
        claim: &Claim,
        lookup: Self::Lookup,
        context: Context,
    ) -> impl Future<Output = Result<Credential, Failure>> + Send;

    /// Looks for the agent's key once more, after the signature did not match `failed`: the agent
    /// may have replaced a key that is cached. Any forger can cause this, so limit how often it fetches.
    fn refetch(
        &self,
        claim: &Claim,
        failed: &Credential,
        context: Context,
    ) -> impl Future<Output = Option<Credential>> + Send {
        let _ = (claim, failed, context);
        ready(None)
    }

    /// Told that the signature matches the credential's key, for a cache that keeps what works.
    /// The body and the nonce may not have been checked yet.
    fn confirm(&self, claim: &Claim, credential: &Credential, context: Context) {
        let _ = (claim, credential, context);
    }

    /// A text that differs whenever a setting that bears on a signature's [`Validity`] does.
    ///
    /// When a running layer's settings are replaced, older signatures are still held to the older
    /// windows, since their nonces were recorded for no longer. That takes a second parse, which an
    /// equal text saves. With `None` every replacement counts as a change, and after 32 changes this
    /// scheme's signatures from before the first are refused.
    fn window_settings(&self) -> Option<String> {
        None
    }

    /// The windows in force, as data. The scheme then need not be kept once it is replaced.
    #[doc(hidden)]
    fn windows(&self) -> Option<Vec<AgentWindow>> {
        None
    }

    /// Takes over what the scheme that this one replaces has learnt.
    #[doc(hidden)]
    fn take_over_from(&self, replaced: &dyn Any) {
        let _ = replaced;
    }

    /// Whether the scheme's own settings name the agent with this id, which then has what is
    /// [kept for named agents](Standing). It is asked of unproven ids, and must say yes to few.
    fn names_agent(&self, id: &str) -> bool {
        let _ = id;
        false
    }

    /// The scheme's own code for a reason, if it has one.
    fn code(&self, reason: Reason) -> Option<&'static str> {
        let _ = reason;
        None
    }

    /// Whether the caller speaks this scheme, signed or not. The first scheme to say so words the
    /// refusal of an unsigned request, and its failure goes before others that are no worse.
    fn is_addressed(&self, headers: &HeaderMap) -> bool {
        let _ = headers;
        false
    }

    /// The response to a refused request. The pipeline then sets the statuses that all schemes
    /// share (408, 413, 503) and `Cache-Control`.
    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        match refusal.reason() {
            Some(Reason::Malformed) => refusal.problem(StatusCode::BAD_REQUEST),
            _ => refusal.problem(StatusCode::FORBIDDEN),
        }
    }

    /// Adds the headers that ask an unsigned caller for a signature.
    fn challenge(&self, refusal: &Refusal<'_>, headers: &mut HeaderMap) {
        let _ = (refusal, headers);
    }

    /// Adds the headers that invite a signature to the response to an unsigned request that was let
    /// through. A cache may keep that response, so they must hold nothing that is for one use.
    fn invite(&self, headers: &mut HeaderMap) {
        let _ = headers;
    }

    /// For a request that has no verified signature: a lookup that says whether it should have had
    /// one, and so is refused even in [`Mode::Optional`](crate::Mode::Optional).
    fn demands_signature(&self, request: &Parts) -> Option<impl Future<Output = bool> + Send> {
        let _ = request;
        None::<Ready<bool>>
    }

    /// The canonical form of an agent id that an operator wrote, or `None` if it is not one of this
    /// scheme's.
    fn canonical_id(&self, id: &str) -> Option<String> {
        id.strip_prefix(self.name())?.starts_with(':').then(|| id.to_owned())
    }

    /// Checks the scheme's settings, once, when the verifier is built.
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

/// What the pipeline knows when it asks for a key.
#[derive(Clone, Copy, Debug)]
pub struct Context {
    pub(crate) now: UnixTime,
    pub(crate) standing: Standing,
}

impl Context {
    /// The verifier's time.
    pub fn now(&self) -> UnixTime {
        self.now
    }

    /// Whether the verifier's configuration, or the scheme's, names the claimed agent.
    pub fn standing(&self) -> Standing {
        self.standing
    }
}
