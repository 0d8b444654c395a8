//! Buffers bodies that are to be hashed.

use std::future::ready;
use std::time::Duration;

use agentsig_core::sign::{SignError, SignErrorKind};
use bytes::Bytes;
use http::HeaderMap;
use http_body::Body as _;
use http_body_util::{BodyExt, Full};
use reqwest::{Body, Request};

/// A body that has been read to its end.
pub(crate) struct Buffered {
    pub(crate) bytes: Bytes,
    trailers: Option<HeaderMap>,
}

impl Buffered {
    /// Reads `body`, or gives `None` as soon as it is known to be over `max_bytes`.
    pub(crate) async fn read(mut body: Body, max_bytes: usize) -> reqwest::Result<Option<Self>> {
        if body.size_hint().lower() > max_bytes as u64 {
            return Ok(None);
        }
        let (mut bytes, mut trailers) = (Vec::new(), None);
        while let Some(frame) = body.frame().await {
            match frame?.into_data() {
                Ok(chunk) if chunk.len() > max_bytes - bytes.len() => return Ok(None),
                Ok(chunk) => bytes.extend_from_slice(&chunk),
                Err(frame) => trailers = frame.into_trailers().ok(),
            }
        }
        Ok(Some(Self { bytes: bytes.into(), trailers }))
    }

    pub(crate) fn into_body(self) -> Body {
        match self.trailers {
            Some(it) => Body::wrap(Full::new(self.bytes).with_trailers(ready(Some(Ok(it))))),
            None => self.bytes.into(),
        }
    }
}

/// The request's body, unless it is a stream.
pub(crate) fn in_memory(request: &Request) -> Option<&[u8]> {
    request.body().map_or(Some(&[]), Body::as_bytes)
}

/// Brings a streamed body into memory, within the request's timeout.
pub(crate) async fn buffer_request(
    request: &mut Request,
    max_bytes: usize,
) -> Result<(), SignError> {
    let Some(stream) = request.body_mut().take_if(|body| body.as_bytes().is_none()) else {
        return Ok(());
    };
    let refuse = |why: &str| {
        SignError::new(SignErrorKind::Body, format!("cannot sign the request: its body {why}"))
    };
    let timeout = request.timeout().copied().unwrap_or(Duration::MAX);
    let buffered = tokio::time::timeout(timeout, Buffered::read(stream, max_bytes))
        .await
        .map_err(|_| refuse("took longer than its timeout"))?
        .map_err(|error| refuse("broke off").with_source(error))?
        .ok_or_else(|| refuse(&format!("is a stream of over {max_bytes} bytes")))?;
    if buffered.trailers.is_some() {
        return Err(refuse("has trailers, which reqwest cannot send with a buffered body"));
    }
    *request.body_mut() = Some(buffered.into_body());
    Ok(())
}
