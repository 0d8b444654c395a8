//! The servers' own responses.

use agentsig::BoxError;
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};

/// The body of every response.
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

/// A response of our own, which says no more than its status.
pub fn plain(status: StatusCode) -> Response<Body> {
    text(status, "text/plain", format!("{status}\n"))
}

/// A response that is not to be cached.
pub fn text(status: StatusCode, media_type: &'static str, text: String) -> Response<Body> {
    let mut response = Response::new(Full::from(text).map_err(BoxError::from).boxed_unsync());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
