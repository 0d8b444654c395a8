//! One line on stdout for each response. A thread writes them, so that a slow reader costs lines
//! and never holds up requests.

use std::io::{self, BufWriter, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use agentsig::{Outcome, Verdict};
use agentsig_config::internal::{LogFormat, Networks};
use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Method, Response, Uri};
use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};

use crate::forwarding::client_address;
use crate::log_line::Line;
use crate::role::Role;
use crate::status::Status;

const MAX_QUEUED_LINES: usize = 4096;
const MAX_BATCH: usize = 256;
/// How long lines gather after a write, so that a busy server does not wake the thread for each.
const GATHER: Duration = Duration::from_millis(2);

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
    Write(Vec<u8>),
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
            let (mut batch, mut out) = (Vec::new(), BufWriter::new(io::stdout()));
            while jobs.blocking_recv_many(&mut batch, MAX_BATCH) > 0 {
                let is_behind = batch.len() == MAX_BATCH;
                for job in batch.drain(..) {
                    match job {
                        Job::Write(line) => drop(out.write_all(&line)),
                        Job::Confirm(done) => drop((out.flush(), done)),
                    }
                }
                let _ = out.flush();
                if !is_behind {
                    std::thread::sleep(GATHER);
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
        // Without the admin listener there is no status page, and nobody records metrics.
        if let Some(page) = &self.journal.status {
            let status = response.status().as_str().to_owned();
            metrics::counter!(self.role.responses_metric(), "status" => status).increment(1);
            if entry.examined {
                page.record(verdict);
            }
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
        let mut line = Line::new(self.format == LogFormat::Json);
        line.word("time", format_args!("{:.3}", Timestamp::now()));
        line.word("peer", entry.peer);
        line.text("method", Some(entry.method.as_str()));
        line.text("host", host);
        line.text("path", Some(entry.uri.path()));
        line.number("status", response.status().as_u16());
        line.number("duration_ms", entry.started.elapsed().as_micros() as f64 / 1000.0);
        line.text("outcome", outcome.map(Outcome::as_str));
        line.text("scheme", verdict.and_then(Verdict::scheme));
        line.text("agent", verdict.and_then(Verdict::agent).map(|agent| agent.id()));
        line.text("claimed_agent", claim.map(|claim| claim.agent_id()));
        line.text("reason", failure.map(|failure| failure.reason().as_str()));
        line.text("detail", failure.map(|failure| failure.detail()));
        line.text("error", error.map(|error| error.0.as_str()));
        line.text("rule", verdict.and_then(Verdict::rule));
        line.word("client", entry.client);
        line.word("server", self.role.table());
        if self.journal.queue.try_send(Job::Write(line.finish())).is_err() {
            metrics::counter!("agentsig_proxy_log_lines_dropped_total").increment(1);
        }
    }
}
