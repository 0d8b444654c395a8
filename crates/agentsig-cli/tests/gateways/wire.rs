//! HTTP/1.1, byte for byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::process::PATIENCE;

/// A request. Its head has a line feed after each line, and no blank line.
#[derive(Clone)]
pub(crate) struct Sent {
    pub(crate) head: String,
    body: String,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    headers: Vec<(String, String)>,
    pub(crate) body: String,
}

impl Sent {
    pub(crate) fn new(head: impl Into<String>) -> Self {
        Self { head: head.into(), body: String::new() }
    }

    pub(crate) fn unsigned(method: &str, target: &str) -> Self {
        Self::new(format!("{method} {target} HTTP/1.1\nHost: api.example\n"))
    }

    pub(crate) fn with(mut self, lines: &str) -> Self {
        self.head += &format!("{lines}\n");
        self
    }

    #[track_caller]
    pub(crate) fn edit(mut self, from: &str, to: &str) -> Self {
        assert!(self.head.contains(from), "{from:?} is not in:\n{}", self.head);
        self.head = self.head.replacen(from, to, 1);
        self
    }

    pub(crate) fn body(self, body: &str) -> Self {
        let head = self.with(&format!("Content-Length: {}", body.len())).head;
        Self { head, body: body.to_owned() }
    }

    pub(crate) fn chunked(self, body: &str) -> Self {
        let head = self.with("Transfer-Encoding: chunked").head;
        Self { head, body: format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len()) }
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        format!("{}\r\n{}", self.head.replace('\n', "\r\n"), self.body).into()
    }

    #[track_caller]
    pub(crate) fn send(&self, to: SocketAddr) -> Answer {
        self.try_send(to).unwrap_or_else(|| panic!("no answer to:\n{}", self.head))
    }

    pub(crate) fn try_send(&self, to: SocketAddr) -> Option<Answer> {
        let mut stream = TcpStream::connect(to).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // A refusal may come before the body has been taken.
        let _ = stream.write_all(&self.bytes());
        Answer::read(&mut BufReader::new(stream), self.head.starts_with("HEAD "))
    }
}

impl Answer {
    pub(crate) fn read(source: &mut impl BufRead, is_head: bool) -> Option<Self> {
        let mut lines = source.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let status = lines.next()?.split(' ').nth(1)?.parse().ok()?;
        let split = |line: String| {
            line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
        };
        let mut answer =
            Self { status, headers: lines.filter_map(split).collect(), body: String::new() };
        if status == 100 {
            return Self::read(source, is_head);
        }
        let mut bytes = Vec::new();
        while answer.header("transfer-encoding").is_some() && !is_head {
            let line = source.lines().map_while(Result::ok).find(|line| !line.is_empty())?;
            match u64::from_str_radix(&line, 16).ok()? {
                0 => break,
                size => bytes.extend(source.take(size).bytes().map_while(Result::ok)),
            }
        }
        let length = answer.header("content-length").filter(|_| !is_head);
        let length = length.map_or(0, |length| length.parse().unwrap());
        source.take(length).read_to_end(&mut bytes).ok()?;
        answer.body = String::from_utf8(bytes).ok()?;
        Some(answer)
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known == name).map(|(_, value)| &**value)
    }
}
