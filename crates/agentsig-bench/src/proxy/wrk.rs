//! One second of load from wrk.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::Request;

use super::servers::{Cores, pinned};

pub(super) struct Load {
    pub(super) requests: f64,
    pub(super) rate: f64,
    pub(super) p99_millis: f64,
}

/// Sends `request` over and over, on 32 connections. Any answer but a success is an error.
pub(super) fn run(cores: Cores, address: SocketAddr, request: &Request<Bytes>) -> Result<Load> {
    let mut wrk = pinned(cores.of_the_rest(), "wrk");
    wrk.args(["--threads", "1", "--connections", "32", "--duration", "1s", "--latency"]);
    wrk.args(["--header", &format!("Host: {}", request.uri().host().context("no host")?)]);
    for (name, value) in request.headers() {
        wrk.args(["--header", &format!("{name}: {}", value.to_str()?)]);
    }
    let output = wrk.arg(format!("http://{address}{}", request.uri().path())).output()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    let is_clean = !text.contains("Non-2xx") && !text.contains("Socket errors");
    ensure!(output.status.success() && is_clean, "wrk reports failures:\n{text}");
    parse(&text).with_context(|| format!("cannot read wrk's output:\n{text}"))
}

fn parse(text: &str) -> Option<Load> {
    let lines = || text.lines().map(str::trim);
    let after = |start| lines().find_map(|line| line.strip_prefix(start)).map(str::trim);
    let p99 = after("99%")?;
    let in_unit = |(unit, millis)| Some(p99.strip_suffix(unit)?.parse::<f64>().ok()? * millis);
    Some(Load {
        requests: lines().find_map(|line| line.split_once(" requests in "))?.0.parse().ok()?,
        rate: after("Requests/sec:")?.parse().ok()?,
        p99_millis: [("us", 1e-3), ("ms", 1.0), ("s", 1e3)].into_iter().find_map(in_unit)?,
    })
}
