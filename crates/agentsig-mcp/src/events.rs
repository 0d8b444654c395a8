//! Server-sent events, with a limit on the size of each.

use std::io;

use futures_util::StreamExt;
use reqwest::Response;
use rmcp::transport::common::client_side_sse::BoxedSseResponse;
use sse_stream::SseStream;

use crate::wire::Meter;

/// The events in the body of `response`. The stream ends with an error at one over `max_bytes`.
pub(crate) fn read(response: Response, max_bytes: usize) -> BoxedSseResponse {
    let chunks = response.bytes_stream().scan(Some(Meter::default()), move |meter, chunk| {
        let checked = meter.take().map(|mut running| {
            let chunk = chunk.map_err(|error| io::Error::other(error.without_url()))?;
            if running.longest_event(&chunk) > max_bytes {
                return Err(io::Error::other(format!("an event is over {max_bytes} bytes")));
            }
            *meter = Some(running);
            Ok(chunk)
        });
        std::future::ready(checked)
    });
    SseStream::from_bytes_stream(chunks).boxed()
}
