//! What a server with some configuration makes of a request.

use std::net::IpAddr;

use agentsig::{Check, CrawlerClaim, Decision, Mode, Trial, Verdict, Verifier};
use agentsig_config::internal::{Settings, VerdictExt, explain_rates};
use anyhow::{Context, Result};
use bytes::Bytes;
use http::Request;
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Ruling {
    /// The name of the rule that matched.
    pub(super) rule: Option<String>,
    pub(super) mode: &'static str,
    /// Whether the server would let the request through, if no rate is used up.
    pub(super) passes: bool,
    pub(super) why: String,
    /// The status of the refusal.
    pub(super) status: Option<u16>,
    /// The client's address, and what follows if it is in doubt.
    pub(super) address: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) crawlers: Vec<String>,
    pub(super) rates: Vec<String>,
    pub(super) trials: Vec<String>,
}

impl Ruling {
    /// Decides about `request`, which came over a connection from `peer`.
    pub(super) async fn of(
        config: &Settings,
        verifier: Verifier,
        request: &Request<Bytes>,
        peer: Option<IpAddr>,
    ) -> Result<(Verdict, Self)> {
        let policy = config.policy.build(&verifier, |policy| policy)?;
        let (mut head, body) = request.clone().into_parts();
        if let Some(address) = peer {
            head.extensions.insert(config.peer(address));
        }
        let (verdict, status) =
            match config.engine(verifier, policy.clone()).decide(&mut head, &body).await {
                Decision::Pass(verdict) => (verdict, None),
                Decision::Refuse(mut refusal) => {
                    let verdict =
                        refusal.extensions_mut().remove().context("there is no verdict")?;
                    (verdict, Some(refusal.status().as_u16()))
                }
            };
        let rates = match &policy {
            Some(policy) => explain_rates(policy, &head, &verdict).await,
            None => Vec::new(),
        };
        let ruling = Self {
            rule: verdict.rule().map(str::to_owned),
            mode: name(verdict.mode()),
            passes: status.is_none(),
            why: why(&verdict, status.is_none()),
            status,
            address: (config.policy.go_by_address() || config.crawlers.are_on())
                .then(|| address(&verdict)),
            crawlers: verdict.facts().crawlers().iter().map(crawler).collect(),
            rates,
            trials: verdict.trials().iter().map(trial).collect(),
        };
        Ok((verdict, ruling))
    }
}

fn name(mode: Mode) -> &'static str {
    match mode {
        Mode::Optional => "optional",
        Mode::Observe => "observe",
        _ => "require",
    }
}

fn why(verdict: &Verdict, passes: bool) -> String {
    let (mode, does) = (name(verdict.mode()), if passes { "lets through" } else { "refuses" });
    let signatures = verdict.signatures().iter();
    let overruled = signatures.filter(|it| it.checks().any(|(check, _)| check == Check::Rules));
    let faults: Vec<_> = overruled.filter_map(|it| Some(it.failure()?.detail())).collect();
    match (verdict.agent(), verdict.reason()) {
        (Some(agent), _) if verdict.rule().is_some() => {
            format!("{} is allowed here, and its signature covers all that is required", agent.id())
        }
        (Some(agent), _) => format!("{} is verified", agent.id()),
        (None, _) if !faults.is_empty() => {
            format!("{}; the mode {mode} {does} such a request", faults.join("; "))
        }
        (None, None) if passes && verdict.mode() == Mode::Require => {
            "allow names this crawler".to_owned()
        }
        (None, Some(reason)) => {
            format!("the mode {mode} {does} a request that fails with {reason}")
        }
        (None, None) => format!("the mode {mode} {does} an unsigned request"),
    }
}

fn address(verdict: &Verdict) -> String {
    let both_ways = "so the request must pass both with and without each rule that has addresses";
    match (verdict.facts().address(), verdict.facts().is_address_in_doubt()) {
        (None, _) => format!("unknown, {both_ways}; give it with --address"),
        (Some(address), true) => {
            format!(
                "{address}, but a header shows a proxy that is not in trusted_proxies, {both_ways}"
            )
        }
        (Some(address), false) => address.to_string(),
    }
}

fn crawler(claim: &CrawlerClaim) -> String {
    let breach = claim.disallowed_by().map(|line| format!("; robots.txt disallows this by {line}"));
    let (name, purpose, answer) = (claim.name(), claim.purpose(), claim.answer());
    format!("{name} ({purpose}), {answer}: {}{}", claim.detail(), breach.unwrap_or_default())
}

fn trial(trial: &Trial) -> String {
    let detail = trial.failure().map(|it| format!(": {}", it.detail())).unwrap_or_default();
    format!("{:?} would refuse it as {}{detail}", trial.name(), trial.code())
}
