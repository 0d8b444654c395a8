//! The agent's process. It alone decides when to end, and the proxy serves it until then.

use std::io::ErrorKind;

use anyhow::{Result, anyhow};
use tokio::process::{Child, Command};

/// Runs it to its end, and gives its status as a shell would.
#[cfg(unix)]
pub(super) async fn run(command: Command) -> Result<u8> {
    use std::os::unix::process::ExitStatusExt;

    // Caught from before the start, so that no signal ends us and leaves the child behind.
    let mut signals = super::signals::catch()?;
    let mut child = spawn(command)?;
    // Only now, since a program that uses `select` breaks under a higher limit.
    crate::serve::descriptors::raise_limit();
    let status = loop {
        tokio::select! {
            status = child.wait() => break status?,
            Some(signal) = signals.recv() => super::signals::pass_on(&signal, &child),
        }
    };
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// Runs it to its end, and gives its status, or 1 for one that does not fit.
#[cfg(windows)]
pub(super) async fn run(command: Command) -> Result<u8> {
    // The console tells the child too.
    let _caught = (tokio::signal::windows::ctrl_c()?, tokio::signal::windows::ctrl_break()?);
    let status = spawn(command)?.wait().await?;
    Ok(status.code().and_then(|code| code.try_into().ok()).unwrap_or(1))
}

fn spawn(mut command: Command) -> Result<Child> {
    command.spawn().map_err(|error| {
        let program = command.as_std().get_program().display();
        match error.kind() {
            ErrorKind::NotFound => anyhow!("cannot run {program}: command not found"),
            _ => anyhow!("cannot run {program}: {error}"),
        }
    })
}
