//! Both ends of `CONNECT`: the signing proxy's hosts and password, and an egress proxy's URL and
//! answer.

#[path = "../../../crates/agentsig-resolve/src/https/tunnel.rs"]
mod egress;
#[path = "../../../crates/agentsig-gateway/src/signing/hosts.rs"]
#[allow(unreachable_pub, reason = "the gateway exports it")]
mod hosts;
#[path = "../../../crates/agentsig-gateway/src/signing/password.rs"]
mod password;

use std::sync::LazyLock;

use agentsig_core::{Origin, text};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::request::Parts;

use self::hosts::Host;
use self::password::{Password, USER};
use crate::{seeds, world};

pub(crate) fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    host(&text);
    egress_url(&text);
    egress_answer(input);
    if let Some((head, _)) = world::head(input) {
        named_hosts(&head);
    }
    password(&text);
}

/// A host is written as it was read, and includes none of its subdomains.
fn host(text: &str) {
    let Ok(host) = text.parse::<Host>() else { return };
    assert_eq!(host.to_string().parse::<Host>().unwrap(), host);
    assert!(
        host.name().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:".contains(&byte))
    );
    assert!(host.includes(&host));
    assert!(format!("a.{host}").parse().ok().is_none_or(|below| !host.includes(&below)));
}

/// Nothing is signed for one origin that a server would take to be for another.
fn named_hosts(head: &Parts) {
    let origin: Origin = "https://a.example".parse().unwrap();
    let target = head.uri.authority().map(|it| it.as_str().as_bytes());
    let names = head.headers.get_all("host").iter().map(|it| it.as_bytes()).chain(target);
    for named in names.filter(|_| hosts::names_only(head, &origin)) {
        let named = str::from_utf8(named).unwrap();
        let (name, port) = named.split_once(':').unwrap_or((named, "443"));
        assert!(name.trim_end_matches('.').eq_ignore_ascii_case("a.example"), "{named}");
        assert_eq!(port.trim_start_matches('0'), "443");
    }
    for host in [Host::of(&head.uri), Host::of_tunnel(&head.uri)].into_iter().flatten() {
        assert!(
            head.uri.host().unwrap().trim_matches(['[', ']']).eq_ignore_ascii_case(host.name())
        );
    }
}

/// `$` stands for the credential, which is random. Nothing else opens the proxy.
fn password(request: &str) {
    static PASSWORD: LazyLock<Password> = LazyLock::new(Password::generate);
    let credential = BASE64_STANDARD.encode(format!("{USER}:{}", PASSWORD.reveal()));
    let Some((head, _)) = world::head(request.replacen('$', &credential, 1).as_bytes()) else {
        return;
    };
    if PASSWORD.is_in(&head.headers) {
        let given = head.headers["proxy-authorization"].to_str().unwrap();
        let words: Vec<_> = given.split_whitespace().collect();
        assert!(words[0].eq_ignore_ascii_case("basic") && words[1..] == [credential], "{given}");
    }
}

/// No URL adds a line of its own to the request for a tunnel.
fn egress_url(url: &str) {
    let Ok(proxy) = egress::ProxyUrl::parse(url) else { return };
    assert!(proxy.port != 0 && !proxy.host.contains(['/', '@', ' ']), "{}", proxy.host);
    let request = proxy.request("a.example:443");
    let lines: Vec<_> = request.strip_suffix("\r\n\r\n").unwrap().split("\r\n").skip(2).collect();
    assert!(lines.len() <= usize::from(url.contains('@')));
    for line in lines {
        let pair =
            BASE64_STANDARD.decode(line.strip_prefix("Proxy-Authorization: Basic ").unwrap());
        assert!(pair.unwrap().contains(&b':'));
    }
}

/// Only a whole 2xx head opens the tunnel, wherever the reads divide it.
fn egress_answer(answer: &[u8]) {
    match egress::is_open(answer) {
        Ok(true) => {
            let status = answer.trim_ascii_start().split(|&byte| byte == b' ').nth(1).unwrap();
            assert!(status.starts_with(b"2") && answer.ends_with(b"\n"));
            for length in [answer.len() / 2, answer.len() - 1] {
                let is_due = length < egress::MAX_ANSWER_BYTES;
                assert_eq!(egress::is_open(&answer[..length]).ok(), is_due.then_some(false));
            }
            assert!(egress::is_open(&[answer, b"\x16"].concat()).is_err());
        }
        Ok(false) => assert!(answer.len() < egress::MAX_ANSWER_BYTES),
        Err(error) => assert!(text::printable(&error) == error && error.len() < 80, "{error}"),
    }
}

pub(crate) fn tunnel_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "API.example.:8443",
        "[::1]:443",
        "http://me:p%40ss@[::1]:3128/",
        "HTTP/1.1 200 Connection established\r\nVia: x\r\n\r\n",
        "HTTP/1.0 407 No\r\nProxy-Authenticate: Basic\r\n\r\nme:p",
        "CONNECT a.example:443 HTTP/1.1\r\nhost: A.example:443\r\nproxy-authorization: Basic $",
        "GET https://a.example/ HTTP/1.1\r\nhost: a.example\r\nproxy-authorization: basic  $=",
    ])
}
