//! Which headers cross the proxy. Everything here is a pure function.

use std::borrow::Cow;
use std::net::IpAddr;

use agentsig::Origin;
use agentsig_config::internal::{fold, join_split_cookies, overrides_method};
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRAILER, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode};

use crate::forwarding::{
    X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, is_forwarding, is_forwarding_folded,
};
use crate::hops::{HOP_BY_HOP, remove_hop_by_hop, remove_where, tokens};
use crate::identity::{Field, is_reserved};

/// What the proxy knows of a request beyond its head.
pub struct RequestContext<'a> {
    /// The `Agentsig-*` headers.
    pub identity: &'a [Field<'a>],
    /// What is covered by the signature of the agent that those headers name. No other signature
    /// has a say in what is forwarded, since anyone can add one.
    pub covered: &'a [&'a str],
    /// The headers that the schemes parse.
    pub schemes: &'a [HeaderName],
    /// The configured origin that the request is addressed to.
    pub origin: Option<&'a Origin>,
    /// Who connected.
    pub peer: Hop,
    /// Whether a body follows.
    pub has_body: bool,
}

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Hop {
    /// Its address.
    pub address: IpAddr,
    /// Whether it is among `trusted_proxies`.
    pub is_trusted: bool,
    /// Whether it speaks TLS to us.
    pub uses_tls: bool,
}

/// The status that refuses a request which the upstream could read otherwise than we do, and why.
pub fn unforwardable(head: &Parts) -> Option<(StatusCode, &'static str)> {
    let hosts = head.headers.get_all(HOST).iter().count();
    let has_one_host = match head.uri.authority() {
        Some(authority) => hosts <= 1 && !authority.as_str().contains('@'),
        None => hosts == 1,
    };
    if head.method == Method::CONNECT {
        Some((StatusCode::METHOD_NOT_ALLOWED, "CONNECT is not forwarded"))
    } else if !has_one_host || head.uri.path_and_query().is_none() {
        Some((StatusCode::BAD_REQUEST, "the request must have one Host and a path"))
    } else if tokens(&head.headers, &TRANSFER_ENCODING).any(|coding| coding != "chunked") {
        Some((StatusCode::NOT_IMPLEMENTED, "chunked is the only transfer coding"))
    } else {
        None
    }
}

/// Where the target names a host, that one counts and `Host` is rewritten (RFC 9112, section 3.2.2;
/// RFC 9113, section 8.3.1). A proxy in front has then judged the same host as we do.
pub fn follow_target_host<B>(request: &mut Request<B>) {
    if let Some(authority) = request.uri().authority()
        && request.headers().get_all(HOST).iter().count() == 1
    {
        let authority = authority.clone();
        set(request.headers_mut(), HOST, authority.as_str());
    }
}

/// Turns a caller's headers into those for an HTTP/1.1 upstream.
pub fn prepare_request(head: &mut Parts, context: &RequestContext<'_>) {
    join_split_cookies(head);
    let (headers, &RequestContext { covered, schemes, .. }) = (&mut head.headers, context);
    let takes_trailers = tokens(headers, &TE).any(|coding| coding == "trailers");
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    remove_hop_by_hop(headers, |name| is_protected(name, covered, schemes));
    // A signature does not make its signer a proxy. Nor does a trusted proxy respell its headers:
    // it has passed those on from its own caller.
    let shadowed = folded_fields(covered);
    remove_where(headers, |name| {
        let folded = fold(name);
        let may_pass = || name == X_FORWARDED_FOR || (context.peer.is_trusted && folded == name);
        is_reserved(name)
            || is_impostor(name, &folded, covered, &shadowed, schemes)
            || (is_forwarding_folded(&folded) && !may_pass())
    });
    let trailers =
        tokens(headers, &TRAILER).filter(|name| is_allowed_trailer(name, covered, schemes));
    let trailers: Vec<_> = trailers.map(Cow::into_owned).collect();
    if !covers(covered, TRAILER.as_str()) {
        headers.remove(TRAILER);
    }

    // From here on, nothing is removed.
    if !trailers.is_empty() && !headers.contains_key(TRAILER) {
        set(headers, TRAILER, trailers.join(", "));
    }
    if takes_trailers {
        set(headers, TE, "trailers");
        set(headers, CONNECTION, "te");
    }
    // hyper would drop the body of a GET whose length it is not told.
    if context.has_body && !headers.contains_key(CONTENT_LENGTH) {
        set(headers, TRANSFER_ENCODING, "chunked");
    }
    if let Some(authority) = head.uri.authority().filter(|_| !headers.contains_key(HOST)) {
        set(headers, HOST, authority.as_str());
    }
    set_forwarding(headers, context);
    for (name, value) in context.identity {
        if let Some(value) = value {
            set(headers, name.clone(), value);
        }
    }
}

/// Removes the trailers that the upstream must not see.
pub fn prepare_trailers(trailers: &mut HeaderMap, covered: &[&str], schemes: &[HeaderName]) {
    remove_where(trailers, |name| !is_allowed_trailer(name, covered, schemes));
}

fn set_forwarding(
    headers: &mut HeaderMap,
    &RequestContext { origin, peer, .. }: &RequestContext<'_>,
) {
    append_client(headers, &address_text(peer.address));
    if let Some(origin) = origin {
        set(headers, X_FORWARDED_PROTO, origin.scheme());
        set(headers, X_FORWARDED_HOST, origin.authority());
    } else if !headers.contains_key(X_FORWARDED_PROTO) {
        set(headers, X_FORWARDED_PROTO, if peer.uses_tls { "https" } else { "http" });
    }
}

/// Whether a server could let this unsigned header stand for something that is signed, or that
/// frames the request. `shadowed` is the [`folded_fields`] of `covered`.
#[expect(clippy::ptr_arg, reason = "only a name that folding has changed is owned")]
fn is_impostor(
    name: &str,
    folded: &Cow<'_, str>,
    covered: &[&str],
    shadowed: &[Cow<'_, str>],
    schemes: &[HeaderName],
) -> bool {
    let is_respelled = matches!(folded, Cow::Owned(_));
    let shadows = shadowed.contains(folded)
        || (is_respelled
            && (is_protected(folded, &[], schemes) || HOP_BY_HOP.contains(&&**folded)))
        || (overrides_method(name) && covers(covered, "@method"));
    shadows && !covers(covered, name)
}

/// Whether a header must arrive as it was verified.
fn is_protected(name: &str, covered: &[&str], schemes: &[HeaderName]) -> bool {
    ["host", "content-length"].contains(&name)
        || schemes.iter().any(|header| header == name)
        || covers(covered, name)
}

fn covers(covered: &[&str], name: &str) -> bool {
    covered.iter().any(|component| without_parameters(component) == name)
}

/// The folded names of the headers among the covered components.
fn folded_fields<'c>(covered: &[&'c str]) -> Vec<Cow<'c, str>> {
    covered
        .iter()
        .filter(|it| !it.starts_with('@'))
        .map(|it| fold(without_parameters(it)))
        .collect()
}

fn without_parameters(component: &str) -> &str {
    component.split_once(';').map_or(component, |(name, _)| name)
}

/// Some servers merge trailers into the headers.
fn is_allowed_trailer(name: &str, covered: &[&str], schemes: &[HeaderName]) -> bool {
    !(is_reserved(name)
        || is_impostor(name, &fold(name), covered, &folded_fields(covered), schemes)
        || is_protected(name, covered, schemes)
        || is_forwarding(name))
}

/// For an IPv4 address, `Display` would be a noticeable part of a request's cost.
fn address_text(address: IpAddr) -> String {
    let IpAddr::V4(address) = address.to_canonical() else { return address.to_string() };
    let mut text = String::with_capacity(16);
    for octet in address.octets() {
        text.extend([itoa::Buffer::new().format(octet), "."]);
    }
    text.pop();
    text
}

/// Makes one line of `X-Forwarded-For`, with `client` at its end.
fn append_client(headers: &mut HeaderMap, client: &str) {
    let lines = headers.get_all(X_FORWARDED_FOR).iter().map(HeaderValue::as_bytes);
    let earlier: Vec<_> = lines.flat_map(|line| [line, b", "]).collect();
    match earlier.is_empty() {
        true => set(headers, X_FORWARDED_FOR, client),
        false => set(headers, X_FORWARDED_FOR, [&earlier.concat(), client.as_bytes()].concat()),
    }
}

/// Every value here is a constant, an address, or made of header values, so it is a valid one.
fn set(headers: &mut HeaderMap, name: HeaderName, value: impl AsRef<[u8]>) {
    if let Ok(value) = HeaderValue::from_bytes(value.as_ref()) {
        headers.insert(name, value);
    }
}
