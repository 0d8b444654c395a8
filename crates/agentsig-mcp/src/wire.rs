//! What is read of a server's answer before rmcp sees it.

/// The `scope` parameter of an OAuth challenge (RFC 6750, 3).
pub(crate) fn scope(challenge: &str) -> Option<&str> {
    let value = &challenge[challenge.to_ascii_lowercase().find("scope=")? + "scope=".len()..];
    match value.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next(),
        None => value.split([',', ' ']).next(),
    }
}

/// Measures events, which the parser would buffer whatever their size. An empty line ends one.
#[derive(Default)]
pub(crate) struct Meter {
    event_bytes: usize,
    previous: u8,
}

impl Meter {
    /// The size so far of the longest event that `chunk` is part of.
    pub(crate) fn longest_event(&mut self, chunk: &[u8]) -> usize {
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
