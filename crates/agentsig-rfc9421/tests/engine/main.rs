//! The RFC 9421 engine by itself.

mod appendix_b;
mod components;
mod digests;
mod directories;
mod fields;

use agentsig_core::{Origin, RequestView};
use agentsig_rfc9421::{Message, Signature};
use http::HeaderMap;
use http::request::Parts;

fn headers(lines: &[(&str, &str)]) -> HeaderMap {
    lines.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

/// Headers that hold one signature with this `Signature-Input` member.
fn signature_headers(input: &str) -> HeaderMap {
    headers(&[("signature-input", &format!("s={input}")), ("signature", "s=:AA==:")])
}

struct Request {
    origin: Origin,
    head: Parts,
}

impl Request {
    fn new(method: &str, uri: &str, lines: &[(&str, &str)]) -> Self {
        let (mut head, ()) =
            http::Request::builder().method(method).uri(uri).body(()).unwrap().into_parts();
        head.headers = headers(lines);
        Self {
            origin: Origin::of(&head.uri).or_else(|_| "https://example.com".parse()).unwrap(),
            head,
        }
    }

    fn view(&self) -> RequestView<'_> {
        RequestView::new(&self.origin, &self.head)
    }

    fn message(&self) -> Message<'_> {
        Message::request(self.view())
    }
}

/// The value of one component in the base, or `!` and the reason why there is none.
fn value(component: &str, message: &Message<'_>) -> String {
    let headers = signature_headers(&format!("({component})"));
    match Signature::parse_all(&headers).and_then(|found| found[0].params().base(message)) {
        Ok(base) => base.lines().next().unwrap().split_once(": ").unwrap().1.to_owned(),
        Err(failure) => format!("!{}", failure.reason()),
    }
}
