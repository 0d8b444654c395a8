//! Covering another signature. Its bytes alone do not say which message they signed, so whoever
//! covers them covers its input too, and all that it covers.

use agentsig_core::Failure;
use agentsig_rfc9421::{Component, SIGNATURE, SIGNATURE_INPUT, Signature};
use http::HeaderMap;

use crate::common::malformed;

/// Whether `component` is taken from one of the two fields that hold signatures.
pub(super) fn is_link(component: &Component<'_>) -> bool {
    SIGNATURE == component.name() || SIGNATURE_INPUT == component.name()
}

/// What must be covered beside `components`, given the signatures in `headers`.
pub(super) fn lacking<'a>(
    components: &[Component<'a>],
    headers: &'a HeaderMap,
) -> Result<Vec<Component<'a>>, Failure> {
    let (signatures, mut all) = (Signature::parse_all(headers)?, components.to_vec());
    let mut next = 0;
    while let Some(component) = all.get(next) {
        next += 1;
        if !is_link(component) {
            continue;
        }
        // The whole field would hold the very signature that covers it.
        let label = component.string("key");
        let other = signatures.iter().find(|it| Some(it.label()) == label).ok_or_else(|| {
            malformed(format!("{component} is not one other signature of this request"))
        })?;
        if SIGNATURE == component.name() {
            let input =
                Component::new(SIGNATURE_INPUT.as_str())?.with_string("key", other.label())?;
            for needed in other.params().components().iter().chain([&input]) {
                if !all.contains(needed) {
                    all.push(needed.clone());
                }
            }
        }
    }
    Ok(all.split_off(components.len()))
}
