//! What `check` has found, line by line.

use std::fmt::Display;
use std::time::Duration;

use agentsig::UnixTime;
use agentsig::keys::{KeySet, VerifyingKey};

use crate::output::{BAD, GOOD, Table, WARN};
use crate::time;

pub(super) struct Findings {
    pub(super) table: Table,
    pub(super) failed: bool,
    pub(super) now: UnixTime,
    /// How long before an expiry the warning comes.
    pub(super) notice: Duration,
}

impl Findings {
    pub(super) fn in_force(&mut self, what: &str, expires: Option<UnixTime>) {
        match expires {
            Some(end) if end < self.now => {
                self.error(format_args!("{what}, but expired at {}", time::show(end)));
            }
            Some(end) if end <= self.now + self.notice => {
                self.warning(format_args!("{what} expires soon, at {}", time::show(end)));
            }
            Some(end) => self.ok(format_args!("{what}, until {}", time::show(end))),
            None => self.ok(what),
        }
    }

    pub(super) fn expect(&mut self, wanted: &KeySet, usable: &[&VerifyingKey]) {
        for key in wanted.keys().iter().filter(|key| !usable.contains(&key.key())) {
            self.error(format_args!("{} is not published and in force", describe(key.key())));
        }
    }

    pub(super) fn ok(&mut self, text: impl Display) {
        self.table.row(GOOD, "ok", text);
    }

    pub(super) fn warning(&mut self, text: impl Display) {
        self.table.row(WARN, "warning", text);
    }

    pub(super) fn error(&mut self, text: impl Display) {
        self.failed = true;
        self.table.row(BAD, "error", text);
    }
}

pub(super) fn describe(key: &VerifyingKey) -> String {
    format!("{} key {}", key.algorithm(), key.thumbprint().unwrap_or_default())
}
