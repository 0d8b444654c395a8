//! The https URLs at which signers publish their keys, with one spelling for each.

use agentsig_core::Failure;
use url::{Position, Url};

use crate::common::{malformed, unsupported};

pub(crate) const MAX_LEN: usize = 2048;

/// An https URL, normalised (RFC 3986, 6.2.2 and 6.2.3) and without its fragment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HttpsUrl {
    text: String,
    path: usize,
    query: usize,
}

impl HttpsUrl {
    /// `what` names the URL in errors.
    pub(crate) fn parse(text: &str, what: &str) -> Result<Self, Failure> {
        let url = parse_https(text, what)?;
        let (origin, path) = (&url[..Position::BeforePath], url.path());
        let path = if path.contains('%') { &normalise_escapes(path) } else { path };
        let text = [origin, path, &url[Position::AfterPath..Position::AfterQuery]].concat();
        Ok(Self { text, path: origin.len(), query: origin.len() + path.len() })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn origin(&self) -> &str {
        &self.text[..self.path]
    }

    pub(crate) fn path(&self) -> &str {
        &self.text[self.path..self.query]
    }

    pub(crate) fn without_query(&self) -> &str {
        &self.text[..self.query]
    }

    pub(crate) fn has_query(&self) -> bool {
        self.query < self.text.len()
    }
}

impl From<HttpsUrl> for String {
    fn from(url: HttpsUrl) -> Self {
        url.text
    }
}

fn parse_https(text: &str, what: &str) -> Result<Url, Failure> {
    // The URL Standard would mend these silently, and then two readers could see two hosts.
    if text.len() > MAX_LEN || text.contains(|c: char| c == '\\' || c <= ' ') {
        return Err(malformed(format!("{what} is over 2048 bytes, or has a space or a backslash")));
    }
    let url =
        Url::parse(text).map_err(|error| malformed(format!("{what} is not valid: {error}")))?;
    if url.scheme() != "https" {
        return Err(unsupported(format!("{what} must be https, not {}", url.scheme())));
    } else if !text
        .get(5..)
        .is_some_and(|rest| rest.starts_with("://") && !rest.starts_with(":///"))
    {
        return Err(malformed(format!("{what} must start with https:// and a host")));
    } else if !url.username().is_empty() || url.password().is_some() {
        return Err(malformed(format!("{what} must have no user name or password")));
    }
    Ok(url)
}

/// Decodes unreserved characters and writes other escapes in upper case. A stray `%` is escaped,
/// so that decoding cannot assemble a new escape.
fn normalise_escapes(path: &str) -> String {
    let mut parts = path.split('%');
    let mut normal = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let digits = part.get(..2).filter(|digits| digits.bytes().all(|b| b.is_ascii_hexdigit()));
        let escape = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        let (byte, rest) = escape.map_or((b'%', part), |byte| (byte, &part[2..]));
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            normal.push(byte.into());
        } else {
            normal.push_str(&format!("%{byte:02X}"));
        }
        normal.push_str(rest);
    }
    normal
}
