//! Settings at ten and a hundred times the usual size.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use agentsig::httpsig::Party;
use agentsig::keys::KeySet;
use agentsig::policy::{Policy, Rate, Rule};
use agentsig::{Decision, Engine, HttpSig, HttpSigSigner, Mode, SigningKey, Verifier};
use allocation_counter::measure;
use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;

use crate::agents::{Agent, ORIGIN, browser_request};
use crate::report::{Scorecard, mebibytes};
use crate::timing::{Series, cpu_micros, micros_each, repeat_for};

const BATCH: usize = 64;
const MEASURE: Duration = Duration::from_secs(2);
const DAY: Duration = Duration::from_hours(24);

/// Prints the results beside their targets, and says whether all are met.
pub(crate) fn run() -> Result<bool> {
    let mut card = Scorecard::new();
    many_rules(&mut card)?;
    many_parties(&mut card)?;
    many_addresses(&mut card)?;
    Ok(card.all_met())
}

fn key(number: usize) -> SigningKey {
    let mut seed = [1; 32];
    seed[..8].copy_from_slice(&number.to_be_bytes());
    SigningKey::from_ed25519_seed(&seed)
}

fn parties(count: usize) -> HttpSig<agentsig::httpsig::NoResolver> {
    let party =
        |it| Party::pinned(format!("p{it}"), KeySet::new([key(it).verifying_key().clone()]));
    (0..count).map(party).fold(HttpSig::pinned_only(), HttpSig::party)
}

fn partner() -> Result<Agent> {
    let thumbprint = key(0).verifying_key().thumbprint().unwrap_or_default().to_owned();
    Ok(Agent::new("httpsig:p0", HttpSigSigner::new(key(0), thumbprint)?))
}

fn passes(engine: &Engine, request: Request<Bytes>) -> bool {
    let (mut head, body) = request.into_parts();
    matches!(engine.decide(&mut head, &body).now_or_never(), Some(Decision::Pass(_)))
}

/// The time of one request with each engine, in rounds. Each request must have the `expected` fate.
fn compare(
    engines: [&Engine; 2],
    expected: bool,
    request: impl Fn() -> Request<Bytes>,
) -> Result<[Series; 2]> {
    let mut times = <[Series; 2]>::default();
    repeat_for(MEASURE, || {
        for (engine, times) in engines.into_iter().zip(&mut times) {
            let (batch, mut is_right) = (Vec::from_iter((0..BATCH).map(|_| request())), false);
            let decide = || is_right = batch.into_iter().all(|it| passes(engine, it) == expected);
            times.push(micros_each(BATCH, decide));
            ensure!(is_right, "a request was decided wrongly");
        }
        Ok(())
    })?;
    Ok(times)
}

/// As many origins as rules, which are of every kind. A browser's request meets only the last.
fn with_rules(count: usize) -> Result<Engine> {
    let tenant = |number| format!("t{number}.example");
    let origins = (0..count).map(|number| format!("https://{}", tenant(number)));
    let verifier = origins.fold(Verifier::builder(ORIGIN), |all, origin| all.origin(origin));
    let verifier = verifier.scheme(parties(1)).build()?;
    let mut policy = Policy::builder(&verifier);
    for number in 0..count as u32 - 1 {
        let rule = Rule::new(format!("rule {number}")).mode(Mode::Require);
        policy = policy.rule(match number % 6 {
            0 => rule.paths([format!("/section-{number}/*")]),
            1 => rule.paths([format!("/catalogue/items/{number}/*")]).methods(["POST", "PUT"]),
            2 => rule.paths(["/catalogue/*"]).hosts([tenant(number as usize)]),
            3 => rule.paths([format!("/**/*.e{number}")]),
            4 => rule.paths([format!("/catalogue/*/buy-{number}")]),
            _ => {
                rule.addresses([format!("{}/24", Ipv4Addr::from_bits((10 << 24) + (number << 8)))])
            }
        });
    }
    let policy = policy.rule(Rule::new("catalogue").paths(["/catalogue/*"])).build()?;
    Ok(Engine::new(verifier).mode(Mode::Optional).policy(policy))
}

fn browser_from(address: u32) -> Request<Bytes> {
    let mut request = browser_request();
    request.extensions_mut().insert(SocketAddr::from((Ipv4Addr::from_bits(address), 1)));
    request
}

fn many_rules(card: &mut Scorecard) -> Result<()> {
    let engines = [&with_rules(100)?, &with_rules(10_000)?];
    let [few, many] = compare(engines, true, || browser_from(1))?;
    let (ratio, time) = (many.over(&few), many.median());
    let result = format!("{ratio:.2} × the time under 100 ({time:.2} µs)");
    card.judge("An unsigned request under 10,000 rules", result, "at most 2", ratio <= 2.0);

    let odd = format!("{ORIGIN}/%{}61", "25".repeat(200)).parse::<http::Uri>()?;
    let [_, many] = compare(engines, false, || {
        let mut request = browser_from(1);
        *request.uri_mut() = odd.clone();
        request
    })?;
    let (time, case) = (many.median(), "A path with too many readings, under 10,000 rules");
    card.judge(case, format!("{time:.0} µs"), "under 1 ms", time < 1000.0);

    let mut builds = <[Series; 2]>::default();
    repeat_for(MEASURE, || {
        for (count, times) in [800, 8000].into_iter().zip(&mut builds) {
            times.push(cpu_micros(|| _ = with_rules(count)));
        }
        Ok(())
    })?;
    let ratio = builds[1].over(&builds[0]);
    let result = format!("{ratio:.1} × the time of 800 ({:.0} ms)", builds[1].median() / 1e3);
    card.judge("Building 8,000 origins and rules", result, "at most 15", ratio <= 15.0);
    Ok(())
}

fn many_parties(card: &mut Scorecard) -> Result<()> {
    let engine = |count| -> Result<_> {
        Ok(Engine::new(Verifier::builder(ORIGIN).scheme(parties(count)).build()?))
    };
    let mut reloaded = engine(970)?;
    for count in 971..=1000 {
        reloaded = engine(count)?.succeeding(&reloaded);
    }
    let (partner, thousand) = (partner()?, engine(1000)?);
    let cases = [
        ("1,000 parties after 30 reloads", "before them", [&thousand, &reloaded]),
        ("3,000 parties whose keys have no `kid`", "with 3", [&engine(3)?, &engine(3000)?]),
    ];
    for (case, against, engines) in cases {
        let [before, after] = compare(engines, true, || partner.get())?;
        let ratio = after.over(&before);
        card.judge(case, format!("{ratio:.2} × the time {against}"), "at most 1.2", ratio <= 1.2);
    }
    Ok(())
}

fn many_addresses(card: &mut Scorecard) -> Result<()> {
    let verifier = Verifier::builder(ORIGIN).scheme(parties(1)).build()?;
    // Nothing comes back during the run.
    let policy = Policy::builder(&verifier).rate(Rate::new(2, DAY).by_address());
    let policy = policy.rate(Rate::new(2, DAY)).build()?;
    let (engine, partner) = (Engine::new(verifier).mode(Mode::Optional).policy(policy), partner()?);
    let left = |request: &dyn Fn() -> Request<Bytes>| {
        (0..5).take_while(|_| passes(&engine, request())).count()
    };
    ensure!(passes(&engine, partner.get()) && left(&|| browser_from(0)) == 2);

    let mut admitted = 0;
    let heap = measure(|| {
        admitted = (1..=1_000_000).filter(|&it| passes(&engine, browser_from(it))).count();
    });
    let result = format!("{admitted} admitted, in {}", mebibytes(heap.bytes_max as usize));
    let met = admitted == 1_000_000 && heap.bytes_max <= 8 << 20;
    card.judge("A million addresses", result, "all, within 8 MiB", met);
    let left = [left(&|| partner.get()), left(&|| browser_from(0))];
    let case = "After them: an agent with 1 request left, and an address with none";
    card.judge(case, format!("{} and {} left", left[0], left[1]), "1 and 0", left == [1, 0]);
    Ok(())
}
