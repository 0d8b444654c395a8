//! What the proxy and forward auth make of a caller's headers.

#[path = "../../../crates/agentsig-gateway/src/forward_auth"]
#[allow(dead_code, reason = "the server uses the rest")]
mod forward_auth {
    pub(super) mod check;
    pub(super) mod convention;

    pub(super) fn rebuild(
        gateway: super::Gateway,
        head: &mut super::Parts,
        has_body: bool,
    ) -> Option<bool> {
        Some(check::rebuild(gateway, head, has_body).ok()? == check::Shown::Whole)
    }
}

use std::net::{IpAddr, Ipv4Addr};

use agentsig_config::internal::{Gateway, Networks, Peer};
use agentsig_gateway::proxy::headers::{self, Hop, RequestContext};
use http::request::Parts;
use http::{HeaderMap, HeaderName};

use crate::{seeds, world};

const PEER: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// A sample of what only a proxy may say, as [`as_cgi`] reads it.
const A_PROXYS_WORD: [&str; 7] = [
    "forwarded",
    "proxy",
    "x-forwarded-for",
    "x-forwarded-port",
    "x-original-url",
    "x-real-ip",
    "x-rewrite-url",
];

/// The header `covers` lists what the signature covered. Whatever else a caller sends, the upstream
/// reads our word on who called, one framing, and each covered header as it was signed.
pub(crate) fn proxy_headers(input: &[u8]) {
    let Some((sent, body)) = world::head(input) else { return };
    check_client_address(&sent.headers);
    if headers::unforwardable(&sent).is_some() {
        return;
    }
    let covered = sent.headers.get("covers").and_then(|it| it.to_str().ok()).unwrap_or_default();
    let covered: Vec<_> = covered.split(' ').collect();
    let origin = "https://api.example.com".parse().unwrap();
    let schemes = ["signature", "signature-input", "content-digest"].map(HeaderName::from_static);
    let identity = [
        (HeaderName::from_static("agentsig-outcome"), Some("verified")),
        (HeaderName::from_static("agentsig-subject"), None),
    ];
    for is_trusted in [false, true] {
        let (mut head, has_body) = (sent.clone(), !body.is_empty());
        let peer = Hop { address: PEER, is_trusted, uses_tls: false };
        let context = RequestContext {
            identity: &identity,
            covered: &covered,
            schemes: &schemes,
            origin: Some(&origin),
            peer,
            has_body,
        };
        headers::prepare_request(&mut head, &context);
        let read = |name| read_as_cgi(&head.headers, name);

        let ours = head.headers.iter().filter(|(name, _)| is_ours(name));
        assert_eq!(ours.count(), 1, "{head:?}");
        assert_eq!(read("agentsig-outcome"), [b"verified"]);
        assert_eq!(read("x-forwarded-host"), [b"api.example.com"]);
        assert_eq!(read("x-forwarded-proto"), [b"https"]);
        let chain = read("x-forwarded-for");
        assert!(chain.len() == 1 && chain[0].ends_with(b"127.0.0.1"), "{head:?}");
        for name in A_PROXYS_WORD.into_iter().filter(|&it| it != "x-forwarded-for" && !is_trusted) {
            assert!(read(name).is_empty(), "{head:?}");
        }

        let has = |name| head.headers.contains_key(name);
        assert!(!(has("content-length") && has("transfer-encoding")), "{head:?}");
        assert!(!has_body || has("content-length") || has("transfer-encoding"), "{head:?}");
        assert!(!has("upgrade") && !has("proxy-authorization"), "{head:?}");
        assert_eq!(head.headers.get_all("host").iter().count(), 1);

        if covered.contains(&"x-tenant") {
            assert_eq!(head.headers.get_all("x-tenant"), sent.headers.get_all("x-tenant"));
            let mut alike = head.headers.keys().filter(|name| as_cgi(name) == "x-tenant");
            let is_signed = |name: &HeaderName| {
                covered.iter().any(|it| it.split(';').next() == Some(name.as_str()))
            };
            assert!(alike.all(is_signed), "{head:?}");
        }
    }

    let mut trailers = sent.headers.clone();
    headers::prepare_trailers(&mut trailers, &covered, &schemes);
    for name in trailers.keys() {
        let is_guarded = A_PROXYS_WORD.contains(&&*as_cgi(name)) || as_cgi(name) == "host";
        assert!(!is_ours(name) && !is_guarded && !covered.contains(&name.as_str()), "{name}");
    }
}

/// Nothing before the first stranger in `X-Forwarded-For` is believed.
fn check_client_address(headers: &HeaderMap) {
    let trusted = Networks::parse(["127.0.0.0/8", "::1"]).unwrap();
    let client_address = |address, headers| {
        let peer = Peer { address, trusted: trusted.clone(), is_asking: false };
        assert_eq!(peer.client_and_doubt(headers).0, peer.client(headers));
        peer.client(headers)
    };
    let stranger = IpAddr::from([192, 0, 2, 7]);
    assert_eq!(client_address(stranger, headers), stranger);
    let _ = client_address(PEER, headers);
    let mut relayed = headers.clone();
    relayed.append("x-forwarded-for", "192.0.2.7, ::1".try_into().unwrap());
    assert_eq!(client_address(PEER, &relayed), stranger);
}

fn as_cgi(name: &HeaderName) -> String {
    name.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}

fn read_as_cgi<'h>(headers: &'h HeaderMap, wanted: &str) -> Vec<&'h [u8]> {
    headers.iter().filter(|(name, _)| as_cgi(name) == wanted).map(|it| it.1.as_bytes()).collect()
}

fn is_ours(name: &HeaderName) -> bool {
    as_cgi(name).starts_with("agentsig-")
}

pub(crate) fn proxy_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "POST /a HTTP/1.1\r\nhost: a\r\ncovers: @method x-tenant trailer\r\nx-tenant: 1\r\nx_tenant: 2\r\n\
         connection: x-tenant, host, te\r\nte: trailers\r\ntrailer: x-sum, agentsig-agent\r\n\
         transfer-encoding: chunked\r\ncontent-length: 2\r\nx-http-method-override: PUT\r\n\r\nab",
        "GET https://a/ HTTP/2\r\ncookie: a=1\r\ncookie: b=2\r\nagentsig_subject: x\r\nagentsig-outcome: x\r\n\
         x-forwarded-for: 198.51.100.1:80, [::1], 127.0.0.2\r\nx_forwarded_for: ::ffff:192.0.2.1\r\n\
         forwarded: for=a\r\nx-real-ip: a\r\nx.original.url: /b\r\nx-forwarded-host: b\r\nproxy: b",
        "GET / HTTP/1.1\r\nhost: a\r\ncovers: x-tenant;sf x-rewrite-url\r\nx-rewrite-url: /b\r\n\
         connection: upgrade\r\nupgrade: h2c\r\nproxy-authorization: a\r\ncontent_length: 1\r\n\r\na",
    ])
}

/// The request that is judged is the one that the gateway named, byte for byte, and a caller's
/// headers never make a body count as seen. A check that is refused is left as it came.
pub(crate) fn forward_auth(input: &[u8]) {
    use Gateway::{Caddy, Envoy, Haproxy, Nginx, Traefik};

    let Some((check, body)) = world::head(input) else { return };
    let said = |name| {
        let [line] = &Vec::from_iter(check.headers.get_all(name))[..] else { panic!("{name}") };
        str::from_utf8(line.as_bytes()).unwrap()
    };
    for gateway in [Nginx, Caddy, Traefik, Envoy, Haproxy] {
        let (mut head, has_body) = (check.clone(), !body.is_empty());
        let Some(is_whole) = forward_auth::rebuild(gateway, &mut head, has_body) else {
            assert_eq!((&head.method, &head.uri), (&check.method, &check.uri));
            assert_eq!(head.headers, check.headers);
            continue;
        };
        let (method, target) = (head.method.as_str(), head.uri.to_string());
        let host = || str::from_utf8(head.headers["host"].as_bytes()).unwrap();
        let after_scheme = |url: &'_ str| url.split_once("://").unwrap().1.to_owned();
        match gateway {
            Envoy => assert_eq!((&head.method, &head.uri), (&check.method, &check.uri)),
            Nginx => {
                assert_eq!(method, said("x-original-method"));
                assert_eq!([host(), &target].concat(), after_scheme(said("x-original-url")));
            }
            Caddy | Traefik | Haproxy => {
                let (named, uri) = (said("x-forwarded-host"), said("x-forwarded-uri"));
                assert_eq!(method, said("x-forwarded-method"));
                assert!(host().eq_ignore_ascii_case(named));
                assert!(target == uri || target == after_scheme(uri)[named.len()..], "{target}");
            }
        }
        if gateway != Envoy {
            assert!(!host().contains(['/', '?', '#', '@', ',']), "{head:?}");
            assert_eq!(head.headers.get_all("host").iter().count(), 1);
        }
        if is_whole {
            assert!(match gateway {
                Envoy => said("x-envoy-auth-partial-body") == "false",
                Traefik if has_body => true,
                _ => check.uri.path().starts_with("/body/"),
            });
            assert!(has_body || head.headers["content-length"] == "0");
        }
    }
}

pub(crate) fn check_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "GET /body/length=0 HTTP/1.1\r\nhost: check\r\nx-original-method: PUT\r\n\
         x-original-url: https://a.example:8443/%61/../b?q\r\ncontent-length: 9",
        "GET /body/length=12 HTTP/2\r\nx-forwarded-method: POST\r\nx-forwarded-host: [::1]:80\r\n\
         x-forwarded-uri: http://[::1]:80//a?\r\ncookie: a=1\r\ncookie: b=2",
        "POST /body/whole HTTP/1.1\r\nhost: a\r\nx-forwarded-method: OPTIONS\r\nx-forwarded-host: a\r\n\
         x-forwarded-uri: *\r\nx-envoy-auth-partial-body: false\r\n\r\nab",
    ])
}
