use std::borrow::Cow;
use std::fmt;

use http::request::Parts;
use http::{Extensions, HeaderMap, Method};

use crate::Origin;

/// The head of a request as signatures see it: at an origin that we trust, not at its `Host`.
#[derive(Clone, Copy)]
pub struct RequestView<'a> {
    origin: &'a Origin,
    parts: &'a Parts,
}

impl<'a> RequestView<'a> {
    /// The request `parts`, addressed to `origin` whatever its URI and `Host` say.
    pub fn new(origin: &'a Origin, parts: &'a Parts) -> Self {
        Self { origin, parts }
    }

    /// The scheme and authority that the request is addressed to.
    pub fn origin(&self) -> &'a Origin {
        self.origin
    }

    /// The method.
    pub fn method(&self) -> &'a Method {
        &self.parts.method
    }

    /// The path exactly as sent: `*` for `OPTIONS *`, and empty for `CONNECT host:port`.
    pub fn path(&self) -> &'a str {
        self.parts.uri.path()
    }

    /// The query exactly as sent, without its `?`.
    pub fn query(&self) -> Option<&'a str> {
        self.parts.uri.query()
    }

    /// The path and query exactly as sent.
    pub fn target(&self) -> Cow<'a, str> {
        match (self.parts.uri.path_and_query().map(|both| both.as_str()), self.query()) {
            (Some(both), Some(_)) if both.starts_with('/') => both.into(),
            (_, Some(query)) => format!("{}?{query}", self.path()).into(),
            (_, None) => self.path().into(),
        }
    }

    /// The header fields.
    pub fn headers(&self) -> &'a HeaderMap {
        &self.parts.headers
    }

    /// The request's extensions.
    pub fn extensions(&self) -> &'a Extensions {
        &self.parts.extensions
    }
}

impl fmt::Debug for RequestView<'_> {
    // The query and headers may hold credentials.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RequestView({} {}{})", self.method(), self.origin, self.path())
    }
}

/// In a request's extensions: the request has a body, or may have one, that the verifier cannot be
/// given, as when a gateway asks about a request's head alone.
///
/// Such a body never counts as covered. A signature that merely includes its digest can still be
/// verified, and one whose scheme promises to cover the body cannot.
#[derive(Clone, Copy, Debug, Default)]
pub struct UnseenBody;
