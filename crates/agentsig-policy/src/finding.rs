//! What is wrong with a policy, and where.

use std::fmt;

use agentsig_core::Mode;

/// A mistake or a warning, with enough to find its line in a configuration file.
#[derive(Clone, Debug)]
pub struct Finding {
    /// `rules` or `rates`, and the position in that list. `None` for a top-level setting.
    pub entry: Option<(&'static str, usize)>,
    /// The setting, unless it is about the whole entry.
    pub key: Option<&'static str>,
    /// What is wrong, and the fix.
    pub message: String,
    /// The top-level mode in which there is nothing to warn of.
    pub moot_in: Option<Mode>,
}

/// A setting's name, and what is wrong with it.
pub(crate) type Problem = (&'static str, String);

impl Finding {
    pub(crate) fn at(list: &'static str, index: usize, problem: Problem) -> Self {
        Self { entry: Some((list, index)), ..Self::from(problem) }
    }
}

impl From<Problem> for Finding {
    fn from((key, message): Problem) -> Self {
        Self { entry: None, key: Some(key).filter(|key| !key.is_empty()), message, moot_in: None }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((list, index)) = self.entry {
            write!(f, "{} {}: ", list.trim_end_matches('s'), index + 1)?;
        }
        if let Some(key) = self.key {
            write!(f, "{key}: ")?;
        }
        f.write_str(&self.message)
    }
}
