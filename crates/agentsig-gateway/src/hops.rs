//! What concerns one connection only, and so stops at a proxy.

use std::borrow::Cow;

use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

pub(crate) const HOP_BY_HOP: [&str; 9] = [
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

/// No other upgrade is relayed: after `h2c`, a caller could send requests that we never see.
pub(crate) fn asks_for_websocket(head: &Parts) -> bool {
    head.method == Method::GET && head.version == Version::HTTP_11 && is_websocket(&head.headers)
}

pub(crate) fn is_websocket(headers: &HeaderMap) -> bool {
    tokens(headers, &CONNECTION).any(|option| option == "upgrade")
        && tokens(headers, &UPGRADE).any(|protocol| protocol == "websocket")
}

pub(crate) fn set_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// hyper undoes one `chunked`. Any other coding would reach the caller with no label.
pub(crate) fn has_other_coding(headers: &HeaderMap) -> bool {
    let codings = tokens(headers, &TRANSFER_ENCODING);
    let mut codings = codings.skip_while(|coding| coding.is_empty() || coding == "identity");
    codings.next().is_some_and(|first| first != "chunked" || codings.next().is_some())
}

pub(crate) async fn tunnel(caller: OnUpgrade, upstream: OnUpgrade) {
    if let Ok((caller, upstream)) = tokio::try_join!(caller, upstream) {
        // Either side may hang up at any time.
        let _ =
            tokio::io::copy_bidirectional(&mut TokioIo::new(caller), &mut TokioIo::new(upstream))
                .await;
    }
}

pub(crate) fn prepare_response(headers: &mut HeaderMap) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    remove_hop_by_hop(headers, |_| false);
}

pub(crate) fn remove_hop_by_hop(headers: &mut HeaderMap, keep: impl Fn(&str) -> bool) {
    // Most messages have no such header, or name only what goes anyway.
    let named = tokens(headers, &CONNECTION).filter(|name| !HOP_BY_HOP.contains(&&**name));
    let named: Vec<_> = named.map(Cow::into_owned).collect();
    remove_where(headers, |name| {
        HOP_BY_HOP.contains(&name) || (named.iter().any(|it| it == name) && !keep(name))
    });
}

pub(crate) fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| unwanted(name.as_str())).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// The members of a comma-separated header, in lower case.
pub(crate) fn tokens<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = Cow<'h, str>> + use<'h> {
    let members =
        headers.get_all(name).into_iter().flat_map(|it| it.as_bytes().split(|&b| b == b','));
    members.map(|member| match String::from_utf8_lossy(member.trim_ascii()) {
        token if token.bytes().any(|byte| byte.is_ascii_uppercase()) => {
            token.to_ascii_lowercase().into()
        }
        token => token,
    })
}
