//! Messages and warnings, on stderr.

use std::fmt::Display;
use std::io::{self, Write};

use agentsig::text::printable;
use agentsig_config::internal::LogFormat;

/// Tells the operator what the process is doing.
pub fn message(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

/// Prints the library's warnings from now on. Call it once.
pub fn warnings(format: LogFormat) {
    let logger = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(false)
        .with_max_level(tracing::Level::WARN);
    if format == LogFormat::Json { logger.json().init() } else { logger.init() }
}
