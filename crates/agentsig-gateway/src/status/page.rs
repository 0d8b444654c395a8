//! The report as a page. It has no script, and every text of a caller goes through [`text`].

use std::fmt::{self, Display, Formatter};

use super::html::{ago, number, plot, prose, text};
use super::report::{Agent, Count, Failed, FailureTotals, Report, Requests, Traffic};
use super::trials::WouldRefuse;

pub(super) const STYLE: &str = include_str!("page.css");

const MAX_VERIFIED_ROWS: usize = 100;
const MAX_CLAIMED_ROWS: usize = 20;
const MAX_REASONS_IN_A_ROW: usize = 3;

pub(super) struct Page<'a>(pub(super) &'a Report);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let [from, to] = [report.from.max(report.started), report.to];
        let [from, to] = [from, to].map(|time| time.timestamp().strftime("%-d %b %H:%M"));
        let span = if report.started > report.from { "Since it started" } else { "The last day" };
        write!(
            f,
            r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>agentsig status</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><style>{STYLE}</style></head><body>
<header><h1>agentsig <span>status</span></h1><p>{span}: {from} to {to} UTC</p></header><main>
"#
        )?;
        totals(f, &report.requests)?;

        trials(f, &report.trials)?;

        heading(f, "Verified agents", report.verified_agents.len())?;
        self.agents(
            f,
            &report.verified_agents,
            MAX_VERIFIED_ROWS,
            "Each has proved who it is. A failed request that gives its name may be someone else's.",
            "No agent has proved who it is yet.",
        )?;
        heading(f, "Claimed agents", report.claimed_agents.len())?;
        self.agents(
            f,
            &report.claimed_agents,
            MAX_CLAIMED_ROWS,
            "Requests gave these names, but none proved it. Anyone can claim any name.",
            "No name was claimed without proof.",
        )?;
        for (traffic, which) in [
            (&report.nameless, "whose signature failed before its agent was read"),
            (&report.dropped, "from less active agents, whose rows were dropped to save memory"),
        ] {
            if let total @ 1.. = traffic.total() {
                let requests = if total == 1 { "request" } else { "requests" };
                writeln!(
                    f,
                    r#"<p class="note">Not listed: {} {requests} {which}.</p>"#,
                    number(total)
                )?;
            }
        }

        self.crawlers(f)?;

        heading(f, "Commonest failures", report.failures.len())?;
        if report.failures.is_empty() {
            f.write_str(r#"<p class="empty">No signature has failed.</p>"#)?;
        }
        report.failures.iter().try_for_each(|kind| failure(f, kind))?;
        f.write_str(
            r#"</main><footer>Each plot spans the last day, with a bar for each half hour, and has its own scale.
<a href="status.json">status.json</a> has the data.</footer></body></html>"#,
        )
    }
}

impl Page<'_> {
    fn agents(
        &self,
        f: &mut Formatter<'_>,
        agents: &[Agent],
        max: usize,
        about: &str,
        if_none: &str,
    ) -> fmt::Result {
        if agents.is_empty() {
            return writeln!(f, r#"<p class="empty">{if_none}</p>"#);
        }
        writeln!(
            f,
            r#"<p class="note">{about}</p><table><thead><tr><th>Agent</th><th class="count">Verified</th>
<th class="count">Invalid</th><th class="count">Unverified</th><th class="day">Last day</th>
<th class="why">Why it failed</th></tr></thead><tbody>"#
        )?;
        agents.iter().take(max).try_for_each(|agent| self.agent(f, agent))?;
        f.write_str("</tbody></table>")?;
        if let more @ 1.. = agents.len().saturating_sub(max) {
            writeln!(
                f,
                r#"<p class="note">And {more} more in <a href="status.json">status.json</a>.</p>"#
            )?;
        }
        Ok(())
    }

    fn agent(&self, f: &mut Formatter<'_>, agent: &Agent) -> fmt::Result {
        let Traffic { requests, failures } = &agent.traffic;
        write!(
            f,
            r#"<tr><th scope="row"><bdi>{}</bdi><small>{}{} · seen {}</small></th>"#,
            text(&agent.id),
            if agent.named { r#"<b title="Your configuration names it">named</b> "# } else { "" },
            text(agent.scheme),
            ago(self.0.to.0.saturating_sub(agent.last_seen.0)),
        )?;
        let layers = [
            ("verified", &requests.verified),
            ("invalid", &requests.invalid),
            ("unverified", &requests.unverified),
        ];
        layers.iter().try_for_each(|&(outcome, count)| cell(f, outcome, outcome, count))?;
        end_row(f, &layers, failures)
    }

    /// A site without `[crawlers]` has none, and then the page says nothing of them.
    fn crawlers(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.0.crawlers.is_empty() {
            return Ok(());
        }
        heading(f, "Crawlers", self.0.crawlers.len())?;
        f.write_str(
            r#"<p class="note">Their unsigned requests are not in the totals above. Anyone can send a claimed name. What robots.txt disallows is also counted under its answer.</p>
<table><thead><tr><th>Crawler</th><th class="count">Verified</th><th class="count">Claimed</th>
<th class="count">Impostor</th><th class="count">Disallowed</th><th class="day">Last day</th>
<th class="why">Why it failed</th></tr></thead><tbody>"#,
        )?;
        for it in &self.0.crawlers {
            write!(
                f,
                r#"<tr><th scope="row"><bdi>{}</bdi><small>{} · seen {}</small></th>"#,
                text(&it.name),
                it.purpose,
                ago(self.0.to.0.saturating_sub(it.last_seen.0)),
            )?;
            cell(f, "verified", "verified", &it.verified)?;
            cell(f, "claimed", "unverified", &it.claimed)?;
            cell(f, "impostor", "invalid", &it.impostor)?;
            cell(f, "disallowed", "unverified", &it.disallowed)?;
            let layers = [
                ("verified", &it.verified),
                ("invalid", &it.impostor),
                ("unverified", &it.claimed),
            ];
            end_row(f, &layers, &it.failures)?;
        }
        f.write_str("</tbody></table>")
    }
}

fn cell(f: &mut Formatter<'_>, label: &str, class: &str, count: &Count) -> fmt::Result {
    let class = if count.total == 0 { "zero" } else { class };
    write!(f, r#"<td class="count {class}" data-label="{label}">{}</td>"#, number(count.total))
}

/// A row's plot and its commonest reasons.
fn end_row(f: &mut Formatter<'_>, layers: &[(&str, &Count)], failures: &[Failed]) -> fmt::Result {
    write!(f, r#"<td class="day">{}</td><td class="why">"#, plot(layers))?;
    for failed in failures.iter().take(MAX_REASONS_IN_A_ROW) {
        let (reason, outcome) = (failed.reason, failed.reason.outcome());
        write!(
            f,
            r##"<a class="reason {outcome}" href="#{reason}" title="{}">{reason} <b>{}</b></a> "##,
            text(&failed.detail),
            number(failed.count),
        )?;
    }
    if let more @ 1.. = failures.len().saturating_sub(MAX_REASONS_IN_A_ROW) {
        write!(f, "<small>and {more} more</small>")?;
    }
    writeln!(f, "</td></tr>")
}

fn totals(f: &mut Formatter<'_>, requests: &Requests) -> fmt::Result {
    f.write_str(r#"<section class="totals" aria-label="Requests by outcome">"#)?;
    for (outcome, count, meaning) in [
        ("verified", &requests.verified, "The agent proved who it is"),
        ("invalid", &requests.invalid, "The request is at fault"),
        ("unverified", &requests.unverified, "Not checked, or not admitted"),
        ("unsigned", &requests.unsigned, "No signature, as from a browser"),
    ] {
        let (total, layers) = (number(count.total), [(outcome, count)]);
        writeln!(
            f,
            r#"<div><span class="{outcome}">{outcome}</span><strong>{total}</strong><small>{meaning}</small>{}</div>"#,
            plot(&layers),
        )?;
    }
    f.write_str("</section>")
}

/// Most sites have nothing on trial, and then the page says nothing of it.
fn trials(f: &mut Formatter<'_>, trials: &[WouldRefuse]) -> fmt::Result {
    if trials.is_empty() {
        return Ok(());
    }
    heading(f, "Trials would refuse", trials.len())?;
    f.write_str(
        r#"<p class="note">These requests passed, and would not without <code>trial = true</code>.</p>
<table><thead><tr><th>Rule or rate</th><th class="count">Requests</th><th class="why">Why</th></tr></thead><tbody>"#,
    )?;
    for WouldRefuse { name, reason, count, detail } in trials {
        writeln!(
            f,
            r#"<tr><th scope="row"><bdi>{}</bdi></th><td class="count" data-label="requests">{}</td>
<td class="why"><span class="reason unverified">{reason}</span> <small><bdi>{}</bdi></small></td></tr>"#,
            text(name),
            number(*count),
            text(detail),
        )?;
    }
    f.write_str("</tbody></table>")
}

fn heading(f: &mut Formatter<'_>, title: &str, count: usize) -> fmt::Result {
    writeln!(f, "<h2>{title} <span>{count}</span></h2>")
}

fn failure(f: &mut Formatter<'_>, kind: &FailureTotals) -> fmt::Result {
    let (reason, outcome) = (kind.reason, kind.reason.outcome());
    write!(
        f,
        r#"<article id="{reason}"><h3><span class="reason {outcome}">{reason}</span><strong>{}</strong></h3><dl>
<dt>Cause</dt><dd>{}</dd><dt>Fix</dt><dd>{}</dd><dt>Example</dt><dd class="example">"#,
        number(kind.count),
        prose(kind.cause),
        prose(kind.fix),
    )?;
    write!(f, "<bdi>{}</bdi>", text(&kind.example.detail))?;
    let agent = kind.example_agent.as_deref().unwrap_or_default();
    for (label, value) in [("agent", agent), ("key id", &kind.example.key_id)] {
        if !value.is_empty() {
            write!(f, "<small>{label} <bdi>{}</bdi></small>", text(value))?;
        }
    }
    writeln!(f, "</dd></dl></article>")
}
