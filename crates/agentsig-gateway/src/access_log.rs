//! One line on stdout for each response. A thread writes them, so that a slow reader costs lines
//! and never holds up requests.

use std::fmt::Display;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use agentsig::text::printable;
use agentsig::{CrawlerClaim, Outcome, Trial, Verdict};
use agentsig_config::internal::{LogFormat, Networks, Peer};
use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, Uri};
use jiff::Timestamp;
use serde::Serialize;

use crate::log::LineQueue;
use crate::role::Role;
use crate::status::Status;

const MAX_FIELD_BYTES: usize = 1024;

/// Where every server's responses are accounted for.
#[derive(Clone)]
pub(crate) struct LogWriter {
    queue: LineQueue,
    status: Option<Arc<Status>>,
}

/// One server's way to account for its responses.
#[derive(Clone)]
pub struct AccessLog {
    writer: LogWriter,
    role: Role,
    format: LogFormat,
}

/// What the log needs of a request.
pub struct Entry {
    started: Instant,
    peer: SocketAddr,
    client: IpAddr,
    line: Option<(Method, Uri)>,
    host: Option<HeaderValue>,
    /// Whether the request got as far as the verifier.
    pub examined: bool,
}

/// In a response's extensions: why it is an error of our own.
#[derive(Clone)]
pub struct ProxyError(pub String);

/// In a response's extensions: why a signature failed, where the server knows more than the verdict.
#[derive(Clone)]
pub(crate) struct Detail(pub(crate) String);

impl Entry {
    /// Notes a request as it arrives.
    pub fn new(head: &Parts, peer: SocketAddr, trusted_proxies: &Networks) -> Self {
        let reporter =
            Peer { address: peer.ip(), trusted: trusted_proxies.clone(), is_asking: false };
        Self {
            started: Instant::now(),
            peer,
            client: reporter.client(&head.headers),
            line: Some((head.method.clone(), head.uri.clone())),
            host: head.headers.get(HOST).cloned(),
            examined: false,
        }
    }
}

impl LogWriter {
    pub(crate) fn start(status: Option<Arc<Status>>) -> Self {
        Self { queue: LineQueue::start(io::stdout()), status }
    }

    pub(crate) fn log(&self, role: Role, format: LogFormat) -> AccessLog {
        AccessLog { writer: self.clone(), role, format }
    }

    /// Waits a moment for the lines so far to be written.
    pub(crate) fn flush(&self) {
        self.queue.flush();
    }
}

impl AccessLog {
    /// Accounts for a request that hyper has refused by itself, and so has no method or target.
    pub(crate) fn record_unparsed(&self, peer: SocketAddr, error: &hyper::Error) {
        let status = match error.is_parse_too_large() {
            true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            false => StatusCode::BAD_REQUEST,
        };
        let mut response = Response::new(());
        *response.status_mut() = status;
        response.extensions_mut().insert(ProxyError(format!("cannot parse the request: {error}")));
        let (started, client) = (Instant::now(), peer.ip().to_canonical());
        let entry = Entry { started, peer, client, line: None, host: None, examined: false };
        self.record(entry, &response);
    }

    /// Counts a response in the metrics and on the status page, and logs it.
    pub fn record<B>(&self, entry: Entry, response: &Response<B>) {
        let verdict = response.extensions().get::<Verdict>();
        // Without the admin listener there is no status page, and nobody records metrics.
        if let Some(page) = &self.writer.status {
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
        let (method, uri) = entry.line.as_ref().map(|(method, uri)| (method, uri)).unzip();
        // A user name is left out, since a password may follow it.
        let authority = uri.and_then(|uri| uri.authority()?.as_str().rsplit('@').next());
        let host = entry.host.as_ref().and_then(|host| host.to_str().ok()).or(authority);
        // The query is left out, since it may hold credentials.
        let mut line = Line::new(self.format == LogFormat::Json);
        line.word("time", format_args!("{:.3}", Timestamp::now()));
        line.word("peer", entry.peer);
        line.text("method", method.map(Method::as_str));
        line.text("host", host);
        line.text("path", uri.map(Uri::path));
        line.number("status", response.status().as_u16());
        line.number("duration_ms", entry.started.elapsed().as_micros() as f64 / 1000.0);
        line.text("outcome", outcome.map(Outcome::as_str));
        line.text("scheme", verdict.and_then(Verdict::scheme));
        line.text("agent", verdict.and_then(Verdict::agent).map(|agent| agent.id()));
        line.text("claimed_agent", claim.map(|claim| claim.agent_id()));
        line.text("reason", failure.map(|failure| failure.reason().as_str()));
        let detail = response.extensions().get::<Detail>().map(|detail| detail.0.as_str());
        line.text("detail", detail.or(failure.map(|failure| failure.detail())));
        line.text("error", error.map(|error| error.0.as_str()));
        line.text("rule", verdict.and_then(Verdict::rule));
        line.word("client", entry.client);
        line.word("server", self.role.table());
        let trials = verdict.map_or(&[][..], Verdict::trials);
        line.list("trial", trials, Trial::name);
        line.list("trial_reason", trials, |trial| trial.code());
        let crawlers = verdict.map_or(&[][..], |verdict| verdict.facts().crawlers());
        line.list("crawler", crawlers, CrawlerClaim::name);
        line.list("crawler_answer", crawlers, |claim| claim.answer().as_str());
        line.text("disallowed_by", crawlers.iter().find_map(CrawlerClaim::disallowed_by));
        if !self.writer.queue.push(line.finish()) {
            metrics::counter!("agentsig_proxy_log_lines_dropped_total").increment(1);
        }
    }
}

/// One line, as `name=value` pairs or as a JSON object. Writing to memory cannot fail, so its results
/// are dropped.
struct Line {
    bytes: Vec<u8>,
    is_json: bool,
}

impl Line {
    fn new(is_json: bool) -> Self {
        Self { bytes: Vec::with_capacity(512), is_json }
    }

    /// Adds text of our own that needs no escaping, such as an address.
    fn word(&mut self, name: &str, word: impl Display) {
        let quote = self.is_json.then_some(b'"');
        self.name(name);
        self.bytes.extend(quote);
        let _ = write!(self.bytes, "{word}");
        self.bytes.extend(quote);
    }

    fn number(&mut self, name: &str, number: impl Serialize) {
        self.name(name);
        let _ = serde_json::to_writer(&mut self.bytes, &number);
    }

    /// Adds a caller's text, cut and escaped, and quoted if it could pass for more than one field.
    fn text(&mut self, name: &str, text: Option<&str>) {
        if text.is_none() && !self.is_json {
            return;
        }
        self.name(name);
        let text = text.map(|text| &text[..text.floor_char_boundary(MAX_FIELD_BYTES)]);
        let is_word =
            |text: &&str| text.bytes().all(|it| it.is_ascii_graphic() && !b"\"=\\".contains(&it));
        match text.filter(is_word) {
            Some(word) if !self.is_json => self.bytes.extend_from_slice(word.as_bytes()),
            _ => drop(serde_json::to_writer(&mut self.bytes, &text.map(printable))),
        }
    }

    /// Adds a text for each of `items`, with commas between them.
    fn list<T>(&mut self, name: &str, items: &[T], text: fn(&T) -> &str) {
        match items {
            [] | [_] => self.text(name, items.first().map(text)),
            _ => self.text(name, Some(&items.iter().map(text).collect::<Vec<_>>().join(","))),
        }
    }

    fn finish(mut self) -> Vec<u8> {
        self.bytes.extend_from_slice(if self.is_json { b"}\n" } else { b"\n" });
        self.bytes
    }

    fn name(&mut self, name: &str) {
        let (before, after) = match (self.is_json, self.bytes.is_empty()) {
            (true, true) => ("{\"", "\":"),
            (true, false) => (",\"", "\":"),
            (false, true) => ("", "="),
            (false, false) => (" ", "="),
        };
        [before, name, after].iter().for_each(|it| self.bytes.extend_from_slice(it.as_bytes()));
    }
}
