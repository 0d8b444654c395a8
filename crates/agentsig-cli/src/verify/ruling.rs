//! What a configuration's rules make of a request.

use agentsig::{Check, Mode, Verdict, Verifier};
use agentsig_config::internal::Settings;
use anyhow::Result;
use bytes::Bytes;
use http::Request;
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Ruling {
    /// The name of the rule that matched.
    pub(super) rule: Option<String>,
    pub(super) mode: &'static str,
    /// Whether a server with this configuration would let the request through, rates aside.
    pub(super) passes: bool,
    pub(super) why: String,
}

impl Ruling {
    /// Leaves in `verdict` what the rules make of it. No rate is counted.
    pub(super) fn of(
        config: &Settings,
        verifier: &Verifier,
        request: &Request<Bytes>,
        verdict: &mut Verdict,
    ) -> Result<Self> {
        let (head, _) = request.clone().into_parts();
        let mode = match config.policy.build(verifier, |policy| policy)? {
            Some(policy) => policy.apply_rules(&head, verdict, config.mode),
            None => config.mode,
        };
        let (rule, passes) = (verdict.rule().map(str::to_owned), verdict.passes(mode));
        let mode = match mode {
            Mode::Optional => "optional",
            Mode::Observe => "observe",
            _ => "require",
        };
        let does = if passes { "lets through" } else { "refuses" };
        let overruled = verdict
            .signatures()
            .iter()
            .filter(|it| it.checks().any(|(check, _)| check == Check::Rules));
        let faults: Vec<_> = overruled.filter_map(|it| Some(it.failure()?.detail())).collect();
        let why = match (verdict.agent(), verdict.reason()) {
            (Some(agent), _) if rule.is_some() => {
                format!(
                    "{} is allowed here, and its signature covers all that is required",
                    agent.id()
                )
            }
            (Some(agent), _) => format!("{} is verified", agent.id()),
            (None, _) if !faults.is_empty() => {
                format!("{}; the mode {mode} {does} such a request", faults.join("; "))
            }
            (None, Some(reason)) => {
                format!("the mode {mode} {does} a request that fails with {reason}")
            }
            (None, None) => format!("the mode {mode} {does} an unsigned request"),
        };
        Ok(Self { rule, mode, passes, why })
    }
}
