//! What agentsig's other crates need of the core. They are released together with it, so none of
//! this is promised to anyone else.

use std::fmt::Display;
use std::time::Duration;

use http::request::Parts;

pub use crate::fields::{fold, overrides_method};
pub use crate::ids::AgentIds;
pub use crate::request::UnseenBody;
pub use crate::text::pem::{certificates, tidy_pem};
pub use crate::verifier::{Examination, Sender, Timer, report};
use crate::{ConfigError, Failure, Part, Reason, Verdict, VerifiedAgent, Verifier};

impl Verifier {
    /// Reads ids as [`allow`](crate::VerifierBuilder::allow) does.
    #[doc(hidden)]
    pub fn agent_ids(
        &self,
        ids: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<AgentIds, ConfigError> {
        AgentIds::new(ids, |id| self.canonical_id(id))
    }
}

impl Verdict {
    /// The verifier that made it.
    #[doc(hidden)]
    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    /// Sets the name of the rule that judged the request.
    #[doc(hidden)]
    pub fn set_rule(&mut self, name: std::sync::Arc<str>) {
        self.rule = Some(name);
    }

    /// Takes back each verified signature that `judge` finds fault with, and says whether it did.
    #[doc(hidden)]
    pub fn overrule(&mut self, judge: impl Fn(&VerifiedAgent) -> Option<Failure>) -> bool {
        if !self.agents().any(|agent| judge(agent).is_some()) {
            return false;
        }
        let judged = self.signatures().iter().cloned().map(|mut signature| {
            if let Some(mut failure) = signature.agent().and_then(&judge) {
                let code = self.verifier.code(signature.scheme_index, failure.reason());
                failure.code = failure.code.or(code);
                signature.overruled = Some(failure.into());
            }
            signature
        });
        self.signatures = Some(judged.collect());
        true
    }

    /// Takes back every verified signature, and makes `failure` the request's, whatever else failed.
    #[doc(hidden)]
    pub fn veto(&mut self, failure: &Failure) {
        self.vetoed = self.signatures().iter().position(|it| it.agent().is_some()).or(self.vetoed);
        self.overrule(|_| Some(failure.clone()));
    }

    /// Reports a failure without acting on it.
    #[doc(hidden)]
    pub fn note(&mut self, failure: Failure) {
        self.noted = Some(failure.into());
    }
}

/// `insufficient_coverage`, if the agent's signature lacks a part that is `required` by `whom`.
pub fn uncovered(agent: &VerifiedAgent, required: &[Part], whom: impl Display) -> Option<Failure> {
    if agent.covers(required) {
        return None;
    }
    let lacking = required.iter().filter(|&&part| !agent.covers(&[part])).map(|part| part.as_str());
    let lacking = lacking.collect::<Vec<_>>().join(", ");
    let detail = format!("{whom} requires what the signature does not cover: {lacking}");
    let mut failure = Failure::new(Reason::InsufficientCoverage, detail);
    let is_there = |part: &Part| match part {
        Part::Query => agent.0.has_query,
        Part::Body => agent.0.has_body,
        _ => true,
    };
    failure.required = required.iter().copied().filter(is_there).collect();
    Some(failure)
}

/// `rate_limited`, with the time after which a request would pass.
pub fn rate_limited(detail: String, wait: Duration) -> Failure {
    let mut failure = Failure::new(Reason::RateLimited, detail);
    let secs = wait.as_secs().saturating_add((wait.subsec_nanos() > 0).into());
    failure.retry_after = Some(secs.clamp(1, u32::MAX.into()) as u32);
    failure.with_enforcement(crate::scheme::Enforcement::Refuse)
}

/// Joins the cookies that HTTP/2 split, as the pipeline would in a copy of the head.
pub fn join_split_cookies(head: &mut Parts) {
    if crate::fields::has_split_cookies(head) {
        crate::fields::join_cookies(&mut head.headers);
    }
}
