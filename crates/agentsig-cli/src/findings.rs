//! What `check` gives a scheme to look an agent up with, and what it has found, line by line.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use agentsig::keys::{KeySet, PublishedKey, VerifyingKey};
use agentsig::resolve::{KeyFormat, Standing};
use agentsig::web_bot_auth::is_test_key;
use agentsig::{Failure, KeyResolver, Resolver, UnixTime};
use agentsig_config::internal::Settings;
use anyhow::Result;

use crate::discovery::naming_flags;
use crate::output::{BAD, GOOD, Table, WARN};
use crate::{files, time};

pub(crate) const PINNED: &str = "the keys are pinned in the configuration, so nothing was fetched";

pub(crate) struct Inquiry {
    pub(crate) config: Settings,
    /// The file of `--key`.
    pub(crate) key: Option<PathBuf>,
    pub(crate) findings: Findings,
}

impl Inquiry {
    pub(crate) fn resolver(&self) -> Result<Resolver> {
        self.resolver_at(None)
    }

    /// A resolver that requires signed directories judges them by its own clock.
    pub(crate) fn resolver_at(&self, time: Option<UnixTime>) -> Result<Resolver> {
        let build = || {
            Ok(time.into_iter().fold(self.config.resolver()?, |it, now| it.clock(now)).build()?)
        };
        build().map_err(|error| self.config.locate(error))
    }

    /// The keys of `--key`, which must be among those found.
    pub(crate) fn wanted(&self) -> Result<KeySet> {
        Ok(self.key.as_deref().map(files::public_keys).transpose()?.unwrap_or_default())
    }

    /// The keys in a file that the configuration names.
    pub(crate) fn pinned(&self, file: Option<&PathBuf>) -> Result<Option<KeySet>> {
        Ok(file.map(|file| KeySet::from_file(self.config.folder.join(file))).transpose()?)
    }
}

pub(crate) struct Findings {
    pub(crate) table: Table,
    pub(crate) failed: bool,
    pub(crate) has_config: bool,
    pub(crate) now: UnixTime,
    /// How long before an expiry the warning comes.
    pub(crate) notice: Duration,
}

impl Findings {
    /// The keys at `url`. A failure is a finding.
    pub(crate) async fn fetch(
        &mut self,
        resolver: &Resolver,
        url: &str,
        format: KeyFormat,
    ) -> Option<KeySet> {
        let keys = resolver.key_set(url, format, "", Standing::Named).await;
        keys.map_err(|error| self.error(Failure::from(error))).ok()
    }

    pub(crate) fn in_force(&mut self, what: &str, expires: Option<UnixTime>) {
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
    pub(crate) fn usable<'k>(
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

    pub(crate) fn expect(&mut self, wanted: &KeySet, usable: &[&VerifyingKey]) {
        for key in wanted.keys().iter().filter(|key| !usable.contains(&key.key())) {
            self.error(format_args!("{} is not published and in force", describe(key.key())));
        }
    }

    pub(crate) fn ok(&mut self, text: impl Display) {
        self.table.row(GOOD, "ok", text);
    }

    pub(crate) fn warning(&mut self, text: impl Display) {
        self.table.row(WARN, "warning", text);
    }

    pub(crate) fn error(&mut self, text: impl Display) {
        self.failed = true;
        let text = text.to_string();
        self.table.row(BAD, "error", if self.has_config { text } else { naming_flags(&text) });
    }
}

pub(crate) fn describe(key: &VerifyingKey) -> String {
    match key.thumbprint() {
        Some(thumbprint) => format!("{} key {thumbprint}", key.algorithm()),
        None => format!("{} secret", key.algorithm()),
    }
}
