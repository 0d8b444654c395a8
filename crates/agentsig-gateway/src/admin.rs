//! `/healthz`, `/metrics` and the status page, on a listener of their own.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use http::{Response, StatusCode};
use http_body_util::Full;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::listener::Budget;
use crate::proxy::Places;
use crate::reply::{Body, boxed, plain, text};
use crate::status::Status;

pub(crate) const MAX_CONNECTIONS: NonZeroU32 = NonZeroU32::new(64).unwrap();
/// Apart from the servers' budget, so that looking does not change that one.
pub(crate) const MAX_UNREAD_BYTES: usize = 64 << 20;
/// From a cached key to a lookup that times out.
const BUCKET_SECS: [f64; 10] = [0.0001, 0.00025, 0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0];

#[derive(Clone)]
pub(crate) struct Admin {
    metrics: PrometheusHandle,
    pub(crate) status: Arc<Status>,
    budget: Arc<Budget>,
    upstream_places: Places,
}

impl Admin {
    /// Records the process's metrics from now on. Call it once.
    pub(crate) fn start(budget: Arc<Budget>, upstream_places: Places) -> Result<Self> {
        let metrics = PrometheusBuilder::new().set_buckets(&BUCKET_SECS)?.install_recorder()?;
        // Samples pile up until they are folded into buckets, and nobody may be scraping.
        let upkept = metrics.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(5)).await;
                upkept.run_upkeep();
            }
        });
        Ok(Self { metrics, status: Arc::new(Status::new()), budget, upstream_places })
    }

    pub(crate) fn answer(&self, path: &str) -> Response<Body> {
        match path {
            "/healthz" => plain(StatusCode::OK),
            "/metrics" => {
                metrics::gauge!("agentsig_unread_bytes").set(self.budget.used() as f64);
                let taken = self.upstream_places.taken();
                metrics::gauge!("agentsig_upstream_connections_in_use").set(taken as f64);
                let metrics = self.metrics.render() + &self.status.metrics();
                text(StatusCode::OK, "text/plain; version=0.0.4", metrics)
            }
            _ => match self.status.answer(path) {
                Some(page) => page.map(Full::new).map(boxed),
                None => plain(StatusCode::NOT_FOUND),
            },
        }
    }
}
