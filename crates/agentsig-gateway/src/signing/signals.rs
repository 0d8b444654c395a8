//! Gives the child each signal that it would have had without us, and gives it once.

use anyhow::Result;
use rustix::process::{Pid, Signal, getpgid, getpgrp, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Origin;
use tokio::process::Child;
use tokio::sync::mpsc;

/// Catches signals from now on, with their senders, which tokio's own listener does not tell.
pub(super) fn catch() -> Result<mpsc::Receiver<Origin>> {
    // Under `nohup` the child must inherit that SIGHUP is ignored, which catching it would undo.
    let ignored = ignored().unwrap_or(0);
    let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
    let wanted = wanted.into_iter().filter(|signal| ignored & (1 << (signal - 1)) == 0);
    let mut signals = SignalsInfo::<WithOrigin>::new(wanted)?;
    let (sender, receiver) = mpsc::channel(16);
    std::thread::spawn(move || signals.forever().try_for_each(|it| sender.blocking_send(it)));
    Ok(receiver)
}

/// The mask of the signals that this process ignores, where the system shows it.
fn ignored() -> Option<u128> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    u128::from_str_radix(mask.trim(), 16).ok()
}

pub(super) fn pass_on(caught: &Origin, child: &Child) {
    let pid = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
    let Some((pid, signal)) = pid.zip(Signal::from_named_raw(caught.signal)) else { return };
    // A terminal sends Ctrl-C to the whole group, and many programs take a second as "quit at once".
    let was_typed = matches!(caught.signal, SIGINT | SIGQUIT) && caught.process.is_none();
    if !(was_typed && getpgid(Some(pid)) == Ok(getpgrp())) {
        // It may have ended just now.
        let _ = kill_process(pid, signal);
    }
}
