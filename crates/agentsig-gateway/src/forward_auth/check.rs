//! Turns a gateway's check back into the request that it asks about.
//!
//! A check carries the caller's headers beside the gateway's. So a header is believed only if the
//! gateway's convention demands it, since a configuration that forgets it then fails at once. What is
//! optional comes in the check's own path, which no caller has a say in.

use std::borrow::Cow;

use agentsig_config::internal::{Gateway, join_split_cookies};
use http::header::{CONTENT_LENGTH, HOST};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderValue, Method, Uri};
use percent_encoding::percent_encode_byte;

use super::convention::{Convention, GatewayHeader, names};

/// Envoy never passes on a caller's copy of this.
const PARTIAL_BODY: &str = "x-envoy-auth-partial-body";

/// What a check shows of the request's body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shown {
    /// The check's body is the request's, even if that is none.
    Whole,
    /// There is or may be more, with this length if it is known.
    Unseen(Option<u64>),
}

/// Why a check cannot be understood.
#[derive(Debug)]
pub(super) enum Unclear {
    /// The gateway's configuration is at fault.
    Setup(String),
    /// The caller's request is.
    Request(String),
}

/// Rewrites `check` as the original request's head. On an error it is left as it came.
pub(super) fn rebuild(
    gateway: Gateway,
    check: &mut Parts,
    has_body: bool,
) -> Result<Shown, Unclear> {
    let read = |fact| only(gateway, &check.headers, fact);
    let original = match &Convention::of(gateway) {
        Convention::Url { method, url } => {
            let (method, url) = (read(method)?, read(url)?);
            Some((parse_method(&method)?, parse_url(split_url(&url)?)?))
        }
        Convention::Forwarded { method, host, target } => {
            let (method, host, target) = (read(method)?, read(host)?, read(target)?);
            Some((parse_method(&method)?, parse_url(in_origin_form(&host, &target)?)?))
        }
        Convention::Mirror => None,
    };
    let shown = shown(gateway, check, has_body)?;
    if let Some((method, (host, uri))) = original {
        (check.method, check.uri) = (method, uri);
        check.headers.insert(HOST, host);
    }
    // A signature may cover Content-Length, which by now is the check's own.
    match shown {
        Shown::Whole if has_body => None,
        Shown::Whole => check.headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0")),
        Shown::Unseen(Some(length)) => check.headers.insert(CONTENT_LENGTH, length.into()),
        Shown::Unseen(None) => check.headers.remove(CONTENT_LENGTH),
    };
    // The gateway's own HTTP/2 client may have split them.
    join_split_cookies(check);
    Ok(shown)
}

fn only<'h>(
    gateway: Gateway,
    headers: &'h HeaderMap,
    fact: &GatewayHeader,
) -> Result<Cow<'h, str>, Unclear> {
    let GatewayHeader { name, sent_by } = fact;
    let mut lines = headers.get_all(name).iter();
    let fault = match (lines.next(), lines.next()) {
        (Some(line), None) => return Ok(text(line.as_bytes())),
        (None, _) => format!("the check lacks {name}, which is sent by `{sent_by}`"),
        _ => format!("the check has {name} twice; only `{sent_by}` may send it"),
    };
    Err(setup(gateway, &fault))
}

/// Gateways pass on a target in Latin-1. Such bytes are escaped, which leaves their meaning.
fn text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    text.into()
}

/// An error that says where the right configuration is.
pub(super) fn setup(gateway: Gateway, fault: &str) -> Unclear {
    let (name, file) = names(gateway);
    Unclear::Setup(format!(
        "{fault} (see examples/gateways/{file}, or change gateway = \"{name}\" if yours is another)"
    ))
}

fn invalid(part: &str) -> Unclear {
    Unclear::Request(format!("the request's {part} is not valid"))
}

/// A URL parser would let a host of `a.example?` turn the path into a query.
fn split_url(url: &str) -> Result<(&str, &str), Unclear> {
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"));
    rest.and_then(|rest| Some(rest.split_at(rest.find('/')?))).ok_or_else(|| invalid("URL"))
}

/// A caller may give a whole URL as its target, which must then be for the same host.
fn in_origin_form<'h>(host: &'h str, target: &'h str) -> Result<(&'h str, &'h str), Unclear> {
    if target.starts_with('/') || target == "*" {
        return Ok((host, target));
    }
    let same_host = |(named, _): &(&str, &str)| named.eq_ignore_ascii_case(host);
    split_url(target).ok().filter(same_host).ok_or_else(|| invalid("target"))
}

fn parse_method(method: &str) -> Result<Method, Unclear> {
    Method::from_bytes(method.as_bytes()).map_err(|_| invalid("method"))
}

fn parse_url((host, target): (&str, &str)) -> Result<(HeaderValue, Uri), Unclear> {
    Ok((parse_host(host)?, parse_target(target)?))
}

/// A comma is what is left of two lines that a gateway has joined.
fn parse_host(host: &str) -> Result<HeaderValue, Unclear> {
    let is_valid = !host.contains(['@', ',']) && host.parse::<Authority>().is_ok();
    host.parse().ok().filter(|_| is_valid).ok_or_else(|| invalid("host"))
}

/// The parser would drop a fragment, which the gateway passes on.
fn parse_target(target: &str) -> Result<Uri, Unclear> {
    let parsed = target.parse::<PathAndQuery>().or_else(|_| escaped(target).parse());
    parsed.ok().filter(|_| !target.contains('#')).map(Uri::from).ok_or_else(|| invalid("target"))
}

/// The target without the printable characters that gateways take and our parser does not.
fn escaped(target: &str) -> String {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let both = path.replace('`', "%60") + &query.replace('"', "%22");
    both.replace('<', "%3C").replace('>', "%3E")
}

fn shown(gateway: Gateway, check: &Parts, has_body: bool) -> Result<Shown, Unclear> {
    let path = check.uri.path();
    match gateway {
        Gateway::Envoy => {
            let is_whole = check.headers.get_all(PARTIAL_BODY).iter().eq(["false"]);
            Ok(if is_whole { Shown::Whole } else { Shown::Unseen(None) })
        }
        // Traefik sends all of a body or none of it.
        Gateway::Traefik if has_body => Ok(Shown::Whole),
        Gateway::Traefik | Gateway::Haproxy if path == "/body/whole" => Ok(Shown::Whole),
        Gateway::Nginx if has_body => {
            let fault = "the check has a content-length, which is removed by \
                `proxy_set_header Content-Length \"\";`";
            Err(setup(gateway, fault))
        }
        _ => match path.strip_prefix("/body/length=").filter(|length| !length.is_empty()) {
            None => Ok(Shown::Unseen(None)),
            Some(length) => match length.parse() {
                Ok(0) if !has_body => Ok(Shown::Whole),
                Ok(length) => Ok(Shown::Unseen(Some(length))),
                Err(_) => Err(Unclear::Request("the request's body needs a Content-Length".into())),
            },
        },
    }
}

#[cfg(test)]
mod tests {
    use Gateway::{Caddy, Envoy, Haproxy, Nginx, Traefik};
    use http::Request;

    use super::*;

    /// The facts of one request in both conventions, which disagree.
    const BOTH: &str = "x-original-method: PUT\nx-original-url: https://a.example:8443/%61?q\n\
    x-forwarded-method: DELETE\nx-forwarded-host: b.example\nx-forwarded-uri: //b/../c?";

    fn head(path: &str, headers: &str) -> Parts {
        let lines = headers.lines().map(|line| line.split_once(": ").unwrap());
        let request = Request::get(path).header(HOST, "check.example");
        let request = lines.fold(request, |request, (name, value)| request.header(name, value));
        request.body(()).unwrap().into_parts().0
    }

    fn original(gateway: Gateway, headers: &str) -> Result<String, Unclear> {
        let mut head = head("/check", headers);
        rebuild(gateway, &mut head, false)?;
        Ok(format!("{} {} {}", head.method, head.headers[HOST].to_str().unwrap(), head.uri))
    }

    #[test]
    fn each_gateway_is_read_by_its_own_convention_alone() {
        assert_eq!(original(Nginx, BOTH).unwrap(), "PUT a.example:8443 /%61?q");
        for gateway in [Caddy, Traefik, Haproxy] {
            assert_eq!(original(gateway, BOTH).unwrap(), "DELETE b.example //b/../c?");
        }
        assert_eq!(original(Envoy, BOTH).unwrap(), "GET check.example /check");
    }

    #[test]
    fn a_host_cannot_hide_the_path() {
        for host in ["a.example?", "a.example#", "me@a.example", "a.example,b.example", "a b", ""] {
            for gateway in [Nginx, Caddy] {
                let headers = BOTH
                    .replace("a.example:8443", host)
                    .replace("b.example\n", &format!("{host}\n"));
                assert!(matches!(original(gateway, &headers), Err(Unclear::Request(_))), "{host}");
            }
        }
    }

    #[test]
    fn a_target_is_a_path_with_no_fragment() {
        let with = |target| original(Caddy, &BOTH.replace("//b/../c?", target));
        for target in ["/open#/../admin", "admin", "?q", "", "/a, /b", "https://other.example/a"] {
            assert!(matches!(with(target), Err(Unclear::Request(_))), "{target}");
        }
        assert!(original(Nginx, &BOTH.replace("?q", "#/../admin")).is_err());
        assert_eq!(with("https://b.example/a?q").unwrap(), "DELETE b.example /a?q");
        assert_eq!(with("*").unwrap(), "DELETE b.example *");
    }

    #[test]
    fn a_body_is_unseen_unless_the_gateway_itself_says_otherwise() {
        let (whole, unknown) = (Some(Shown::Whole), Some(Shown::Unseen(None)));
        let envoys = format!("{PARTIAL_BODY}: false");
        let cases = [
            (Nginx, "/body/length=0", "", false, whole),
            (Nginx, "/body/length=7", "", false, Some(Shown::Unseen(Some(7)))),
            (Nginx, "/body/length=", "content-length: 0", false, unknown),
            (Nginx, "/body/whole", &envoys, false, unknown),
            (Nginx, "/body/length=7", "", true, None),
            (Caddy, "/check?/body/length=0", &envoys, false, unknown),
            (Caddy, "/body/length=undeclared", "", false, None),
            (Traefik, "/", "content-length: 0", false, unknown),
            (Traefik, "/", "", true, whole),
            (Traefik, "/body/whole", "", false, whole),
            (Haproxy, "/", "", true, unknown),
            (Haproxy, "/body/whole", "", true, whole),
            (Envoy, "/body/whole", "", true, unknown),
            (Envoy, "/body/length=0", "", false, unknown),
            (Envoy, "/", &envoys, true, whole),
            (Envoy, "/", &format!("{envoys}\n{PARTIAL_BODY}: true"), true, unknown),
        ];
        for (gateway, path, header, has_body, expected) in cases {
            let mut head = head(path, &format!("{BOTH}\n{header}"));
            assert_eq!(rebuild(gateway, &mut head, has_body).ok(), expected, "{gateway:?} {path}");
        }
    }

    #[test]
    fn cookies_that_the_gateway_split_are_joined() {
        let mut head = head("/", &format!("{BOTH}\ncookie: a=1\ncookie: b=2"));
        head.version = http::Version::HTTP_2;
        rebuild(Traefik, &mut head, false).unwrap();
        assert!(head.headers.get_all("cookie").iter().eq(["a=1; b=2"]));
    }
}
