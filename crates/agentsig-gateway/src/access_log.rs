//! One line on stdout for each response. A thread writes them, so that a slow reader costs lines
//! and never holds up requests.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use agentsig::text::printable;
use agentsig::{Outcome, Verdict};
use agentsig_config::internal::LogFormat;
use http::header::HOST;
use http::{HeaderValue, Method, Request, Response, Uri};
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

const MAX_QUEUED_LINES: usize = 4096;
const MAX_FIELD_BYTES: usize = 1024;

#[derive(Clone)]
pub(crate) struct AccessLog {
    format: LogFormat,
    queue: mpsc::Sender<Job>,
}

enum Job {
    Write(String),
    Confirm(oneshot::Sender<()>),
}

/// What the log needs of a request.
pub(crate) struct Entry {
    peer: SocketAddr,
    method: Method,
    uri: Uri,
    host: Option<HeaderValue>,
    /// Whether the request got as far as the verifier.
    pub(crate) examined: bool,
}

/// In a response's extensions: why the upstream gave none.
#[derive(Clone)]
pub(crate) struct ProxyError(pub(crate) String);

impl Entry {
    pub(crate) fn new<B>(request: &Request<B>, peer: SocketAddr) -> Self {
        let host = request.headers().get(HOST).cloned();
        Self {
            peer,
            method: request.method().clone(),
            uri: request.uri().clone(),
            host,
            examined: false,
        }
    }
}

impl AccessLog {
    pub(crate) fn start(format: LogFormat) -> Self {
        let (queue, mut jobs) = mpsc::channel(MAX_QUEUED_LINES);
        std::thread::spawn(move || {
            while let Some(job) = jobs.blocking_recv() {
                match job {
                    Job::Write(line) => drop(io::stdout().write_all(line.as_bytes())),
                    Job::Confirm(done) => drop(done),
                }
            }
        });
        Self { format, queue }
    }

    pub(crate) fn record<B>(&self, entry: Entry, response: &Response<B>, took: Duration) {
        if self.format == LogFormat::Off {
            return;
        }
        let verdict = response.extensions().get::<Verdict>();
        let error = response.extensions().get::<ProxyError>();
        // The layer attaches no verdict to the response of a request that passed unsigned.
        let unsigned = entry.examined.then_some(Outcome::Unsigned);
        let outcome = verdict.map(Verdict::outcome).or(unsigned);
        let failure = verdict.and_then(Verdict::failure);
        let failed = verdict.into_iter().flat_map(Verdict::signatures);
        let failed = failed.filter(|it| failure.is_some() && it.failure() == failure);
        let claim = failed.filter_map(|signature| signature.claim()).next();
        let host = entry.host.as_ref().and_then(|host| host.to_str().ok()).or(entry.uri.host());
        // The query is left out, since it may hold credentials.
        let fields = [
            ("time", json!(format!("{:.3}", Timestamp::now()))),
            ("peer", json!(entry.peer)),
            ("method", text(Some(entry.method.as_str()))),
            ("host", text(host)),
            ("path", text(Some(entry.uri.path()))),
            ("status", json!(response.status().as_u16())),
            ("duration_ms", json!(took.as_micros() as f64 / 1000.0)),
            ("outcome", json!(outcome.map(Outcome::as_str))),
            ("scheme", json!(verdict.and_then(Verdict::scheme))),
            ("agent", text(verdict.and_then(Verdict::agent).map(|agent| agent.id()))),
            ("claimed_agent", text(claim.map(|claim| claim.agent_id()))),
            ("reason", json!(failure.map(|failure| failure.reason().as_str()))),
            ("detail", text(failure.map(|failure| failure.detail()))),
            ("error", text(error.map(|error| error.0.as_str()))),
        ];
        let line = if self.format == LogFormat::Json {
            let members = fields.map(|(name, value)| format!("\"{name}\":{value}"));
            format!("{{{}}}\n", members.join(","))
        } else {
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            present.map(|(name, value)| pair(name, value)).collect::<Vec<_>>().join(" ") + "\n"
        };
        if self.queue.try_send(Job::Write(line)).is_err() {
            metrics::counter!("agentsig_proxy_log_lines_dropped_total").increment(1);
        }
    }

    /// Waits a moment for the lines so far to be written.
    pub(crate) async fn flush(&self) {
        let (done, written) = oneshot::channel();
        let flushed = async {
            let _ = self.queue.send(Job::Confirm(done)).await;
            let _ = written.await;
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), flushed).await;
    }
}

/// A caller's text, cut and escaped.
fn text(text: Option<&str>) -> Value {
    json!(text.map(|text| printable(&text[..text.floor_char_boundary(MAX_FIELD_BYTES)])))
}

/// `name=value`, with quotes round any value that could pass for more than one field.
fn pair(name: &str, value: &Value) -> String {
    let is_word =
        |text: &&str| text.bytes().all(|it| it.is_ascii_graphic() && !b"\"=\\".contains(&it));
    match value.as_str().filter(is_word) {
        Some(word) => format!("{name}={word}"),
        None => format!("{name}={value}"),
    }
}
