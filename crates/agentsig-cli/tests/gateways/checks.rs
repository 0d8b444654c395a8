//! Checks sent straight to the service, as a gateway would that is set up well or badly.

use std::io::{BufReader, Write};
use std::net::{Shutdown, TcpStream};

use crate::site::Service;
use crate::support::{AIP, Folder, WEB_BOT_AUTH, assert_has, workspace};
use crate::wire::{Answer, Sent};

const OURS: [&str; 6] = ["outcome", "agent", "scheme", "subject", "reason", "body"];

/// What a gateway that uses `X-Forwarded-*` sends about a GET for `/a`.
fn forwarded(request: Sent, path: &str) -> Sent {
    let facts = "X-Forwarded-Method: GET\nX-Forwarded-Host: api.example\nX-Forwarded-Uri: /a";
    request
        .edit("/a HTTP/1.1\nHost: api.example", &format!("{path} HTTP/1.1\nHost: agentsig"))
        .with(facts)
}

fn unsigned() -> Sent {
    forwarded(Sent::unsigned("GET", "/a"), "/check")
}

#[test]
fn the_example_configuration_is_valid() {
    let folder = Folder::new();
    std::fs::copy(workspace("examples/gateways/agentsig.toml"), folder.path("a.toml")).unwrap();
    folder.ok("serve --check --config a.toml");
}

#[test]
fn a_pass_has_every_header_and_no_signature_of_its_own() {
    let folder = Folder::new();
    let mut service = Service::forward_auth(&folder, "traefik", "");
    let values = |check: Sent| {
        let answer = check.with("Agentsig-Agent: a-lie").send(service.address);
        assert_eq!((answer.status, answer.header("x-aip-signature")), (200, None), "{answer:?}");
        OURS.map(|name| answer.header(&format!("agentsig-{name}")).unwrap().to_owned())
    };
    assert_eq!(values(unsigned()), ["unsigned", "", "", "", "", "uncovered"]);
    let signed = forwarded(folder.signed(AIP, "GET", "/a"), "/body/whole");
    assert_eq!(values(signed), ["verified", "aip:partner", "aip", "", "", "covered"]);
    service.process.line(&["WARN", "cannot sign it", "unsigned_responses"]);
}

#[test]
fn a_check_without_a_header_is_refused_and_the_log_names_the_line_that_sends_it() {
    let folder = Folder::new();
    let original = "X-Original-Method: GET\nX-Original-URL: https://api.example/a";
    let check = unsigned().with(original);
    let by_url = ["X-Original-Method", "X-Original-URL"];
    let by_parts = ["X-Forwarded-Method", "X-Forwarded-Host", "X-Forwarded-Uri"];
    for (gateway, names) in [
        ("nginx", &by_url[..]),
        ("caddy", &by_parts),
        ("traefik", &by_parts),
        ("haproxy", &by_parts),
    ] {
        let mut service = Service::forward_auth(&folder, gateway, "");
        assert_eq!(check.send(service.address).status, 200);
        for name in names {
            let line = check.head.lines().find(|line| line.starts_with(name)).unwrap();
            let name = name.to_lowercase();
            let lacking = check.clone().edit(&format!("{line}\n"), "");
            let twice = check.clone().with(line);
            for (check, fault) in
                [(lacking, format!("lacks {name}")), (twice, format!("{name} twice"))]
            {
                let answer = check.send(service.address);
                let expected = if gateway == "nginx" { (403, Some("400")) } else { (400, None) };
                assert_eq!((answer.status, answer.header("agentsig-status")), expected);

                let logged = service.process.line(&["status=400", &fault]);
                let quoted = logged.split('`').nth(1).unwrap();
                let file = logged.split("see ").nth(1).and_then(|it| it.split(',').next()).unwrap();
                assert_has(&std::fs::read_to_string(workspace(file)).unwrap(), quoted);
            }
        }
    }
}

#[test]
fn a_wrong_setup_is_warned_of_even_without_an_access_log() {
    let folder = Folder::new();
    let mut service = Service::forward_auth(&folder, "nginx", "access_log = 'off'");
    assert_eq!(unsigned().send(service.address).status, 403);
    service.process.line(&[
        "WARN",
        "lacks x-original-method",
        "proxy_set_header X-Original-Method",
    ]);
}

#[test]
fn only_a_trusted_peer_may_ask() {
    let folder = Folder::new();
    let mut service = Service::forward_auth(&folder, "caddy", "trusted_proxies = ['192.0.2.0/24']");
    let answer = unsigned().with("X-Forwarded-For: 192.0.2.1").send(service.address);
    assert_eq!((answer.status, answer.header("agentsig-outcome")), (403, None));
    service.process.line(&["status=403", "127.0.0.1 is not among", "trusted_proxies"]);
}

#[test]
fn the_log_has_the_callers_address_and_the_status_that_nginx_restores() {
    let folder = Folder::new();
    let mut service = Service::forward_auth(&folder, "nginx", "");
    let facts =
        "X-Original-Method: GET\nX-Original-URL: http://api.example/a\nX-Forwarded-For: 192.0.2.7";
    let check = folder.signed(WEB_BOT_AUTH, "GET", "/a").edit("/a", "/check").with(facts);
    assert_eq!(
        [check.send(service.address).status, check.send(service.address).status],
        [200, 403]
    );
    service.process.line(&["path=/a status=429", "reason=replayed", "client=192.0.2.7"]);
}

#[test]
fn caddy_is_not_relied_on_to_overwrite_with_an_empty_header() {
    let folder = Folder::new();
    let mut service = Service::forward_auth(&folder, "caddy", "");
    assert_eq!(unsigned().with("Agentsig-Agent: a-lie").send(service.address).status, 400);
    service.process.line(&["status=400", "request_header -Agentsig*"]);
}

#[test]
fn a_gateway_that_says_nothing_of_the_body_has_not_shown_that_there_is_none() {
    let folder = Folder::new();
    for gateway in ["caddy", "traefik", "haproxy", "envoy"] {
        let service = Service::forward_auth(&folder, gateway, "");
        let check = folder.signed(AIP, "GET", "/a");
        let check = if gateway == "envoy" { check } else { forwarded(check, "/check") };
        let answer = check.body("").send(service.address);
        assert_eq!(answer.header("agentsig-reason"), Some("body_unreadable"), "{gateway}");
        assert_eq!(answer.header("agentsig-agent"), Some(""), "{gateway}");
    }
}

#[test]
fn a_body_that_breaks_off_is_not_covered() {
    let folder = Folder::new();
    let service = Service::forward_auth(&folder, "envoy", "");
    let check = folder.covering(WEB_BOT_AUTH, "/private/a", "signed");
    let bytes = check.with("X-Envoy-Auth-Partial-Body: false").body("signed, and more").bytes();
    let mut stream = TcpStream::connect(service.address).unwrap();
    stream.write_all(bytes.strip_suffix(b", and more").unwrap()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let answer = Answer::read(&mut BufReader::new(stream), false);
    assert!(answer.as_ref().is_none_or(|answer| answer.status == 400), "{answer:?}");
}

#[test]
fn several_signers_may_each_add_a_line() {
    let folder = Folder::new();
    let service = Service::forward_auth(&folder, "envoy", "");
    let check = folder.signed(WEB_BOT_AUTH, "GET", "/private/a");
    let answer =
        check.with("Signature-Agent: other=\"https://other.example\"").send(service.address);
    assert_eq!(answer.header("agentsig-agent"), Some("https://bot.example"), "{answer:?}");
}
