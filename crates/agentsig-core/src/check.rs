use std::fmt;

/// A step of the pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Check {
    /// The headers are well formed and within the limits.
    Parse,
    /// The signature covers what it must.
    Coverage,
    /// The request is addressed to a configured origin.
    Origin,
    /// The time is inside the signature's window.
    Time,
    /// The claimed agent is allowed.
    AllowList,
    /// The claimed agent has this key, and it is in force.
    Key,
    /// The signature matches.
    Signature,
    /// A covered body was received, and matches its digest.
    Body,
    /// The nonce is new.
    Nonce,
    /// The rules and rates admit the agent. It is listed only when it fails.
    Rules,
}

impl Check {
    pub(crate) const ALL: [Self; 9] = [
        Self::Parse,
        Self::Coverage,
        Self::Origin,
        Self::Time,
        Self::AllowList,
        Self::Key,
        Self::Signature,
        Self::Body,
        Self::Nonce,
    ];

    /// The stable name, such as `allow_list`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Parse => "parse",
            Self::Coverage => "coverage",
            Self::Origin => "origin",
            Self::Time => "time",
            Self::AllowList => "allow_list",
            Self::Key => "key",
            Self::Signature => "signature",
            Self::Body => "body",
            Self::Nonce => "nonce",
            Self::Rules => "rules",
        }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Checks(u16);

impl Checks {
    pub(crate) fn insert(&mut self, check: Check) {
        self.0 |= 1 << check as u16;
    }

    pub(crate) fn contains(self, check: Check) -> bool {
        self.0 & (1 << check as u16) != 0
    }
}
