//! The text of an egress proxy's URL, and of its answer to `CONNECT`.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Uri;
use percent_encoding::percent_decode_str;
use zeroize::Zeroizing;

/// The most that a proxy may say before the tunnel starts.
pub(crate) const MAX_ANSWER_BYTES: usize = 8 << 10;

pub(crate) struct ProxyUrl {
    /// Without the brackets of an IPv6 address.
    pub(crate) host: String,
    pub(crate) port: u16,
    /// A whole header line, or nothing.
    authorization: Zeroizing<String>,
}

impl ProxyUrl {
    /// No error quotes the URL, which may hold a password.
    pub(crate) fn parse(url: &str) -> Result<Self, &'static str> {
        const FORM: &str = "proxy must be http://[user:password@]host[:port]";
        let (scheme, rest) = url.trim().split_once("://").ok_or(FORM)?;
        if !scheme.eq_ignore_ascii_case("http") {
            return Err(FORM);
        }
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (credentials, address) = rest.rsplit_once('@').unwrap_or(("", rest));
        if address.contains(['/', '?', '#']) {
            return Err(FORM);
        }
        let uri: Uri = format!("http://{address}").parse().map_err(|_| FORM)?;
        let host = uri.host().filter(|host| !host.is_empty()).ok_or(FORM)?;
        let port = match uri.port_u16() {
            None if address.len() == host.len() => 80,
            port => port.filter(|&port| port != 0).ok_or(FORM)?,
        };
        let mut authorization = Zeroizing::new(String::new());
        if !credentials.is_empty() {
            let mut pair = Zeroizing::new(percent_decode_str(credentials).collect::<Vec<u8>>());
            pair.extend((!credentials.contains(':')).then_some(b':'));
            authorization.push_str("Proxy-Authorization: Basic ");
            BASE64_STANDARD.encode_string(&*pair, &mut authorization);
            authorization.push_str("\r\n");
        }
        Ok(Self { host: host.trim_matches(['[', ']']).to_ascii_lowercase(), port, authorization })
    }

    /// The request for a tunnel to `target`, which is a host and a port.
    pub(crate) fn request(&self, target: &str) -> Zeroizing<String> {
        let authorization = self.authorization.as_str();
        format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{authorization}\r\n").into()
    }
}

/// Whether `answer` is a whole head that opens the tunnel. `false` means that more must be read.
/// Errors quote nothing but the status, since a proxy's error page may echo our credentials.
pub(crate) fn is_open(answer: &[u8]) -> Result<bool, String> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut response = httparse::Response::new(&mut headers);
    let parsed = response.parse(answer).map_err(|_| "it does not answer in HTTP/1")?;
    match (response.code, parsed) {
        // tinyproxy answers a wrong password with 401.
        (Some(code @ (401 | 407)), _) => {
            Err(format!("it answered {code}; check the user and password in its URL"))
        }
        (Some(code), _) if !(200..300).contains(&code) => Err(format!("it answered {code}")),
        // In TLS the client speaks first.
        (_, httparse::Status::Complete(length)) if length < answer.len() => {
            Err("it sent data before the tunnel was in use".into())
        }
        (_, httparse::Status::Complete(_)) => Ok(true),
        _ if answer.len() >= MAX_ANSWER_BYTES => Err("its answer is too long".into()),
        _ => Ok(false),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_url_gives_its_address_and_credentials() {
        // RFC 7617's example.
        let basic = "Proxy-Authorization: Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==\r\n";
        for (url, host, port, authorization) in [
            ("http://Egress.internal:3128/\n", "egress.internal", 3128, ""),
            ("HTTP://[::1]", "::1", 80, ""),
            ("http://Aladdin:open%20sesame@proxy:1", "proxy", 1, basic),
        ] {
            let proxy = ProxyUrl::parse(url).unwrap();
            assert_eq!((&*proxy.host, proxy.port), (host, port));
            let expected = format!("CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n{authorization}\r\n");
            assert_eq!(*proxy.request("a:1"), expected);
        }
        let bad = "proxy:3128 https://proxy socks5://proxy http:// http://a/b http://a:99999 http://a:0 http://u:p@";
        bad.split(' ').for_each(|url| assert!(ProxyUrl::parse(url).is_err(), "{url}"));
    }

    #[test]
    fn only_a_whole_2xx_head_with_nothing_after_it_opens_the_tunnel() {
        let head = b"HTTP/1.0 200 Connection established\r\nVia: x\r\n\r\n";
        (0..head.len()).for_each(|length| assert_eq!(is_open(&head[..length]), Ok(false)));
        assert_eq!(is_open(head), Ok(true));
        let endless = [&head[..42], &[b'x'; MAX_ANSWER_BYTES]].concat();
        for answer in [&b"HTTP/1.1 200 OK\r\n\r\nx"[..], b"HTTP/1.1 403 No\r\n", b"SSH-2", &endless]
        {
            assert!(is_open(answer).is_err());
        }
    }
}
