//! What agentsig's other crates need of the core. They are released together with it, so none of
//! this is promised to anyone else.

use std::error::Error;
use std::fmt::Display;
use std::io;
use std::time::Duration;

use http::HeaderName;

pub use crate::call::grpc_media_type;
pub use crate::crawler::{Breach, Profile, Sighting};
pub use crate::deadline::{no_answer, with_own_deadline, within};
pub use crate::error::describe;
pub use crate::facts::{Held, Sent, held, standing};
use crate::failure::Required;
pub use crate::fields::{fold, is_covered_or_absent, join_split_cookies, overrides_method};
pub use crate::ids::AgentIds;
pub use crate::json_rpc::{JsonRpcCode, answer_call, needs_call_id};
pub use crate::keys::set::KeySetExt;
#[cfg(feature = "test-util")]
pub use crate::keys::verifying::VerifyingKeyExt;
use crate::keys::{KeyError, VerifyingKey};
pub use crate::replay::{AgentWindow, Window};
pub use crate::request::UnseenBody;
use crate::resolve::ResolveError;
pub use crate::scheme::claim::{ClaimExt, NonceScope};
pub use crate::scheme::credential::CredentialExt;
pub use crate::text::pem::{certificates, tidy_pem};
pub use crate::verdict::{RuleLabel, VerdictExt};
pub use crate::verifier::{Clues, Finder, IntoFinder};
pub use crate::verifier::{Examination, Sender, Timer, VerifierExt, Wording, is_first_use, report};
use crate::{ConfigError, Failure, Part, Reason, VerifiedAgent};

/// `insufficient_coverage`, if the agent's signature lacks one of the `parts` or `headers` that
/// `whom` requires.
pub fn uncovered(
    agent: &VerifiedAgent,
    (parts, headers): (&[Part], &[HeaderName]),
    request: &http::HeaderMap,
    whom: impl Display,
) -> Option<Failure> {
    let is_met = |name: &&HeaderName| is_covered_or_absent(name, &agent.0.claim, request);
    if agent.covers(parts) && headers.iter().all(|name| is_met(&name)) {
        return None;
    }
    let lacking = parts.iter().filter(|&&part| !agent.covers(&[part])).map(|part| part.as_str());
    let lacking = lacking.chain(headers.iter().filter(|it| !is_met(it)).map(HeaderName::as_str));
    let lacking = lacking.collect::<Vec<_>>().join(", ");
    let detail = format!("{whom} requires what the signature does not cover: {lacking}");
    let mut failure = Failure::new(Reason::InsufficientCoverage, detail);
    let is_there = |part: &Part| match part {
        Part::Query => agent.0.has_query,
        Part::Body => agent.0.has_body,
        _ => true,
    };
    failure.required = Some(Box::new(Required {
        parts: parts.iter().copied().filter(is_there).collect(),
        headers: headers.iter().filter(|&name| request.contains_key(name)).cloned().collect(),
    }));
    Some(failure)
}

/// `rate_limited`, with the time after which a request would pass.
pub fn rate_limited(detail: String, wait: Duration) -> Failure {
    let mut failure = Failure::new(Reason::RateLimited, detail);
    let secs = wait.as_secs().saturating_add((wait.subsec_nanos() > 0).into());
    failure.retry_after = Some(secs.clamp(1, u32::MAX.into()) as u32);
    failure.with_enforcement(crate::scheme::Enforcement::Refuse)
}

/// A text that tells keys apart, and gives away no secret.
pub fn fingerprint(key: &VerifyingKey) -> String {
    let (thumbprint, mark) = key.mark_nonce("");
    [thumbprint, &mark].concat()
}

/// The same error under a `message` that quotes its own, so that a chain does not repeat that.
pub fn reworded(mut error: ResolveError, message: &str) -> ResolveError {
    error.message = message.into();
    error
}

/// The error for a `file` that cannot be read. Its message has the cause.
pub fn unreadable(file: impl Display, cause: &io::Error) -> ConfigError {
    let mut error = ConfigError::new(format!("{file}: {cause}"));
    error.io_kind = Some(cause.kind());
    error
}

/// The kind of I/O error that `error` is, or that its message quotes.
pub fn io_kind(error: &(dyn Error + 'static)) -> Option<io::ErrorKind> {
    let own = error.downcast_ref().map(io::Error::kind);
    own.or_else(|| error.downcast_ref::<KeyError>()?.io_kind)
        .or_else(|| error.downcast_ref::<ConfigError>()?.io_kind)
}
