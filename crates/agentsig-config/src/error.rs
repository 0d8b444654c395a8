use std::fmt;

/// A configuration that cannot work. The message names the file and the cause, and quotes no
/// secret.
#[derive(Debug)]
pub struct Error(String);

impl Error {
    pub(crate) fn new(error: anyhow::Error) -> Self {
        Self(describe(&error))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// An error and its causes, less those that a message already quotes.
pub fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}
