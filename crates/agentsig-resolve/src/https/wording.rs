//! What the errors of a fetch say.

use agentsig_core::resolve::ResolveError;

/// A URL as errors show it: not too long, and without the parts that may hold a secret.
pub(crate) fn without_query(url: &str) -> String {
    let url = url.split(['?', '#']).next().unwrap_or_default();
    let (scheme, rest) = url.split_at(url.find("//").map_or(0, |at| at + 2));
    let authority = rest.split('/').next().unwrap_or_default();
    let rest = &rest[authority.rfind('@').map_or(0, |at| at + 1)..];
    scheme.chars().chain(rest.chars()).take(256).collect()
}

pub(super) fn broken(error: hyper::Error) -> ResolveError {
    ResolveError::new("the HTTP exchange failed").with_source(error)
}
