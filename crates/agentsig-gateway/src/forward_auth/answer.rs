//! Answers in the form that each gateway acts on.

use agentsig_config::internal::{Gateway, RefusalTable};
use http::header::{CACHE_CONTROL, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use http_body_util::BodyExt;

use crate::identity::Field;
use crate::reply::Body;

pub(super) const ACCEPT_SIGNATURE: &str = "accept-signature";
/// By default, nginx reads a response's head into one page of memory.
const MAX_REFUSAL_BYTES: usize = 1024;
/// HAProxy's answer must fit in one buffer, of 16 KiB by default, with the scheme's own headers.
const MAX_HAPROXY_BYTES: usize = 12 << 10;

/// It has every one of `fields`, empty or not, so that the gateway overwrites a caller's copy.
/// It asks for a signature if the layer's response does.
pub(super) fn pass(fields: &[Field<'_>], layers: &HeaderMap) -> Response<Body> {
    let mut response = Response::<Body>::default();
    let headers = response.headers_mut();
    headers.reserve(fields.len() + 1);
    for (name, value) in fields {
        let value = value.and_then(|value| HeaderValue::from_bytes(value.as_bytes()).ok());
        headers.insert(name, value.unwrap_or(HeaderValue::from_static("")));
    }
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers
        .extend(challenges(layers).map(|line| (HeaderName::from_static(ACCEPT_SIGNATURE), line)));
    response
}

/// All of `Accept-Signature` in one line, since some gateways read no more.
fn challenges(headers: &HeaderMap) -> Option<HeaderValue> {
    let lines = headers.get_all(ACCEPT_SIGNATURE).iter().map(HeaderValue::as_bytes);
    let joined = lines.collect::<Vec<_>>().join(&b", "[..]);
    HeaderValue::from_bytes(&joined).ok().filter(|it| !it.is_empty())
}

/// Fits a refusal to the gateway, which relays it to the caller.
pub(super) async fn refuse(gateway: Gateway, refusal: Response<Body>) -> Response<Body> {
    let (mut head, mut body) = refusal.into_parts();
    if head.status.as_u16() < 400 {
        head.status = StatusCode::FORBIDDEN;
    }
    // The refusal of a HEAD states a length and has no body, but only Envoy's check is a HEAD too.
    if gateway != Gateway::Envoy {
        head.headers.remove(CONTENT_LENGTH);
    }
    // nginx knows two statuses for a refusal, drops its body, and reads one line of each header.
    if gateway == Gateway::Nginx {
        let status = std::mem::replace(&mut head.status, StatusCode::FORBIDDEN);
        head.headers.insert("agentsig-status", status.as_u16().into());
        let text = std::mem::take(&mut body).collect().await.unwrap_or_default().to_bytes();
        if let Some(text) = as_line(&text) {
            head.headers.insert("agentsig-refusal", text);
        }
        if let Some(joined) = challenges(&head.headers) {
            head.headers.insert(ACCEPT_SIGNATURE, joined);
        }
    }
    Response::from_parts(head, body)
}

fn as_line(body: &[u8]) -> Option<HeaderValue> {
    HeaderValue::from_bytes(body.trim_ascii()).ok().filter(|_| body.len() <= MAX_REFUSAL_BYTES)
}

/// The parts of an operator's refusal that the gateway's example would lose, each as a phrase.
pub(super) fn unrelayed(gateway: Gateway, refusal: &RefusalTable, body: &str) -> Vec<String> {
    let mut lost = Vec::new();
    if gateway == Gateway::Nginx {
        let is_listed = |it: &u16| matches!(it, 400..=418 | 421..=426 | 428 | 429 | 431 | 451);
        lost.extend(
            refusal.status.filter(|it| !is_listed(it)).map(|it| format!("the status {it}")),
        );
        let copied = [ACCEPT_SIGNATURE, "link", "retry-after", "www-authenticate"];
        let others = refusal.headers.keys().filter(|it| !copied.contains(&&*it.to_lowercase()));
        lost.extend(others.map(|name| format!("the header {name}")));
        if as_line(body.as_bytes()).is_none() {
            lost.push("a body of several lines or over 1 KiB".to_owned());
        }
    }
    let headers: usize = refusal.headers.iter().map(|(name, it)| name.len() + it.len()).sum();
    if gateway == Gateway::Haproxy && headers + body.len() > MAX_HAPROXY_BYTES {
        lost.push("a refusal of over 12 KiB".to_owned());
    }
    lost
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reply::plain;

    #[tokio::test]
    async fn no_refusal_has_a_status_that_a_gateway_takes_for_a_pass() {
        let refusal = refuse(Gateway::Caddy, plain(StatusCode::OK)).await;
        assert_eq!(refusal.status(), StatusCode::FORBIDDEN);
    }

    #[tokio::test]
    async fn nginx_gets_every_challenge_in_one_line() {
        let mut refusal = plain(StatusCode::TOO_MANY_REQUESTS);
        for line in ["a=()", "b=()"] {
            refusal.headers_mut().append(ACCEPT_SIGNATURE, HeaderValue::from_static(line));
        }
        let refusal = refuse(Gateway::Nginx, refusal).await;
        assert!(refusal.headers().get_all(ACCEPT_SIGNATURE).iter().eq(["a=(), b=()"]));
    }
}
