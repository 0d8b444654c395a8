//! The status page: which agents and crawlers came in the last day, how many of their requests failed, and why.

mod advice;
mod crawlers;
mod day;
mod html;
mod page;
mod report;
mod row;
mod table;
mod trials;

use std::fmt::Write;
use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use agentsig::resolve::Standing;
use agentsig::{Check, Failure, Reason, Verdict};
use agentsig_config::internal::{VerdictExt, standing};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::Response;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use sha2::{Digest, Sha256};

use self::crawlers::Crawlers;
use self::page::{Page, STYLE};
use self::report::Report;
use self::row::{Rank, SignedRequest};
use self::table::Table;
use self::trials::Trials;

/// Should a caller's text ever get past the escaping, the browser would still run and load nothing.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let style = STANDARD.encode(Sha256::digest(STYLE));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; img-src data:; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'"
    )
});

/// Counts requests by agent, in at most 16 MiB and a further 16 KiB for each named agent or crawler.
pub struct Status {
    table: Table,
    crawlers: Crawlers,
    trials: Trials,
    started: u64,
}

impl Status {
    /// One that has counted nothing.
    pub fn new() -> Self {
        let (table, crawlers, trials) = Default::default();
        Self { table, crawlers, trials, started: now() }
    }

    /// Counts one request, under the signature that decided it. `None` stands for an unsigned one.
    /// A crawler's is counted under its name, and so is not among the unsigned.
    ///
    /// It locks one shard of sixteen, and allocates only for an agent's first request of each kind.
    pub fn record(&self, verdict: Option<&Verdict>) {
        let time = now();
        verdict.into_iter().flat_map(Verdict::trials).for_each(|it| self.trials.add(it, time));
        let signed = verdict.and_then(|verdict| signed_request(verdict, time));
        let crawlers = verdict.map_or(&[][..], |verdict| verdict.facts().crawlers());
        // A signed request's failure is in its agent's row.
        let failure = verdict.and_then(Verdict::failure).filter(|_| signed.is_none());
        crawlers.iter().for_each(|claim| self.crawlers.add(claim, failure, time));
        match signed {
            Some(signed) => self.table.add(&signed),
            None if crawlers.is_empty() => self.table.add_unsigned(time),
            None => {}
        }
    }

    /// The page for `/`, and its data for `/status.json`.
    pub fn answer(&self, path: &str) -> Option<Response<Bytes>> {
        let report = || {
            let mut report =
                Report::new(&self.table, self.crawlers.sums(now()), self.started, now());
            report.trials = self.trials.sums(now());
            report
        };
        let (media_type, body) = match path {
            "/" => ("text/html; charset=utf-8", Page(&report()).to_string()),
            "/status.json" => ("application/json", serde_json::to_string(&report()).ok()?),
            _ => return None,
        };
        let response = Response::builder()
            .header(CONTENT_TYPE, media_type)
            .header(CACHE_CONTROL, "no-store")
            .header(CONTENT_SECURITY_POLICY, &*POLICY)
            .header(X_CONTENT_TYPE_OPTIONS, "nosniff");
        response.body(body.into()).ok()
    }

    /// The counters of named agents, in Prometheus's text format. No stranger can add a series.
    pub fn metrics(&self) -> String {
        const NAME: &str = "agentsig_agent_requests_total";
        let mut text = format!("# TYPE {NAME} counter\n");
        for row in self.table.rows(Rank::Named) {
            let agent = row.id.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            for tally in &row.tallies {
                let (outcome, reason) =
                    (tally.outcome, tally.reason.map_or("none", Reason::as_str));
                let labels =
                    format_args!(r#"agent="{agent}",outcome="{outcome}",reason="{reason}""#);
                let _ = writeln!(text, "{NAME}{{{labels}}} {}", tally.since_start);
            }
        }
        text
    }
}

impl Default for Status {
    fn default() -> Self {
        Self::new()
    }
}

/// `None` if the request is unsigned.
fn signed_request(verdict: &Verdict, time: u64) -> Option<SignedRequest<'_>> {
    let failure = verdict.failure();
    let signature = verdict.deciding()?;
    let (agent, claim) = (signature.agent(), signature.claim());
    let has = |check, passed| signature.checks().any(|it| it == (check, passed));
    Some(SignedRequest {
        agent: claim.map(|claim| claim.agent_id()),
        key_id: claim.map_or("", |claim| claim.key_id()),
        scheme: signature.scheme(),
        is_named: standing(signature) == Standing::Named,
        is_proven: agent.is_some() || (has(Check::Rules, false) && has(Check::Signature, true)),
        outcome: signature.outcome(),
        reason: failure.map(Failure::reason),
        detail: failure.map_or("", Failure::detail),
        time,
    })
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}
