//! What callers leave unread, in either direction, stays within one budget.

use std::io::Write;

use agentsig_tests::eventually;
use bytes::Bytes;
use h2::client::SendRequest;
use http::Version;

use crate::callers::{Connection, request, signed, signer};
use crate::running::Proxy;
use crate::support::Folder;

const EVICTED: &str = r#"agentsig_connections_evicted_total{limit="max_unread_bytes"}"#;
const SMALL: &str = "max_unread_bytes = 4194304\nupstream_timeout_secs = 600";
/// With an empty SETTINGS frame.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// HEADERS frames, for a path of five bytes.
fn a_hundred_gets(path: &str) -> Vec<u8> {
    let block = [b"\x82\x86\x04\x05", path.as_bytes(), b"\x01\x01a"].concat();
    let frame = |id: u8| [&b"\0\0\x0c\x01\x05\0\0\0"[..], &[id], &block].concat();
    (1..200).step_by(2).flat_map(frame).collect()
}

/// `/file` is 4 MiB, `/wait` neither reads nor answers, and `/sink` reads a body.
async fn start(settings: &str) -> (Folder, Proxy) {
    static FILE: [u8; 4 << 20] = [0; 4 << 20];
    let folder = Folder::new();
    let site = axum::Router::new().fallback(async |request: axum::extract::Request| match request
        .uri()
        .path()
    {
        "/file" => Bytes::from_static(&FILE),
        "/wait" => std::future::pending().await,
        _ => crate::running::echo(request).await.to_string().into(),
    });
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    // So that the kernel does not take what the proxy should be left holding.
    socket.set_recv_buffer_size(4096).unwrap();
    socket.set_send_buffer_size(512 << 10).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(1024).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, site).into_future());
    let proxy = Proxy::observing(&folder, &url, settings);
    (folder, proxy)
}

/// Each response may send one byte until it is read.
async fn http2(proxy: &Proxy) -> SendRequest<Bytes> {
    let stream = tokio::net::TcpStream::connect(proxy.address()).await.unwrap();
    let mut client = h2::client::Builder::new();
    let (sender, connection) = client.initial_window_size(1).handshake(stream).await.unwrap();
    tokio::spawn(connection);
    sender
}

async fn a_named_agent_is_served(folder: &Folder, proxy: &Proxy) {
    let get = signed(&signer(folder, "https://bot.example"), request("GET", "/", &[])).await;
    let seen = Connection::open(proxy.address(), Version::HTTP_11).await.seen(get).await;
    assert_eq!(seen["agentsig-agent"], "https://bot.example");
}

#[tokio::test(flavor = "multi_thread")]
async fn four_hundred_responses_that_nobody_reads_hold_under_64_mib() {
    let (folder, proxy) = start("").await;
    a_named_agent_is_served(&folder, &proxy).await;
    let before = proxy.peak_mib();
    // The widest windows, for streams and for the connection, and then nothing is read.
    let windows = b"\0\0\x06\x04\0\0\0\0\0\0\x04\x40\0\0\0\0\0\x04\x08\0\0\0\0\0\x40\0\0\0";
    let callers = [(); 4].map(|()| proxy.open(""));
    for mut caller in &callers {
        caller.write_all(&[PREFACE, windows, &a_hundred_gets("/file")].concat()).unwrap();
    }
    let answered = r#"agentsig_proxy_responses_total{status="200"}"#;
    eventually("all are answered", async || proxy.metric(answered) == 401.0).await;
    let mut last = 0;
    eventually("the buffers are full", async || {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        std::mem::replace(&mut last, proxy.peak_mib()) == last
    })
    .await;
    a_named_agent_is_served(&folder, &proxy).await;
    let held = proxy.peak_mib() - before;
    println!("400 streams hold {held} MiB");
    assert!(held < 64 && proxy.metric(EVICTED) == 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn over_the_budget_a_stranger_is_cut_off_and_a_named_agent_is_not() {
    let (folder, proxy) = start(SMALL).await;
    let (bot, mut named) = (signer(&folder, "https://bot.example"), http2(&proxy).await);
    let mut kept = Vec::new();
    // It holds more than any one stranger, and for longer.
    for _ in 0..40 {
        let get = signed(&bot, request("GET", "/file", &[])).await.map(drop);
        named = named.ready().await.unwrap();
        kept.push(named.send_request(get, true).unwrap().0.await.unwrap());
    }
    let mut strangers = Vec::new();
    for _ in 0..30 {
        let mut sender = http2(&proxy).await;
        for _ in 0..10 {
            let sent = sender.send_request(request("GET", "/file", &[]).map(drop), true);
            if let Ok((response, _)) = sent {
                strangers.push(response.await);
            }
        }
    }
    eventually("strangers are cut off", async || proxy.metric(EVICTED) >= 10.0).await;
    assert!(proxy.metric("agentsig_unread_bytes") < 5e6);
    let body = kept[0].body_mut();
    for _ in 0..3 {
        let byte = body.data().await.unwrap().unwrap();
        body.flow_control().release_capacity(byte.len()).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn uploads_that_the_upstream_does_not_take_count_too() {
    let (folder, proxy) = start(SMALL).await;
    let (mut sender, mut responses) = (http2(&proxy).await, Vec::new());
    let body = Bytes::from(vec![0; 16 << 20]);
    for _ in 0..20 {
        let put = request("PUT", "/wait", &[]).map(drop);
        let Ok((response, mut upload)) = sender.send_request(put, false) else { break };
        let _ = upload.send_data(body.clone(), true);
        responses.push(response);
    }
    eventually("the stranger is cut off", async || proxy.metric(EVICTED) == 1.0).await;
    assert!(responses.remove(0).await.is_err());
    a_named_agent_is_served(&folder, &proxy).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_wait_and_heads_that_never_end_count_too() {
    let (folder, proxy) = start(SMALL).await;
    let long = format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(60_000));
    // A thousand headers from HPACK's static table, and more to follow.
    let compressed = [PREFACE, b"\0\x03\xe8\x01\0\0\0\0\x01", &[0x90; 1000]].concat();
    let waiting = [PREFACE, &a_hundred_gets("/wait")].concat();
    for (start, count) in [(long.into_bytes(), 60), (compressed, 30), (waiting, 5)] {
        let before = proxy.metric(EVICTED);
        let callers: Vec<_> = (0..count).map(|_| proxy.open("")).collect();
        callers.iter().for_each(|mut caller| caller.write_all(&start).unwrap());
        eventually("some are cut off", async || proxy.metric(EVICTED) > before).await;
        a_named_agent_is_served(&folder, &proxy).await;
        drop(callers);
        eventually("nothing is held", async || proxy.metric("agentsig_unread_bytes") == 0.0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_has_passed_no_longer_counts() {
    let (_folder, proxy) = start(SMALL).await;
    for version in crate::callers::VERSIONS {
        let mut connection = Connection::open(proxy.address(), version).await;
        for _ in 0..3 {
            let put = request("PUT", "/sink", &[]).map(|_| vec![0; 6 << 20].into());
            assert_eq!(connection.send(put).await.status(), 200);
            assert_eq!(connection.send(request("GET", "/file", &[])).await.body().len(), 4 << 20);
        }
    }
    assert_eq!(proxy.metric(EVICTED), 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_is_not_taken_for_a_large_head() {
    let (_folder, proxy) = start(SMALL).await;
    let mut connections = Vec::new();
    for version in crate::callers::VERSIONS.repeat(50) {
        let mut connection = Connection::open(proxy.address(), version).await;
        let put = request("PUT", "/sink", &[]).map(|_| vec![0; 60_000].into());
        assert_eq!(connection.send(put).await.status(), 200);
        connections.push(connection);
    }
    assert_eq!(proxy.metric(EVICTED), 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_frame_counts_for_the_buffer_that_it_keeps_alive() {
    let (_folder, proxy) = start(&SMALL.replace("4194304", "1048576")).await;
    let mut caller = proxy.open("");
    let put = b"\0\0\x0c\x01\x04\0\0\0\x01\x83\x86\x04\x05/wait\x01\x01a";
    caller.write_all(&[PREFACE, put].concat()).unwrap();
    // 300 bytes of the body, and 16,000 in a frame of an unknown type.
    let pair =
        [&b"\0\x01\x2c\0\0\0\0\0\x01"[..], &[0; 300], b"\0\x3e\x80\xff\0\0\0\0\0", &[0; 16_000]];
    let _ = caller.write_all(&pair.concat().repeat(850));
    eventually("the stranger is cut off", async || proxy.metric(EVICTED) == 1.0).await;
}
