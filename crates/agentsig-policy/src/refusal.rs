//! The operator's own words for a refusal.

use agentsig_core::internal::{Wording, fold};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

/// Every refusal sends the body, so it is a short page and no download.
const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_HEADER_BYTES: usize = 8 << 10;

/// How to turn away a caller who is `unsigned` or `not_allowed`. What is not set stays as the scheme
/// has it, and other refusals are not changed. Mistakes are reported when the policy is built.
///
/// ```
/// let licence = agentsig_policy::CustomRefusal::new()
///     .status(402)
///     .body("Write to us for a licence.")
///     .header("link", "</terms>");
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CustomRefusal {
    status: Option<u16>,
    body: Option<Bytes>,
    content_type: Option<String>,
    headers: Vec<(String, String)>,
}

impl CustomRefusal {
    /// One that changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the status, from 400 to 499.
    pub fn status(mut self, status: u16) -> Self {
        self.status = Some(status);
        self
    }

    /// Sets the body, of at most 64 KiB. It is sent as it is.
    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = Some(body.into());
        self
    }

    /// Sets the media type of the body. The default is `text/plain; charset=utf-8`.
    pub fn content_type(mut self, media_type: impl Into<String>) -> Self {
        self.content_type = Some(media_type.into());
        self
    }

    /// Adds a header. Together they may take 8 KiB.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    pub(crate) fn wording(&self) -> Result<Wording, String> {
        let status = self.status.map(|code| {
            let status = StatusCode::from_u16(code).ok().filter(StatusCode::is_client_error);
            status.ok_or("status must be from 400 to 499, or a gateway could take it for a pass")
        });
        if self.body.as_ref().is_some_and(|body| body.len() > MAX_BODY_BYTES) {
            return Err("the body is over 64 KiB; keep it short, and link to the rest".into());
        } else if self.body.is_none() && self.content_type.is_some() {
            return Err("content_type needs a body".into());
        }
        let sizes = self.headers.iter().map(|(name, value)| name.len() + value.len());
        if sizes.sum::<usize>() > MAX_HEADER_BYTES {
            return Err("the headers take over 8 KiB".into());
        }
        let mut headers = HeaderMap::new();
        for (name, text) in &self.headers {
            headers.append(header_name(name)?, header_value(name, text)?);
        }
        if self.body.is_some() {
            let media_type = self.content_type.as_deref().unwrap_or("text/plain; charset=utf-8");
            headers.insert(CONTENT_TYPE, header_value("content_type", media_type)?);
        }
        Ok(Wording { status: status.transpose()?, body: self.body.clone(), headers })
    }
}

fn header_name(text: &str) -> Result<HeaderName, String> {
    let name: HeaderName = text.parse().map_err(|_| format!("{text:?} is not a header's name"))?;
    let frames = ["connection", "content-length", "keep-alive", "te", "trailer", "upgrade"];
    let why = match &*fold(name.as_str()) {
        "content-type" => "set content_type instead",
        it if it == "transfer-encoding" || frames.contains(&it) => "the server sets it",
        it if it.starts_with("agentsig-") || it.starts_with("grpc-") => "agentsig sets it",
        _ => return Ok(name),
    };
    Err(format!("{name} cannot be among the headers; {why}"))
}

fn header_value(name: &str, text: &str) -> Result<HeaderValue, String> {
    let value = text.trim().parse().ok().filter(|_| text.is_ascii());
    value.ok_or_else(|| format!("the value of {name} must be one line of ASCII"))
}
