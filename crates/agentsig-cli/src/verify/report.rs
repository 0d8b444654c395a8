//! What `verify` prints. The text and the JSON are two views of one value.

use agentsig::scheme::Claim;
use agentsig::{Check, Outcome, SignatureVerdict, UnixTime, Verdict, sigilum, text};
use anstyle::Style;
use anyhow::Result;
use bytes::Bytes;
use http::Request;
use serde::Serialize;

use super::diagnose::{Diagnosis, Mistake};
use super::fixes;
use super::ruling::Ruling;
use crate::output::{self, BAD, GOOD, PLAIN, Table, WARN};
use crate::time;

#[derive(Serialize)]
pub(super) struct Report<'v> {
    outcome: &'static str,
    reason: Option<&'static str>,
    scheme: Option<&'static str>,
    agent: Option<&'v str>,
    signatures: Vec<Signature<'v>>,
    notes: Vec<String>,
    /// With a configuration only.
    #[serde(skip_serializing_if = "Option::is_none")]
    ruling: Option<Ruling>,
    #[serde(skip)]
    request: String,
}

#[derive(Serialize)]
struct Signature<'v> {
    outcome: &'static str,
    reason: Option<&'static str>,
    scheme: &'static str,
    agent: Option<&'v str>,
    subject: Option<&'v str>,
    claimed_agent: Option<&'v str>,
    key_id: Option<&'v str>,
    created: Option<u64>,
    expires: Option<u64>,
    covered: Vec<&'v str>,
    checks: Vec<Step>,
    base: Option<String>,
    code: Option<&'static str>,
    detail: Option<&'v str>,
    diagnosis: Option<Mistake>,
    fix: Option<String>,
    #[serde(skip)]
    claim: Option<&'v Claim>,
    /// What the diagnosis found, where the verdict stopped short of the signature.
    #[serde(skip)]
    would_match: Option<bool>,
}

#[derive(Serialize)]
struct Step {
    check: &'static str,
    passed: bool,
}

impl<'v> Report<'v> {
    pub(super) fn new(
        request: &Request<Bytes>,
        verdict: &'v Verdict,
        diagnoses: Vec<Diagnosis>,
        notes: Vec<String>,
        ruling: Option<Ruling>,
    ) -> Self {
        let (method, uri, size) = (request.method(), request.uri(), request.body().len());
        let signatures = verdict.signatures().iter().zip(diagnoses);
        Self {
            outcome: verdict.outcome().as_str(),
            reason: verdict.reason().map(|reason| reason.as_str()),
            scheme: verdict.scheme(),
            agent: verdict.agent().map(|agent| agent.id()),
            signatures: signatures.map(|(verdict, found)| Signature::new(verdict, found)).collect(),
            notes,
            ruling,
            request: format!("{method} {uri}, with {size} bytes of body"),
        }
    }

    pub(super) fn print_json(&self) -> Result<()> {
        // JSON allows characters raw that a terminal would act on.
        let mut json = String::new();
        for c in serde_json::to_string_pretty(self)?.chars() {
            if c == '\n' || text::printable(c.encode_utf8(&mut [0; 4])).chars().eq([c]) {
                json.push(c);
            } else {
                json += &format!("\\u{:04x}", u32::from(c));
            }
        }
        output::print(&(json + "\n"))
    }

    pub(super) fn print(&self) -> Result<()> {
        let mut table = Table::default();
        table.row(PLAIN, "request", &self.request);
        self.notes.iter().for_each(|note| table.row(WARN, "note", note));
        for signature in &self.signatures {
            table.gap();
            signature.write(&mut table);
        }
        table.gap();
        if let Some(Ruling {
            rule, passes, why, status, address, crawlers, rates, trials, ..
        }) = &self.ruling
        {
            address.iter().for_each(|address| table.row(PLAIN, "address", address));
            crawlers.iter().for_each(|crawler| table.row(PLAIN, "crawler", crawler));
            table.row(PLAIN, "rule", rule.as_deref().unwrap_or("none matches"));
            table.row(style(*passes), if *passes { "passes" } else { "refused" }, why);
            status.iter().for_each(|status| table.row(PLAIN, "status", status));
            rates.iter().for_each(|rate| table.row(PLAIN, "rate", rate));
            trials.iter().for_each(|trial| table.row(WARN, "trial", trial));
        }
        let summary = self.agent.or(self.reason).unwrap_or("no signature of an enabled scheme");
        table.row(style(self.agent.is_some()), self.outcome, summary);
        if self.outcome == Outcome::Unsigned.as_str() {
            table.row(WARN, "fix", fixes::UNSIGNED);
        }
        table.print()
    }
}

impl<'v> Signature<'v> {
    fn new(verdict: &'v SignatureVerdict, diagnosis: Diagnosis) -> Self {
        let (agent, claim, failure) = (verdict.agent(), verdict.claim(), verdict.failure());
        let checks = verdict.checks().map(|(check, passed)| Step { check: check.as_str(), passed });
        let was_checked = verdict.checks().any(|(check, _)| check == Check::Signature);
        Self {
            outcome: verdict.outcome().as_str(),
            reason: failure.map(|failure| failure.reason().as_str()),
            scheme: verdict.scheme(),
            agent: agent.map(|agent| agent.id()),
            subject: agent.and_then(|agent| agent.details()).map(sigilum::Details::subject),
            claimed_agent: claim.map(Claim::agent_id),
            key_id: claim.map(Claim::key_id),
            created: claim.and_then(created).map(UnixTime::as_secs),
            expires: claim.and_then(|claim| Some(claim.validity().expires()?.as_secs())),
            covered: claim.into_iter().flat_map(Claim::covered).collect(),
            checks: checks.collect(),
            base: claim.and_then(Claim::base).map(str::to_owned).or(diagnosis.base),
            code: failure.and_then(|failure| failure.code()),
            detail: failure.map(|failure| failure.detail()),
            fix: fixes::likely_fix(verdict, diagnosis.mistake.as_ref()),
            diagnosis: diagnosis.mistake,
            claim,
            would_match: diagnosis.matches.filter(|_| !was_checked),
        }
    }

    fn write(&self, table: &mut Table) {
        table.row(PLAIN, "scheme", self.scheme);
        if let Some(claim) = self.claim {
            table.row(PLAIN, "claims", claim.agent_id());
            self.subject.iter().for_each(|subject| table.row(PLAIN, "subject", subject));
            table.row(PLAIN, "key id", claim.key_id());
            table.row(PLAIN, "created", created(claim).map_or("not stated".to_owned(), time::show));
            claim
                .validity()
                .expires()
                .into_iter()
                .for_each(|it| table.row(PLAIN, "expires", time::show(it)));
            let body = if claim.covers_body() { "and the body" } else { "but not the body" };
            table.row(PLAIN, "covers", format_args!("{}, {body}", self.covered.join(" ")));
        }
        for (index, line) in self.base.iter().flat_map(|base| base.split('\n')).enumerate() {
            table.row(PLAIN, if index == 0 { "base" } else { "" }, format_args!("| {line}"));
        }
        for &Step { check, passed } in &self.checks {
            let remark = if check == Check::Nonce.as_str() {
                " (earlier uses are not known here)"
            } else {
                ""
            };
            table.row(
                style(passed),
                if passed { "ok" } else { "FAILED" },
                format_args!("{check}{remark}"),
            );
        }
        if let (Some(reason), Some(detail)) = (self.reason, self.detail) {
            let code = self.code.map(|code| format!(" ({code})")).unwrap_or_default();
            table.row(BAD, "cause", format_args!("{reason}{code}: {detail}"));
        }
        if let Some(matches) = self.would_match {
            let fits = if matches { "does fit" } else { "does not fit" };
            table.row(
                WARN,
                "besides",
                format_args!("the signature {fits} the request and the key"),
            );
        }
        self.diagnosis.iter().for_each(|mistake| table.row(WARN, "diagnosis", &mistake.message));
        self.fix.iter().for_each(|fix| table.row(WARN, "fix", fix));
    }
}

fn created(claim: &Claim) -> Option<UnixTime> {
    claim.validity().is_dated().then(|| claim.validity().created())
}

fn style(good: bool) -> Style {
    if good { GOOD } else { BAD }
}
