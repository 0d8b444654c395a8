//! Markdown output.

use std::fmt::Display;
use std::fs::read_to_string;

/// A table that is printed row by row.
pub(crate) struct Table;

impl Table {
    pub(crate) fn new(columns: &[&str]) -> Self {
        println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
        Self
    }

    pub(crate) fn row(&self, cells: &[&dyn Display]) {
        let cells: Vec<_> = cells.iter().map(ToString::to_string).collect();
        println!("| {} |", cells.join(" | "));
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        println!();
    }
}

/// A table of results beside their targets.
pub(crate) struct Scorecard {
    table: Table,
    all_met: bool,
}

impl Scorecard {
    pub(crate) fn new() -> Self {
        Self { table: Table::new(&["Case", "Result", "Target", "Met"]), all_met: true }
    }

    pub(crate) fn judge(&mut self, case: &str, result: impl Display, target: &str, met: bool) {
        self.table.row(&[&case, &result, &target, &if met { "yes" } else { "**no**" }]);
        self.all_met &= met;
    }

    /// `ratio` is our rate over `web-bot-auth`'s.
    pub(crate) fn judge_rate(&mut self, case: &str, ratio: f64, least: f64) {
        let result = format!("{ratio:.2} × the rate of `web-bot-auth`");
        self.judge(case, result, &format!("at least {least}"), ratio >= least);
    }

    /// Adds a figure that has no target.
    pub(crate) fn note(&self, case: &str, result: impl Display) {
        self.table.row(&[&case, &result, &"", &""]);
    }

    pub(crate) fn all_met(self) -> bool {
        self.all_met
    }
}

pub(crate) fn hardware() -> String {
    let unknown = || "unknown".to_owned();
    let cpu = proc_field("/proc/cpuinfo", "model name").unwrap_or_else(unknown);
    let mhz = proc_field("/proc/cpuinfo", "cpu MHz").and_then(|it| it.parse::<f64>().ok());
    let clock = mhz.map(|mhz| format!(" at {:.1} GHz", mhz / 1e3)).unwrap_or_default();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let load = read_to_string("/proc/loadavg").ok();
    let load = load.and_then(|it| it.split(' ').next().map(str::to_owned)).unwrap_or_else(unknown);
    let ifma = if uses_ifma() { "with" } else { "without" };
    let (arch, os) = (std::env::consts::ARCH, std::env::consts::OS);
    format!(
        "Hardware: {cpu}{clock}, {cores} cores, {arch} {os}, {ifma} AVX-512 IFMA. \
         Load average at the start: {load}."
    )
}

/// Whether curve25519-dalek was built with its AVX-512 IFMA code, and this CPU can run it.
pub(crate) fn uses_ifma() -> bool {
    let is_built = cfg!(any(curve25519_dalek_backend = "avx512", target_feature = "avx512ifma"));
    is_built && proc_field("/proc/cpuinfo", "flags").is_some_and(|it| it.contains("avx512ifma"))
}

/// The value of a `name: value` line.
pub(crate) fn proc_field(path: &str, name: &str) -> Option<String> {
    let text = read_to_string(path).ok()?;
    let (_, value) = text.lines().find(|line| line.starts_with(name))?.split_once(':')?;
    Some(value.trim().to_owned())
}

pub(crate) fn mebibytes(bytes: usize) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}
