//! Metrics. Every label is a constant, so a stranger cannot add a series.
#![cfg_attr(not(feature = "metrics"), allow(unused_variables))]

use std::time::Duration;

pub(crate) fn lookup(source: &'static str, outcome: &'static str, took: Option<Duration>) {
    #[cfg(feature = "metrics")]
    {
        metrics::counter!("agentsig_lookups_total", "source" => source, "outcome" => outcome)
            .increment(1);
        if let Some(took) = took {
            metrics::histogram!("agentsig_lookup_duration_seconds", "source" => source)
                .record(took);
        }
    }
}

pub(crate) fn miss(source: &'static str) {
    #[cfg(feature = "metrics")]
    metrics::counter!("agentsig_cache_misses_total", "source" => source).increment(1);
}

pub(crate) fn stale(source: &'static str) {
    #[cfg(feature = "metrics")]
    metrics::counter!("agentsig_cache_stale_total", "source" => source).increment(1);
}

pub(crate) fn cache_bytes(standing: &'static str, bytes: usize) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("agentsig_cache_bytes", "standing" => standing).set(bytes as f64);
}

pub(crate) fn secrets_file_error() {
    #[cfg(feature = "metrics")]
    metrics::counter!("agentsig_secrets_file_errors_total").increment(1);
}
