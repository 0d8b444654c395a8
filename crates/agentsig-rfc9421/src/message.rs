use std::fmt;

use agentsig_core::RequestView;
use http::{HeaderMap, StatusCode};

/// The request or response that a signature is over, and what else is needed to read it.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub(crate) request: Option<RequestView<'a>>,
    pub(crate) response: Option<(StatusCode, &'a HeaderMap)>,
    pub(crate) trailers: Option<&'a HeaderMap>,
    pub(crate) request_trailers: Option<&'a HeaderMap>,
    pub(crate) method: Option<&'a str>,
    pub(crate) request_target: Option<&'a str>,
    pub(crate) field_types: &'a [(&'a str, FieldType)],
    pub(crate) max_components: usize,
}

impl<'a> Message<'a> {
    /// A request.
    pub fn request(request: RequestView<'a>) -> Self {
        Self::new(Some(request), None)
    }

    /// A response. `request` is the one that it answers, for components with `req`.
    pub fn response(
        status: StatusCode,
        headers: &'a HeaderMap,
        request: Option<RequestView<'a>>,
    ) -> Self {
        Self::new(request, Some((status, headers)))
    }

    fn new(
        request: Option<RequestView<'a>>,
        response: Option<(StatusCode, &'a HeaderMap)>,
    ) -> Self {
        Self {
            request,
            response,
            trailers: None,
            request_trailers: None,
            method: None,
            request_target: None,
            field_types: &[],
            max_components: agentsig_core::Limits::default().max_components,
        }
    }

    /// Gives the message's trailers, without which `tr` is unsupported.
    #[must_use]
    pub fn with_trailers(mut self, trailers: &'a HeaderMap) -> Self {
        self.trailers = Some(trailers);
        self
    }

    /// Gives the trailers of the request that a response answers, for `req` with `tr`.
    #[must_use]
    pub fn with_request_trailers(mut self, trailers: &'a HeaderMap) -> Self {
        self.request_trailers = Some(trailers);
        self
    }

    /// Sets the value of `@method`, for profiles that do not sign it as sent.
    #[must_use]
    pub fn with_method(mut self, method: &'a str) -> Self {
        self.method = Some(method);
        self
    }

    /// Sets the value of `@request-target`, for a request line in absolute form.
    #[must_use]
    pub fn with_request_target(mut self, target: &'a str) -> Self {
        self.request_target = Some(target);
        self
    }

    /// Gives the types of structured fields, by lower-case name. `sf` needs to know a field's type,
    /// and knows only the registered ones by itself.
    #[must_use]
    pub fn with_field_types(mut self, types: &'a [(&'a str, FieldType)]) -> Self {
        self.field_types = types;
        self
    }

    /// Sets how many components a signature may cover. The default is 64.
    #[must_use]
    pub fn with_max_components(mut self, max: usize) -> Self {
        self.max_components = max;
        self
    }
}

impl fmt::Debug for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = self.response.map(|(status, _)| status);
        f.debug_struct("Message").field("request", &self.request).field("status", &status).finish()
    }
}

/// The top-level types of structured fields (RFC 9651).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldType {
    /// A single item.
    Item,
    /// A list.
    List,
    /// A dictionary.
    Dictionary,
}
