//! One line of the access log, as `name=value` pairs or as a JSON object.

use std::fmt::Display;
use std::io::Write;

use agentsig::text::printable;
use serde::Serialize;

const MAX_FIELD_BYTES: usize = 1024;

/// Writing to memory cannot fail, so its results are dropped.
pub(crate) struct Line {
    bytes: Vec<u8>,
    is_json: bool,
}

impl Line {
    pub(crate) fn new(is_json: bool) -> Self {
        Self { bytes: Vec::with_capacity(512), is_json }
    }

    /// Adds text of our own that needs no escaping, such as an address.
    pub(crate) fn word(&mut self, name: &str, word: impl Display) {
        let quote = self.is_json.then_some(b'"');
        self.name(name);
        self.bytes.extend(quote);
        let _ = write!(self.bytes, "{word}");
        self.bytes.extend(quote);
    }

    pub(crate) fn number(&mut self, name: &str, number: impl Serialize) {
        self.name(name);
        let _ = serde_json::to_writer(&mut self.bytes, &number);
    }

    /// Adds a caller's text, cut and escaped, and quoted if it could pass for more than one field.
    pub(crate) fn text(&mut self, name: &str, text: Option<&str>) {
        if text.is_none() && !self.is_json {
            return;
        }
        self.name(name);
        let text = text.map(|text| &text[..text.floor_char_boundary(MAX_FIELD_BYTES)]);
        let is_word =
            |text: &&str| text.bytes().all(|it| it.is_ascii_graphic() && !b"\"=\\".contains(&it));
        match text.filter(is_word) {
            Some(word) if !self.is_json => self.bytes.extend_from_slice(word.as_bytes()),
            _ => drop(serde_json::to_writer(&mut self.bytes, &text.map(printable))),
        }
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.bytes.extend_from_slice(if self.is_json { b"}\n" } else { b"\n" });
        self.bytes
    }

    fn name(&mut self, name: &str) {
        let (before, after) = match (self.is_json, self.bytes.is_empty()) {
            (true, true) => ("{\"", "\":"),
            (true, false) => (",\"", "\":"),
            (false, true) => ("", "="),
            (false, false) => (" ", "="),
        };
        [before, name, after].iter().for_each(|it| self.bytes.extend_from_slice(it.as_bytes()));
    }
}
