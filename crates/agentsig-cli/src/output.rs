//! Results go to stdout and messages to stderr, in colour only where a terminal wants it.

use std::fmt::Display;
use std::io::{self, Write};

use agentsig::text::printable;
use agentsig_config::internal::describe;
pub(crate) use agentsig_gateway::log::message;
use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};

pub(crate) const GOOD: Style = AnsiColor::Green.on_default().bold();
pub(crate) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(crate) const WARN: Style = AnsiColor::Yellow.on_default().bold();
pub(crate) const PLAIN: Style = Style::new();

/// Writes a result. A reader that has seen enough, like `head`, is no error.
pub(crate) fn print(text: &str) -> Result<()> {
    let mut stdout = anstream::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to stdout"),
    }
}

pub(crate) fn error(error: &anyhow::Error) {
    let _ = writeln!(anstream::stderr(), "{BAD}error:{BAD:#} {}", printable(&describe(error)));
}

/// Lines of a label and a text. The text may be a stranger's, so it is always escaped.
#[derive(Default)]
pub(crate) struct Table(String);

impl Table {
    pub(crate) fn row(&mut self, style: Style, label: &str, text: impl Display) {
        self.0 += &format!("{style}{label:<10}{style:#} {}\n", printable(&text.to_string()));
    }

    pub(crate) fn gap(&mut self) {
        self.0.push('\n');
    }

    pub(crate) fn print(&self) -> Result<()> {
        print(&self.0)
    }
}
