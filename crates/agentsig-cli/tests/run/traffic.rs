//! What passes through the proxy, and how it arrives.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::routing::get;
use futures_util::{StreamExt, stream};
use http::Version;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::Notify;

use crate::running::{BOT, BOT_ID, Running, command, exchange, patiently, read_head};
use crate::site::{Options, Site};
use crate::support::{Folder, assert_has};

#[tokio::test]
async fn requests_arrive_whole_on_one_connection_in_either_version() {
    let folder = Folder::new();
    for (http1_only, version) in [(true, Version::HTTP_11), (false, Version::HTTP_2)] {
        let site = Site::start_with(&folder, Options { http1_only, ..Options::default() }).await;
        let proxy = Running::start(&folder, "--cover cookie").await;
        let client = proxy.client();
        for body in ["", "small", &"large".repeat(200_000), "", "", ""] {
            let request = client.post(site.url("/echo?a=%7e&&b")).body(body.to_owned());
            let response = request.header("cookie", "a=1").header("cookie", "b=2").send().await;
            assert!(response.unwrap().text().await.unwrap() == body);
        }
        let arrivals = site.arrivals();
        for it in &arrivals {
            assert_eq!((it.agent(), it.head.version), (BOT_ID, version), "{it:?}");
            assert!(it.covers_body());
            assert_eq!(it.head.uri.query(), Some("a=%7e&&b"));
            assert_eq!(it.head.headers["cookie"], "a=1; b=2");
        }
        assert!(arrivals.windows(2).any(|pair| pair[0].connection == pair[1].connection));

        let (status, text) = proxy.get(&site.url("/")).await;
        assert_eq!(status, 400);
        assert_has(&text, "cannot cover cookie");
    }
}

#[tokio::test]
async fn a_challenge_is_answered_without_the_agent_knowing() {
    let folder = Folder::new();
    let site = Site::start_with(&folder, Options { challenges: true, ..Options::default() }).await;
    let proxy = Running::start(&folder, "").await;
    let body = "order".repeat(20_000);
    let response = proxy.client().post(site.url("/echo")).body(body.clone()).send().await.unwrap();
    assert!(response.text().await.unwrap() == body);
    let [refused, answer] = site.arrivals().try_into().unwrap();
    assert_eq!((refused.agent(), answer.agent()), (None, BOT_ID));
}

#[tokio::test]
async fn a_signature_can_be_kept_for_sites_that_ask() {
    let folder = Folder::new();
    let silent = Site::start_with(&folder, Options { plain: true, ..Options::default() }).await;
    let asking =
        Site::start_with(&folder, Options { challenges: true, ..Options::default() }).await;
    let proxy = Running::start(&folder, "--only-when-asked --form quoted").await;
    assert_eq!(proxy.get(&asking.url("/")).await.1, "hello");
    let [unsigned, signed] = asking.arrivals().try_into().unwrap();
    assert!(unsigned.is_unsigned());
    assert_eq!(signed.head.headers["signature-agent"], "\"https://bot.example\"");
    proxy.get(&silent.url("/")).await;
    assert!(silent.arrival().is_unsigned());
}

#[tokio::test]
async fn an_upload_streams_and_is_not_reported_as_covered() {
    let folder = Folder::new();
    let first_part = async |body: Body| body.into_data_stream().next().await.unwrap().unwrap();
    let routes = Router::new().route("/first", axum::routing::post(first_part));
    let site = Site::start_with(&folder, Options { routes, ..Options::default() }).await;
    let proxy = Running::start(&folder, "").await;
    // Neither body ever ends, so an answer shows that the proxy did not wait for that.
    for rest in ["Transfer-Encoding: chunked\n\n4\npart\n", "Content-Length: 9000000\n\npart"] {
        let mut tunnel = proxy.tls_tunnel("localhost", site.port).await;
        let response = exchange(&mut tunnel, &format!("POST /first HTTP/1.1\n{rest}")).await;
        assert_has(&response, "HTTP/1.1 200");
        assert!(!site.arrival().covers_body());
    }
    let large = vec![7; 5 << 20];
    let response = proxy.client().put(site.url("/echo")).body(large.clone()).send().await.unwrap();
    assert!(response.bytes().await.unwrap() == large);
}

#[tokio::test]
async fn a_body_too_large_for_a_scheme_that_must_cover_it_is_not_sent() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::start(&folder, "--cover content-digest").await;
    let mut tunnel = proxy.tls_tunnel("localhost", site.port).await;
    let response = exchange(&mut tunnel, "PUT /echo HTTP/1.1\nContent-Length: 9000000\n\n").await;
    assert_has(&response, "HTTP/1.1 413");
    assert_has(&response, "proxy-status: agentsig");
    let mut tunnel = proxy.tls_tunnel("localhost", site.port).await;
    let chunked = "PUT /echo HTTP/1.1\nTransfer-Encoding: chunked\n\n200001\n";
    let response = exchange(&mut tunnel, &format!("{chunked}{}", "x".repeat(0x200001))).await;
    assert_has(&response, "HTTP/1.1 413");
    assert!(site.arrivals().is_empty());

    let mut tunnel = proxy.tls_tunnel("localhost", site.port).await;
    exchange(&mut tunnel, "PUT /echo HTTP/1.1\nTransfer-Encoding: chunked\n\n2\nhi\n0\n\n").await;
    assert!(site.arrival().covers_body());
    assert_has(&proxy.log().await, "over 2 MiB");
}

#[tokio::test]
async fn an_open_grpc_stream_that_must_be_covered_fails_instead_of_hanging() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::start(&folder, "--cover content-digest").await;
    let mut tunnel = proxy.tls_tunnel("localhost", site.port).await;
    let call =
        "POST /echo HTTP/1.1\nContent-Type: application/grpc\nTransfer-Encoding: chunked\n\n";
    assert_has(&exchange(&mut tunnel, call).await, "HTTP/1.1 502");
    assert!(site.arrivals().is_empty());
    assert_has(&proxy.log().await, "still open");
}

#[tokio::test]
async fn each_event_is_passed_on_before_the_next_is_sent() {
    let (folder, read) = (Folder::new(), Arc::new(Notify::new()));
    let waiting = read.clone();
    let events = async move || {
        let events = stream::unfold((0, waiting), async |(number, read)| {
            if number > 0 {
                read.notified().await;
            }
            Some((Ok::<_, Infallible>(format!("data: {number}\n\n")), (number + 1, read)))
        });
        (
            [("content-type", "text/event-stream"), ("alt-svc", "h3=\":443\"")],
            Body::from_stream(events),
        )
    };
    let routes = Router::new().route("/events", get(events));
    let site = Site::start_with(&folder, Options { routes, ..Options::default() }).await;
    let proxy = Running::start(&folder, "").await;
    let mut response = proxy.client().get(site.url("/events")).send().await.unwrap();
    assert!(!response.headers().contains_key("alt-svc"));
    for number in 0..3 {
        assert_eq!(response.chunk().await.unwrap().unwrap(), format!("data: {number}\n\n"));
        read.notify_one();
    }
}

pub(crate) const UPGRADE: &str = "GET /socket HTTP/1.1\nConnection: keep-alive, Upgrade\n\
    Upgrade: websocket\nSec-WebSocket-Version: 13\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\n\n";

#[tokio::test]
async fn a_websocket_is_signed_and_relayed_and_no_other_upgrade_is() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::start(&folder, "").await;
    let mut socket = proxy.tls_tunnel("localhost", site.port).await;
    assert_has(&exchange(&mut socket, UPGRADE).await, "HTTP/1.1 101");
    socket.write_all(b"\x81\x82\0\0\0\0hi").await.unwrap();
    assert_eq!(&patiently(socket.read_u32()).await.unwrap().to_be_bytes(), b"\x81\x02hi");
    assert_eq!(site.arrival().agent(), BOT_ID);

    let mut tunnel = proxy.tls_tunnel("localhost", site.port).await;
    exchange(&mut tunnel, "GET / HTTP/1.1\nConnection: upgrade\nUpgrade: h2c\n\n").await;
    assert!(!site.arrival().head.headers.contains_key("upgrade"));
}

#[tokio::test]
async fn a_lost_connection_is_tried_again_with_a_new_signature_unless_that_could_do_harm() {
    let (folder, listener) = (Folder::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let client = Running::of(&mut command(&folder, BOT)).await;
    let (proxy, client) = (&client, client.client());
    let serve = async |response: &str| {
        let (mut stream, _) = patiently(listener.accept()).await.unwrap();
        let head = read_head(&mut stream).await.unwrap();
        stream.write_all(response.as_bytes()).await.unwrap();
        head
    };
    let flaky = async { (serve("").await, serve("HTTP/1.0 200 OK\r\n\r\nhello").await) };
    let (response, (first, second)) = tokio::join!(proxy.get(&url), flaky);
    assert_eq!(response, (200, "hello".to_owned()));
    assert!(first.contains("nonce=") && first != second);

    let (response, _) = tokio::join!(client.post(&url).send(), serve(""));
    assert_eq!(response.unwrap().status(), 502);
}

#[tokio::test]
async fn a_response_may_have_hundreds_of_headers() {
    let (folder, listener) = (Folder::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            read_head(&mut stream).await;
            let response = format!("HTTP/1.1 200 OK\r\n{}\r\n", "Set-Cookie: a=b\r\n".repeat(300));
            stream.write_all(response.as_bytes()).await.unwrap();
        }
    });
    let proxy = Running::of(&mut command(&folder, BOT)).await;
    let request = format!("GET http://{address}/ HTTP/1.1\n{}\n", proxy.authorization());
    let head = exchange(&mut proxy.connect().await, &request).await;
    assert_eq!(head.matches("a=b").count(), 300, "{head}");
}

#[tokio::test]
async fn a_site_or_a_next_proxy_that_accepts_and_says_nothing_is_given_up() {
    let (folder, silent) = (Folder::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = silent.local_addr().unwrap();
    let direct = Running::of(&mut command(&folder, BOT)).await;
    let mut command = command(&folder, &format!("{BOT} --only other.test"));
    let indirect = Running::of(command.env("https_proxy", format!("http://{address}"))).await;
    let (url, mut stream) = (format!("https://{address}/"), indirect.connect().await);
    let connect = format!("CONNECT {address} HTTP/1.1\n{}\n", indirect.authorization());
    let ((status, _), head) = tokio::join!(direct.get(&url), exchange(&mut stream, &connect));
    assert!(status == 502 && head.starts_with("HTTP/1.1 502"), "{status} {head}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_large_download_passes_in_little_memory() {
    const PART: usize = 1 << 16;
    const SIZE: usize = 256 << 20;
    let folder = Folder::new();
    let parts =
        || stream::repeat(Ok::<_, Infallible>(Bytes::from(vec![0; PART]))).take(SIZE / PART);
    let routes = Router::new().route("/large", get(async move || Body::from_stream(parts())));
    let site = Site::start_with(&folder, Options { routes, ..Options::default() }).await;
    let proxy = Running::start(&folder, "").await;
    let mut response = proxy.client().get(site.url("/large")).send().await.unwrap();
    let mut received = 0;
    while let Some(chunk) = response.chunk().await.unwrap() {
        received += chunk.len();
    }
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", proxy.child.id().unwrap())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let peak_kib: usize = peak.trim_end_matches("kB").trim().parse().unwrap();
    assert!(received == SIZE && peak_kib < 64 << 10, "{received} bytes in {peak_kib} KiB");
}

#[tokio::test]
async fn a_target_to_which_node_gave_the_proxys_port_goes_to_the_port_in_host() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::start(&folder, "").await;
    let ours = proxy.printed["AGENTSIG_PROXY"].rsplit(':').next().unwrap();
    for (host, status) in [("127.0.0.1", "421"), ("localhost", "200")] {
        let head = format!("GET https://localhost:{ours}/ HTTP/1.1\nHost: {host}:{}", site.port);
        let request = format!("{head}\n{}\n", proxy.authorization());
        assert_has(
            &exchange(&mut proxy.connect().await, &request).await,
            &format!("HTTP/1.1 {status}"),
        );
    }
    assert_eq!(site.arrival().agent(), BOT_ID);
}

#[tokio::test]
async fn a_target_beyond_ascii_is_escaped_and_signed() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::start(&folder, "").await;
    exchange(&mut proxy.tls_tunnel("localhost", site.port).await, "GET /é%20?q=é HTTP/1.1\n\n")
        .await;
    let arrival = site.arrival();
    assert_eq!(arrival.agent(), BOT_ID);
    assert_eq!(arrival.head.uri.path_and_query().unwrap(), "/%C3%A9%20?q=%C3%A9");
}
