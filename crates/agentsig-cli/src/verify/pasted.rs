//! Reads an HTTP request as people paste it. This module does no I/O and uses no other module of
//! the command, so that a fuzz target can include it.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri};

const MAX_HEAD_BYTES: usize = 1 << 20;
const EXPECTED_START: &str = "expected a request line, such as GET /path HTTP/1.1";

pub(crate) struct Pasted {
    pub(crate) request: Request<Bytes>,
    /// `http` or `https`, if the text says which.
    pub(crate) scheme: Option<String>,
    /// What had to be assumed.
    pub(crate) notes: Vec<String>,
}

/// A line of the head, with its number in the input.
type Line = (usize, Vec<u8>);

/// Reads `input`. A `body` that is given replaces the one in it. Errors give a line's number and
/// never its text, which may hold a credential.
pub(crate) fn parse(input: &[u8], body: Option<Vec<u8>>) -> Result<Pasted, String> {
    let decoded;
    let mut input = match input {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, ..] | [0, _, ..] => {
            decoded = agentsig::text::decode(input).map_err(|error| error.to_string())?;
            decoded.as_bytes()
        }
        _ => input,
    };
    while let Some(rest) = input.strip_prefix("\u{feff}".as_bytes()) {
        input = rest;
    }
    let input = without_fence(input).unwrap_or(input);

    let mut pasted = Pasted { request: Request::default(), scheme: None, notes: Vec::new() };
    let rest = match pasted.curl_lines(input) {
        Some(lines) => pasted.read_head(&lines).map(|()| None)?,
        None => {
            let (lines, rest) = split_head(input)?;
            pasted.read_head(&lines).map(|()| Some(rest))?
        }
    };
    let body = match (body, rest) {
        (Some(body), _) => body,
        (None, Some(rest)) => delimit(pasted.request.headers(), rest, &mut pasted.notes)?,
        (None, None) => {
            let note = "curl -v does not show the body; if there was one, give it with --body";
            pasted.notes.push(note.to_owned());
            Vec::new()
        }
    };
    *pasted.request.body_mut() = body.into();
    Ok(pasted)
}

impl Pasted {
    /// The head of the first request in the output of `curl -v`, if that is what this is.
    fn curl_lines(&mut self, input: &[u8]) -> Option<Vec<Line>> {
        let mut lines = (1..).zip(input.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii));
        let mut scheme = None;
        let first = loop {
            let (number, line) = lines.next()?;
            let text = String::from_utf8_lossy(line);
            if text.starts_with(':') || (request_line(&text).is_some() && text.contains(" HTTP/")) {
                return None;
            }
            // The progress meter may have the start of the line.
            let sent = text.rsplit_once("> ").map(|(_, sent)| sent);
            let is_start = |sent: &&str| sent.contains(" HTTP/") && request_line(sent).is_some();
            match sent.filter(is_start).filter(|sent| !sent.starts_with("CONNECT ")) {
                Some(sent) => break (number, sent.as_bytes().to_vec()),
                None if text.contains("* SSL") || text.contains("* ALPN") => scheme = Some("https"),
                None if text.contains("Trying ") => scheme = Some("http"),
                None => {}
            }
        };
        self.scheme = scheme.map(str::to_owned);
        let sent = lines.filter_map(|(number, line)| Some((number, line.strip_prefix(b">")?)));
        let headers = sent.map(|(number, line)| (number, line.trim_ascii().to_vec()));
        Some([first].into_iter().chain(headers.take_while(|(_, line)| !line.is_empty())).collect())
    }

    fn read_head(&mut self, lines: &[Line]) -> Result<(), String> {
        let (mut method, mut target, mut authority) = (None, None, None);
        for (index, (number, line)) in lines.iter().enumerate() {
            let problem = |what: &str| format!("line {number}: {what}");
            let text = String::from_utf8_lossy(line);
            if let Some(pseudo) = text.strip_prefix(':') {
                let (name, value) = pseudo.split_once([':', ' ', '\t']).unwrap_or((pseudo, ""));
                let slot = match name {
                    "method" => &mut method,
                    "path" => &mut target,
                    "authority" => &mut authority,
                    "scheme" => &mut self.scheme,
                    "protocol" => continue,
                    _ => return Err(problem("this is not a pseudo-header of a request")),
                };
                *slot = Some(value.trim().to_owned());
            } else if let Some(start) = request_line(&text).filter(|_| index == 0) {
                (method, target) = (Some(start.0.to_owned()), Some(start.1.to_owned()));
            } else {
                let expected = if index == 0 { EXPECTED_START } else { "expected Name: value" };
                let (name, value) = header(line).map_err(|why| problem(why.unwrap_or(expected)))?;
                let added = self.request.headers_mut().try_append(name, value);
                added.map_err(|_| problem("there are too many headers"))?;
            }
        }
        let (Some(method), Some(target)) = (method, target) else {
            return Err(format!("{EXPECTED_START}, or :method and :path"));
        };
        *self.request.method_mut() = method.parse().map_err(|_| "the method is not valid")?;
        let uri: Uri = target.parse().map_err(|_| "the request target is not valid")?;
        self.scheme = uri.scheme_str().map(str::to_owned).or(self.scheme.take());
        *self.request.uri_mut() = match authority {
            Some(authority) => Uri::builder()
                .scheme(self.scheme.as_deref().unwrap_or("https"))
                .authority(authority)
                .path_and_query(uri.path_and_query().map_or("/", |target| target.as_str()))
                .build()
                .map_err(|_| ":scheme or :authority is not valid")?,
            None => uri,
        };
        Ok(())
    }
}

/// What is inside a Markdown code block, as copied from a chat or a bug report.
fn without_fence(input: &[u8]) -> Option<&[u8]> {
    let inside = input.trim_ascii().strip_prefix(b"```")?.strip_suffix(b"```")?;
    Some(&inside[inside.iter().position(|&byte| byte == b'\n')?..])
}

/// The method and the target. People leave the version out.
fn request_line(line: &str) -> Option<(&str, &str)> {
    let mut words = line.split_whitespace();
    let (method, target) = (words.next()?, words.next()?);
    let is_line = method.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        && (target.starts_with(['/', '*']) || target.contains(':'))
        && words.next().is_none_or(|version| version.starts_with("HTTP/"))
        && words.next().is_none();
    is_line.then_some((method, target))
}

/// The error is `None` if the line does not look like a header at all.
fn header(line: &[u8]) -> Result<(HeaderName, HeaderValue), Option<&'static str>> {
    let colon = line.iter().position(|&byte| byte == b':').ok_or(None)?;
    let name = HeaderName::from_bytes(line[..colon].trim_ascii()).map_err(|_| None)?;
    let value = HeaderValue::from_bytes(line[colon + 1..].trim_ascii());
    Ok((name, value.map_err(|_| "the header's value has a control character")?))
}

/// The lines up to the first blank one, with wrapped lines joined, and the bytes after it.
fn split_head(input: &[u8]) -> Result<(Vec<Line>, &[u8]), String> {
    let end = if input.contains(&b'\n') { b'\n' } else { b'\r' };
    let (mut lines, mut used, mut margin) = (Vec::<Line>::new(), 0, 0);
    for (number, raw) in (1..).zip(input.split_inclusive(|&byte| byte == end)) {
        used += raw.len();
        if used > MAX_HEAD_BYTES {
            return Err("the head of the request is over 1 MiB".to_owned());
        }
        let (text, indent) = (raw.trim_ascii(), raw.len() - raw.trim_ascii_start().len());
        match lines.last_mut() {
            None if text.is_empty() || text.starts_with(b"NOTE: '\\'") => {}
            None => {
                margin = indent;
                lines.push((number, text.to_vec()));
            }
            Some(_) if text.is_empty() => break,
            // RFC 8792: the backslash, the line end and the indentation all go.
            Some((_, last)) if last.ends_with(b"\\") => {
                last.pop();
                last.extend(text);
            }
            Some((_, last)) if indent > margin => last.extend(b" ".iter().chain(text)),
            Some(_) => lines.push((number, text.to_vec())),
        }
    }
    Ok((lines, &input[used..]))
}

/// The body in `rest`: chunked, or as long as `Content-Length`, or else all of it.
fn delimit(headers: &HeaderMap, rest: &[u8], notes: &mut Vec<String>) -> Result<Vec<u8>, String> {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    if codings.any(|coding| coding.as_bytes().to_ascii_lowercase().ends_with(b"chunked")) {
        let broken = "the body is not in whole chunks, as Transfer-Encoding says; \
                      remove that header, or give the body with --body";
        return dechunk(rest).ok_or_else(|| broken.to_owned());
    }
    let Some(length) = headers.get(CONTENT_LENGTH) else {
        if is_line_ends(rest) {
            return Ok(Vec::new());
        }
        let size = rest.len();
        notes.push(format!(
            "with no Content-Length, the body is the rest of the file: {size} bytes"
        ));
        return Ok(rest.to_vec());
    };
    let length = length.to_str().ok().and_then(|length| length.parse().ok());
    let length: usize = length.ok_or("Content-Length is not a number")?;
    if rest.len() == length {
        return Ok(rest.to_vec());
    }
    // A form that fits to the byte is likelier than one with line ends to spare.
    let forms = unedited_forms(rest);
    let exact = forms.iter().map(String::as_bytes).find(|form| form.len() == length);
    let restored = || forms.iter().find_map(|form| cut(form.as_bytes(), length));
    if let Some(body) = exact.or_else(|| cut(rest, length)).or_else(restored) {
        if !rest.starts_with(body) {
            notes.push("the body's line ends were changed back, to fit Content-Length".to_owned());
        }
        return Ok(body.to_vec());
    }
    let size = rest.len();
    notes.push(format!(
        "Content-Length is {length}, but {size} bytes follow the head; give the exact body with --body"
    ));
    Ok(rest[..length.min(size)].to_vec())
}

/// The first `length` bytes, if only whole line ends follow them.
fn cut(rest: &[u8], length: usize) -> Option<&[u8]> {
    let (body, after) = rest.split_at_checked(length)?;
    let splits_crlf = body.ends_with(b"\r") && after.starts_with(b"\n");
    (is_line_ends(after) && !splits_crlf).then_some(body)
}

/// What a text may have been before an editor saved it. A binary body has no such forms.
fn unedited_forms(rest: &[u8]) -> Vec<String> {
    let Ok(text) = str::from_utf8(rest) else { return Vec::new() };
    let lf = text.lines().flat_map(|line| [line, "\n"]).collect();
    let crlf = text.lines().flat_map(|line| [line, "\r\n"]).collect();
    let unpadded = text.lines().flat_map(|line| [line.trim_end(), "\n"]).collect();
    vec![lf, crlf, unpadded]
}

fn is_line_ends(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| matches!(byte, b'\r' | b'\n'))
}

fn dechunk(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let line = rest.split_inclusive(|&byte| byte == b'\n').next()?;
        let size = str::from_utf8(line).ok()?.split(';').next()?.trim();
        let size = usize::from_str_radix(size, 16).ok()?;
        if size == 0 {
            return Some(body);
        }
        let (chunk, after) = rest[line.len()..].split_at_checked(size)?;
        body.extend(chunk);
        rest = after.strip_prefix(b"\r\n").or_else(|| after.strip_prefix(b"\n"))?;
    }
}
