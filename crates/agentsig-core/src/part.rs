use std::fmt;

/// Something that a signature can be required to cover, whatever its scheme.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Part {
    /// The method.
    Method,
    /// The path.
    Path,
    /// The query. A request without one meets this.
    Query,
    /// The body. A request without one meets this.
    Body,
    /// A nonce that was checked, which rules out a replay.
    Nonce,
}

impl Part {
    /// The stable name, such as `method`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::Path => "path",
            Self::Query => "query",
            Self::Body => "body",
            Self::Nonce => "nonce",
        }
    }

    /// The RFC 9421 component that a challenge asks for. A nonce is a parameter instead.
    pub(crate) const fn component(self) -> Option<&'static str> {
        match self {
            Self::Method => Some("@method"),
            Self::Path => Some("@path"),
            Self::Query => Some("@query"),
            Self::Body => Some("content-digest"),
            Self::Nonce => None,
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
