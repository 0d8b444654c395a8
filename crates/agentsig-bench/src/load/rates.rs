//! The rate limiter's memory, when every request comes from a new agent.

use std::time::Duration;

use agentsig::keys::KeySet;
use agentsig::policy::{Policy, Rate};
use agentsig::resolve::{ResolveError, Source, Standing};
use agentsig::{KeyResolver, Mode, Reason, SigningKey, Verifier, WebBotAuth, WebBotAuthSigner};
use allocation_counter::measure;
use anyhow::{Context, Result};
use futures_util::FutureExt;

use crate::agents::{Agent, ORIGIN};
use crate::report::{Scorecard, mebibytes};
use crate::site::Site;

const STRANGERS: usize = 100_000;
const BURST: usize = 3;
const NAMED: &str = "https://named.example";

/// Gives every agent the same key. The flood has the real resolver.
struct OneKey(KeySet);

impl KeyResolver for OneKey {
    async fn directory(&self, _: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(self.0.clone())
    }

    fn serves(&self, _: Source) -> bool {
        true
    }
}

pub(super) fn run(_: &Site, card: &mut Scorecard) -> Result<()> {
    let key = SigningKey::generate();
    let scheme = WebBotAuth::new(OneKey(KeySet::new([key.verifying_key().clone()])));
    let verifier = Verifier::builder(ORIGIN).scheme(scheme).name_agents([NAMED]).build()?;
    // Nothing comes back during the run, so the limiter can forget nobody.
    let rate = Rate::new(BURST as u32, Duration::from_hours(24));
    let policy = Policy::builder(&verifier).rate(rate).build()?;

    let (mut held, mut peak) = (0, 0);
    let mut refusal = |url: &str| {
        let request = Agent::new(url, WebBotAuthSigner::new(key.clone(), url)?).get();
        let mut verdict = verifier.verify(&request).now_or_never().context("it waited")?;
        let (head, _) = request.into_parts();
        let heap = measure(|| _ = policy.apply(&head, &mut verdict, Mode::Require).now_or_never());
        peak = peak.max(held + heap.bytes_max as i64);
        held += heap.bytes_current;
        anyhow::Ok(verdict.reason())
    };
    let before = refusal(NAMED)?;
    let mut admitted = 0;
    for number in 0..STRANGERS {
        admitted += usize::from(refusal(&format!("https://bot-{number}.example"))?.is_none());
    }
    let after = (0..2 * BURST).map(|_| refusal(NAMED)).collect::<Result<Vec<_>>>()?;
    let left = after.iter().take_while(|reason| reason.is_none()).count();

    let result = format!("{admitted} admitted, in {} at the peak", mebibytes(peak as usize));
    let met = admitted == STRANGERS && peak <= 8 << 20;
    card.judge("Rates: 100,000 strangers", result, "all, within 8 MiB", met);
    let is_limited = after[left..].iter().all(|&reason| reason == Some(Reason::RateLimited));
    card.judge(
        "Rates: a named agent that had spent 1 of its 3 requests",
        format!("{left} left"),
        "2 left",
        before.is_none() && left == BURST - 1 && is_limited,
    );
    Ok(())
}
