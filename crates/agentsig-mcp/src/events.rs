//! Server-sent events, with a limit on the size of each.

use std::io;

use futures_util::{StreamExt, stream};
use reqwest::Response;
use rmcp::transport::common::client_side_sse::BoxedSseResponse;
use sse_stream::{Sse, SseStream};

use crate::wire::Meter;

/// The last event id of a stream that must not be resumed. rmcp resumes after any error but one of
/// its own private type, so it is given this id, and is then refused when it asks.
pub(crate) const NOT_RESUMABLE: &str = "agentsig: an event was over the limit";

/// The events in the body of `response`. The stream ends with an error at one over `max_bytes`.
/// `is_resumed` says that rmcp has an event id already.
pub(crate) fn read(response: Response, max_bytes: usize, is_resumed: bool) -> BoxedSseResponse {
    let chunks = response.bytes_stream().scan(Some(Meter::default()), move |meter, chunk| {
        let checked = meter.take().map(|mut running| {
            let chunk = chunk.map_err(|error| io::Error::other(error.without_url()))?;
            if running.longest_event(&chunk) > max_bytes {
                let message = format!("an event is over {max_bytes} bytes");
                return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
            }
            *meter = Some(running);
            Ok(chunk)
        });
        std::future::ready(checked)
    });
    let mut has_id = is_resumed;
    let events = SseStream::from_bytes_stream(chunks).flat_map(move |event| {
        has_id |= event.as_ref().is_ok_and(|event| event.id.is_some());
        let is_final = has_id && event.as_ref().is_err_and(is_too_large);
        let last = || Ok(Sse { id: Some(NOT_RESUMABLE.into()), retry: Some(0), ..Sse::default() });
        stream::iter(is_final.then(last).into_iter().chain([event]))
    });
    events.boxed()
}

fn is_too_large(error: &sse_stream::Error) -> bool {
    let sse_stream::Error::Body(cause) = error else { return false };
    cause.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::FileTooLarge)
}
