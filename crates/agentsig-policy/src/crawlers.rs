//! Judges the crawlers that a request names or signs as.

use agentsig_core::internal::{AgentIds, Sighting, VerdictExt, VerifierExt};
use agentsig_core::{CrawlerAnswer, Failure, Mode, Reason, Verdict};
use http::StatusCode;
use http::request::Parts;

use crate::rule::Demands;

/// What a request's crawlers are judged by.
pub(crate) struct Terms<'r, R> {
    /// The rule of each reading of the request, with its mode. `None` is for one that matches no rule.
    pub(crate) readings: R,
    pub(crate) deny: &'r AgentIds,
    /// The strictest of those modes.
    pub(crate) mode: Mode,
}

/// A failure, and the rule that found it if one did.
type Fault<'r> = (Failure, Option<&'r Demands>);

/// Nothing about crawlers refuses this file, since a 4xx there tells them that all is allowed.
pub(crate) fn is_robots_txt(request: &Parts) -> bool {
    request.uri.path() == "/robots.txt"
}

pub(crate) fn sightings(verdict: &Verdict) -> impl Iterator<Item = &Sighting> + Clone {
    verdict.facts().crawlers().iter().map(Sighting::of)
}

impl<'r, R: Iterator<Item = (Option<&'r Demands>, Mode)> + Clone> Terms<'r, R> {
    /// If the request is at fault, it gives the rule that says so, if one does.
    pub(crate) fn judge(
        &self,
        request: &Parts,
        verdict: &mut Verdict,
    ) -> Option<Option<&'r Demands>> {
        let allowed = verdict.verifier().allowed();
        let welcome = sightings(verdict).enumerate().filter(|(_, it)| {
            it.answer == CrawlerAnswer::Verified && self.is_welcome(it.id(), allowed)
        });
        let place = welcome.clone().next().map(|(place, _)| place);
        // One that signs is admitted as an agent, or not at all.
        let is_admitted =
            welcome.into_iter().any(|(_, it)| !it.is_signed && self.names(it.id(), allowed));
        let unanswered = sightings(verdict).find(|it| {
            it.is_unanswered && self.is_welcome(it.id(), allowed) && self.names(it.id(), allowed)
        });
        let unanswered = unanswered.map(|it| Failure::new(Reason::LookupUnavailable, &*it.detail));
        let fault = if is_robots_txt(request) { None } else { self.fault(verdict) };
        verdict.set_crawler(place, is_admitted);

        if let Some((failure, rule)) = fault {
            match self.mode {
                Mode::Observe => verdict.note(failure),
                _ => verdict.refuse(failure),
            }
            return Some(rule);
        }
        if verdict.passes(self.mode) {
            let reported = sightings(verdict).find_map(breach);
            reported.into_iter().for_each(|failure| verdict.note(failure));
        } else if let Some(failure) = unanswered.filter(|_| verdict.passes(Mode::Optional)) {
            // A 4xx would take the page out of its index.
            verdict.refuse(failure);
        }
        None
    }

    fn rules(&self) -> impl Iterator<Item = &'r Demands> {
        self.readings.clone().filter_map(|(rule, _)| rule)
    }

    fn is_welcome(&self, id: &str, allowed: Option<&AgentIds>) -> bool {
        allowed.is_none_or(|it| it.contains(id))
            && !self.deny.contains(id)
            && self.rules().all(|rule| rule.allows(id) && !rule.deny.contains(id))
    }

    /// Whether, for a crawler that is welcome, an `allow` names it wherever a signature is required. An
    /// address covers no part of a request, so it meets no `require`.
    fn names(&self, id: &str, allowed: Option<&AgentIds>) -> bool {
        let has_list = |rule: Option<&Demands>| rule.is_some_and(|it| it.allow.is_some());
        let mut strict =
            self.readings.clone().filter(|(_, mode)| *mode == Mode::Require).peekable();
        strict.peek().is_some()
            && (allowed.is_some_and(|it| it.contains(id)) || strict.all(|(rule, _)| has_list(rule)))
            && self.rules().all(|rule| rule.require.is_empty() && rule.require_headers.is_empty())
    }

    fn fault(&self, verdict: &Verdict) -> Option<Fault<'r>> {
        let not_allowed =
            |why: String| Failure::new(Reason::NotAllowed, why).with_status(StatusCode::FORBIDDEN);
        let impostor = |it: &Sighting| {
            (it.answer == CrawlerAnswer::Impostor)
                .then(|| (Failure::new(Reason::Impostor, &*it.detail), None))
        };
        let denied = |it: &Sighting| {
            let rule = self.rules().find(|rule| rule.deny.contains(it.id()));
            let is_denied = self.deny.contains(it.id()) || rule.is_some();
            is_denied.then(|| (not_allowed(format!("{} is denied", it.id())), rule))
        };
        // The rules have judged a signature already, by any id that it is allowed as.
        let picky =
            |it: &Sighting| self.rules().find(|rule| rule.refuses_unlisted && !it.is_signed);
        let unlisted = |it: &Sighting| {
            let (rule, id) = (picky(it)?, it.id());
            let why = match self.is_welcome(id, verdict.verifier().allowed()) {
                true if it.answer == CrawlerAnswer::Verified || it.is_unanswered => return None,
                true => format!("{id} is only claimed: {}", it.detail),
                false => format!("{id} is not allowed"),
            };
            let why = format!("the rule {:?} refuses unlisted agents, and {why}", rule.name());
            Some((not_allowed(why), Some(rule)))
        };
        let unproven = |it: &Sighting| {
            let rule = picky(it).filter(|_| it.is_unanswered)?;
            Some((Failure::new(Reason::LookupUnavailable, &*it.detail), Some(rule)))
        };
        let disallowed = |it: &Sighting| {
            it.breach.as_ref().filter(|breach| breach.is_enforced)?;
            Some((breach(it)?, None))
        };
        let all = || sightings(verdict);
        (all().find_map(impostor))
            .or_else(|| all().find_map(denied))
            .or_else(|| all().find_map(unlisted))
            .or_else(|| all().find_map(disallowed))
            .or_else(|| all().find_map(unproven))
    }
}

fn breach(it: &Sighting) -> Option<Failure> {
    let why = format!(
        "robots.txt disallows this to {} by {}",
        it.crawler.name(),
        it.breach.as_ref()?.line
    );
    Some(Failure::new(Reason::DisallowedByRobots, why))
}
