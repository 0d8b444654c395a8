//! Connections to the upstream: when they are used again, when they end, and what they may carry.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;

use agentsig_tests::TestCa;
use http::Version;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::callers::{Connection, request};
use crate::running::{Proxy, Scripted, echoing, read_all, read_until, wait_until};
use crate::support::{Folder, assert_has};

const GET: &str = "GET / HTTP/1.1\nHost: api.example\n\n";
const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone";
const UPGRADE: &str = "Connection: upgrade\nUpgrade: websocket\n";

fn start(settings: &str) -> (Folder, Scripted, Proxy) {
    let (folder, upstream) = (Folder::new(), Scripted::new());
    let proxy = Proxy::observing(&folder, &upstream.url(), settings);
    (folder, upstream, proxy)
}

/// A connection that has carried one request, and that the proxy keeps.
fn kept(proxy: &Proxy, upstream: &Scripted) -> TcpStream {
    let (mut caller, (mut origin, _)) = (proxy.open(GET), upstream.accept());
    origin.write_all(OK).unwrap();
    read_until(&mut caller, "done");
    origin
}

fn with_body(method: &str, headers: &str) -> String {
    format!("{method} / HTTP/1.1\nHost: api.example\n{headers}Content-Length: 4\n\ndata")
}

#[test]
fn a_request_with_a_body_is_the_last_on_its_connection() {
    let chunked = "GET / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n4\nbody\n0\n\n";
    let unexpected = ["GET", "HEAD", "DELETE", "OPTIONS"].map(|method| with_body(method, ""));
    let odd = [with_body("GET", "TE: trailers\n"), with_body("GET", UPGRADE), chunked.to_owned()];
    for (settings, requests) in [
        ("", [&unexpected[..], &odd, &[with_body("POST", "")]].concat()),
        ("upstream_reuse = 'with_body'", [&unexpected[..], &odd].concat()),
        ("upstream_reuse = 'never'", vec![GET.to_owned()]),
    ] {
        let (_folder, upstream, proxy) = start(settings);
        for request in requests {
            let (mut caller, (mut origin, head)) = (proxy.open(&request), upstream.accept());
            let first = head.lines().find(|line| line.starts_with("connection:"));
            assert_eq!(first, Some("connection: close"), "{request}");
            // This upstream takes no notice of that.
            origin.write_all(OK).unwrap();
            assert_has(&read_until(&mut caller, "\r\n"), "200");
            let _next = proxy.open(GET);
            upstream.accept();
        }
    }
}

#[test]
fn if_asked_to_it_keeps_a_connection_whose_body_was_sent_and_accepted() {
    let (_folder, upstream, proxy) = start("upstream_reuse = 'with_body'");
    let post = with_body("POST", "");
    let (mut caller, (mut origin, _)) = (proxy.open(&post), upstream.accept());
    read_until(&mut origin, "data");
    origin.write_all(OK).unwrap();
    read_until(&mut caller, "done");

    let _refused = proxy.open(&post);
    read_until(&mut origin, "data");
    origin.write_all(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n").unwrap();
    assert_eq!(read_all(origin), "");

    let (mut caller, (mut origin, _)) =
        (proxy.open(&post.replace("data", "da")), upstream.accept());
    origin.write_all(&OK[..OK.len() - 1]).unwrap();
    read_until(&mut caller, "don");
    caller.write_all(b"ta").unwrap();
    read_until(&mut origin, "data");
    origin.write_all(b"e").unwrap();
    read_until(&mut caller, "e");
    let _next = proxy.open(GET);
    assert_eq!(read_all(origin), "");
}

#[test]
fn only_an_idempotent_request_without_a_body_is_sent_again_and_only_once() {
    let (folder, upstream, proxy) = start("");
    let cut_off = |proxy: &Proxy, request: &str, answer: &[u8]| {
        let mut origin = kept(proxy, &upstream);
        let caller = proxy.open(request);
        let head = read_until(&mut origin, "\r\n\r\n");
        origin.write_all(answer).unwrap();
        (caller, head)
    };
    for method in ["GET", "DELETE"] {
        let (mut caller, first) = cut_off(&proxy, &GET.replace("GET", method), b"");
        let (mut origin, second) = upstream.accept();
        assert_eq!(first, second);
        origin.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n").unwrap();
        assert_has(&read_until(&mut caller, "\r\n"), "200");
    }

    let (mut caller, _) = cut_off(&proxy, GET, b"");
    drop(upstream.accept());
    assert_has(&read_until(&mut caller, "\r\n"), "502");
    let proxy = Proxy::observing(&folder, &upstream.url(), "upstream_reuse = 'with_body'");
    for (request, answer) in [
        (GET.replace("GET", "POST"), &b""[..]),
        (with_body("PUT", ""), b""),
        (GET.to_owned(), b"HTTP/1.1 2"),
    ] {
        assert_has(&read_until(&mut cut_off(&proxy, &request, answer).0, "\r\n"), "502");
        assert!(!upstream.has_caller(), "{request}");
    }
}

#[test]
fn an_early_answer_arrives_though_the_upstream_closes_with_the_body_unread() {
    let (_folder, upstream, proxy) = start("");
    for _ in 0..20 {
        let mut caller = proxy.open("PUT / HTTP/1.1\nHost: a\nContent-Length: 4000000\n\n");
        let mut upload = caller.try_clone().unwrap();
        std::thread::spawn(move || upload.write_all(&vec![0; 4_000_000]));
        let (mut origin, _) = upstream.accept();
        origin.read_exact(&mut [0; 20_000]).unwrap();
        origin.write_all(b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n").unwrap();
        drop(origin);
        assert_has(&read_until(&mut caller, "\r\n"), "413");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_socket_ends_with_its_response_though_the_caller_goes_on_sending() {
    let (_folder, upstream, proxy) = start("");
    let stream = tokio::net::TcpStream::connect(proxy.address()).await.unwrap();
    let (mut sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let (response, mut upload) =
        sender.send_request(request("PUT", "/", &[]).map(drop), false).unwrap();
    upload.send_data("some".into(), false).unwrap();
    let (mut origin, _) = upstream.accept();
    read_until(&mut origin, "some\r\n");
    origin.write_all(OK).unwrap();
    assert_eq!(response.await.unwrap().status(), 200);
    assert_eq!(read_all(origin), "");
}

#[cfg(target_os = "linux")]
#[test]
fn a_timeout_closes_the_socket_of_an_upstream_that_has_stopped_reading() {
    let (_folder, upstream, proxy) = start("upstream_timeout_secs = 1");
    let before = proxy.open_files();
    let mut caller = proxy.open("PUT / HTTP/1.1\nHost: a\nContent-Length: 1000000000\n\n");
    let mut upload = caller.try_clone().unwrap();
    std::thread::spawn(move || std::io::copy(&mut std::io::repeat(0), &mut upload));
    let _origin = upstream.accept();
    assert_has(&read_until(&mut caller, "\r\n"), "504");
    let _ = caller.shutdown(Shutdown::Both);
    wait_until("both sockets are closed", || (proxy.open_files() == before).then_some(()));
}

#[test]
fn a_websocket_that_is_half_closed_or_not_read_still_ends_when_idle() {
    let (folder, upstream, proxy) = start("max_connections = 1\nidle_timeout_secs = 1");
    for floods in [false, true] {
        // A named agent's connection does not give way, so only the timeout can end it.
        let head = folder.head(crate::support::WEB_BOT_AUTH, "GET", "/");
        let (mut caller, (mut origin, _)) =
            (proxy.open(&format!("{head}{UPGRADE}\n")), upstream.accept());
        write!(origin, "HTTP/1.1 101 OK\n{UPGRADE}\n").unwrap();
        read_until(&mut caller, "\r\n\r\n");
        std::thread::spawn(move || {
            floods && std::io::copy(&mut std::io::repeat(0), &mut caller).is_ok()
        });
        assert_has(&read_until(&mut proxy.open("CONNECT a:1 HTTP/1.1\n\n"), "\r\n"), "405");
    }
}

#[test]
fn a_response_that_curl_reads_is_passed_on_unless_its_coding_would_be_lost() {
    let (_folder, upstream, proxy) = start("");
    let (many, chunks) = ("A: b\r\n".repeat(200), "\r\n\r\n4\r\ndone\r\n0\r\n\r\n");
    for (response, expected) in [
        ("200 OK\r\nName : value\r\n\r\ndone".to_owned(), "name: value\r\n"),
        ("200 OK\r\nName: one\r\n two\r\n\r\ndone".into(), "name: one two\r\n"),
        ("200 OK\r\nTwo words: a\r\nName: value\r\n\r\ndone".into(), "name: value\r\n"),
        (format!("200 OK\r\n{many}\r\ndone"), "done"),
        ("103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\r\ndone".into(), "done"),
        ("200 OK\r\nTransfer-Encoding: identity\r\n\r\ndone".into(), "done"),
        (format!("200 OK\r\nTransfer-Encoding: gzip, chunked{chunks}"), "HTTP/1.1 502"),
        (format!("200 OK\r\nTransfer-Encoding: chunked, chunked{chunks}"), "HTTP/1.1 502"),
        ("200 OK\r\nTransfer-Encoding: gzip\r\n\r\ndone".into(), "HTTP/1.1 502"),
    ] {
        let caller = proxy.open("GET / HTTP/1.1\nHost: a\nConnection: close\n\n");
        upstream.accept().0.write_all(format!("HTTP/1.1 {response}").as_bytes()).unwrap();
        assert_has(&read_all(caller), expected);
    }
}

#[test]
fn tls_may_end_without_close_notify_but_a_short_body_is_still_broken() {
    let (folder, ca) = (Folder::new(), TestCa::new());
    folder.write("ca.pem", ca.pem());
    let identity = ca.loopback_identity();
    let chain = CertificateDer::pem_slice_iter(identity.as_bytes()).map(Result::unwrap).collect();
    let key = PrivateKeyDer::from_pem_slice(identity.as_bytes()).unwrap();
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = rustls::ServerConfig::builder_with_provider(provider.into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = Arc::new(config.with_single_cert(chain, key).unwrap());
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let proxy = Proxy::observing(&folder, &url, "upstream_extra_ca = 'ca.pem'");

    for (rest, is_whole) in
        [("\r\ndone", true), ("Transfer-Encoding: chunked\r\n\r\n4\r\ndone\r\n", false)]
    {
        let caller = proxy.open("GET / HTTP/1.1\nHost: a\nConnection: close\n\n");
        let tls = rustls::ServerConnection::new(config.clone()).unwrap();
        let mut origin = rustls::StreamOwned::new(tls, listener.accept().unwrap().0);
        read_until(&mut origin, "\r\n\r\n");
        write!(origin, "HTTP/1.1 200 OK\r\n{rest}").unwrap();
        drop(origin);
        assert_eq!(read_all(caller).ends_with("done\r\n0\r\n\r\n"), is_whole);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_host_in_the_target_counts_and_not_the_header() {
    let folder = Folder::new();
    let rule = "rules = [{ hosts = ['admin.example'], mode = 'require' }]";
    let origins = "origins = ['https://api.example', 'https://admin.example']";
    let config = format!("{origins}\nmode = 'observe'\n{rule}\n[web_bot_auth]");
    let proxy = Proxy::start(&folder, &config, &echoing().await, "");
    let seen = proxy.seen("GET http://api.example/a HTTP/1.1\nHost: admin.example\n", "");
    assert_eq!([&seen["target"], &seen["headers"]["host"]], ["/a", "api.example"]);
    for (target, status) in [("admin.example", "403"), ("me@api.example", "400")] {
        let head = format!("GET http://{target}/ HTTP/1.1\nHost: api.example\n");
        assert_has(&proxy.send(&head, ""), &format!("HTTP/1.1 {status}"));
    }
    let mut connection = Connection::open(proxy.address(), Version::HTTP_2).await;
    let seen = connection.seen(request("GET", "/", &[("host", "admin.example")])).await;
    assert_eq!(seen["host"], "api.example");
}
