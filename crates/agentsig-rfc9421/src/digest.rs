//! `Content-Digest` (RFC 9530) with SHA-256 and SHA-512, which is how a signature covers a body.

use agentsig_core::Failure;
use agentsig_core::scheme::BodyDigest;
use http::{HeaderMap, HeaderValue};
use sfv::{DictSerializer, Dictionary, ListEntry, key_ref};
use sha2::{Digest, Sha256};

use crate::{CONTENT_DIGEST, Message, SignatureParams, fields, malformed, unsupported};

/// Makes sure that `headers` has a true `Content-Digest` for `body`. One that is already true is
/// kept, since another signature may cover it. Otherwise it becomes the body's SHA-256.
pub fn set(headers: &mut HeaderMap, body: &[u8]) {
    if read(headers, |_| true)
        .is_ok_and(|known| !known.is_empty() && known.iter().all(|it| it.matches(body)))
    {
        return;
    }
    let mut field = DictSerializer::new();
    let _ = field.bare_item(key_ref("sha-256"), &Sha256::digest(body)[..]);
    let value = field.finish().and_then(|field| HeaderValue::try_from(field).ok());
    headers.insert(&CONTENT_DIGEST, value.expect("a dictionary with a member is a field value"));
}

/// The digests that a signature binds the message's body to, all of which must
/// [match](BodyDigest::matches). Empty if it does not cover `content-digest`, and an error if it
/// covers no known algorithm.
pub fn covered(
    params: &SignatureParams<'_>,
    message: &Message<'_>,
) -> Result<Vec<BodyDigest>, Failure> {
    let mut digests = None::<Vec<_>>;
    // Headers, then trailers: each field is parsed once, however many of its members are covered.
    for trailer in [false, true] {
        let components = params.components().iter();
        let mut components = components.filter(|it| {
            CONTENT_DIGEST == it.name() && !it.flag("req") && it.flag("tr") == trailer
        });
        let all = components.clone();
        if let Some(first) = components.next() {
            let is_covered = |member: &str| {
                all.clone().any(|it| it.string("key").is_none_or(|key| key == member))
            };
            digests
                .get_or_insert_default()
                .extend(read(fields::section(first, message)?, is_covered)?);
        }
    }
    if digests.as_ref().is_some_and(Vec::is_empty) {
        return Err(unsupported("the covered content-digest has neither sha-256 nor sha-512"));
    }
    Ok(digests.unwrap_or_default())
}

/// The known digests in the field, among the members that are `wanted`.
fn read(section: &HeaderMap, wanted: impl Fn(&str) -> bool) -> Result<Vec<BodyDigest>, Failure> {
    let field: Dictionary =
        fields::parse(CONTENT_DIGEST.as_str(), &section.get_all(&CONTENT_DIGEST))?;
    let mut digests = Vec::new();
    for (name, member) in &field {
        let bytes = match member {
            ListEntry::Item(item) => item.bare_item.as_byte_sequence().unwrap_or_default(),
            ListEntry::InnerList(_) => &[],
        };
        let digest = match name.as_str() {
            "sha-256" if wanted("sha-256") => bytes.try_into().map(BodyDigest::Sha256),
            "sha-512" if wanted("sha-512") => bytes.try_into().map(BodyDigest::Sha512),
            _ => continue,
        };
        digests.push(digest.map_err(|_| {
            malformed(format!("content-digest's {} is not such a hash", name.as_str()))
        })?);
    }
    Ok(digests)
}
