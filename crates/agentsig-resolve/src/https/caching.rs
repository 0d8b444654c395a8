//! The response headers that say when to ask again (RFC 9111).

use std::time::Duration;

use agentsig_core::UnixTime;
use http::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, RETRY_AFTER};
use http::{HeaderMap, HeaderName};

/// The freshness lifetime, if the response states one. Of several the shortest wins, and one that
/// cannot be read is zero.
pub(crate) fn lifetime(headers: &HeaderMap, now: UnixTime) -> Option<Duration> {
    let lines = headers.get_all(CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    let stated = lines.flat_map(|line| line.split(',')).filter_map(|directive| {
        let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
        match (name.trim().to_ascii_lowercase().as_str(), value) {
            ("max-age", _) => Some(seconds(value.trim().trim_matches('"')).unwrap_or_default()),
            ("no-store" | "no-cache", "") => Some(Duration::ZERO),
            _ => None,
        }
    });
    stated.min().or_else(|| headers.contains_key(EXPIRES).then(|| until(headers, EXPIRES, now)))
}

/// How long the response has been in other caches.
pub(crate) fn age(headers: &HeaderMap) -> Duration {
    text(headers, &AGE).and_then(seconds).unwrap_or_default()
}

pub(super) fn retry_after(headers: &HeaderMap, now: UnixTime) -> Duration {
    let delay = text(headers, &RETRY_AFTER).and_then(seconds);
    delay.unwrap_or_else(|| until(headers, RETRY_AFTER, now))
}

/// The time left until the date in a header, by the server's own clock if it shows it.
fn until(headers: &HeaderMap, name: HeaderName, now: UnixTime) -> Duration {
    let date = |name| Some(UnixTime::from(httpdate::parse_http_date(text(headers, name)?).ok()?));
    date(&name).map_or(Duration::ZERO, |end| end.since(date(&DATE).unwrap_or(now)))
}

fn text<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// A number that overflows is very large, not absent.
fn seconds(text: &str) -> Option<Duration> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(text.parse().unwrap_or(u64::MAX)))
}
