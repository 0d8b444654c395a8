//! Every request names a new agent, while two known agents carry on.

use std::cell::Cell;
use std::time::Duration;

use agentsig::resolve::ResolverLimits;
use agentsig::test_util::ManualClock;
use agentsig::{Clock, Reason, SystemClock};
use anyhow::Result;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use crate::agents::{Agent, request};
use crate::layer::{LOOKUPS_AT_ONCE, introduce};
use crate::report::{Scorecard, mebibytes};
use crate::site::{self, Site};

const STRANGERS: usize = 100_000;
/// After each this many, the known agents ask and a second passes. Their keys thus come up for
/// refresh several times during the flood.
const PER_SECOND: usize = 100;

pub(super) fn run(site: &Site, card: &mut Scorecard) -> Result<()> {
    let clock = ManualClock::new(SystemClock.now());
    let known = [site.web_bot_auth(STRANGERS), site.web_bot_auth(STRANGERS + 1)];
    let resolver = site.resolver()?.clock(clock.clone()).build()?;
    let verifier = site::verifier(&resolver).name_agents([&known[0].id]).clock(clock.clone());
    let verifier = verifier.build()?;
    let refusal = async |agent: &Agent| {
        verifier.verify(&agent.sign_at(request(Bytes::new()), clock.now())).await.reason()
    };

    let [verified, unavailable, peak, named, unnamed] = <[Cell<usize>; 5]>::default();
    let count = |counter: &Cell<usize>, counts: bool| counter.update(|it| it + usize::from(counts));
    let visit = async |number: usize| {
        if number.is_multiple_of(2) {
            count(&verified, refusal(&site.web_bot_auth(number)).await.is_none());
        } else {
            let reason = refusal(&site.nonexistent(number)).await;
            count(&unavailable, reason == Some(Reason::KeyUnavailable));
        }
        peak.update(|peak| peak.max(resolver.cached_bytes()));
        if number.is_multiple_of(PER_SECOND) {
            clock.advance(Duration::from_secs(1));
            count(&named, refusal(&known[0]).await.is_some());
            count(&unnamed, refusal(&known[1]).await.is_some());
        }
    };
    site.runtime.block_on(async {
        introduce(&verifier, &known).await;
        stream::iter(0..STRANGERS).for_each_concurrent(LOOKUPS_AT_ONCE, visit).await;
    });

    let (verified, unavailable, peak) = (verified.get(), unavailable.get(), peak.get());
    card.judge(
        "Flood: 100,000 unknown agents, half of them NXDOMAIN",
        format!("{verified} verified, {unavailable} `key_unavailable`"),
        "half each",
        [verified, unavailable] == [STRANGERS / 2; 2],
    );
    // Strangers have three quarters of the cache. A flood that did not fill them shows nothing.
    let bound = ResolverLimits::default().max_cache_bytes;
    let target = format!("fills the strangers' share, within {}", mebibytes(bound));
    let met = (bound * 7 / 10..=bound).contains(&peak);
    card.judge("Flood: the cache at its largest", mebibytes(peak), &target, met);
    let failures =
        |failed: &Cell<_>| format!("{} of {} failed", failed.get(), STRANGERS / PER_SECOND);
    card.judge("Flood: a named agent", failures(&named), "none", named.get() == 0);
    card.note("Flood: a cached agent that is not named", failures(&unnamed));
    Ok(())
}
