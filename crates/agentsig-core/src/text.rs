//! Text as people save it and as strangers send it.

use std::borrow::Cow;
use std::io;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_PAD_INDIFFERENT, URL_SAFE_PAD_INDIFFERENT};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Other encodings are an error,
/// since a wrong guess would change a secret.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => None,
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).ok().map(str::to_owned),
    };
    let mut text = text.ok_or_else(|| {
        io::Error::new(io::ErrorKind::InvalidData, "this is not UTF-8 or UTF-16; save it as UTF-8")
    })?;
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// Decodes base64 in the standard or the URL-safe alphabet, padded or not.
pub fn decode_base64(text: &str) -> Option<Vec<u8>> {
    STANDARD_PAD_INDIFFERENT.decode(text).or_else(|_| URL_SAFE_PAD_INDIFFERENT.decode(text)).ok()
}

/// A URL without the parts that may be secret: its user name, password and query.
pub fn without_secrets(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    if rest.find('?').is_some_and(|query| rest[query..].contains('@')) {
        // Either part could be the secret one.
        return [scheme, "://…"].concat();
    }
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("…@", rest));
    let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?…"));
    [scheme, "://", user, rest, query].concat()
}

/// Escapes the characters that could move a cursor, forge a log line or reorder text.
pub fn printable(text: &str) -> Cow<'_, str> {
    let unprintable = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
            || matches!(c, '\u{2066}'..='\u{2069}' | '\u{feff}')
    };
    if !text.contains(unprintable) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if unprintable(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

/// Certificates and keys for TLS, whose parser the caller brings.
pub(crate) mod pem {
    use zeroize::Zeroizing;

    /// PEM in UTF-8 without indentation, however it was saved. Only its ASCII matters, so a comment
    /// may be in any code page. Files that were joined have a byte-order mark each.
    pub fn tidy_pem(bytes: &[u8]) -> Zeroizing<Vec<u8>> {
        let text = super::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
        let text = Zeroizing::new(text);
        let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
        let lines: Vec<_> = text.lines().map(|line| line.trim_matches(is_padding)).collect();
        lines.join("\n").into_bytes().into()
    }

    /// One certificate in DER, or at least one that `parse` finds in PEM.
    pub fn certificates<C: From<Vec<u8>>, E>(
        bytes: &[u8],
        parse: impl FnOnce(&[u8]) -> Result<Vec<C>, E>,
    ) -> Option<Vec<C>> {
        // A sequence of over 127 bytes. No text starts so.
        if let [0x30, 0x81..=0x83, ..] = bytes {
            return Some(vec![bytes.to_vec().into()]);
        }
        parse(&tidy_pem(bytes)).ok().filter(|found| !found.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_loses_its_password_and_query() {
        assert_eq!(without_secrets("https://me:p/a@ss@host/a?key=1"), "https://…@host/a?…");
        assert_eq!(without_secrets("https://host/a?me=a@b&key=1"), "https://…");
        assert_eq!(without_secrets("apertoid:bot@example.com"), "apertoid:bot@example.com");
    }

    #[test]
    fn every_unicode_form_decodes_alike() {
        for text in ["key é", "\u{feff}key é"] {
            let le: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let be: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &le, &be] {
                assert_eq!(decode(bytes).unwrap(), "key é");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_or_cut_utf16_is_refused() {
        assert!(decode(b"key \xe9").is_err());
        assert!(decode(b"\xff\xfek\0e").is_err());
    }
}
