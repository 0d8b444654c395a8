use std::time::{Duration, Instant};

use redis::Cmd;

/// A command on its way, perhaps through several links.
pub(crate) struct Request {
    pub(crate) command: Cmd,
    started: Instant,
    timeout: Duration,
    /// For a stranger's write, the percentage of the server's memory that it must leave free.
    pub(crate) reserve: Option<u8>,
    /// It is sent again if its connection breaks.
    pub(crate) repeatable: bool,
    /// A refusal is an answer, and no reason to reconnect.
    pub(crate) optional: bool,
    /// It follows a cluster's `ASK` redirect.
    pub(crate) asking: bool,
    /// An earlier copy may have been carried out.
    pub(crate) resent: bool,
}

impl Request {
    pub(crate) fn new(command: Cmd, timeout: Duration) -> Self {
        Self {
            command,
            started: Instant::now(),
            timeout,
            reserve: None,
            repeatable: true,
            optional: false,
            asking: false,
            resent: false,
        }
    }

    /// A question that the server may refuse.
    pub(crate) fn optional(words: &[&str], timeout: Duration) -> Self {
        let mut command = Cmd::new();
        command.arg(words);
        Self { optional: true, ..Self::new(command, timeout) }
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.timeout.saturating_sub(self.started.elapsed())
    }
}
