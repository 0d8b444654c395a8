//! The comparison with the peers, and its targets.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::cases::{Cases, Rotation};
use crate::footprint;
use crate::report::{Scorecard, Table};
use crate::site::Site;
use crate::timing::Series;

const KEYS_IN_ROTATION: usize = 10_000;
/// Long enough for the hot keys to earn their tables.
const WARM_UP: Duration = Duration::from_secs(2);
const MEASURE: Duration = Duration::from_secs(7);
const MEASURE_THREADS: Duration = Duration::from_secs(9);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Work {
    Hot,
    HotPeer,
    Httpsig,
    Bare,
    Rotation,
    RotationPeer,
    ApertoId,
    Sigilum,
    Aip,
    AipUnsigned,
    Unsigned,
    LargeBody,
    Sha256,
    Sign,
    SignPeer,
    SignPeerExpanded,
}

type Times = BTreeMap<Work, Series>;

/// Prints the times and the targets, and says whether all are met.
pub(crate) fn run() -> Result<bool> {
    let site = Site::start()?;
    let cases = Cases::new(&site)?;
    let mut rotation = Rotation::new(&site, &cases, KEYS_IN_ROTATION)?;
    warm_up(&cases)?;

    let mut times = Times::new();
    repeat_for(MEASURE, || round(&cases, &mut rotation, &mut times))?;
    let mut rates = <[Series; 4]>::default();
    repeat_for(MEASURE_THREADS, || {
        let round = cases.scaling()?.into_iter().flatten();
        rates.iter_mut().zip(round).for_each(|(series, rate)| series.push(rate));
        Ok(())
    })?;

    let table = Table::new(&["Work", "Median µs"]);
    for (work, series) in &times {
        table.row(&[&work.name(), &format!("{:.2}", series.median())]);
    }
    drop(table);
    let mut card = Scorecard::new();
    judge_times(&mut card, &times);
    judge_scaling(&mut card, &rates);
    judge_footprint(&mut card, &cases);
    Ok(card.all_met())
}

/// Repeats our side of one case. Timed work is what runs under `cpu_micros`.
pub(crate) fn profile(name: &str) -> Result<()> {
    let site = Site::start()?;
    let cases = Cases::new(&site)?;
    let case: &dyn Fn() -> Result<f64> = match name {
        "web-bot-auth" => &|| Ok(cases.hot(&cases.web_bot_auth)),
        "apertoid" => &|| Ok(cases.hot(&cases.apertoid)),
        "sigilum" => &|| Ok(cases.hot(&cases.sigilum)),
        "aip" => &|| Ok(cases.aip(&cases.server)),
        "unsigned" => &|| Ok(cases.unsigned()),
        "sign" => &|| cases.sign(),
        _ => bail!("the cases are web-bot-auth, apertoid, sigilum, aip, unsigned and sign"),
    };
    let mut times = Series::default();
    repeat_for(Duration::from_secs(3), || case().map(|time| times.push(time)))?;
    println!("{name}: {:.2} µs", times.median());
    Ok(())
}

fn warm_up(cases: &Cases) -> Result<()> {
    repeat_for(WARM_UP, || {
        for agent in [&cases.web_bot_auth, &cases.apertoid, &cases.sigilum] {
            cases.hot(agent);
        }
        Ok(())
    })
}

fn repeat_for(time: Duration, mut round: impl FnMut() -> Result<()>) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < time {
        round()?;
    }
    Ok(())
}

fn round(cases: &Cases, rotation: &mut Rotation, times: &mut Times) -> Result<()> {
    use Work::*;
    let mut record = |works: &[Work], figures: &[f64]| {
        works.iter().zip(figures).for_each(|(&work, &it)| times.entry(work).or_default().push(it));
    };
    record(&[Hot, HotPeer, Httpsig, Bare], &cases.hot_against_peers()?);
    record(&[ApertoId, Sigilum], &[cases.hot(&cases.apertoid), cases.hot(&cases.sigilum)]);
    record(&[Aip, AipUnsigned], &[cases.aip(&cases.server), cases.aip(&cases.unsigning_server)]);
    record(&[Unsigned], &[cases.unsigned()]);
    record(&[Rotation, RotationPeer], &rotation.against_peer(&cases.server));
    record(&[LargeBody, Sha256], &cases.large_body());
    record(&[Sign], &[cases.sign()?]);
    record(&[SignPeer, SignPeerExpanded], &cases.peer_sign()?);
    Ok(())
}

fn judge_times(card: &mut Scorecard, times: &Times) {
    use Work::*;
    let ratio = |one, other| times[&one].over(&times[&other]);
    let rate = |ours, peer| format!("{:.2} × the rate of `web-bot-auth`", ratio(peer, ours));
    let share = |one, other, of| format!("{:.1}% of {of}", 100.0 * ratio(one, other));
    let (bare, hot) = ("a bare verify", "Web Bot Auth's time");

    let met = ratio(HotPeer, Hot) >= 1.8;
    card.judge(Hot.name(), rate(Hot, HotPeer), "at least 1.8", met);
    let met = ratio(RotationPeer, Rotation) >= 1.0;
    card.judge(Rotation.name(), rate(Rotation, RotationPeer), "at least 1", met);
    for work in [ApertoId, Sigilum] {
        card.judge(work.name(), share(work, Hot, hot), "at most 115%", ratio(work, Hot) <= 1.15);
    }
    card.judge(Aip.name(), share(Aip, Bare, bare), "at most 10%", ratio(Aip, Bare) <= 0.1);
    card.note(AipUnsigned.name(), share(AipUnsigned, Bare, bare));
    let met = ratio(Unsigned, Bare) <= 0.01;
    card.judge(Unsigned.name(), share(Unsigned, Bare, bare), "at most 1%", met);
    let met = ratio(LargeBody, Sha256) <= 1.25;
    card.judge(LargeBody.name(), share(LargeBody, Sha256, "SHA-256's time"), "at most 125%", met);
    card.judge(Sign.name(), rate(Sign, SignPeer), "at least 2.5", ratio(SignPeer, Sign) >= 2.5);
    card.note("The same, if the peer is given an expanded key", rate(Sign, SignPeerExpanded));
}

fn judge_scaling(card: &mut Scorecard, [one, two, bare_one, bare_two]: &[Series; 4]) {
    let (ours, bare) = (two.over(one), bare_two.over(bare_one));
    let result = format!("{ours:.2} × one thread; a bare verify, {bare:.2}");
    card.judge("Two threads", result, "at least 1.8, or as a bare verify", ours >= bare.min(1.8));
}

fn judge_footprint(card: &mut Scorecard, cases: &Cases) {
    let [layer, extension] = footprint::unsigned_allocations(cases);
    let result = format!("{layer}; the verdict's extension takes {extension}");
    card.judge("Allocations for an unsigned request", result, "no others", layer <= extension);
    let bytes = footprint::bytes_per_nonce(1_000_000);
    let result = format!("{bytes:.1} bytes each");
    card.judge("Memory store with 1 million nonces", result, "at most 48", bytes <= 48.0);
}

impl Work {
    fn name(self) -> &'static str {
        match self {
            Self::Hot => "Web Bot Auth, hot key",
            Self::HotPeer => "`web-bot-auth` 0.7.0, parse and verify",
            Self::Httpsig => "`httpsig-hyper` 0.0.26, verify",
            Self::Bare => "ed25519-dalek, bare `verify`",
            Self::Rotation => "Web Bot Auth, 10,000 keys in rotation",
            Self::RotationPeer => "`web-bot-auth` 0.7.0, 10,000 keys in rotation",
            Self::ApertoId => "ApertoID, hot key",
            Self::Sigilum => "Sigilum, hot key",
            Self::Aip => "AIP, 1 KiB body, response signed",
            Self::AipUnsigned => "AIP, 1 KiB body, response unsigned",
            Self::Unsigned => "An unsigned request",
            Self::LargeBody => "Web Bot Auth, 1 MiB covered body",
            Self::Sha256 => "SHA-256 of 1 MiB",
            Self::Sign => "Signing a GET",
            Self::SignPeer => "`web-bot-auth` 0.7.0, signing",
            Self::SignPeerExpanded => "`web-bot-auth` 0.7.0, signing with an expanded key",
        }
    }
}
