//! The proxy's own errors, for gRPC callers. They would read a text body as a broken message.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};

use crate::reply::Body;

/// Puts a gRPC status in place of the body. The HTTP status stays, as in the layer's refusals.
pub(super) fn fit(response: &mut Response<Body>, media_type: &'static str) {
    let (code, message): (u16, _) = match response.status() {
        StatusCode::REQUEST_TIMEOUT => (4, "request_timeout"),
        StatusCode::GATEWAY_TIMEOUT => (4, "gateway_timeout"),
        StatusCode::BAD_GATEWAY => (14, "bad_gateway"),
        StatusCode::NOT_IMPLEMENTED => (12, "not_implemented"),
        _ => (13, "bad_request"),
    };
    *response.body_mut() = Body::default();
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert("grpc-status", code.into());
    headers.insert("grpc-message", HeaderValue::from_static(message));
}
