//! What `check` has found, line by line.

use std::fmt::Display;
use std::time::Duration;

use agentsig::UnixTime;
use agentsig::keys::{KeySet, PublishedKey, VerifyingKey};
use agentsig::web_bot_auth::is_test_key;

use crate::discovery::naming_flags;
use crate::output::{BAD, GOOD, Table, WARN};
use crate::time;

pub(super) const PINNED: &str = "the keys are pinned in the configuration, so nothing was fetched";

pub(super) struct Findings {
    pub(super) table: Table,
    pub(super) failed: bool,
    pub(super) has_config: bool,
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

    /// Reports on each key of `owner`, and gives those that are in force and meet no `objection`.
    pub(super) fn usable<'k>(
        &mut self,
        keys: &'k KeySet,
        owner: &str,
        objection: impl Fn(&PublishedKey) -> Option<&'static str>,
    ) -> Vec<&'k VerifyingKey> {
        keys.skipped().for_each(|why| self.warning(why));
        let mut usable = Vec::new();
        for key in keys.keys() {
            let mut name = describe(key.key());
            if let Some(kid) = key.kid().filter(|&kid| Some(kid) != key.key().thumbprint()) {
                name = format!("{name} (kid {kid:?})");
            }
            if key.nonstandard_thumbprint().is_some() {
                let fault = "its x or y has lost or gained a leading zero, so other verifiers may refuse it";
                self.warning(format_args!("{name}: {fault}"));
            }
            match (key.in_force(self.now, Duration::ZERO), objection(key)) {
                (Ok(found), _) if is_test_key(found) => {
                    self.error(format_args!("{name} is a test key of RFC 9421"));
                }
                (Ok(found), None) => {
                    self.in_force(&name, key.expires());
                    usable.push(found);
                }
                (Ok(_), Some(why)) => self.warning(format_args!("{name}: {why}")),
                (Err(why), _) => self.warning(format_args!("{name}: {}", why.detail())),
            }
        }
        if usable.is_empty() {
            self.error(format_args!("{owner} has no key that is in force"));
        }
        usable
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
        let text = text.to_string();
        self.table.row(BAD, "error", if self.has_config { text } else { naming_flags(&text) });
    }
}

pub(super) fn describe(key: &VerifyingKey) -> String {
    match key.thumbprint() {
        Some(thumbprint) => format!("{} key {thumbprint}", key.algorithm()),
        None => format!("{} secret", key.algorithm()),
    }
}
