//! The hosts that a flag, a tunnel and a request name.

use std::fmt;
use std::str::FromStr;

use agentsig::Origin;
use anyhow::{Context, Error, Result};
use http::Uri;
use http::header::HOST;
use http::request::Parts;
use rustls::pki_types::ServerName;

/// A host's name in lower case or its IP address, with or without a port.
#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    name: String,
    port: Option<u16>,
}

impl FromStr for Host {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((name, port)) => (name, Some(port)),
            None => (text, None),
        };
        let is_valid = match name.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => !name.contains(':') && ServerName::try_from(name).is_ok(),
        };
        let port = port.map(|it| it.parse().ok().filter(|_| !it.starts_with('+')).ok_or(()));
        let port = port.transpose().ok().filter(|_| is_valid);
        let port = port.context("expected a host, such as api.example.com or localhost:8443")?;
        Ok(Self { name: name.to_ascii_lowercase(), port })
    }
}

impl Host {
    /// The host and port of an http or https URL.
    pub(super) fn of(uri: &Uri) -> Option<Self> {
        let mut host: Self = uri.authority()?.as_str().parse().ok()?;
        host.port.get_or_insert(default_port(uri.scheme_str()?)?);
        Some(host)
    }

    /// Where a tunnel is to go. `CONNECT` has no default port.
    pub(super) fn of_tunnel(uri: &Uri) -> Option<Self> {
        uri.authority()?.as_str().parse().ok().filter(|host: &Self| host.port.is_some())
    }

    /// As a certificate names it.
    pub(super) fn name(&self) -> &str {
        self.name.trim_matches(['[', ']'])
    }

    /// Whether `other` is this host, on this port if one is given.
    pub(super) fn includes(&self, other: &Self) -> bool {
        self.name.trim_end_matches('.') == other.name.trim_end_matches('.')
            && self.port.is_none_or(|port| other.port == Some(port))
    }

    pub(super) fn origin(&self, scheme: &str) -> Result<Origin> {
        Ok(format!("{scheme}://{self}").parse()?)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

/// Whether the request's target and each `Host` name `origin`, where they name anything.
pub(super) fn names_only(head: &Parts, origin: &Origin) -> bool {
    let target = head.uri.authority().map(|it| it.as_str().as_bytes());
    head.headers.get_all(HOST).iter().map(|it| it.as_bytes()).chain(target).all(|named| {
        let respelt =
            || str::from_utf8(named).ok()?.parse::<Host>().ok()?.origin(origin.scheme()).ok();
        named == origin.authority().as_bytes() || respelt().as_ref() == Some(origin)
    })
}

fn default_port(scheme: &str) -> Option<u16> {
    match scheme {
        "http" => Some(80),
        "https" => Some(443),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(text: &str) -> Host {
        text.parse().unwrap()
    }

    #[test]
    fn only_a_name_or_an_address_with_a_port_is_a_host() {
        for text in ["a.example", "a.example.:1", "127.0.0.1:80", "[::1]", "[::1]:443", "a_b"] {
            assert_eq!(host(text).to_string(), text);
        }
        for text in [
            "",
            ":1",
            "a:",
            "a:+1",
            "a:65536",
            "::1",
            "[a]",
            "*.a.example",
            "u@a",
            "u:p@a",
            "a/b",
            "https://a",
            "a b",
            "a,b",
            "bücher.example",
        ] {
            assert!(text.parse::<Host>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_host_includes_its_ports_and_no_other_name() {
        assert!(host("A.example").includes(&host("a.EXAMPLE.:8443")));
        assert!(host("a.example:443").includes(&host("a.example:443")));
        assert!(!host("a.example:443").includes(&host("a.example:8443")));
        for other in ["b.a.example:443", "xa.example:443", "a.example.org:443"] {
            assert!(!host("a.example").includes(&host(other)), "{other}");
        }
    }

    #[test]
    fn a_request_may_respell_its_origin_but_not_name_another() {
        let names_it = |target: &str, hosts: &[&str]| {
            let request =
                hosts.iter().fold(http::Request::get(target), |it, &to| it.header(HOST, to));
            names_only(
                &request.body(()).unwrap().into_parts().0,
                &"https://a.example".parse().unwrap(),
            )
        };
        assert!(names_it("/", &["A.example:443"]) && names_it("https://a.example/", &[]));
        assert!(!names_it("/", &["a.example:80"]) && !names_it("/", &["a.example", "b.example"]));
        assert!(!names_it("https://b.example/", &["a.example"]) && !names_it("/", &[""]));
    }
}
