//! The load run, bounded in count, time and memory.

mod connections;
mod flood;
mod impostors;
mod rates;
mod reserves;
mod scale;
mod soak;

use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::process::memory;
use crate::report::{Scorecard, mebibytes};
use crate::site::Site;

/// For the whole process, with its agents and their servers. An allocation beyond it aborts.
const MEMORY_CAP: usize = 512 << 20;
const TIME_CAP: Duration = Duration::from_mins(15);

type Part = fn(&Site, &mut Scorecard) -> Result<()>;

/// The soak goes first: heap that another part had freed would hide its growth.
const PARTS: [(&str, Part); 7] = [
    ("soak", soak::run),
    ("flood", flood::run),
    ("impostors", impostors::run),
    ("scale", scale::run),
    ("rates", rates::run),
    ("reserves", reserves::run),
    ("connections", connections::run),
];

/// Runs every part or `only` one, and says whether all targets are met.
pub(crate) fn run(only: Option<&str>) -> Result<bool> {
    let chosen = |name: &str| only.is_none_or(|only| only == name);
    ensure!(
        PARTS.iter().any(|(name, _)| chosen(name)),
        "the parts are soak, flood, impostors, scale, rates, reserves and connections"
    );
    let cap = Some(MEMORY_CAP as u64);
    setrlimit(Resource::Data, Rlimit { current: cap, maximum: cap })?;
    std::thread::spawn(|| {
        std::thread::sleep(TIME_CAP);
        eprintln!("the load run took over {TIME_CAP:?}");
        std::process::exit(1);
    });

    let (site, mut card) = (Site::start()?, Scorecard::new());
    for (_, part) in PARTS.iter().filter(|(name, _)| chosen(name)) {
        part(&site, &mut card)?;
    }
    let (peak, cap) = (mebibytes(memory("self", "VmHWM")?), mebibytes(MEMORY_CAP));
    card.note("Peak resident memory of the run", format!("{peak}, under a cap of {cap}"));
    Ok(card.all_met())
}
