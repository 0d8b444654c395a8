//! Events and metrics for verdicts. No label is a caller's text, so a stranger cannot add series.

use crate::{Failure, Mode, Reason, SignatureVerdict, Verdict};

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

#[cfg(feature = "metrics")]
/// A scheme's series for verified requests, made once since the macros would allocate each time.
pub(super) struct Series {
    pub(super) verified: metrics::Key,
    pub(super) duration: metrics::Key,
}

#[cfg(feature = "metrics")]
impl Series {
    pub(super) fn of(scheme: &'static str) -> Self {
        let labels = [("outcome", "verified"), ("scheme", scheme), ("reason", "none")];
        Self {
            verified: metrics::Key::from_parts("agentsig_requests_total", &labels),
            duration: metrics::Key::from_parts(
                "agentsig_verify_duration_seconds",
                &[("scheme", scheme)],
            ),
        }
    }
}

/// Logs and counts a verdict, once the rules have had their say. Only a signed request needs `timer`.
pub fn report(verdict: &Verdict, timer: Option<Timer>) {
    let rule = verdict.rule();
    verdict.signatures().iter().for_each(|signature| log(signature, rule));
    if let Some(failure) = verdict.own_failure() {
        let (reason, detail) = (failure.reason().as_str(), failure.detail());
        if verdict.passes(Mode::Observe) {
            tracing::info!(rule, reason, detail, "the request is only reported");
        } else if failure.reason() == Reason::DecisionUnavailable {
            tracing::warn!(rule, reason, detail, "the request is refused");
        } else {
            tracing::info!(rule, reason, detail, "the request is refused");
        }
    }
    for claim in verdict.facts.crawlers() {
        let (crawler, answer) = (claim.name(), claim.answer().as_str());
        tracing::debug!(crawler, answer, detail = claim.detail(), "a crawler is named");
        #[cfg(feature = "metrics")]
        metrics::counter!(
            "agentsig_crawler_requests_total",
            "crawler" => claim.0.crawler.profile().name.clone(),
            "answer" => answer,
        )
        .increment(1);
    }
    for trial in verdict.trials() {
        let (name, reason) = (trial.name(), trial.code());
        let detail = trial.failure().map(Failure::detail);
        tracing::info!(trial = name, reason, detail, "a trial would refuse the request");
        #[cfg(feature = "metrics")]
        metrics::counter!("agentsig_trial_refusals_total", "trial" => name.to_owned(), "reason" => reason)
            .increment(1);
    }
    if verdict.facts.demanded_by.is_some() {
        tracing::info!("the request claims a domain whose policy demands a signature");
    }
    count(verdict, timer);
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
fn count(verdict: &Verdict, timer: Option<Timer>) {
    use metrics::{Level, Metadata};

    use crate::verdict::VerdictExt;
    static METADATA: Metadata<'_> =
        Metadata::new(module_path!(), Level::INFO, Some(module_path!()));

    let Some(deciding) = verdict.deciding() else {
        let requests = match verdict.own_failure().map(|failure| failure.reason().as_str()) {
            None => {
                metrics::counter!("agentsig_requests_total", "outcome" => "unsigned", "scheme" => "none", "reason" => "none")
            }
            Some(reason) => {
                metrics::counter!("agentsig_requests_total", "outcome" => "unsigned", "scheme" => "none", "reason" => reason)
            }
        };
        return requests.increment(1);
    };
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
        if let Some(Timer(started)) = timer {
            recorder.register_histogram(&series.duration, &METADATA).record(started.elapsed());
        }
    });
}

#[cfg(not(feature = "metrics"))]
fn count(_: &Verdict, _: Option<Timer>) {}
