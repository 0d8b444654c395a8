//! Which headers cross the proxy. The upstream believes `Agentsig-*`, so no caller may have a say
//! in them.

use std::net::IpAddr;

use agentsig::{Verdict, sigilum};
use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Version};

const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];
/// How the names of the four schemes' own headers start.
const SIGNATURE_HEADERS: [&str; 5] =
    ["signature", "content-digest", "apertoid-signature", "sigilum-", "x-aip-"];
const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The status that refuses a request which the upstream could read otherwise than we do.
pub(super) fn unforwardable<B>(request: &Request<B>) -> Option<StatusCode> {
    let (uri, headers) = (request.uri(), request.headers());
    let has_one_host = match headers.get_all(HOST).iter().count() {
        0 => uri.authority().is_some_and(|authority| !authority.as_str().contains('@')),
        hosts => hosts == 1,
    };
    if request.method() == Method::CONNECT {
        Some(StatusCode::METHOD_NOT_ALLOWED)
    } else if !has_one_host || uri.path_and_query().is_none() {
        Some(StatusCode::BAD_REQUEST)
    } else if tokens(headers, &TRANSFER_ENCODING).any(|coding| coding != "chunked") {
        Some(StatusCode::NOT_IMPLEMENTED)
    } else {
        None
    }
}

/// No other upgrade is relayed: after `h2c`, a caller could send requests that we never see.
pub(super) fn asks_for_websocket(head: &Parts) -> bool {
    head.method == Method::GET && head.version == Version::HTTP_11 && is_websocket(&head.headers)
}

pub(super) fn is_websocket(headers: &HeaderMap) -> bool {
    tokens(headers, &CONNECTION).any(|option| option == "upgrade")
        && tokens(headers, &UPGRADE).any(|protocol| protocol == "websocket")
}

pub(super) fn set_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Turns a caller's headers into those for an HTTP/1.1 upstream.
pub(super) fn prepare_request(head: &mut Parts, verdict: &Verdict, peer: IpAddr, has_body: bool) {
    let headers = &mut head.headers;
    let takes_trailers = tokens(headers, &TE).any(|coding| coding == "trailers");
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    remove_hop_by_hop(headers, |name| is_protected(name, verdict));
    remove_where(headers, |name| is_reserved(name) || is_impostor(name, verdict));
    let trailers = tokens(headers, &TRAILER).filter(|name| is_allowed_trailer(name, verdict));
    let trailers: Vec<_> = trailers.collect();
    headers.remove(TRAILER);

    // From here on, nothing is removed.
    if !trailers.is_empty() {
        set(headers, TRAILER, trailers.join(", "));
    }
    if takes_trailers {
        set(headers, TE, "trailers");
        set(headers, CONNECTION, "te");
    }
    // hyper would drop the body of a GET whose length it is not told.
    if has_body && !headers.contains_key(CONTENT_LENGTH) {
        set(headers, TRANSFER_ENCODING, "chunked");
    }
    if let Some(authority) = head.uri.authority().filter(|_| !headers.contains_key(HOST)) {
        set(headers, HOST, authority.as_str());
    }
    if head.version == Version::HTTP_2 && headers.contains_key(COOKIE) {
        join(headers, COOKIE, "; ", None);
    }
    join(headers, X_FORWARDED_FOR, ", ", Some(&peer.to_canonical().to_string()));
    announce(headers, verdict);
}

pub(super) fn prepare_trailers(trailers: &mut HeaderMap, verdict: &Verdict) {
    remove_where(trailers, |name| !is_allowed_trailer(name, verdict));
}

pub(super) fn prepare_response(headers: &mut HeaderMap) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    remove_hop_by_hop(headers, |_| false);
}

fn announce(headers: &mut HeaderMap, verdict: &Verdict) {
    let agent = verdict.agent();
    let fields = [
        ("agentsig-outcome", Some(verdict.outcome().as_str())),
        ("agentsig-agent", agent.map(|agent| agent.id())),
        ("agentsig-scheme", verdict.scheme()),
        ("agentsig-subject", agent.and_then(|it| it.details()).map(sigilum::Details::subject)),
        ("agentsig-reason", verdict.reason().map(|reason| reason.as_str())),
    ];
    for (name, value) in fields {
        if let Some(value) = value {
            set(headers, HeaderName::from_static(name), value);
        }
    }
}

/// CGI-style servers fold punctuation, so that `Agentsig_Agent` and `Agentsig.Agent` are ours too.
fn is_reserved(name: &str) -> bool {
    let name = name.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
    name.strip_prefix("agentsig").is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
}

/// Whether such a server would take this header for one that is signed, or that we add to.
fn is_impostor(name: &str, verdict: &Verdict) -> bool {
    let is_folded = |c: char| c != '-' && !c.is_ascii_alphanumeric();
    name.contains(is_folded) && !is_covered(name, verdict) && {
        let folded = name.replace(is_folded, "-");
        is_covered(&folded, verdict) || X_FORWARDED_FOR == *folded
    }
}

/// Whether a header must arrive as it was verified.
fn is_protected(name: &str, verdict: &Verdict) -> bool {
    name == HOST
        || name == CONTENT_LENGTH
        || SIGNATURE_HEADERS.iter().any(|start| name.starts_with(start))
        || is_covered(name, verdict)
}

fn is_covered(name: &str, verdict: &Verdict) -> bool {
    let claims = verdict.signatures().iter().filter_map(|signature| signature.claim());
    claims.flat_map(|claim| claim.covered()).any(|it| it.split(';').next() == Some(name))
}

/// Some servers merge trailers into the headers.
fn is_allowed_trailer(name: &str, verdict: &Verdict) -> bool {
    !(is_reserved(name)
        || is_impostor(name, verdict)
        || is_protected(name, verdict)
        || name == X_FORWARDED_FOR)
}

fn remove_hop_by_hop(headers: &mut HeaderMap, keep: impl Fn(&str) -> bool) {
    let named: Vec<_> = tokens(headers, &CONNECTION).collect();
    remove_where(headers, |name| {
        HOP_BY_HOP.contains(&name) || (named.iter().any(|it| it == name) && !keep(name))
    });
}

fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| unwanted(name.as_str())).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// The members of a comma-separated header, in lower case.
fn tokens<'h>(headers: &'h HeaderMap, name: &HeaderName) -> impl Iterator<Item = String> + use<'h> {
    let members =
        headers.get_all(name).into_iter().flat_map(|it| it.as_bytes().split(|&b| b == b','));
    members.map(|member| String::from_utf8_lossy(member.trim_ascii()).to_ascii_lowercase())
}

/// Makes one line of a header's lines, and of `last`.
fn join(headers: &mut HeaderMap, name: HeaderName, separator: &str, last: Option<&str>) {
    let lines = headers.get_all(&name).iter().map(HeaderValue::as_bytes);
    let joined =
        lines.chain(last.map(str::as_bytes)).collect::<Vec<_>>().join(separator.as_bytes());
    set(headers, name, joined);
}

/// Every value here is a constant, an address, or made of header values, so it is a valid one.
fn set(headers: &mut HeaderMap, name: HeaderName, value: impl AsRef<[u8]>) {
    if let Ok(value) = HeaderValue::from_bytes(value.as_ref()) {
        headers.insert(name, value);
    }
}
