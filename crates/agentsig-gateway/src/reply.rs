//! The servers' own responses.

use agentsig::BoxError;
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};

use crate::access_log::ProxyError;

/// The body of every response.
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

/// A response of our own, which says no more than its status.
pub fn plain(status: StatusCode) -> Response<Body> {
    text(status, "text/plain", format!("{status}\n"))
}

/// A [`plain`] response, whose cause goes to the access log.
pub fn failure(status: StatusCode, cause: impl Into<String>) -> Response<Body> {
    let mut response = plain(status);
    response.extensions_mut().insert(ProxyError(cause.into()));
    response
}

/// A response that is not to be cached.
pub fn text(status: StatusCode, media_type: &'static str, text: String) -> Response<Body> {
    let mut response = Response::new(boxed(Full::from(text)));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

pub(crate) fn boxed<B>(body: B) -> Body
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    body.map_err(Into::into).boxed_unsync()
}
