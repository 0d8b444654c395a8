//! Makes the headers that an application reads the ones that were verified.
//!
//! A signature covers a field's lines joined into one value, while most applications read the first
//! line alone. And servers in the style of CGI give `x_tenant` and `x-tenant` one name.

use std::borrow::Cow;

use http::header::COOKIE;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use crate::scheme::Claim;

/// Frameworks let these replace the method of a POST.
const METHOD_OVERRIDES: [&str; 3] =
    ["x-http-method-override", "x-http-method", "x-method-override"];

/// Whether some server would take this header to give the request's real method.
pub fn overrides_method(name: &str) -> bool {
    let name = trim(name);
    METHOD_OVERRIDES.iter().any(|it| it.len() == name.len() && *it == fold(name))
}

/// Whether HTTP/2 or HTTP/3 has split the cookies, which "; " joins again (RFC 9113, 8.2.3).
pub(crate) fn has_split_cookies(head: &Parts) -> bool {
    matches!(head.version, Version::HTTP_2 | Version::HTTP_3) && is_split(&head.headers, &COOKIE)
}

/// Joins the cookies that HTTP/2 split, as the pipeline would in a copy of the head.
pub fn join_split_cookies(head: &mut Parts) {
    if has_split_cookies(head) {
        join_cookies(&mut head.headers);
    }
}

pub(crate) fn join_cookies(headers: &mut HeaderMap) -> bool {
    join(headers, COOKIE, b"; ", |_| true)
}

/// Joins the lines of each field that `claim` covers as its base did, and removes look-alikes.
pub(crate) fn align(headers: &mut HeaderMap, claim: &Claim) -> bool {
    let mut changed = false;
    if headers.len() > headers.keys_len() {
        // With `bs`, each line is signed as a line.
        let joined = claim.covered().filter(|it| !it.split(';').any(|flag| flag == "bs"));
        for name in joined.filter_map(|it| field_name(it)?.parse().ok()) {
            changed |= join(headers, name, b", ", |_| true);
        }
    }
    // Two names fold into one only if either has punctuation other than an inner `-`, which is rare.
    // They also have one length and one first letter, which saves looking through most.
    let bit = |name: &str| {
        let name = trim(name).as_bytes();
        1_u64 << ((name.len() + 5 * usize::from(*name.first().unwrap_or(&0))) % 64)
    };
    let shapes = covered(claim).chain(METHOD_OVERRIDES).fold(0, |all, name| all | bit(name));
    let is_suspect = |name: &str| {
        shapes & bit(name) != 0 && (is_foldable(name) || METHOD_OVERRIDES.contains(&name))
    };
    if headers.keys().any(|name| is_suspect(name.as_str())) {
        let look_alikes = headers.keys().filter(|name| is_look_alike(name.as_str(), claim));
        for name in look_alikes.cloned().collect::<Vec<_>>() {
            changed |= headers.remove(name).is_some();
        }
    }
    changed
}

/// A field that one claim covers and [`align`] would remove for the other's sake.
pub(crate) fn conflict<'c>(one: &'c Claim, other: &'c Claim) -> Option<&'c str> {
    let removed = |of: &'c Claim, by| covered(of).find(|name| is_look_alike(name, by));
    removed(one, other).or_else(|| removed(other, one))
}

/// Whether `claim` covers all of the header, or no server could find it in `headers`. Beside a covered
/// one, aligning the headers removes the look-alikes.
pub fn is_covered_or_absent(name: &HeaderName, claim: &Claim, headers: &HeaderMap) -> bool {
    // With `key`, only one member is covered, and with `tr` a trailer.
    let is_whole = |component: &str| {
        let mut parts = component.split(';');
        parts.next() == Some(name.as_str()) && parts.all(|flag| matches!(flag, "sf" | "bs"))
    };
    let folded = fold(name.as_str());
    claim.covered().any(is_whole) || !headers.keys().any(|it| fold(it.as_str()) == folded)
}

fn is_look_alike(name: &str, claim: &Claim) -> bool {
    let stands_in = covered(claim).any(|it| fold(it) == fold(name))
        || (overrides_method(name) && claim.covered().any(|it| it == "@method"));
    stands_in && !covered(claim).any(|it| it == name)
}

fn covered(claim: &Claim) -> impl Iterator<Item = &str> {
    claim.covered().filter_map(field_name)
}

fn field_name(component: &str) -> Option<&str> {
    let len = || component.bytes().position(|byte| byte == b';').unwrap_or(component.len());
    (!component.starts_with('@')).then(|| &component[..len()])
}

/// A header's name as CGI-style servers read it, for which all punctuation is the same. It is
/// borrowed if that is the name as it stands.
#[inline]
pub fn fold(name: &str) -> Cow<'_, str> {
    match is_foldable(name) {
        true => trim(name).replace(|c: char| !c.is_ascii_alphanumeric(), "-").into(),
        false => name.into(),
    }
}

/// The proxy asks this of every header, and nearly none is.
#[inline]
fn is_foldable(name: &str) -> bool {
    static IS_PLAIN: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0_u8);
        while byte.is_ascii() {
            table[byte as usize] = byte.is_ascii_alphanumeric() || byte == b'-';
            byte += 1;
        }
        table
    };
    name.starts_with('-') || !name.bytes().all(|byte| IS_PLAIN[usize::from(byte)])
}

/// Some servers drop the punctuation at the start of a name.
fn trim(name: &str) -> &str {
    &name[name.bytes().position(|byte| byte.is_ascii_alphanumeric()).unwrap_or(name.len())..]
}

fn is_split(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.get_all(name).iter().nth(1).is_some()
}

/// Makes one line of those that `keep` accepts, and says whether there were several.
pub(crate) fn join(
    headers: &mut HeaderMap,
    name: HeaderName,
    separator: &[u8],
    keep: fn(&&[u8]) -> bool,
) -> bool {
    if !is_split(headers, &name) {
        return false;
    }
    let lines = headers.get_all(&name);
    let parts: Vec<_> =
        lines.iter().map(|line| line.as_bytes().trim_ascii()).filter(keep).collect();
    let mut joined = HeaderValue::from_bytes(&parts.join(separator))
        .expect("header values and a separator make a header value");
    joined.set_sensitive(lines.iter().any(HeaderValue::is_sensitive));
    headers.insert(name, joined);
    true
}
