//! Refusals and errors that their caller can read, and messages that give the fix.

use std::io::Write;
use std::time::Duration;

use agentsig_tests::{Certificate, TestCa, TlsServer};
use http::Version;

use crate::callers::{Connection, TWO_AGENTS, VERSIONS, request};
use crate::running::{Proxy, Scripted, read_until};
use crate::support::{Folder, assert_has};

/// Refuses unsigned requests, except on /open, whose upstream hangs up.
fn start() -> (Folder, Proxy) {
    let (folder, upstream) = (Folder::new(), Scripted::new());
    let config = format!("{TWO_AGENTS}\nrules = [{{ paths = ['/open'], mode = 'observe' }}]");
    let proxy = Proxy::start(&folder, &config, &upstream.url(), "");
    std::thread::spawn(move || {
        loop {
            drop(upstream.accept());
        }
    });
    (folder, proxy)
}

#[test]
fn a_caller_that_uploads_before_it_reads_gets_every_refusal() {
    let (_folder, proxy) = start();
    let huge = format!("PUT / HTTP/1.1\nHost: api.example\nX-Huge: {}", "a".repeat(200 << 10));
    for (head, status) in [
        ("PUT / HTTP/1.1\nHost: api.example", "403"),
        ("PUT / HTTP/1.1\nHost: api.example\nConnection: close", "403"),
        ("PUT /open HTTP/1.1\nHost: api.example", "502"),
        ("PUT /open HTTP/1.1\nHost: api.example\nHost: other.example", "400"),
        ("PUT /open HTTP/1.1\nHost: api.example\nno colon", "400"),
        (&huge, "431"),
    ] {
        let mut caller = proxy.open(&format!("{head}\nContent-Length: {}\n\n", 1 << 20));
        for _ in 0..16 {
            caller.write_all(&[b'x'; 64 << 10]).unwrap_or_else(|error| panic!("{status}: {error}"));
            std::thread::sleep(Duration::from_millis(8));
        }
        assert_has(&read_until(&mut caller, "\r\n"), status);
    }
}

#[test]
fn a_refused_upload_is_not_read_without_end() {
    let (_folder, proxy) = start();
    for hosts in ["Host: api.example", "Host: a\nHost: b"] {
        let mut caller =
            proxy.open(&format!("PUT / HTTP/1.1\n{hosts}\nContent-Length: {}\n\n", 1 << 30));
        let mebibyte = vec![0; 1 << 20];
        assert!((0..100).any(|_| caller.write_all(&mebibyte).is_err()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_upload_gets_its_refusal_and_leaves_the_connection_usable() {
    let (_folder, proxy) = start();
    let mut connection = Connection::open(proxy.address(), Version::HTTP_2).await;
    let two_hosts = [("host", "a"), ("host", "b")];
    for (path, headers, status) in
        [("/", &[][..], 403), ("/open", &[], 502), ("/", &two_hosts, 400)]
    {
        let upload = request("PUT", path, headers).map(|_| vec![0; 1 << 20].into());
        assert_eq!(connection.send(upload).await.status(), status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_answer_to_head_has_a_body() {
    let (_folder, proxy) = start();
    let admin = proxy.admin.strip_prefix("http://").unwrap().parse().unwrap();
    for (address, path, headers, status) in [
        (proxy.address(), "/", &[][..], 403),
        (proxy.address(), "/open", &[], 502),
        (proxy.address(), "/", &[("host", "a"), ("host", "b")], 400),
        (admin, "/healthz", &[], 200),
    ] {
        let mut connection = Connection::open(address, Version::HTTP_2).await;
        let head = connection.send(request("HEAD", path, headers)).await;
        assert_eq!((head.status().as_u16(), &**head.body()), (status, ""));
        let get = connection.send(request("GET", path, headers)).await;
        assert_eq!(head.headers()["content-length"], get.body().len().to_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grpc_call_gets_a_grpc_status() {
    let (_folder, proxy) = start();
    for version in VERSIONS {
        for media_type in ["application/grpc", "application/grpc-web"] {
            for (path, code) in [("/", "16"), ("/open", "14")] {
                let call =
                    request("POST", path, &[("content-type", &format!("{media_type}+proto"))]);
                let response = Connection::open(proxy.address(), version).await.send(call).await;
                let headers = response.headers();
                assert_eq!([&headers["grpc-status"], &headers["content-type"]], [code, media_type]);
                assert_eq!(response.body(), "");
            }
        }
    }
}

#[test]
fn an_upstream_without_a_scheme_is_shown_with_one() {
    let folder = Folder::new();
    for (upstream, fix) in [
        ("127.0.0.1:3000", "http://127.0.0.1:3000"),
        ("localhost:81", "http://localhost:81"),
        ("me:hunter2@app", "http://127.0.0.1:3000"),
        ("unix:///run/app.sock", "http://127.0.0.1:3000"),
    ] {
        Proxy::configure(&folder, TWO_AGENTS, upstream, "");
        let error = folder.refused("proxy --check --config proxy.toml");
        assert_has(&error, "proxy.toml: line 6, in `proxy.upstream`: ");
        assert_has(&error, &format!("http:// or https://, as in \"{fix}\""));
    }
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_certificate_that_is_refused_is_logged_with_the_fix() {
    let (folder, ca) = (Folder::new(), TestCa::new());
    folder.write("ca.pem", ca.pem());
    for (certificate, settings, fix) in [
        (
            Certificate::Authority,
            "upstream_extra_ca = 'ca.pem'",
            "basicConstraints=critical,CA:FALSE",
        ),
        (Certificate::Valid, "", "give the issuer's certificate as upstream_extra_ca"),
    ] {
        let upstream = TlsServer::start_with(&ca, certificate).await;
        let proxy = Proxy::observing(&folder, &upstream.origin(), settings);
        assert_has(&proxy.send("GET / HTTP/1.1\nHost: api.example\n", ""), "HTTP/1.1 502");
        assert_has(&proxy.log(), fix);
    }
}
