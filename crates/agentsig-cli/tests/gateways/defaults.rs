//! Where a gateway's own defaults, or a site's settings, would work against the check.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::front::{Front, Kind};
use crate::process::PATIENCE;
use crate::support::{SIGILUM, WEB_BOT_AUTH};
use crate::wire::{Answer, Sent};

#[track_caller]
fn assert_unsigned_is_stopped(front: &Front, status: u16) {
    let (answer, arrival) = front.send(&Sent::unsigned("GET", "/private/a"));
    assert!(answer.status == status && arrival.is_none(), "{answer:?} {arrival:?}");
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_sites_error_page_in_nginx_is_no_pass() {
    let sorry = "error_page 502 = @sorry;\nlocation @sorry { return 200; }\nlocation / {";
    let mut front = Front::edited(Kind::Nginx, "location / {", sorry).ready();
    front.service = None;
    assert_unsigned_is_stopped(&front, 500);
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_sites_cached_page_in_nginx_is_no_pass() {
    let cached = "proxy_cache_path cache keys_zone=pages:1m;\nserver {\n\
        proxy_cache pages; proxy_cache_key $host$request_uri; proxy_cache_valid 200 1h;";
    let front = Front::edited(Kind::Nginx, "server {", cached).ready();
    let (answer, _) = front.send(&front.folder.signed(WEB_BOT_AUTH, "GET", "/private/a"));
    assert_eq!(answer.status, 200);
    assert_unsigned_is_stopped(&front, 403);
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_sites_rewrite_in_nginx_does_not_divert_the_check() {
    let mut front =
        Front::edited(Kind::Nginx, "location / {", "rewrite ^ /application last;\nlocation / {");
    front.wait_for_port();
    assert_unsigned_is_stopped(&front, 403);
    let (_, arrival) = front.send(&front.folder.signed(WEB_BOT_AUTH, "GET", "/private/a"));
    assert_eq!(arrival.unwrap().header("agentsig-agent"), "https://bot.example");
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn nginx_has_room_for_a_long_identity() {
    let (front, subject) = (Front::start(Kind::Nginx).ready(), "s".repeat(6000));
    let signer = format!("{SIGILUM} --subject {subject}");
    let (answer, arrival) = front.send(&front.folder.signed(&signer, "GET", "/private/a"));
    assert_eq!(answer.status, 200);
    assert_eq!(arrival.unwrap().header("agentsig-subject"), subject);
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_body_that_pauses_where_envoys_buffer_is_full_is_not_whole() {
    let (front, signed) = (Front::start(Kind::Envoy).ready(), "x".repeat(1 << 20));
    let head = || front.folder.covering(WEB_BOT_AUTH, "/orders", &signed);
    let longer = format!("{signed}added");
    for request in [head().body(&longer), head().chunked(&longer)] {
        let bytes = request.bytes();
        let pause = bytes.windows(5).rposition(|it| it == b"added").unwrap();
        let mut stream = TcpStream::connect(front.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&bytes[..pause]).unwrap();
        // If Envoy has not caught up by then, the test only proves less.
        std::thread::sleep(Duration::from_secs(1));
        let _ = stream.write_all(&bytes[pause..]);
        let answer = Answer::read(&mut BufReader::new(stream), false).unwrap();
        assert!(answer.body.contains("insufficient_coverage"), "{answer:?}");
        assert!(front.arrival().is_none());
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_check_that_gets_no_answer_is_given_up() {
    for (kind, from, to, status) in [
        (Kind::Caddy, "10s", "2s", 504),
        (Kind::Envoy, "10s", "2s", 503),
        (Kind::Haproxy, "SECS = 10", "SECS = 2", 503),
    ] {
        let mut front = Front::edited(kind, from, to).ready();
        let _silent = front.replace_service();
        assert_unsigned_is_stopped(&front, status);
    }
}

/// If the service closed it first, a check could be sent into that close, and fail.
#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_gateway_closes_an_unused_connection_itself() {
    for kind in [Kind::Nginx, Kind::Caddy, Kind::Envoy] {
        let mut front = Front::edited(kind, "20s", "1s").ready();
        let (service, address) = (front.replace_service(), front.address);
        let caller = std::thread::spawn(move || Sent::unsigned("GET", "/a").send(address));
        let (mut check, _) = service.accept().unwrap();
        check.set_read_timeout(Some(PATIENCE / 4)).unwrap();
        BufReader::new(&check).lines().find(|line| line.as_ref().unwrap().is_empty());
        check.write_all(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n").unwrap();
        assert_eq!(caller.join().unwrap().status, 403, "{kind:?}");
        assert_eq!(check.read(&mut [0]).ok(), Some(0), "{kind:?}");
    }
}
