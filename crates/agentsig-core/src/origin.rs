use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use http::Uri;
use http::uri::Authority;

use crate::ConfigError;

/// A URL scheme and an authority, normalised: in lower case and without the default port.
///
/// ```
/// let origin: agentsig_core::Origin = "https://Shop.Example:443".parse()?;
/// assert_eq!(origin.authority(), "shop.example");
/// # Ok::<(), agentsig_core::ConfigError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    https: bool,
    authority: String,
    host_len: usize,
    port: u16,
}

impl Origin {
    /// The origin of an absolute `http` or `https` URI.
    pub fn of(uri: &Uri) -> Result<Self, ConfigError> {
        let https = match uri.scheme_str() {
            Some("https") => true,
            Some("http") => false,
            _ => return Err(ConfigError::new("the URL must start with https://")),
        };
        let (host, port) = uri.authority().and_then(host_and_port).ok_or_else(|| {
            ConfigError::new("the URL must have a host, no user name, and a valid port if any")
        })?;
        Ok(Self::new(https, host, port))
    }

    pub(crate) fn new(https: bool, host: &str, port: Option<u16>) -> Self {
        let port = port.unwrap_or(default_port(https));
        let mut authority = host.to_ascii_lowercase();
        if port != default_port(https) {
            authority = format!("{authority}:{port}");
        }
        Self { https, authority, host_len: host.len(), port }
    }

    /// `https` or `http`.
    pub fn scheme(&self) -> &'static str {
        if self.https { "https" } else { "http" }
    }

    /// The host, and the port unless it is the default.
    pub fn authority(&self) -> &str {
        &self.authority
    }

    /// Whether a signature sent here is safe from onlookers: over https, or on loopback.
    pub fn is_secure(&self) -> bool {
        let host = self.host();
        self.https
            || host == "localhost"
            || host.ends_with(".localhost")
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    /// The host, without a port.
    pub fn host(&self) -> &str {
        &self.authority[..self.host_len]
    }

    /// Whether a `Host` with this port, or with none, could mean this origin.
    pub(crate) fn has_port(&self, port: Option<u16>) -> bool {
        port.unwrap_or(default_port(self.https)) == self.port
    }

    pub(crate) fn with_host(&self, host: &str) -> Self {
        Self::new(self.https, host, Some(self.port))
    }
}

impl FromStr for Origin {
    type Err = ConfigError;

    /// Reads `scheme://host[:port]`, with nothing after it but an optional `/`.
    fn from_str(text: &str) -> Result<Self, ConfigError> {
        // The text is not echoed when it may hold a password.
        let shown = if text.contains('@') { "…" } else { text };
        let invalid = |why: &str| ConfigError::new(format!("{shown:?} is not an origin: {why}"));
        if !text.is_ascii() {
            return Err(invalid("write an international name in its xn-- form"));
        }
        let uri = text.parse::<Uri>().map_err(|_| invalid("expected https://host[:port]"))?;
        let origin = Self::of(&uri).map_err(|error| invalid(&error.to_string()))?;
        if uri.path() != "/" || text.contains(['?', '#']) {
            return Err(invalid("it must have no path, query or fragment"));
        }
        Ok(origin)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme(), self.authority)
    }
}

/// Splits an authority, refusing what `http` lets through: a user name, or a port that is no port.
pub(crate) fn host_and_port(authority: &Authority) -> Option<(&str, Option<u16>)> {
    let (text, host) = (authority.as_str(), authority.host());
    if host.is_empty() || text.contains('@') {
        return None;
    }
    match text.strip_prefix(host)? {
        "" | ":" => Some((host, None)),
        rest => {
            let digits = rest.strip_prefix(':').filter(|port| !port.starts_with('+'))?;
            Some((host, Some(digits.parse().ok()?)))
        }
    }
}

fn default_port(https: bool) -> u16 {
    if https { 443 } else { 80 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(text: &str) -> Origin {
        text.parse().unwrap()
    }

    #[test]
    fn only_the_default_port_is_dropped() {
        assert_eq!(origin("https://Shop.Example:443").authority(), "shop.example");
        assert_eq!(origin("https://shop.example:80/").authority(), "shop.example:80");
        assert_eq!(origin("HTTP://[::1]:80").to_string(), "http://[::1]");
    }

    #[test]
    fn anything_beyond_scheme_host_and_port_is_refused() {
        let bad = ["a.example", "ftp://a", "https://a/b", "https://a?b", "https://a#b", "https://"];
        for text in bad.into_iter().chain(["https://a:99999", "https://a:+1", "https://ü.example"])
        {
            assert!(text.parse::<Origin>().is_err(), "{text}");
        }
        let error = "https://me:hunter2@a".parse::<Origin>().unwrap_err();
        assert!(!error.to_string().contains("hunter2"));
    }

    #[test]
    fn http_is_secure_on_loopback_alone() {
        for text in ["https://a", "http://localhost:1", "http://127.0.0.2", "http://[::1]:1"] {
            assert!(origin(text).is_secure(), "{text}");
        }
        for text in ["http://a", "http://localhost.example", "http://127.0.0.1.example"] {
            assert!(!origin(text).is_secure(), "{text}");
        }
    }
}
