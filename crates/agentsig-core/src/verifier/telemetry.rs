//! Events and metrics for verdicts. Labels are `&'static str`, so a stranger cannot add to them.

use crate::{Reason, SignatureVerdict, Verdict};

/// The start of a verification.
#[derive(Debug)]
pub struct Timer(#[cfg(feature = "metrics")] std::time::Instant);

impl Timer {
    /// Starts now.
    pub fn start() -> Self {
        Self(
            #[cfg(feature = "metrics")]
            std::time::Instant::now(),
        )
    }
}

/// Logs and counts a verdict, once the rules have had their say.
pub fn report(verdict: &Verdict, timer: Timer) {
    verdict.signatures().iter().for_each(|signature| log(signature, verdict.rule()));
    if let Some(failure) = &verdict.noted {
        let (reason, detail) = (failure.reason().as_str(), failure.detail());
        tracing::info!(rule = verdict.rule(), reason, detail, "the request is only reported");
    }
    if verdict.demanded_by.is_some() {
        tracing::info!("the request claims a domain whose policy demands a signature");
    }
    match verdict.deciding() {
        Some(deciding) => count(verdict, deciding, timer),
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

fn log(signature: &SignatureVerdict, rule: Option<&str>) {
    let scheme = signature.scheme();
    let agent = || signature.claim().map(|claim| claim.agent_id());
    let Some(failure) = signature.failure() else {
        tracing::debug!(scheme, agent = agent(), rule, "signature verified");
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
            rule,
            "signature not verified"
        );
    } else {
        tracing::info!(
            scheme,
            claimed_agent = agent(),
            reason,
            code,
            detail,
            rule,
            "signature not verified"
        );
    }
}

#[cfg(feature = "metrics")]
fn count(verdict: &Verdict, deciding: &SignatureVerdict, Timer(started): Timer) {
    use metrics::{Level, Metadata};
    static METADATA: Metadata<'_> =
        Metadata::new(module_path!(), Level::INFO, Some(module_path!()));

    let series = &verdict.verifier.0.series[deciding.scheme_index];
    metrics::with_recorder(|recorder| {
        let requests = match verdict.reason().map(Reason::as_str) {
            None => recorder.register_counter(&series.verified, &METADATA),
            Some(reason) => {
                let (outcome, scheme) = (deciding.outcome().as_str(), deciding.scheme());
                metrics::counter!("agentsig_requests_total", "outcome" => outcome, "scheme" => scheme, "reason" => reason)
            }
        };
        requests.increment(1);
        recorder.register_histogram(&series.duration, &METADATA).record(started.elapsed());
    });
}

#[cfg(not(feature = "metrics"))]
fn count(_: &Verdict, _: &SignatureVerdict, _: Timer) {}
