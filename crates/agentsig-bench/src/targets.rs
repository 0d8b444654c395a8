//! The comparison with the peers, and its targets.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::cases::{Cases, Rotation};
use crate::footprint;
use crate::report::{Scorecard, Table, uses_ifma};
use crate::router::Routed;
use crate::site::Site;
use crate::timing::{Series, repeat_for};

const KEYS_IN_ROTATION: usize = 10_000;
/// Long enough for the hot keys to earn their tables.
const WARM_UP: Duration = Duration::from_secs(3);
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
    AmongSix,
    PlainEd25519,
    PlainP256,
    PlainP256Peer,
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
    let routed = Routed::new(&site)?;
    let case: &dyn Fn() -> Result<f64> = match name {
        "web-bot-auth" => &|| Ok(cases.hot(&cases.web_bot_auth)),
        "apertoid" => &|| Ok(cases.hot(&cases.apertoid)),
        "sigilum" => &|| Ok(cases.hot(&cases.sigilum)),
        "httpsig" => &|| Ok(cases.hot_among_six(&cases.parties.ed25519)),
        "aip" => &|| Ok(cases.aip(&cases.server)),
        "unsigned" => &|| Ok(cases.unsigned()),
        "sign" => &|| cases.sign(),
        "reused" => &|| Ok(routed.reused_alone(false)),
        "rules" => &|| Ok(routed.reused_alone(true)),
        "rotation" => &|| Ok(routed.rotation()[0]),
        "forgery" => &|| Ok(routed.forgery()),
        _ => bail!(
            "the cases are web-bot-auth, apertoid, sigilum, httpsig, aip, unsigned, sign, reused, \
             rules, rotation and forgery"
        ),
    };
    if name == "forgery" {
        // Only valid signatures earn a table.
        repeat_for(WARM_UP, || Ok(_ = routed.hot()))?;
    }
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
        for agent in [&cases.web_bot_auth, &cases.parties.ed25519] {
            cases.hot_among_six(agent);
        }
        Ok(())
    })
}

fn round(cases: &Cases, rotation: &mut Rotation, times: &mut Times) -> Result<()> {
    use Work::*;
    let mut record = |works: &[Work], figures: &[f64]| {
        works.iter().zip(figures).for_each(|(&work, &it)| times.entry(work).or_default().push(it));
    };
    record(&[Hot, HotPeer, Httpsig, Bare], &cases.hot_against_peers()?);
    record(&[ApertoId, Sigilum], &[cases.hot(&cases.apertoid), cases.hot(&cases.sigilum)]);
    let among_six = [&cases.web_bot_auth, &cases.parties.ed25519].map(|it| cases.hot_among_six(it));
    record(&[AmongSix, PlainEd25519], &among_six);
    record(&[PlainP256, PlainP256Peer], &cases.parties.p256_against_peer()?);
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

    card.judge_rate(Hot.name(), ratio(HotPeer, Hot), 1.8);
    let least = if uses_ifma() { 1.8 } else { 1.3 };
    card.judge_rate(Rotation.name(), ratio(RotationPeer, Rotation), least);
    for work in [ApertoId, Sigilum] {
        card.judge(work.name(), share(work, Hot, hot), "at most 115%", ratio(work, Hot) <= 1.15);
    }
    card.note(AmongSix.name(), share(AmongSix, Hot, hot));
    let met = ratio(PlainEd25519, Hot) <= 1.1;
    card.judge(PlainEd25519.name(), share(PlainEd25519, Hot, hot), "at most 110%", met);
    let faster = ratio(PlainP256Peer, PlainP256);
    let result = format!("{faster:.2} × the rate of `httpsig-hyper`");
    card.judge(PlainP256.name(), result, "at least 1", faster >= 1.0);
    for (work, percent) in [(Aip, 14.0), (Aip, 10.0), (AipUnsigned, 9.0)] {
        let (most, met) = (format!("at most {percent}%"), 100.0 * ratio(work, Bare) <= percent);
        card.judge(work.name(), share(work, Bare, bare), &most, met);
    }
    let met = ratio(Unsigned, Bare) <= 0.01;
    card.judge(Unsigned.name(), share(Unsigned, Bare, bare), "at most 1%", met);
    let met = ratio(LargeBody, Sha256) <= 1.25;
    card.judge(LargeBody.name(), share(LargeBody, Sha256, "SHA-256's time"), "at most 125%", met);
    card.judge_rate(Sign.name(), ratio(SignPeer, Sign), 2.5);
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
            Self::AmongSix => "Web Bot Auth, hot key, with `httpsig` and `ucp` on too",
            Self::PlainEd25519 => "`httpsig`, hot Ed25519 key",
            Self::PlainP256 => "`httpsig`, P-256",
            Self::PlainP256Peer => "`httpsig-hyper` 0.0.26, P-256",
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
