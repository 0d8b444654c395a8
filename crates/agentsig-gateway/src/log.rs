//! Messages and warnings, on stderr.

use std::fmt::Display;
use std::io::{self, Write};

use agentsig::text::printable;
use agentsig_config::internal::LogFormat;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

/// Tells the operator what the process is doing.
pub fn message(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

/// Prints the library's warnings from now on. Call it once.
pub fn warnings(format: LogFormat) {
    // hickory warns of whatever a stranger's zone does wrong, and quotes whole responses. The
    // verdict's detail has the cause.
    let wanted =
        Targets::new().with_default(LevelFilter::WARN).with_target("hickory", LevelFilter::OFF);
    let logger = tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(false);
    match format {
        LogFormat::Json => logger.json().finish().with(wanted).init(),
        _ => logger.finish().with(wanted).init(),
    }
}
