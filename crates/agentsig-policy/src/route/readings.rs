//! The paths that some server, or chain of servers, could take a request's path for.

use percent_encoding::percent_decode;

/// A path with more readings than this, or more bytes in them, is taken to be every path.
const MAX_READINGS: usize = 128;
const MAX_BYTES: usize = 128 << 10;

type Step = fn(&[u8]) -> Vec<u8>;

/// Each is one thing that some servers do to a path and others do not. They do them in any order:
/// `/%61pi/../x` is below `/api` for one that decodes and leaves the dots.
const STEPS: [Step; 13] = [
    |path| percent_decode(path).collect(),
    decode_within_segments,
    |path| path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect(),
    |path| segments(path).map(|it| before(it, b";")).collect::<Vec<_>>().join(&b'/'),
    |path| before(path, b";").to_vec(),
    |path| before(path, b"?#\0").to_vec(),
    merge_slashes,
    resolve_dots,
    drop_host,
    |path| trimmed(path).to_vec(),
    // URL parsers drop these wherever they stand.
    |path| path.iter().copied().filter(|byte| !b"\t\r\n".contains(byte)).collect(),
    // In some regular expressions, `$` and `^` match at every line.
    |path| before(path, b"\r\n").to_vec(),
    |path| path[path.iter().position(|&byte| byte == b'\n').map_or(0, |at| at + 1)..].to_vec(),
];

/// Whether every server reads this path as it stands, apart from case and a final slash.
pub(super) fn is_plain(path: &[u8]) -> bool {
    has_plain_syntax(path) && trimmed(path).len() == path.len()
}

/// The same, leaving aside white space at the end.
pub(super) fn has_plain_syntax(path: &[u8]) -> bool {
    !path.iter().any(|byte| matches!(byte, b'%' | b'\\' | b';' | b'?' | b'#' | 0..0x20))
        && !path.windows(2).any(|pair| pair == b"//")
        && !segments(path).any(|segment| matches!(segment, b"." | b".."))
}

/// Every reading, with the path as sent first. `None` if there are too many.
pub(super) fn all(path: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (mut found, mut bytes, mut next) = (vec![path.to_vec()], path.len(), 0);
    while next < found.len() {
        let steps = if is_plain(&found[next]) { &[][..] } else { &STEPS };
        for step in steps {
            let reading = step(&found[next]);
            if !found.contains(&reading) {
                bytes += reading.len();
                found.push(reading);
            }
        }
        if found.len() > MAX_READINGS || bytes > MAX_BYTES {
            return None;
        }
        next += 1;
    }
    Some(found)
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
}

fn before<'p>(path: &'p [u8], ends: &[u8]) -> &'p [u8] {
    &path[..path.iter().position(|byte| ends.contains(byte)).unwrap_or(path.len())]
}

/// Decodes letters, digits and dots, but nothing that would end a segment or start an escape.
fn decode_within_segments(mut path: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(path.len());
    while let [first, rest @ ..] = path {
        let escaped = path.get(..3).and_then(|escape| percent_decode(escape).next());
        let escaped = escaped.filter(|byte| *first == b'%' && !b"/\\%;?#".contains(byte));
        decoded.push(escaped.unwrap_or(*first));
        path = if escaped.is_some() { &path[3..] } else { rest };
    }
    decoded
}

/// `$` in a regular expression matches before a final line break, and some routers trim white space,
/// each by its own idea of it.
fn trimmed(path: &[u8]) -> &[u8] {
    if path.last().is_none_or(u8::is_ascii_graphic) {
        return path;
    }
    let is_blank = |c: char| c.is_whitespace() || c.is_control() || c == '\u{feff}';
    let len = match str::from_utf8(path) {
        Ok(text) => text.trim_end_matches(is_blank).len(),
        Err(_) => path.iter().rposition(|&latin1| !is_blank(latin1.into())).map_or(0, |at| at + 1),
    };
    &path[..len]
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|a, b| (*a, *b) == (b'/', b'/'));
    merged
}

/// RFC 3986, 5.2.4.
fn resolve_dots(path: &[u8]) -> Vec<u8> {
    let (mut kept, mut ends_in_dots) = (Vec::new(), false);
    for segment in segments(path) {
        ends_in_dots = matches!(segment, b"." | b"..");
        if !ends_in_dots {
            kept.push(segment);
        } else if segment == b".." && kept.len() > 1 {
            kept.pop();
        }
    }
    kept.extend(ends_in_dots.then_some(&b""[..]));
    kept.join(&b'/')
}

/// A URL parser takes `//host/path` for a host and a path.
fn drop_host(path: &[u8]) -> Vec<u8> {
    if !path.starts_with(b"//") {
        return path.to_vec();
    }
    let rest = &path[path.iter().take_while(|&&byte| byte == b'/').count()..];
    rest.iter().position(|&byte| byte == b'/').map_or(b"/".to_vec(), |at| rest[at..].to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_that_take_only_some_of_the_steps_are_allowed_for() {
        let cases = [
            ("/static/../api/x", "/api/x"),
            ("/%61pi/../static/x", "/api/../static/x"),
            ("/%61pi/..;/static/x", "/api/..;/static/x"),
            ("/static/%2e%2e/api/a%2F..%2F..%2Fb", "/api/a%2F..%2F..%2Fb"),
            ("/static/..;a=b/api/x", "/api/x"),
            ("/static\\..\\api", "/api"),
            ("/static//../api", "/api"),
            ("/%2561pi", "/api"),
            ("//static/api/x", "/api/x"),
            ("/api%00.css", "/api"),
            ("/api;/static/x", "/api"),
        ];
        for (sent, read) in cases {
            assert!(!is_plain(sent.as_bytes()));
            assert!(all(sent.as_bytes()).unwrap().contains(&read.as_bytes().to_vec()), "{sent}");
        }
    }

    #[test]
    fn the_work_for_one_path_is_bounded() {
        assert!(all(format!("/%{}61", "25".repeat(500)).as_bytes()).is_none());
        assert!(all(format!("/{}/%2e;/\\..//%2F", "a".repeat(60_000)).as_bytes()).is_none());
        assert_eq!(all(format!("/{}", "%20a".repeat(2000)).as_bytes()).unwrap().len(), 2);
    }
}
