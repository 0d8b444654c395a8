//! Events and metrics for verdicts. Labels are `&'static str`, so a stranger cannot add to them.

use crate::{Reason, SignatureVerdict, Verdict};

pub(super) struct Timer(#[cfg(feature = "metrics")] std::time::Instant);

impl Timer {
    pub(super) fn start() -> Self {
        Self(
            #[cfg(feature = "metrics")]
            std::time::Instant::now(),
        )
    }
}

pub(super) fn report(verdict: &Verdict, timer: Timer) {
    verdict.signatures().iter().for_each(log);
    if verdict.demanded_by.is_some() {
        tracing::info!("the request claims a domain whose policy demands a signature");
    }
    match verdict.scheme() {
        Some(scheme) => count(verdict, scheme, timer),
        None => report_unsigned(),
    }
}

pub(super) fn report_unsigned() {
    #[cfg(feature = "metrics")]
    metrics::counter!(
        "agentsig_requests_total",
        "outcome" => "unsigned", "scheme" => "none", "reason" => "none",
    )
    .increment(1);
}

fn log(signature: &SignatureVerdict) {
    let scheme = signature.scheme();
    let agent = || signature.claim().map(|claim| claim.agent_id());
    let Some(failure) = signature.failure() else {
        tracing::debug!(scheme, agent = agent(), "signature verified");
        return;
    };
    let (reason, code, detail) = (failure.reason().as_str(), failure.code(), failure.detail());
    if failure.reason() == Reason::NonceStoreUnavailable {
        tracing::warn!(
            scheme,
            claimed_agent = agent(),
            reason,
            code,
            detail,
            "signature not verified"
        );
    } else {
        tracing::info!(
            scheme,
            claimed_agent = agent(),
            reason,
            code,
            detail,
            "signature not verified"
        );
    }
}

#[cfg(feature = "metrics")]
fn count(verdict: &Verdict, scheme: &'static str, Timer(started): Timer) {
    let outcome = verdict.outcome().as_str();
    let reason = verdict.reason().map_or("none", Reason::as_str);
    metrics::counter!("agentsig_requests_total", "outcome" => outcome, "scheme" => scheme, "reason" => reason)
        .increment(1);
    metrics::histogram!("agentsig_verify_duration_seconds", "scheme" => scheme)
        .record(started.elapsed());
}

#[cfg(not(feature = "metrics"))]
fn count(_: &Verdict, _: &'static str, _: Timer) {}
