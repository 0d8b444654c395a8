use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::Value;

use crate::{Failure, Outcome, Reason, UnixTime};

/// What a refused caller may be told. The operator's sentence is left out on purpose.
#[derive(Debug)]
pub struct Refusal<'a> {
    pub(crate) failure: Option<&'a Failure>,
    pub(crate) status: Option<StatusCode>,
    pub(crate) now: UnixTime,
}

impl Refusal<'_> {
    /// Why the request is refused, or `None` if it is unsigned.
    pub fn reason(&self) -> Option<Reason> {
        self.failure.map(Failure::reason)
    }

    /// The scheme's own code for that reason.
    pub fn code(&self) -> Option<&'static str> {
        self.failure?.code()
    }

    /// The components that a rule requires and this request needs, by RFC 9421's names, for the
    /// challenge to ask for. Those that the signature had are among them, so that an answer keeps them.
    pub fn required_components(&self) -> impl Iterator<Item = &'static str> {
        let required = self.failure.and_then(|it| it.required.as_deref());
        required.into_iter().flat_map(|it| &it.parts).filter_map(|part| part.component())
    }

    /// The same for the headers that a rule requires to be covered.
    pub fn required_headers(&self) -> impl Iterator<Item = &str> {
        let required = self.failure.and_then(|it| it.required.as_deref());
        required.into_iter().flat_map(|it| &it.headers).map(|name| name.as_str())
    }

    /// The status that all schemes share for this reason, if there is one. It replaces the scheme's.
    pub fn shared_status(&self) -> Option<StatusCode> {
        self.status
    }

    /// The verifier's time.
    pub fn now(&self) -> UnixTime {
        self.now
    }

    /// An `application/problem+json` response (RFC 9457) with the members `reason` and, if the
    /// scheme has one, `code`.
    pub fn problem(&self, status: StatusCode) -> Response<Bytes> {
        let status = self.status.unwrap_or(status);
        let reason = self.reason().map_or(Outcome::Unsigned.as_str(), Reason::as_str);
        // Every forgery gets this, so no JSON value is built. Only the code could need escaping.
        let code = self.code().map(|code| format!("\"code\":{},", Value::from(code)));
        let (quote, title) = status.canonical_reason().map_or(("", "null"), |title| ("\"", title));
        let (code, number) = (code.unwrap_or_default(), status.as_str());
        let body = format!(
            r#"{{{code}"reason":"{reason}","status":{number},"title":{quote}{title}{quote}}}"#
        );
        respond(status, "application/problem+json", body)
    }

    /// An `application/json` response with this body.
    pub fn json(&self, status: StatusCode, body: String) -> Response<Bytes> {
        respond(self.status.unwrap_or(status), "application/json", body)
    }
}

fn respond(status: StatusCode, media_type: &'static str, body: String) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}
