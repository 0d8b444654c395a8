//! Other programs that a benchmark starts: the command, nginx and Redis.

use std::fs::{read_dir, read_to_string};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::report::proc_field;

/// A server of our own, which stops when dropped.
pub(crate) struct Process {
    pub(crate) child: Child,
    pub(crate) address: SocketAddr,
}

impl Process {
    /// Runs `command`, and waits until it listens on `address`.
    pub(crate) fn start(command: &mut Command, address: SocketAddr) -> Result<Self> {
        let child = command.spawn().with_context(|| format!("cannot start {command:?}"))?;
        let mut process = Self { child, address };
        for _ in 0..600 {
            ensure!(process.child.try_wait()?.is_none(), "{command:?} has ended");
            if TcpStream::connect(address).is_ok() {
                return Ok(process);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        bail!("{command:?} does not listen on {address}")
    }

    /// The CPU time so far of its threads and its children's, in the kernel too.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let id = self.child.id().to_string();
        let children = read_to_string(format!("/proc/{id}/task/{id}/children"))?;
        let mut nanos = 0;
        for id in children.split_whitespace().chain([&*id]) {
            for thread in read_dir(format!("/proc/{id}/task"))? {
                let figures = read_to_string(thread?.path().join("schedstat"))?;
                nanos += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
            }
        }
        Ok(Duration::from_nanos(nanos))
    }

    pub(crate) fn peak_memory(&self) -> Result<usize> {
        memory(&self.child.id().to_string(), "VmHWM")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Unlike SIGKILL, it lets nginx stop its workers.
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            let _ = self.child.wait();
        }
    }
}

/// One of the kernel's figures for a process, in bytes.
pub(crate) fn memory(process: &str, field: &str) -> Result<usize> {
    let text = proc_field(&format!("/proc/{process}/status"), field);
    Ok(text.context("this needs Linux's /proc")?.trim_end_matches(" kB").parse::<usize>()? << 10)
}

pub(crate) fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// The command that was built beside this program.
pub(crate) fn agentsig() -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name("agentsig");
    ensure!(path.is_file(), "there is no {}; build agentsig-cli in release too", path.display());
    Ok(path)
}

/// A `redis-server` with these further arguments.
pub(crate) fn redis(arguments: &[&str]) -> Result<Process> {
    let (address, mut command) = (free_address()?, Command::new("redis-server"));
    command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
    Process::start(command.args(arguments).stdout(std::process::Stdio::null()), address)
}
