//! The protocols and streams that the proxy carries.

use std::io::Write;

use agentsig_tests::{TestCa, TlsServer};
use serde_json::Value;

use crate::running::{Proxy, Scripted, echo, echoing, read_until};
use crate::support::{AIP, Folder, WEB_BOT_AUTH, assert_has};

const UPGRADE: &str = "Connection: Upgrade\nUpgrade: websocket\nSec-WebSocket-Key: abc\n\n";
const SWITCHING: &[u8] =
    b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: xyz\r\n\r\n";

/// Writes a certificate for `api.example`, and gives it with the settings that use it.
pub(crate) fn tls(folder: &Folder) -> (reqwest::Certificate, &'static str) {
    let issued = rcgen::generate_simple_self_signed(["api.example".to_owned()]).unwrap();
    folder.write("tls.pem", issued.cert.pem());
    folder.write("tls.key", issued.signing_key.serialize_pem());
    let certificate = reqwest::Certificate::from_der(issued.cert.der()).unwrap();
    (certificate, "tls = { certificate = 'tls.pem', key = 'tls.key' }")
}

#[tokio::test(flavor = "multi_thread")]
async fn http2_over_tls_reaches_the_upstream_with_its_host_and_one_cookie_line() {
    let folder = Folder::new();
    let (certificate, settings) = tls(&folder);
    let proxy = Proxy::observing(&folder, &echoing().await, settings);
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([certificate]);
    let client = client.resolve("api.example", proxy.address()).build().unwrap();
    let url = "https://api.example/a%2Fb?c=1";
    let mut request = client.get(url).header("cookie", "a=1").header("cookie", "b=2");
    for line in folder.ok(&format!("sign {WEB_BOT_AUTH} {url}")).lines() {
        let (name, value) = line.split_once(": ").unwrap();
        request = request.header(name, value);
    }
    let response = request.header("agentsig_agent", "forged").send().await.unwrap();
    assert_eq!(response.version(), http::Version::HTTP_2);
    let seen: Value = serde_json::from_str(&response.text().await.unwrap()).unwrap();
    let headers = &seen["headers"];
    assert_eq!(
        [&seen["target"], &headers["host"], &headers["cookie"]],
        ["/a%2Fb?c=1", "api.example", "a=1; b=2"]
    );
    assert_eq!(headers["x-forwarded-proto"], "https");
    assert!(
        headers["agentsig-agent"] == "https://bot.example" && headers["agentsig_agent"].is_null()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_https_upstream_must_be_trusted_and_its_connections_are_reused() {
    let (folder, ca) = (Folder::new(), TestCa::new());
    let upstream = TlsServer::start(&ca).await;
    upstream.respond(echo);
    folder.write("ca.pem", ca.pem());
    let head = "GET / HTTP/1.1\nHost: api.example\n";
    let proxy = Proxy::observing(&folder, &upstream.origin(), "upstream_extra_ca = 'ca.pem'");
    for _ in 0..10 {
        assert_eq!(proxy.seen(head, "")["headers"]["host"], "api.example");
    }
    assert!(upstream.connections() < 10);
    assert_has(&Proxy::observing(&folder, &upstream.origin(), "").send(head, ""), "HTTP/1.1 502");
}

#[test]
fn a_websocket_carries_bytes_both_ways_and_keeps_its_place() {
    let (folder, upstream) = (Folder::new(), Scripted::new());
    let proxy = Proxy::observing(&folder, &upstream.url(), "max_connections = 1");
    let mut caller = proxy.open(&(folder.head(AIP, "GET", "/ws") + UPGRADE));
    let (mut origin, head) = upstream.accept();
    for line in ["upgrade: websocket", "sec-websocket-key: abc", "agentsig-agent: aip:partner"] {
        assert_has(&head, line);
    }
    origin.write_all(&[SWITCHING, b"hello"].concat()).unwrap();
    assert_has(&read_until(&mut caller, "\r\n\r\nhello"), "sec-websocket-accept: xyz");
    crate::proxy_limits::assert_waits(&mut proxy.open("CONNECT a:1 HTTP/1.1\n\n"));
    caller.write_all(b"ping").unwrap();
    assert_eq!(read_until(&mut origin, "ping"), "ping");
}

#[test]
fn an_upgrade_that_was_not_asked_for_is_a_502() {
    let (folder, upstream) = (Folder::new(), Scripted::new());
    let proxy = Proxy::observing(&folder, &upstream.url(), "");
    let mut caller = proxy.open("GET / HTTP/1.1\nHost: api.example\n\n");
    upstream.accept().0.write_all(SWITCHING).unwrap();
    assert_has(&read_until(&mut caller, "\r\n"), "502");
}

#[test]
fn events_arrive_one_by_one_and_outlive_the_timeouts() {
    let (folder, upstream) = (Folder::new(), Scripted::new());
    let proxy = Proxy::observing(
        &folder,
        &upstream.url(),
        "upstream_timeout_secs = 2\nheader_timeout_secs = 2",
    );
    let mut caller = proxy.open(&(folder.head(AIP, "GET", "/events") + "\n"));
    let (mut origin, _) = upstream.accept();
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nConnection: x-hop\r\nX-Hop: 1\r\n\r\n";
    write!(origin, "{head}data: 1\n\n").unwrap();
    assert!(!read_until(&mut caller, "data: 1\n\n").contains("x-hop"));
    std::thread::sleep(std::time::Duration::from_secs(3));
    origin.write_all(b"data: 2\n\n").unwrap();
    read_until(&mut caller, "data: 2\n\n");
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_gibibyte_that_no_signature_covers_takes_under_50_mib() {
    let folder = Folder::new();
    let proxy = Proxy::observing(&folder, &echoing().await, "");
    let head = folder.head(WEB_BOT_AUTH, "PUT", "/big");
    let mut caller =
        proxy.open(&format!("{head}Content-Length: {}\nConnection: close\n\n", 1 << 30));
    let mebibyte = vec![7; 1 << 20];
    (0..1024).for_each(|_| caller.write_all(&mebibyte).unwrap());
    let response = crate::running::read_all(caller);
    assert_has(&response, r#""size":1073741824"#);
    assert_has(&response, r#""agentsig-outcome":"verified""#);
    assert!(proxy.peak_mib() < 50);
}

#[tokio::test(flavor = "multi_thread")]
async fn health_and_metrics_are_on_the_admin_listener_alone() {
    let folder = Folder::new();
    let proxy = Proxy::observing(&folder, &echoing().await, "");
    assert_eq!(proxy.seen(&folder.head(AIP, "GET", "/metrics"), "")["target"], "/metrics");
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let get = async |path| client.get(format!("{}{path}", proxy.admin)).send().await.unwrap();
    assert_eq!([get("/healthz").await.status(), get("/other").await.status()], [200, 404]);
    let metrics = get("/metrics").await.text().await.unwrap();
    assert_has(
        &metrics,
        r#"agentsig_requests_total{outcome="verified",scheme="aip",reason="none"} 1"#,
    );
    assert_has(&metrics, r#"agentsig_proxy_responses_total{status="200"} 1"#);
    assert_has(&metrics, "agentsig_verify_duration_seconds_bucket");
}
