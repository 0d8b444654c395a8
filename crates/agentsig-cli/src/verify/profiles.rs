//! What `verify` does for plain RFC 9421 and UCP alone.

use agentsig::httpsig::{NoResolver, Party};
use agentsig::keys::KeySet;
use agentsig::rfc9421::{SIGNATURE, Signature};
use agentsig::{HttpSig, web_bot_auth};
use bytes::Bytes;
use http::{HeaderMap, Request};
use serde_json::Value;

/// A scheme in which `keys` are those of the party `local`, which takes the request's tags.
///
/// A request with `Signature-Agent` is left to Web Bot Auth: if its tag is wrong, a server would call
/// it unsigned, and so must we.
pub(super) fn local_party(keys: &KeySet, headers: &HeaderMap) -> Option<HttpSig<NoResolver>> {
    let signatures = Signature::parse_all(headers).ok()?;
    let tags = signatures.iter().filter_map(|it| it.params().string("tag").ok());
    let tags = tags.map(Option::unwrap_or_default);
    let tags = tags
        .filter(|tag| !tag.eq_ignore_ascii_case(web_bot_auth::NAME) && !tag.contains(['"', '\\']));
    let tags: Vec<_> = tags.collect();
    let keys = match keys.keys() {
        [] => return None,
        // Without its kid, it answers to any key id.
        [lone] => KeySet::new([lone.key().clone()]),
        _ => keys.clone(),
    };
    let applies = !tags.is_empty() && !headers.contains_key("signature-agent");
    applies.then(|| HttpSig::pinned_only().party(Party::pinned("local", keys).tags(tags)))
}

/// `keys` as a profile would list them: a lone key gets the `kid` that the signature names.
pub(super) fn as_profile(keys: &KeySet, key_id: &str) -> KeySet {
    let renamed = || {
        let mut set: Value = serde_json::from_str(&keys.to_directory()).ok()?;
        set.pointer_mut("/keys/0").filter(|_| keys.keys().len() == 1)?["kid"] = key_id.into();
        KeySet::from_bytes(set.to_string()).ok()
    };
    renamed().unwrap_or_else(|| keys.clone())
}

/// The request with its ECDSA signatures as RFC 9421 has them, if any is in ASN.1 DER.
pub(super) fn without_der(request: &Request<Bytes>) -> Option<Request<Bytes>> {
    let (mut headers, mut changed) = (HeaderMap::new(), false);
    for signature in Signature::parse_all(request.headers()).ok()? {
        let raw = from_der(signature.bytes()).inspect(|_| changed = true);
        let bytes = raw.unwrap_or_else(|| signature.bytes().to_vec());
        let signature =
            Signature::new(signature.label(), signature.params().clone(), bytes).ok()?;
        signature.append_to(&mut headers).ok()?;
    }
    let mut request = request.clone();
    request.headers_mut().insert(&SIGNATURE, headers.remove(&SIGNATURE)?);
    changed.then_some(request)
}

/// `r` and `s` at their fixed width, for P-256 or P-384.
fn from_der(der: &[u8]) -> Option<Vec<u8>> {
    fn element(tag: u8, bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let (&length, rest) = bytes.strip_prefix(&[tag])?.split_first()?;
        rest.split_at_checked(length.into())
    }
    let (pair, []) = element(0x30, der)? else { return None };
    let (r, rest) = element(2, pair)?;
    let (s, []) = element(2, rest)? else { return None };
    let width = if r.len().max(s.len()) > 33 { 48 } else { 32 };
    let mut raw = Vec::new();
    for number in [r, s] {
        let digits = number.strip_prefix(&[0]).unwrap_or(number);
        raw.extend(std::iter::repeat_n(0, usize::checked_sub(width, digits.len())?));
        raw.extend(digits);
    }
    Some(raw)
}
