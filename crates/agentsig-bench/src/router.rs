//! The layer as a site runs it: on an axum router, with a browser's headers on each request.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::iter::repeat_with;
use std::time::Duration;

use agentsig::policy::{Policy, Rate, Rule};
use agentsig::{Mode, Part, Verifier, VerifyLayer};
use agentsig_gateway::status::Status;
use anyhow::Result;
use axum::Router;
use bytes::Bytes;
use http::{Request, Uri};

use crate::agents::{Agent, browser_request};
use crate::layer::{Server, expect, introduce};
use crate::peers::WebBotAuthPeer;
use crate::report::{Scorecard, Table};
use crate::site::{self, Site};
use crate::timing::{Series, micros_each, repeat_for, time_each};

const BATCH: usize = 128;
const KEYS_IN_ROTATION: usize = 63;
/// For each key. They earn it a table.
const WARM_UP_REQUESTS: usize = 2200;
/// Tables are built one by one, with pauses.
const TABLES_BUILT: Duration = Duration::from_secs(2);
const MEASURE: Duration = Duration::from_secs(6);

const REUSED: &str = "A signature seen before, with no nonce";
const HOT: &str = "A hot key, fresh signatures";
const ROTATION: &str = "63 keys in rotation";
const FORGERY: &str = "A forgery, refusal included";
const RULES: &str = "A signature seen before, under 100 rules and a rate";
const NO_RULES: &str = "A signature seen before, under an empty policy";
const STATUS: &str = "The status page's bookkeeping";

pub(crate) struct Routed {
    /// The first is the hot one.
    agents: Vec<Agent>,
    reused: Request<Bytes>,
    verifier: Verifier,
    plain: Server<Router>,
    with_rules: Server<Router>,
    without_rules: Server<Router>,
    peer: WebBotAuthPeer,
}

/// Prints the times and the targets, and says whether all are met.
pub(crate) fn run() -> Result<bool> {
    let site = Site::start()?;
    let (routed, status) = (Routed::new(&site)?, Status::new());
    (0..WARM_UP_REQUESTS.div_ceil(BATCH)).for_each(|_| _ = routed.plain.time(routed.fresh(0..1)));
    for _ in 0..(WARM_UP_REQUESTS * KEYS_IN_ROTATION).div_ceil(BATCH) {
        routed.plain.time(routed.fresh(1..1 + KEYS_IN_ROTATION));
    }
    repeat_for(TABLES_BUILT, || Ok(_ = routed.plain.time(routed.fresh(1..1 + KEYS_IN_ROTATION))))?;
    let verdict = site.runtime.block_on(routed.verifier.verify(&routed.reused));

    let (mut ours, mut peers) = <(BTreeMap<_, Series>, BTreeMap<_, Series>)>::default();
    repeat_for(MEASURE, || {
        let [reused, hot, rotation] = [routed.reused(), routed.hot(), routed.rotation()];
        for (work, [our, peer]) in [(REUSED, reused), (HOT, hot), (ROTATION, rotation)] {
            ours.entry(work).or_default().push(our);
            peers.entry(work).or_default().push(peer);
        }
        let record = || (0..BATCH).for_each(|_| status.record(Some(black_box(&verdict))));
        ours.entry(FORGERY).or_default().push(routed.forgery());
        ours.entry(STATUS).or_default().push(micros_each(BATCH, record));
        Ok(())
    })?;
    // These differ by little, so nothing else comes between them, and each goes first in turn.
    let servers = [&routed.plain, &routed.with_rules, &routed.without_rules];
    let (mut times, mut first) = (<[Series; 3]>::default(), 0);
    repeat_for(MEASURE / 3, || {
        first += 1;
        for turn in (first..first + 3).map(|turn| turn % 3) {
            times[turn].push(routed.reused_on(servers[turn]));
        }
        Ok(())
    })?;
    let [plain, with_rules, without_rules] = times;
    ours.extend([(RULES, with_rules), (NO_RULES, without_rules)]);

    let table = Table::new(&["Work", "Median µs", "`web-bot-auth` 0.7.0"]);
    for work in [REUSED, HOT, ROTATION, FORGERY, RULES, NO_RULES, STATUS] {
        let median = |series: &Series| format!("{:.2}", series.median());
        table.row(&[&work, &median(&ours[work]), &peers.get(work).map(median).unwrap_or_default()]);
    }
    drop(table);

    let mut card = Scorecard::new();
    for (work, target) in [(REUSED, 6.0), (HOT, 2.2), (ROTATION, 1.4)] {
        card.judge_rate(work, peers[work].over(&ours[work]), target);
    }
    let ratio = ours[FORGERY].over(&ours[HOT]);
    let result = format!("{:.1}% of a valid request's time", 100.0 * ratio);
    card.judge(FORGERY, result, "at most 100%", ratio <= 1.0);
    for (case, added, target) in [
        ("100 rules and a rate", ours[RULES].beyond(&plain), 1.0),
        ("An empty policy", ours[NO_RULES].beyond(&plain), 0.1),
        (STATUS, ours[STATUS].median(), 0.3),
    ] {
        let (result, most) = (format!("adds {added:.2} µs"), format!("at most {target} µs"));
        card.judge(case, result, &most, added <= target);
    }
    Ok(card.all_met())
}

impl Routed {
    pub(crate) fn new(site: &Site) -> Result<Self> {
        let verifier = site::verifier(&site.resolver()?.build()?).build()?;
        let agents: Vec<_> = (0..=KEYS_IN_ROTATION).map(|it| site.web_bot_auth(it)).collect();
        site.runtime.block_on(introduce(&verifier, &agents));
        let key = |number| site.directory_of(number).1.verifying_key().clone();
        let keys: Vec<_> = (0..agents.len()).map(key).collect();
        let layer = VerifyLayer::new(verifier.clone()).mode(Mode::Optional);
        let server = |layer| Server::routed(layer, site.runtime.handle());
        Ok(Self {
            reused: site.reusable(0, browser_request())?,
            with_rules: server(layer.clone().policy(rules_and_a_rate(&verifier, &agents[0])?)),
            without_rules: server(layer.clone().policy(Policy::builder(&verifier).build()?)),
            plain: server(layer),
            peer: WebBotAuthPeer::new(&keys)?,
            agents,
            verifier,
        })
    }

    /// Like the next two, it gives our time and `web-bot-auth`'s on the same requests.
    pub(crate) fn reused(&self) -> [f64; 2] {
        self.against_peer(self.repeated())
    }

    pub(crate) fn hot(&self) -> [f64; 2] {
        self.against_peer(self.fresh(0..1))
    }

    pub(crate) fn rotation(&self) -> [f64; 2] {
        self.against_peer(self.fresh(1..1 + KEYS_IN_ROTATION))
    }

    /// The hot key's signatures, moved to another path.
    pub(crate) fn forgery(&self) -> f64 {
        let moved = self.fresh(0..1).into_iter().map(|(mut request, _)| {
            *request.uri_mut() = Uri::from_static("https://shop.example/catalogue/items/43");
            request
        });
        self.plain.time_forgeries(moved.collect())
    }

    /// Our side of [`reused`](Self::reused), with or without rules.
    pub(crate) fn reused_alone(&self, has_rules: bool) -> f64 {
        self.reused_on(if has_rules { &self.with_rules } else { &self.plain })
    }

    fn reused_on(&self, server: &Server<Router>) -> f64 {
        server.time(self.repeated())
    }

    fn against_peer(&self, batch: Batch<'_>) -> [f64; 2] {
        let peer = time_each(&batch, |(request, _)| self.peer.verify(request));
        [self.plain.time(batch), peer]
    }

    fn repeated(&self) -> Batch<'_> {
        repeat_with(|| expect(&self.agents[0], self.reused.clone())).take(BATCH).collect()
    }

    fn fresh(&self, agents: std::ops::Range<usize>) -> Batch<'_> {
        let agents = self.agents[agents].iter().cycle().take(BATCH);
        agents.map(|agent| expect(agent, agent.sign(browser_request()))).collect()
    }
}

type Batch<'a> = Vec<crate::layer::Expected<'a>>;

/// The request meets the last rule, after 99 of every kind that do not match it.
fn rules_and_a_rate(verifier: &Verifier, agent: &Agent) -> Result<Policy> {
    let mut policy = Policy::builder(verifier).deny(["https://scraper.example"]);
    for number in 0..99 {
        let rule = Rule::new(format!("rule {number}")).mode(Mode::Require);
        policy = policy.rule(match number % 3 {
            0 => rule.paths([format!("/section-{number}/*")]),
            1 => rule.paths([format!("/catalogue/items/{number}/*")]).methods(["POST", "PUT"]),
            _ => rule.paths([format!("/page-{number}.html")]).hosts(["shop.example"]),
        });
    }
    let last = Rule::new("catalogue").paths(["/catalogue/*"]).methods(["GET"]);
    let last = last.allow([&agent.id]).require([Part::Query, Part::Body]);
    Ok(policy.rule(last).rate(Rate::new(10_000_000, Duration::from_secs(1))).build()?)
}
