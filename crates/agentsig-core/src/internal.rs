//! What agentsig's other crates need of the core. They are released together with it, so none of
//! this is promised to anyone else.

use std::fmt::Display;
use std::time::Duration;

use http::HeaderName;

pub use crate::call::grpc_media_type;
pub use crate::deadline::{no_answer, with_own_deadline, within};
pub use crate::error::describe;
pub use crate::facts::{Held, Sent, held, standing};
use crate::failure::Required;
pub use crate::fields::{fold, is_covered_or_absent, join_split_cookies, overrides_method};
pub use crate::ids::AgentIds;
pub use crate::json_rpc::{JsonRpcCode, answer_call, needs_call_id};
use crate::keys::VerifyingKey;
pub use crate::replay::{AgentWindow, Window};
pub use crate::request::UnseenBody;
pub use crate::scheme::claim::{ClaimExt, NonceScope};
pub use crate::scheme::credential::CredentialExt;
pub use crate::text::pem::{certificates, tidy_pem};
pub use crate::verdict::{RuleLabel, VerdictExt};
pub use crate::verifier::{Examination, Sender, Timer, VerifierExt, Wording, is_first_use, report};
use crate::{Failure, Part, Reason, VerifiedAgent};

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
