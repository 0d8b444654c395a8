//! One line on stdout for each response. A thread writes them, so that a slow reader costs lines
//! and never holds up requests.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use agentsig::text::printable;
use agentsig::{Outcome, Verdict};
use agentsig_config::internal::{LogFormat, Networks};
use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Method, Response, Uri};
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use crate::forwarding::client_address;
use crate::role::Role;
use crate::status::Status;

const MAX_QUEUED_LINES: usize = 4096;
const MAX_FIELD_BYTES: usize = 1024;

/// Where every server's responses are accounted for.
#[derive(Clone)]
pub(crate) struct Journal {
    queue: mpsc::Sender<Job>,
    status: Option<Arc<Status>>,
}

/// One server's way to account for its responses.
#[derive(Clone)]
pub struct AccessLog {
    journal: Journal,
    role: Role,
    format: LogFormat,
}

enum Job {
    Write(String),
    Confirm(oneshot::Sender<()>),
}

/// What the log needs of a request.
pub struct Entry {
    started: Instant,
    peer: SocketAddr,
    client: IpAddr,
    method: Method,
    uri: Uri,
    host: Option<HeaderValue>,
    /// Whether the request got as far as the verifier.
    pub examined: bool,
}

/// In a response's extensions: why it is an error of our own.
#[derive(Clone)]
pub struct ProxyError(pub String);

impl Entry {
    /// Notes a request as it arrives.
    pub fn new(head: &Parts, peer: SocketAddr, trusted_proxies: &Networks) -> Self {
        Self {
            started: Instant::now(),
            peer,
            client: client_address(peer.ip(), &head.headers, trusted_proxies),
            method: head.method.clone(),
            uri: head.uri.clone(),
            host: head.headers.get(HOST).cloned(),
            examined: false,
        }
    }
}

impl Journal {
    pub(crate) fn start(status: Option<Arc<Status>>) -> Self {
        let (queue, mut jobs) = mpsc::channel(MAX_QUEUED_LINES);
        std::thread::spawn(move || {
            while let Some(job) = jobs.blocking_recv() {
                match job {
                    Job::Write(line) => drop(io::stdout().write_all(line.as_bytes())),
                    Job::Confirm(done) => drop(done),
                }
            }
        });
        Self { queue, status }
    }

    pub(crate) fn log(&self, role: Role, format: LogFormat) -> AccessLog {
        AccessLog { journal: self.clone(), role, format }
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

impl AccessLog {
    /// Counts a response in the metrics and on the status page, and logs it.
    pub fn record<B>(&self, entry: Entry, response: &Response<B>) {
        let verdict = response.extensions().get::<Verdict>();
        let status = response.status().as_str().to_owned();
        metrics::counter!(self.role.responses_metric(), "status" => status).increment(1);
        if let Some(page) = self.journal.status.as_ref().filter(|_| entry.examined) {
            page.record(verdict);
        }
        if self.format == LogFormat::Off {
            return;
        }
        let error = response.extensions().get::<ProxyError>();
        // The layer attaches no verdict to the response of a request that passed unsigned, under no rule.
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
            ("duration_ms", json!(entry.started.elapsed().as_micros() as f64 / 1000.0)),
            ("outcome", json!(outcome.map(Outcome::as_str))),
            ("scheme", json!(verdict.and_then(Verdict::scheme))),
            ("agent", text(verdict.and_then(Verdict::agent).map(|agent| agent.id()))),
            ("claimed_agent", text(claim.map(|claim| claim.agent_id()))),
            ("reason", json!(failure.map(|failure| failure.reason().as_str()))),
            ("detail", text(failure.map(|failure| failure.detail()))),
            ("error", text(error.map(|error| error.0.as_str()))),
            ("rule", text(verdict.and_then(Verdict::rule))),
            ("client", json!(entry.client)),
            ("server", json!(self.role.table())),
        ];
        let line = if self.format == LogFormat::Json {
            let members = fields.map(|(name, value)| format!("\"{name}\":{value}"));
            format!("{{{}}}\n", members.join(","))
        } else {
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            present.map(|(name, value)| pair(name, value)).collect::<Vec<_>>().join(" ") + "\n"
        };
        if self.journal.queue.try_send(Job::Write(line)).is_err() {
            metrics::counter!("agentsig_proxy_log_lines_dropped_total").increment(1);
        }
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
