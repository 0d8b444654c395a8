//! The `Agentsig-*` headers, which tell an application who called. It believes them, so no caller
//! may have a say in them.

use agentsig::{Crawler, Verdict, sigilum};
use http::HeaderName;

const OUTCOME: HeaderName = HeaderName::from_static("agentsig-outcome");
const AGENT: HeaderName = HeaderName::from_static("agentsig-agent");
const SCHEME: HeaderName = HeaderName::from_static("agentsig-scheme");
const SUBJECT: HeaderName = HeaderName::from_static("agentsig-subject");
const REASON: HeaderName = HeaderName::from_static("agentsig-reason");
const BODY: HeaderName = HeaderName::from_static("agentsig-body");
const CRAWLER: HeaderName = HeaderName::from_static("agentsig-crawler");
const PURPOSE: HeaderName = HeaderName::from_static("agentsig-purpose");

/// How many of the [`fields`], from the first, are about signatures. Every gateway's configuration
/// overwrites those, while one that was written before there were crawlers knows no others.
pub const OF_SIGNATURES: usize = 6;

/// A header, and its value if it applies.
pub type Field<'v> = (HeaderName, Option<&'v str>);

/// Every one of the headers.
pub fn fields(verdict: &Verdict) -> [Field<'_>; 8] {
    let agent = verdict.agent();
    let subject = agent.and_then(|agent| agent.details()).map(sigilum::Details::subject);
    let body = if agent.is_some_and(|agent| agent.covers_body()) { "covered" } else { "uncovered" };
    [
        (OUTCOME, Some(verdict.outcome().as_str())),
        (AGENT, agent.map(|agent| agent.id())),
        (SCHEME, verdict.scheme()),
        (SUBJECT, subject),
        (REASON, verdict.reason().map(|reason| reason.as_str())),
        (BODY, Some(body)),
        (CRAWLER, verdict.crawler().map(Crawler::name)),
        (PURPOSE, verdict.crawler().map(|crawler| crawler.purpose().as_str())),
    ]
}

/// CGI-style servers fold punctuation, so that `Agentsig_Agent` and `Agentsig.Agent` are ours too.
pub fn is_reserved(name: &str) -> bool {
    let name = name.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
    name.strip_prefix("agentsig").is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
}
