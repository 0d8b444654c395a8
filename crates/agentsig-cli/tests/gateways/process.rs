//! Child processes, and addresses for them.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

/// Far longer than anything should take, so that a hang fails instead of blocking.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// It is killed when dropped. All that it prints goes to one file.
pub(crate) struct Process {
    pub(crate) child: Child,
    log: PathBuf,
}

impl Process {
    pub(crate) fn start(command: &mut Command, log: PathBuf) -> Self {
        let file = File::create(&log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let child = command
            .spawn()
            .unwrap_or_else(|error| panic!("{command:?}: {error}; run .ci/gateways"));
        Self { child, log }
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into_owned()
    }

    /// Waits until `ready` gives something.
    #[track_caller]
    pub(crate) fn wait<T>(&mut self, mut ready: impl FnMut(&Self) -> Option<T>) -> T {
        let started = Instant::now();
        loop {
            let has_ended = self.child.try_wait().unwrap().is_some();
            if let Some(found) = ready(self) {
                return found;
            }
            assert!(!has_ended && started.elapsed() < PATIENCE, "waited in vain:\n{}", self.log());
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Waits for a whole line that has every one of `parts`.
    #[track_caller]
    pub(crate) fn line(&mut self, parts: &[&str]) -> String {
        let has_all =
            |line: &&str| line.ends_with('\n') && parts.iter().all(|it| line.contains(it));
        self.wait(|this| this.log().split_inclusive('\n').find(has_all).map(|it| it.trim().into()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A gateway cannot be told to pick a port. On a loopback address of its own, nothing else takes the
/// one that is found for it.
pub(crate) fn own_address() -> SocketAddr {
    static NEXT: AtomicU8 = AtomicU8::new(2);
    let [.., high, low] = std::process::id().to_be_bytes();
    let own = Ipv4Addr::new(127, high, low, NEXT.fetch_add(1, Ordering::Relaxed));
    let listener = TcpListener::bind((own, 0)).or_else(|_| TcpListener::bind("127.0.0.1:0"));
    listener.unwrap().local_addr().unwrap()
}
