//! Making a signature.

use agentsig_core::keys::SigningKey;
use agentsig_core::sign::{OutgoingRequest, SignError, SignErrorKind};
use agentsig_core::{ConfigError, Failure};
use agentsig_rfc9421::{CONTENT_DIGEST, Component, Message, Signature, SignatureParams, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::HeaderMap;

use crate::common::cannot_sign;

/// The first of `sig1`, `sig2` and so on that is not `taken`.
pub(crate) fn free_label(taken: impl Fn(&str) -> bool) -> String {
    (1..).map(|number: u32| format!("sig{number}")).find(|label| !taken(label)).unwrap_or_default()
}

/// The first such label that no signature in `headers` has.
pub(crate) fn next_label(headers: &HeaderMap) -> Result<String, Failure> {
    let others = Signature::parse_all(headers)?;
    Ok(free_label(|label| others.iter().any(|other| other.label() == label)))
}

pub(crate) fn random_nonce() -> String {
    let mut bytes = [0; 64];
    rand::fill(&mut bytes);
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Checks a key id or a tag when it is configured, rather than on each request.
pub(crate) fn parameter(what: &str, value: &str) -> Result<String, ConfigError> {
    if value.is_empty() || !value.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err(ConfigError::new(format!("{what} must be printable ASCII, and not empty")));
    }
    Ok(value.to_owned())
}

pub(crate) fn named<'a>(
    names: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<Component<'a>>, Failure> {
    names.into_iter().map(Component::new).collect()
}

/// Adds those of `more` that are not yet among `components`.
pub(crate) fn add<'a>(
    components: &mut Vec<Component<'a>>,
    more: impl IntoIterator<Item = Component<'a>>,
) {
    for component in more {
        if !components.contains(&component) {
            components.push(component);
        }
    }
}

/// Those of the components that a signer was told to cover which apply to this request: all of
/// them, but for what a redirect has left behind.
pub(crate) fn configured<'a>(
    components: &'a [Component<'static>],
    request: &OutgoingRequest<'_>,
) -> impl Iterator<Item = Component<'a>> {
    let is_there = |component: &Component<'_>| {
        CONTENT_DIGEST == component.name()
            || SignatureParams::new([component.clone()])
                .base(&Message::request(request.view()))
                .is_ok()
    };
    components.iter().filter(move |it| !request.is_redirect() || is_there(it)).cloned()
}

/// Whether the request has a body, or for a stream, may have one.
pub(crate) fn has_body(request: &OutgoingRequest<'_>) -> bool {
    !request.body().is_ok_and(<[u8]>::is_empty)
}

/// Sets `Content-Digest` if it is covered, then signs the request and adds the signature to it.
pub(crate) async fn sign_request(
    request: &mut OutgoingRequest<'_>,
    key: &SigningKey,
    label: &str,
    params: SignatureParams<'_>,
) -> Result<(), SignError> {
    if params.components().iter().any(|component| CONTENT_DIGEST == component.name()) {
        match request.body() {
            Ok(body) => digest::set(request.headers_mut(), body),
            // The caller has hashed the stream itself.
            Err(_) if request.view().headers().contains_key(&CONTENT_DIGEST) => {}
            Err(error) => return Err(error),
        }
    }
    let is_absent =
        |name: &&str| !name.starts_with('@') && !request.view().headers().contains_key(*name);
    if let Some(name) = params.components().iter().map(Component::name).find(is_absent) {
        return Err(SignError::new(
            SignErrorKind::Request,
            format!(
                "cannot cover {name}: set it on the request itself, since a client adds its default headers after signing"
            ),
        ));
    }
    let base = params.base(&Message::request(request.view())).map_err(cannot_sign)?;
    append(request.headers_mut(), key, label, params, &base).await
}

/// Signs `base`, which is that of `params`, and adds the signature to `headers`.
pub(crate) async fn append(
    headers: &mut HeaderMap,
    key: &SigningKey,
    label: &str,
    params: SignatureParams<'_>,
    base: &str,
) -> Result<(), SignError> {
    let bytes = key.sign(base.as_bytes()).await?;
    Signature::new(label, params, bytes).and_then(|it| it.append_to(headers)).map_err(cannot_sign)
}
