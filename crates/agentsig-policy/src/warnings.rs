//! What is valid in a policy, and yet can never match or weakens a route.

use agentsig_core::internal::VerifierExt;
use agentsig_core::{Mode, Verifier};

use crate::finding::{Finding, Problem};
use crate::route::Route;
use crate::rule::Demands;
use crate::rules::Rules;

/// How many pairs of rules are compared for a hidden `deny`, so that a long list builds in linear time.
const MAX_PAIRS: usize = 100_000;

/// The warnings for a route among `rules` or `rates`.
pub(crate) fn of_route(
    list: &str,
    route: &Route,
    is_hidden: bool,
    verifier: &Verifier,
) -> impl Iterator<Item = Problem> {
    let hidden = is_hidden.then(|| {
        let or = if list == "rates" { ", or give those continue = true" } else { "" };
        (
            "",
            format!(
                "it can never match, since earlier {list} take all of its requests; move it up{or}"
            ),
        )
    });
    let strays = route.hosts.iter().flatten().filter(|host| !verifier.serves_host(host));
    hidden.into_iter().chain(strays.map(|host| {
        ("hosts", format!("{host:?} can never match, since it is not among the origins"))
    }))
}

pub(crate) fn of_rules(rules: &Rules) -> Vec<Finding> {
    let mut found = Vec::new();
    for (index, rule) in rules.demands.iter().enumerate() {
        let at = |problem| Finding::at("rules", index, problem);
        if let Some(problem) = observes_in_vain(rule) {
            let moot_in = (!rule.is_trial).then_some(Mode::Observe);
            found.push(Finding { moot_in, ..at(problem) });
        }
        if rule.refuses_unlisted && rule.allow.is_none() {
            let message = "there is no allow, so every agent that proves its id passes; list those \
                that you want, or write allow = [] for none";
            found.push(at(("unlisted", message.to_owned())));
        }
    }
    found.extend(refused_health_checks(rules));
    found.extend(hidden_denials(rules));
    found
}

fn observes_in_vain(rule: &Demands) -> Option<Problem> {
    let asks = rule.allow.is_some()
        || rule.refuses_unlisted
        || !(rule.deny.is_empty() && rule.require.is_empty() && rule.require_headers.is_empty());
    let message = match rule.mode {
        Some(Mode::Observe) if rule.is_trial => {
            "in observe it would refuse nothing, so its trial reports nothing; give it the mode that \
             it is to have"
        }
        Some(Mode::Observe) if asks => {
            "observe weakens its paths: denied agents, agents over their rate and forgeries all pass \
             there; to try the rule, give it the mode that it is to have, and trial = true"
        }
        _ => return None,
    };
    Some(("mode", message.to_owned()))
}

/// A request by IP address is for none of the origins, and so must meet the rules of every host.
fn refused_health_checks(rules: &Rules) -> Option<Finding> {
    let all = rules.routes.all().iter().zip(&rules.demands).enumerate();
    let mut for_reads = all.filter(|(_, (route, rule))| route.has_method(b"GET") && !rule.is_trial);
    let (index, (route, _)) =
        for_reads.find(|(_, (route, rule))| match (&route.hosts, rule.mode) {
            (None, mode) => matches!(mode, Some(Mode::Optional | Mode::Observe)),
            (Some(_), mode) => mode == Some(Mode::Require) && route.has_every_path(),
        })?;
    let message = "it also refuses unsigned requests for a host that is not among the origins, such as \
        health checks by IP address; put a rule for their path above it, with no hosts and \
        mode = \"observe\"";
    let finding = Finding::at("rules", index, ("hosts", message.to_owned()));
    route.hosts.is_some().then_some(Finding { moot_in: Some(Mode::Require), ..finding })
}

/// Only the first rule that matches judges, so an earlier one lets in whom a later one denies.
fn hidden_denials(rules: &Rules) -> Vec<Finding> {
    let (routes, mut pairs_left, mut found) = (rules.routes.all(), MAX_PAIRS, Vec::new());
    for (index, later) in rules.demands.iter().enumerate() {
        if later.deny.is_empty() || rules.deny.includes(&later.deny) {
            continue;
        }
        let keeps_them_out = |earlier: &Demands| {
            earlier.deny.includes(&later.deny)
                || ((earlier.mode == Some(Mode::Require) || earlier.refuses_unlisted)
                    && !later.deny.has_wildcards()
                    && !later.deny.exact().any(|id| earlier.allows(id)))
        };
        // A rule that only observes is meant to let everyone in.
        let hides = |&(route, earlier): &(&Route, &Demands)| {
            !earlier.is_trial
                && earlier.mode != Some(Mode::Observe)
                && route.overlaps(&routes[index])
                && !keeps_them_out(earlier)
        };
        let mut earlier = routes.iter().zip(&rules.demands).take(index.min(pairs_left));
        pairs_left = pairs_left.saturating_sub(index);
        if let Some((_, earlier)) = earlier.find(hides) {
            let message = format!(
                "it does not apply where the earlier rule {:?} matches; add these agents to that rule's \
                 deny too, or to the top-level deny",
                earlier.name()
            );
            found.push(Finding::at("rules", index, ("deny", message)));
        }
    }
    found
}
