//! Millions of requests in all four schemes, some of them bad, while the clock runs.

use std::collections::VecDeque;
use std::time::Duration;

use agentsig::test_util::ManualClock;
use agentsig::{Clock, Reason, SystemClock, UnixTime, Verdict, VerifyLayer};
use anyhow::Result;
use bytes::Bytes;
use futures_util::future::try_join_all;
use http::{Request, Response, Uri};
use http_body_util::Full;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tower::{Layer, ServiceExt, service_fn};

use crate::agents::{Agent, body, request};
use crate::process::memory;
use crate::report::{Scorecard, mebibytes};
use crate::site::{self, Site};

const SECONDS: usize = 5000;
const SENDERS: usize = 2;
/// Requests of one sender in a second of the clock.
const PER_SECOND: usize = 500;
const AGENTS_PER_SCHEME: usize = 25;
/// How far back a replay reaches: nearly to the end of the shortest window.
const REPLAY_SECS: usize = 290;

pub(super) fn run(site: &Site, card: &mut Scorecard) -> Result<()> {
    let mut agents = Vec::new();
    for number in 0..AGENTS_PER_SCHEME {
        agents.push(site.web_bot_auth(number));
        agents.extend([site.apertoid(number)?, site.sigilum(number)?, site.aip(number)?]);
    }
    let clock = ManualClock::new(SystemClock.now());
    let resolver = site.resolver()?.clock(clock.clone()).build()?;
    let layer = VerifyLayer::new(site::verifier(&resolver).clock(clock.clone()).build()?);
    let sender = |seed| Sender::new(seed as u64, layer.clone(), &agents);
    let mut senders: Vec<_> = (0..SENDERS).map(sender).collect();

    let mut resident = Vec::new();
    for second in 1..=SECONDS {
        let tasks = senders.into_iter().map(|it| site.runtime.spawn(it.send_all(clock.now())));
        senders = site.runtime.block_on(try_join_all(tasks))?;
        clock.advance(Duration::from_secs(1));
        if second.is_multiple_of(SECONDS / 5) {
            resident.push(memory("self", "VmRSS")?);
        }
    }

    let [honest, forged, replayed, expired] =
        [0, 1, 2, 3].map(|kind| senders.iter().map(|it| it.sent[kind]).sum::<usize>());
    let wrong: usize = senders.iter().map(|sender| sender.wrong).sum();
    card.note(
        "Soak: 5 million requests in four schemes",
        format!("{honest} honest, {forged} forged, {replayed} replayed, {expired} expired"),
    );
    card.judge("Soak: wrong verdicts", wrong, "none", wrong == 0);
    // The nonce store's tables double once, late, when removals have used up their spare slots.
    let samples: Vec<_> = resident.iter().copied().map(mebibytes).collect();
    card.judge(
        "Soak: resident memory after each million",
        samples.join(", "),
        "the last within 5% of the third",
        resident[4] <= resident[2] + resident[2] / 20,
    );
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Honest,
    Forged,
    Replayed,
    Expired,
}

struct Sender {
    rng: StdRng,
    layer: VerifyLayer,
    agents: Vec<Agent>,
    /// The first request of each recent second, which is always honest.
    admitted: VecDeque<Request<Bytes>>,
    /// By [`Kind`].
    sent: [usize; 4],
    wrong: usize,
}

impl Sender {
    fn new(seed: u64, layer: VerifyLayer, agents: &[Agent]) -> Self {
        let (rng, agents) = (StdRng::seed_from_u64(seed), agents.to_vec());
        Self { rng, layer, agents, admitted: VecDeque::new(), sent: [0; 4], wrong: 0 }
    }

    async fn send_all(mut self, now: UnixTime) -> Self {
        for turn in 0..PER_SECOND {
            let kind = match turn % 20 {
                5 => Kind::Forged,
                10 => Kind::Replayed,
                15 => Kind::Expired,
                _ => Kind::Honest,
            };
            let agent = self.rng.random_range(0..self.agents.len());
            let request = self.make(kind, agent, now);
            if turn == 0 {
                self.admitted.truncate(REPLAY_SECS);
                self.admitted.push_front(request.clone());
            }
            self.sent[kind as usize] += 1;
            self.wrong += usize::from(!self.is_judged_rightly(request, kind, agent).await);
        }
        self
    }

    fn make(&mut self, kind: Kind, agent: usize, now: UnixTime) -> Request<Bytes> {
        let (agent, unsigned) =
            (&self.agents[agent], request(body(self.rng.random_range(0..2) * 256)));
        match kind {
            Kind::Honest => agent.sign_at(unsigned, now),
            Kind::Forged => {
                let mut request = agent.sign_at(unsigned, now);
                *request.uri_mut() = Uri::from_static("https://shop.example/admin");
                request
            }
            Kind::Replayed => self.admitted[self.rng.random_range(0..self.admitted.len())].clone(),
            Kind::Expired => agent.sign_at(unsigned, now - Duration::from_secs(331)),
        }
    }

    async fn is_judged_rightly(&self, request: Request<Bytes>, kind: Kind, agent: usize) -> bool {
        let application =
            service_fn(async |_| anyhow::Ok(Response::new(Full::<Bytes>::from("ok"))));
        let response = self.layer.layer(application).oneshot(request.map(Full::new)).await;
        let Ok(response) = response else { return false };
        let Some(verdict) = response.extensions().get::<Verdict>() else { return false };
        response.status().is_success() == (kind == Kind::Honest)
            && match kind {
                Kind::Honest => verdict.agent().is_some_and(|it| it.id() == self.agents[agent].id),
                Kind::Forged => verdict.reason() == Some(Reason::BadSignature),
                Kind::Replayed => verdict.reason() == Some(Reason::Replayed),
                Kind::Expired => verdict.reason() == Some(Reason::Expired),
            }
    }
}
