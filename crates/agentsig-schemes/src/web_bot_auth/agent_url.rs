use std::str::FromStr;

use agentsig_core::{ConfigError, Failure};
use agentsig_rfc9421::directory::WELL_KNOWN_PATH;

use crate::common::misconfigured;
use crate::profile::url::{HttpsUrl, MAX_LEN};

const WHAT: &str = "the agent's URL";
/// What the id of an agent without a URL starts with.
pub(super) const THUMBPRINT_URN: &str = "urn:ietf:params:oauth:jwk-thumbprint:sha-256:";

/// An agent's URL, normalised (RFC 3986, 6.2.2 and 6.2.3).
///
/// ```
/// let url: agentsig_schemes::web_bot_auth::AgentUrl = "https://Bot.Example:443/".parse()?;
/// assert_eq!(url.id(), "https://bot.example");
/// assert_eq!(url.directory(), "https://bot.example/.well-known/http-message-signatures-directory");
/// # Ok::<(), agentsig_core::ConfigError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AgentUrl {
    directory: String,
    id_len: usize,
}

impl AgentUrl {
    /// The agent's id.
    pub fn id(&self) -> &str {
        &self.directory[..self.id_len]
    }

    /// The URL that its keys are fetched from.
    pub fn directory(&self) -> &str {
        &self.directory
    }

    pub(super) fn is_well_known(&self) -> bool {
        self.directory[self.id_len..] == *WELL_KNOWN_PATH
    }

    pub(super) fn has_query(&self) -> bool {
        self.directory[self.id_len..].starts_with('?')
    }

    /// Whether `text` is a URL with no path, which stands for the well-known directory there.
    pub(super) fn is_origin(text: &str) -> bool {
        HttpsUrl::parse(text, WHAT).is_ok_and(|url| url.path() == "/")
    }

    pub(super) fn parse(text: &str) -> Result<Self, Failure> {
        let origin = text.strip_suffix('/').unwrap_or(text);
        if is_normal_origin(origin) { Ok(Self::well_known(origin)) } else { Self::normalise(text) }
    }

    /// Like [`parse`](Self::parse), except that an origin's keys are at its root.
    pub(super) fn parse_as_it_stands(text: &str) -> Result<Self, Failure> {
        let mut url = Self::parse(text)?;
        if Self::is_origin(text) {
            url.directory.truncate(url.id_len + 1);
        }
        Ok(url)
    }

    fn well_known(origin: &str) -> Self {
        Self { directory: [origin, WELL_KNOWN_PATH].concat(), id_len: origin.len() }
    }

    fn normalise(text: &str) -> Result<Self, Failure> {
        let url = HttpsUrl::parse(text, WHAT)?;
        if url.path() == "/" || url.path() == WELL_KNOWN_PATH {
            return Ok(Self::well_known(url.origin()));
        }
        Ok(Self { id_len: url.without_query().len(), directory: url.into() })
    }
}

impl FromStr for AgentUrl {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::parse(text).map_err(misconfigured)
    }
}

/// Whether `text` is an origin that the URL Standard plainly leaves as it is, which is what nearly
/// every agent sends. IP addresses and international names are not among those.
fn is_normal_origin(text: &str) -> bool {
    let Some(authority) = text.strip_prefix("https://") else { return false };
    let mut parts = authority.as_bytes().splitn(2, |&byte| byte == b':');
    let mut labels = parts.next().unwrap_or_default().rsplit(|&byte| byte == b'.').peekable();
    let is_label = |label: &[u8]| {
        !label.starts_with(b"xn--")
            && label.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    let is_port = |port: &[u8]| {
        let number = str::from_utf8(port).ok().and_then(|port| port.parse::<u16>().ok());
        matches!(port, [b'1'..=b'9', ..]) && number.is_some_and(|number| number != 443)
    };
    text.len() < MAX_LEN
        && matches!(labels.peek(), Some([b'a'..=b'z', ..]))
        && labels.all(is_label)
        && parts.all(is_port)
}

#[cfg(test)]
mod tests {
    use agentsig_core::Reason;

    use super::*;

    #[test]
    fn every_spelling_of_the_well_known_directory_is_the_origin() {
        let paths =
            ["", "/", "?a", "/#a", "/x/..", "/%2ewell-known/http-message-signatures-director%79?a"];
        for path in paths.into_iter().chain([WELL_KNOWN_PATH]) {
            let url = AgentUrl::parse(&format!("HTTPS://Bot.Example:443{path}")).unwrap();
            assert_eq!((url.id(), url.is_well_known()), ("https://bot.example", true), "{path}");
        }
    }

    #[test]
    fn the_shortcut_for_origins_agrees_with_the_url_standard() {
        const PIECES: [&str; 14] =
            ["", "a", "B", "0", "7", "0x", "-", ".", "xn--", ":", ":443", ":65536", "/", "@"];
        let mut shortcuts = 0;
        for number in 0..PIECES.len().pow(4) {
            let piece = |place| PIECES[number / PIECES.len().pow(place) % PIECES.len()];
            let text = ["https://", piece(0), piece(1), piece(2), piece(3)].concat();
            shortcuts += usize::from(is_normal_origin(&text));
            assert_eq!(AgentUrl::parse(&text), AgentUrl::normalise(&text), "{text}");
        }
        assert!(shortcuts > 500, "{shortcuts}");
        assert!(AgentUrl::parse(&format!("https://{}", "a".repeat(MAX_LEN))).is_err());
    }

    #[test]
    fn another_url_is_fetched_with_its_query_and_named_without() {
        let url = AgentUrl::parse("https://bot.example:8443/a/./%7ek%2fy%%32e?v=1#f").unwrap();
        assert_eq!(url.id(), "https://bot.example:8443/a/~k%2Fy%252e");
        assert_eq!(url.directory(), "https://bot.example:8443/a/~k%2Fy%252e?v=1");
    }

    #[test]
    fn unclear_urls_are_malformed_and_other_schemes_unsupported() {
        let long = format!("https://a/{}", "a".repeat(MAX_LEN));
        for text in
            ["", "bot.example", "https:a", "https:///a", r"https://a\@b", "https://a@b", &long]
        {
            assert_eq!(AgentUrl::parse(text).unwrap_err().reason(), Reason::Malformed, "{text}");
        }
        for text in ["http://bot.example", "data:application/json,{}"] {
            assert_eq!(AgentUrl::parse(text).unwrap_err().reason(), Reason::Unsupported);
        }
    }
}
