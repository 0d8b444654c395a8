use std::fmt;
use std::str::FromStr;

use agentsig_core::ConfigError;

/// How a signer writes its URL in `Signature-Agent`. Three generations of verifier want three
/// forms. agentsig's verifier accepts them all, and gives each the same agent id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// `"https://bot.example"`, for Cloudflare.
    Quoted,
    /// `sig1="https://bot.example"`, or `sig1="https://bot.example/keys";type=jwks_uri`, for UCP and
    /// the IETF's drafts up to draft-ietf-webbotauth-httpsig-protocol-00.
    #[default]
    Typed,
    /// `sig1="https://bot.example/.well-known/http-message-signatures-directory"`, for
    /// draft-ietf-webbotauth-httpsig-protocol-01, whose verifiers fetch the value as it stands.
    Url,
}

impl Form {
    const fn as_str(self) -> &'static str {
        match self {
            Self::Quoted => "quoted",
            Self::Typed => "typed",
            Self::Url => "url",
        }
    }
}

/// Reads `quoted`, `typed` or `url`.
impl FromStr for Form {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let form =
            [Self::Quoted, Self::Typed, Self::Url].into_iter().find(|it| it.as_str() == text);
        form.ok_or_else(|| ConfigError::new("the form must be quoted, typed or url"))
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
