//! A response, read within its bounds.

use std::io::Read;

use agentsig_core::UnixTime;
use agentsig_core::resolve::ResolveError;
use flate2::read::MultiGzDecoder;
use http::header::{CONTENT_ENCODING, LOCATION};
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use serde::de::DeserializeOwned;

use super::caching;
use super::wording::{broken, without_query};
use crate::cache::Fault;

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// The body as sent. Only that of a 200 is read.
    pub(crate) wire: Vec<u8>,
    inflated: Option<Vec<u8>>,
}

impl Reply {
    pub(super) async fn read(
        response: Response<Incoming>,
        limit: usize,
    ) -> Result<Self, ResolveError> {
        let (head, body) = response.into_parts();
        let (mut wire, mut inflated) = (Vec::new(), None);
        if head.status == StatusCode::OK {
            let gzipped = is_gzipped(&head.headers)?;
            wire = collect(body, limit).await?;
            inflated = gzipped.then(|| inflate(&wire, limit)).transpose()?;
        }
        Ok(Self { status: head.status, headers: head.headers, wire, inflated })
    }

    /// The reply if it is a 200, and otherwise what an operator needs to know about it.
    pub(crate) fn ok(self, now: UnixTime) -> Result<Self, Fault> {
        if self.status == StatusCode::OK {
            return Ok(self);
        }
        let mut cause = format!("the server answered {}", self.status);
        if let Some(location) = self.headers.get(LOCATION).filter(|_| self.status.is_redirection())
        {
            let location = without_query(&String::from_utf8_lossy(location.as_bytes()));
            cause = format!("{cause}, and the redirect to {location:?} is not followed");
        }
        Err(Fault { retry_after: caching::retry_after(&self.headers, now), ..Fault::new(cause) })
    }

    /// The decoded body.
    pub(crate) fn body(&self) -> &[u8] {
        self.inflated.as_ref().unwrap_or(&self.wire)
    }

    pub(crate) fn json<T: DeserializeOwned>(&self, what: &str) -> Result<T, Fault> {
        // serde's own message can quote the body, which could echo a credential.
        serde_json::from_slice(self.body()).map_err(|error| {
            let (line, column) = (error.line(), error.column());
            Fault::new(format!("the response is not {what} (line {line}, column {column})"))
        })
    }
}

fn is_gzipped(headers: &HeaderMap) -> Result<bool, ResolveError> {
    let codings = headers.get_all(CONTENT_ENCODING).iter();
    let codings: Vec<_> = codings.map(|it| it.as_bytes().to_ascii_lowercase()).collect();
    match &codings.join(&b',')[..] {
        b"" | b"identity" => Ok(false),
        b"gzip" | b"x-gzip" => Ok(true),
        _ => Err(ResolveError::new("the body has a Content-Encoding other than gzip")),
    }
}

async fn collect(mut body: Incoming, limit: usize) -> Result<Vec<u8>, ResolveError> {
    let mut bytes = Vec::new();
    // The hint is what `Content-Length` still promises.
    while body.size_hint().lower().saturating_add(bytes.len() as u64) <= limit as u64 {
        let Some(frame) = body.frame().await else { return Ok(bytes) };
        if let Some(data) = frame.map_err(broken)?.data_ref() {
            bytes.extend_from_slice(data);
        }
    }
    Err(ResolveError::new(format!("the body is over {limit} bytes")))
}

fn inflate(wire: &[u8], limit: usize) -> Result<Vec<u8>, ResolveError> {
    let mut bytes = Vec::new();
    MultiGzDecoder::new(wire)
        .take((limit as u64).saturating_add(1))
        .read_to_end(&mut bytes)
        .map_err(|error| ResolveError::new("the body is not valid gzip").with_source(error))?;
    if bytes.len() > limit {
        return Err(ResolveError::new(format!("the body inflates to over {limit} bytes")));
    }
    Ok(bytes)
}
