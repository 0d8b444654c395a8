use std::error::Error;
use std::{fmt, io};

/// Any error, as the extension points return it.
pub type BoxError = Box<dyn Error + Send + Sync + 'static>;

/// A setting that cannot work. The message names it and says why.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ConfigError {
    message: String,
    source: Option<BoxError>,
    setting: Option<Box<Setting>>,
    /// In place of a source that the message quotes.
    pub(crate) io_kind: Option<io::ErrorKind>,
}

struct Setting {
    path: String,
    member: Option<String>,
}

/// The member is left out, since it may be a URL with a password.
impl fmt::Debug for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

impl ConfigError {
    /// An error with this message, which must hold no secret.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), source: None, setting: None, io_kind: None }
    }

    /// Attaches the underlying error.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.source = Some(source.into());
        self
    }

    /// Says which setting is at fault, by its path in the configuration file, as in `aip.window_secs`.
    #[must_use]
    pub fn at(mut self, path: impl Into<String>) -> Self {
        self.setting = Some(Box::new(Setting { path: path.into(), member: None }));
        self
    }

    /// The same for one member of a list or a table: its value, or its key.
    #[must_use]
    pub fn at_member(mut self, path: impl Into<String>, member: impl Into<String>) -> Self {
        self.setting = Some(Box::new(Setting { path: path.into(), member: Some(member.into()) }));
        self
    }

    /// The path of the setting at fault if it is known, and its member if one is.
    pub fn setting(&self) -> Option<(&str, Option<&str>)> {
        self.setting.as_ref().map(|it| (&*it.path, it.member.as_deref()))
    }
}

/// An error and its sources on one line, for messages that outlive the error.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let mut line = String::new();
    for cause in std::iter::successors(Some(error), |&error| error.source()) {
        let cause = cause.to_string();
        if line.is_empty() {
            line = cause;
        } else if !line.ends_with(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}
