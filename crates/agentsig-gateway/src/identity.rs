//! The `Agentsig-*` headers, which tell an application who called. It believes them, so no caller
//! may have a say in them.

use agentsig::{Verdict, sigilum};
use http::HeaderName;

const OUTCOME: HeaderName = HeaderName::from_static("agentsig-outcome");
const AGENT: HeaderName = HeaderName::from_static("agentsig-agent");
const SCHEME: HeaderName = HeaderName::from_static("agentsig-scheme");
const SUBJECT: HeaderName = HeaderName::from_static("agentsig-subject");
const REASON: HeaderName = HeaderName::from_static("agentsig-reason");
const BODY: HeaderName = HeaderName::from_static("agentsig-body");

/// A header, and its value if it applies.
pub type Field<'v> = (HeaderName, Option<&'v str>);

/// Every one of the headers.
pub fn fields(verdict: &Verdict) -> [Field<'_>; 6] {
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
    ]
}

/// CGI-style servers fold punctuation, so that `Agentsig_Agent` and `Agentsig.Agent` are ours too.
pub fn is_reserved(name: &str) -> bool {
    let name = name.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
    name.strip_prefix("agentsig").is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
}
