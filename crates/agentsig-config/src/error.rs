use std::fmt;

/// A configuration that cannot work. The message names the file, the line, the key and the cause,
/// and quotes no secret.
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

/// The message, since this is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// An error and its causes, less those that a message already quotes.
pub fn describe(error: &anyhow::Error) -> String {
    let causes = error.chain().map(ToString::to_string).filter(|cause| !cause.is_empty());
    let add =
        |text: String, cause| if text.contains(&cause) { text } else { format!("{text}: {cause}") };
    causes.reduce(add).unwrap_or_default()
}
