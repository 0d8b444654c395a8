//! Turns a gateway's check back into the request that it asks about.
//!
//! A check carries the caller's headers beside the gateway's. So a header is believed only if the
//! gateway's convention demands it, since a configuration that forgets it then fails at once. What is
//! optional comes in the check's own path, which no caller has a say in.

use agentsig_config::internal::{Gateway, join_split_cookies};
use http::header::{CONTENT_LENGTH, HOST};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderValue, Method, Uri};

use super::convention::{Convention, Fact, names};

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
    let convention = Convention::of(gateway);
    let original = match &convention {
        Convention::Url { method, url } => Some((read(method)?, split_url(read(url)?)?)),
        Convention::Forwarded { method, host, target } => {
            Some((read(method)?, in_origin_form(read(host)?, read(target)?)?))
        }
        Convention::Mirror => None,
    };
    let shown = shown(gateway, check, has_body)?;
    if let Some((method, (host, target))) = original {
        let method = Method::from_bytes(method.as_bytes()).map_err(|_| invalid("method"))?;
        let (host, uri) = (parse_host(host)?, parse_target(target)?);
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

fn only<'h>(gateway: Gateway, headers: &'h HeaderMap, fact: &Fact) -> Result<&'h str, Unclear> {
    let Fact { name, sent_by } = fact;
    let mut lines = headers.get_all(name).iter();
    let fault = match (lines.next(), lines.next()) {
        (Some(line), None) => {
            return str::from_utf8(line.as_bytes()).map_err(|_| invalid(name.as_str()));
        }
        (None, _) => format!("the check lacks {name}, which is sent by `{sent_by}`"),
        _ => format!("the check has {name} twice; only `{sent_by}` may send it"),
    };
    Err(setup(gateway, &fault))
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

/// A comma is what is left of two lines that a gateway has joined.
fn parse_host(host: &str) -> Result<HeaderValue, Unclear> {
    let is_valid = !host.contains(['@', ',']) && host.parse::<Authority>().is_ok();
    host.parse().ok().filter(|_| is_valid).ok_or_else(|| invalid("host"))
}

/// The parser would drop a fragment, which the gateway passes on.
fn parse_target(target: &str) -> Result<Uri, Unclear> {
    let parsed = target.parse::<PathAndQuery>().ok().filter(|_| !target.contains('#'));
    parsed.map(Uri::from).ok_or_else(|| invalid("target"))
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
mod tests;
