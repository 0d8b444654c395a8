//! What a refusal must know of its request, for the caller to be able to read it.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Plain,
    Head,
    Grpc,
    GrpcWeb,
}

impl Call {
    pub(crate) fn of(request: &Parts) -> Self {
        if request.method == Method::HEAD {
            return Self::Head;
        } else if request.method != Method::POST {
            return Self::Plain;
        }
        let media_type = request.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        match media_type.split_at_checked(16) {
            Some((start, rest)) if start.eq_ignore_ascii_case(b"application/grpc") => match rest {
                [] | [b'+' | b';', ..] => Self::Grpc,
                _ if rest.starts_with(b"-web") => Self::GrpcWeb,
                _ => Self::Plain,
            },
            _ => Self::Plain,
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
            Self::Grpc => "application/grpc",
            Self::GrpcWeb => "application/grpc-web",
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
