//! Server-sent events, with a limit on the size of each.

use std::io;

use futures_util::StreamExt;
use reqwest::Response;
use rmcp::transport::common::client_side_sse::BoxedSseResponse;
use sse_stream::SseStream;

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

/// Measures events, which the parser would buffer whatever their size. An empty line ends one.
#[derive(Default)]
struct Meter {
    event_bytes: usize,
    previous: u8,
}

impl Meter {
    /// The size so far of the longest event that `chunk` is part of.
    fn longest_event(&mut self, chunk: &[u8]) -> usize {
        let mut longest = 0;
        for &byte in chunk {
            self.event_bytes = match (self.previous, byte) {
                (b'\n', b'\n' | b'\r') | (b'\r', b'\r') => 0,
                (b'\r', b'\n') => self.event_bytes,
                _ => self.event_bytes + 1,
            };
            self.previous = byte;
            longest = longest.max(self.event_bytes);
        }
        longest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_empty_line_ends_an_event_whatever_the_line_ends_and_chunks() {
        for end in ["\n", "\r", "\r\n"] {
            let text = format!("data: a{end}data: b{end}{end}").repeat(3);
            for size in 1..text.len() {
                let mut meter = Meter::default();
                let longest = text.as_bytes().chunks(size).map(|chunk| meter.longest_event(chunk));
                assert_eq!(longest.max(), Some(16), "{end:?} in chunks of {size}");
            }
        }
    }
}
