//! `/healthz` and `/metrics`, on a listener of their own.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Result;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::reply::{Body, plain, text};

pub(crate) const MAX_CONNECTIONS: NonZeroU32 = NonZeroU32::new(64).unwrap();
/// From a cached key to a lookup that times out.
const BUCKET_SECS: [f64; 10] = [0.0001, 0.00025, 0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0];

pub(crate) fn record_metrics() -> Result<PrometheusHandle> {
    let metrics = PrometheusBuilder::new().set_buckets(&BUCKET_SECS)?.install_recorder()?;
    // Samples pile up until they are folded into buckets, and nobody may be scraping.
    let upkept = metrics.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkept.run_upkeep();
        }
    });
    Ok(metrics)
}

pub(crate) fn answer(request: &Request<Incoming>, metrics: &PrometheusHandle) -> Response<Body> {
    match request.uri().path() {
        "/healthz" => plain(StatusCode::OK),
        "/metrics" => text(StatusCode::OK, "text/plain; version=0.0.4", metrics.render()),
        _ => plain(StatusCode::NOT_FOUND),
    }
}
