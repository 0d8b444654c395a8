//! What a refusal must know of its request, for the caller to be able to read it.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Plain,
    Head,
    /// With its place in [`GRPC`].
    Grpc(u8),
}

const GRPC: [&str; 3] = ["application/grpc", "application/grpc-web", "application/grpc-web-text"];

/// The media type to answer with, if a request is a call of gRPC or gRPC-Web.
pub fn grpc_media_type(method: &Method, headers: &HeaderMap) -> Option<&'static str> {
    grpc(method, headers).map(|kind| GRPC[kind])
}

fn grpc(method: &Method, headers: &HeaderMap) -> Option<usize> {
    if method != Method::POST {
        return None;
    }
    let sent = headers.get(CONTENT_TYPE)?.as_bytes().split(|byte| b"+;".contains(byte)).next()?;
    GRPC.iter().position(|known| sent.trim_ascii().eq_ignore_ascii_case(known.as_bytes()))
}

impl Call {
    pub(crate) fn of(request: &Parts) -> Self {
        match grpc(&request.method, &request.headers) {
            Some(kind) => Self::Grpc(kind as u8),
            None if request.method == Method::HEAD => Self::Head,
            None => Self::Plain,
        }
    }

    /// Fits a refusal for `reason` to this kind of call.
    pub(crate) fn fit(self, response: &mut Response<Bytes>, reason: &'static str) {
        let media_type = match self {
            Self::Plain => return,
            // Over HTTP/2, hyper sends whatever body it is given.
            Self::Head => {
                let length = std::mem::take(response.body_mut()).len();
                response.headers_mut().insert(CONTENT_LENGTH, length.into());
                return;
            }
            _ if response.headers().contains_key("grpc-status") => return,
            Self::Grpc(kind) => GRPC[usize::from(kind)],
        };
        // The HTTP status stays. gRPC would have it 200, which a gateway that asked us would take
        // for a pass, and the caller chooses the media type.
        let code: u16 = match response.status() {
            StatusCode::REQUEST_TIMEOUT => 4,
            StatusCode::PAYLOAD_TOO_LARGE => 8,
            StatusCode::SERVICE_UNAVAILABLE => 14,
            _ if reason == "rate_limited" => 8,
            _ if reason == "not_allowed" => 7,
            _ => 16,
        };
        *response.body_mut() = Bytes::new();
        let headers = response.headers_mut();
        headers.remove(CONTENT_LENGTH);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
        headers.insert("grpc-status", code.into());
        headers.insert("grpc-message", HeaderValue::from_static(reason));
    }
}
