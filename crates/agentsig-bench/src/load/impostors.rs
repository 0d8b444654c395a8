//! False Googlebots, each from an address of its own, while everyone else carries on. They come
//! twice: with prompt reverse zones, whose answers are cached, and with slow ones, which hold every lookup.

use std::cell::Cell;
use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use agentsig::{CrawlerAnswer, Mode, Verdict, VerifyLayer};
use allocation_counter::measure;
use anyhow::Result;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, sleep_until};

use crate::agents::Agent;
use crate::crawlers::{self, LISTED, browser, googlebot, knock};
use crate::layer::introduce;
use crate::report::{Scorecard, mebibytes};
use crate::site::{self, Site};
use crate::timing::{Series, micros};

const IMPOSTORS: usize = 100_000;
/// Each flood is spread over at least 10 s, and is cut off after 40.
const INTERVAL: Duration = Duration::from_micros(100);
const MAX_TIME: Duration = Duration::from_secs(40);
/// Longer than a request waits.
const SLOW: Duration = Duration::from_millis(1500);
/// As the manual states them. No address comes twice, so nothing is refreshed.
const MAX_LOOKUPS: usize = 32;
const MAX_BYTES: usize = 8 << 20;

/// The others ask this often, and every tenth time a named agent comes whose keys must be fetched.
const PAUSE: Duration = Duration::from_millis(5);
const NEWCOMERS: usize = 100;
/// Each of them, and how many microseconds longer its p99 may be. Waiting for a slow zone takes a million.
const OTHERS: [(&str, f64); 4] = [
    ("a listed crawler", 1e3),
    ("a named agent", 1e3),
    ("a browser", 1e3),
    ("a named agent whose keys must be fetched", 1e5),
];

pub(super) fn run(site: &Site, card: &mut Scorecard) -> Result<()> {
    let resolver = site.resolver()?.build()?;
    let agents: Vec<_> = (0..=2 * NEWCOMERS).map(|number| site.web_bot_auth(number)).collect();
    let verifier = site::verifier(&resolver).name_agents(agents.iter().map(|it| &it.id));
    let verifier = verifier.crawlers(crawlers::crawlers(site, &resolver)).build()?;
    site.runtime.block_on(crawlers::introduce(&verifier))?;
    site.runtime.block_on(introduce(&verifier, &agents[..1]));
    let layer = VerifyLayer::new(verifier).mode(Mode::Optional);
    let (named, (early, late)) = (&agents[0], agents[1..].split_at(NEWCOMERS));
    let alone = site.runtime.block_on(carry_on(&layer, named, early, |round| round < 1000));

    // The floods and their lookups stay on this thread, whose heap is what is counted.
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let (mut floods, mut beset, is_over) = (None, None, AtomicBool::new(false));
    let heap = measure(|| {
        let prompt = flood(&runtime, &layer, 1, MAX_LOOKUPS * 3 / 4);
        site.reverse.lock().unwrap().delay = Some(SLOW);
        thread::scope(|scope| {
            let others = carry_on(&layer, named, late, |_| !is_over.load(Relaxed));
            let others = scope.spawn(|| site.runtime.block_on(others));
            floods = Some([prompt, flood(&runtime, &layer, 2, 1000)]);
            is_over.store(true, Relaxed);
            beset = others.join().ok();
        });
    });
    let zones = std::mem::take(&mut *site.reverse.lock().unwrap());
    let ([prompt, slow], beset) = floods.zip(beset).expect("the floods have run");

    card.judge(
        "Impostors: 100,000 false Googlebots with prompt reverse zones",
        format!("{} refused, {} only claimed", prompt.refused, prompt.claimed),
        "none verified, and 99% refused",
        prompt.refused + prompt.claimed == IMPOSTORS && prompt.claimed <= IMPOSTORS / 100,
    );
    card.judge(
        "Impostors: 100,000 more with zones that take 1.5 s",
        format!("{} only claimed; the longest waited {:.2?}", slow.claimed, slow.longest),
        "all claimed, within 1.25 s",
        slow.claimed == IMPOSTORS && slow.longest <= Duration::from_millis(1250),
    );
    // A flood that did not take every lookup shows nothing.
    card.judge(
        "Impostors: slow lookups at the name server",
        format!("{} at once, {} in all", zones.most_in_flight, zones.delayed()),
        &format!("{MAX_LOOKUPS} at once"),
        zones.most_in_flight == MAX_LOOKUPS,
    );
    let (peak, target) = (heap.bytes_max as usize, format!("within {}", mebibytes(MAX_BYTES)));
    card.judge("Impostors: the heap at its largest", mebibytes(peak), &target, peak <= MAX_BYTES);
    for (((who, allowance), alone), beset) in OTHERS.into_iter().zip(alone).zip(beset) {
        let failed = alone.failed + beset.failed;
        let [quiet, loud] = [alone, beset].map(|it| [0.5, 0.99].map(|q| it.micros.quantile(q)));
        card.judge(
            &format!("Impostors: p50 and p99 of {who}"),
            format!(
                "{:.0} and {:.0} µs; {:.0} and {:.0} without the slow flood; {failed} failed",
                loud[0], loud[1], quiet[0], quiet[1]
            ),
            &format!("none fails, and p99 at most {} ms longer", allowance / 1e3),
            failed == 0 && loud[1] <= quiet[1] + allowance,
        );
    }
    Ok(())
}

#[derive(Clone, Copy, Default)]
struct Flood {
    refused: usize,
    claimed: usize,
    longest: Duration,
}

/// Sends from as many /64s of 2001:db8::/32, with at most `at_once` requests unanswered.
fn flood(runtime: &Runtime, layer: &VerifyLayer, host: u128, at_once: usize) -> Flood {
    let (flood, start) = (Cell::new(Flood::default()), Instant::now());
    let visit = async |number: usize| {
        let address = Ipv6Addr::from_bits((0x2001_0db8 << 96) + ((number as u128) << 64) + host);
        let asked = Instant::now();
        let (status, verdict) = knock(layer, googlebot(address.into())).await;
        let answer = verdict.and_then(|it| Some(it.facts().crawlers().first()?.answer()));
        let mut sums = flood.get();
        match (status, answer) {
            (StatusCode::FORBIDDEN, Some(CrawlerAnswer::Impostor)) => sums.refused += 1,
            (StatusCode::OK, Some(CrawlerAnswer::Claimed)) => sums.claimed += 1,
            _ => {}
        }
        flood.set(Flood { longest: sums.longest.max(asked.elapsed()), ..sums });
    };
    runtime.block_on(async {
        let arrivals = stream::iter(0..IMPOSTORS).then(async |number| {
            sleep_until((start + INTERVAL * number as u32).into()).await;
            number
        });
        arrivals.take_until(sleep(MAX_TIME)).for_each_concurrent(at_once, visit).await;
    });
    flood.get()
}

#[derive(Default)]
struct Tally {
    failed: usize,
    micros: Series,
}

/// The requests of the [`OTHERS`], in one round and then for as long as `goes_on`.
async fn carry_on(
    layer: &VerifyLayer,
    named: &Agent,
    newcomers: &[Agent],
    goes_on: impl Fn(usize) -> bool,
) -> [Tally; OTHERS.len()] {
    let mut tallies = <[Tally; OTHERS.len()]>::default();
    for round in (0..).take_while(|&round| round == 0 || goes_on(round)) {
        let newcomer = newcomers.get(round / 10).filter(|_| round.is_multiple_of(10));
        let requests = [(googlebot(LISTED), true), (named.get(), true), (browser(), false)];
        let requests = requests.into_iter().chain(newcomer.map(|it| (it.get(), true)));
        for ((request, is_known), tally) in requests.zip(&mut tallies) {
            let start = Instant::now();
            let (status, verdict) = knock(layer, request).await;
            tally.micros.push(micros(start.elapsed()));
            let knows = |it: Verdict| it.agent().is_some() || it.crawler().is_some();
            let is_right = status == StatusCode::OK && verdict.is_some_and(knows) == is_known;
            tally.failed += usize::from(!is_right);
        }
        sleep(PAUSE).await;
    }
    tallies
}
