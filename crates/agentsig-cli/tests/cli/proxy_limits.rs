//! Failures, timeouts, limits and shutdown.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use crate::callers::request;
use crate::running::{PATIENCE, Proxy, Scripted, echoing, read_all, read_until};
use crate::support::{Folder, WEB_BOT_AUTH, assert_has};

const GET: &str = "GET / HTTP/1.1\nHost: api.example\n\n";
const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone";
/// With an empty SETTINGS frame.
const H2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

#[track_caller]
pub(crate) fn assert_waits(stream: &mut TcpStream) {
    stream.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!(stream.read(&mut [0]).is_err());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
}

fn start(settings: &str) -> (Folder, Scripted, Proxy) {
    let (folder, upstream) = (Folder::new(), Scripted::new());
    let proxy = Proxy::observing(&folder, &upstream.url(), settings);
    (folder, upstream, proxy)
}

#[test]
fn an_upstream_that_hangs_up_is_a_502() {
    let (_folder, upstream, proxy) = start("");
    let mut caller = proxy.open(GET);
    drop(upstream.accept());
    read_until(&mut caller, "\r\n\r\n502 Bad Gateway\n");
}

#[test]
fn a_silent_upstream_is_a_504_and_a_silent_caller_a_408() {
    let (_folder, _upstream, proxy) = start("upstream_timeout_secs = 1");
    assert_has(&read_until(&mut proxy.open(GET), "\r\n"), "504");
    let stalled = "PUT / HTTP/1.1\nHost: api.example\nContent-Length: 9\n\nhalf";
    assert_has(&read_until(&mut proxy.open(stalled), "\r\n"), "408");
}

#[test]
fn an_upstream_that_never_finishes_its_tls_handshake_is_given_up() {
    let (folder, silent) = (Folder::new(), Scripted::new());
    let settings = "connect_timeout_secs = 1\nupstream_timeout_secs = 3600";
    let proxy = Proxy::observing(&folder, &silent.url().replace("http:", "https:"), settings);
    assert_has(&read_until(&mut proxy.open(GET), "\r\n"), "504");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_keeps_moving_outlasts_the_upstream_timeout() {
    let folder = Folder::new();
    let proxy = Proxy::observing(&folder, &echoing().await, "upstream_timeout_secs = 2");
    let mut caller =
        proxy.open("PUT / HTTP/1.1\nHost: a\nContent-Length: 30\nConnection: close\n\n");
    for _ in 0..30 {
        std::thread::sleep(Duration::from_millis(100));
        caller.write_all(b"x").unwrap();
    }
    assert_has(&read_all(caller), r#""size":30"#);
}

#[test]
fn a_head_that_never_ends_is_cut_off_in_every_protocol() {
    let (folder, upstream, proxy) = start("header_timeout_secs = 1");
    // HEADERS for `GET /` on stream 1, whole, and for stream 3, to be continued.
    let whole = b"\0\0\x06\x01\x05\0\0\0\x01\x82\x86\x84\x01\x01a";
    let unfinished = b"\0\0\x01\x01\x01\0\0\0\x03\x82";
    let starts = [
        Vec::new(),
        b"GET / HTTP/1.1\r\nHo".to_vec(),
        H2_PREFACE[..9].to_vec(),
        [H2_PREFACE, unfinished].concat(),
        [H2_PREFACE, whole, unfinished].concat(),
    ];
    let callers = starts.map(|start| {
        let mut caller = proxy.open("");
        caller.write_all(&start).unwrap();
        caller
    });
    let settings = format!("header_timeout_secs = 1\n{}", crate::proxy_traffic::tls(&folder).1);
    let with_tls = Proxy::observing(&folder, &upstream.url(), &settings);
    for caller in callers.into_iter().chain([with_tls.open("\x16\x03\x01")]) {
        let started = Instant::now();
        read_all(caller);
        assert!(started.elapsed() < PATIENCE / 2);
    }
}

#[test]
fn a_stream_on_which_nothing_moves_is_closed() {
    let (_folder, upstream, proxy) = start("idle_timeout_secs = 2");
    // With the start of a further request in hand, hyper reads no more from the socket.
    for further in ["", "G"] {
        let caller = proxy.open(&format!("{GET}{further}"));
        let (mut origin, _) = upstream.accept();
        origin.write_all(&OK[..OK.len() - 1]).unwrap();
        assert!(read_all(caller).ends_with("don"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_response_that_is_not_read_is_cut_off_and_a_quiet_one_is_not() {
    let (_folder, upstream, proxy) = start("idle_timeout_secs = 2");
    let stream = TokioIo::new(tokio::net::TcpStream::connect(proxy.address()).await.unwrap());
    let mut client = http2::Builder::new(TokioExecutor::new());
    // The pings keep the connection from being idle.
    client.timer(TokioTimer::new()).keep_alive_interval(Duration::from_millis(100));
    let (mut sender, connection) = client.handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let mut open = async || {
        let response = sender.send_request(request("GET", "/", &[]).map(Full::new));
        let (mut origin, _) = upstream.accept();
        origin.write_all(b"HTTP/1.1 200 OK\r\n\r\nbegun, ").unwrap();
        (origin, response.await.unwrap())
    };
    let ((mut quiet_origin, quiet), (mut origin, unread)) = (open().await, open().await);

    origin.set_write_timeout(Some(PATIENCE)).unwrap();
    let error = io::copy(&mut io::repeat(0), &mut origin).unwrap_err();
    assert!(!matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut), "{error}");
    assert!(unread.collect().await.is_err());

    quiet_origin.write_all(b"done").unwrap();
    drop(quiet_origin);
    assert_eq!(quiet.collect().await.unwrap().to_bytes(), "begun, done");
}

#[test]
fn a_head_may_have_a_hundred_headers() {
    let (_folder, _upstream, proxy) = start("");
    for (count, status) in [(100, "405"), (101, "431")] {
        let head = format!("CONNECT a:1 HTTP/1.1\n{}\n", "A: b\n".repeat(count));
        assert_has(&read_until(&mut proxy.open(&head), "\r\n"), status);
    }
}

#[test]
fn a_head_may_have_64_kib() {
    let (_folder, _upstream, proxy) = start("");
    for (size, status) in [(65_536, "405"), (65_537, "431"), (70_000, "431")] {
        let padding = "a".repeat(size - "CONNECT a:1 HTTP/1.1\r\nA: \r\n\r\n".len());
        let head = format!("CONNECT a:1 HTTP/1.1\nA: {padding}\n\n");
        assert_has(&read_until(&mut proxy.open(&head), "\r\n"), status);
    }
}

#[test]
fn a_connection_over_the_limit_waits_for_a_named_agents_place() {
    let (folder, upstream, proxy) = start("max_connections = 1");
    let mut first = proxy.open(&(folder.head(WEB_BOT_AUTH, "GET", "/") + "\n"));
    upstream.accept().0.write_all(OK).unwrap();
    read_until(&mut first, "done");
    let mut second = proxy.open("CONNECT a:1 HTTP/1.1\n\n");
    // Longer than a stranger may keep an idle connection.
    (0..4).for_each(|_| assert_waits(&mut second));
    drop(first);
    assert_has(&read_until(&mut second, "\r\n"), "405");
}

#[test]
fn a_strangers_idle_or_stalled_connection_gives_way_to_a_new_one() {
    let timeouts = "header_timeout_secs = 600\nupstream_timeout_secs = 600";
    let (_folder, upstream, proxy) = start(&format!("max_connections = 1\n{timeouts}"));
    let gives_way = |stranger: TcpStream| {
        assert_has(&read_until(&mut proxy.open("CONNECT a:1 HTTP/1.1\n\n"), "\r\n"), "405");
        let ended = io::copy(&mut &stranger, &mut io::sink());
        assert!(ended.is_ok() || ended.is_err_and(|it| it.kind() == ErrorKind::ConnectionReset));
    };
    let preface = str::from_utf8(H2_PREFACE).unwrap().replace('\r', "");
    for start in ["", "GET / HTTP/1.1\nHo", "CONNECT a:1 HTTP/1.1\n\n", &preface] {
        gives_way(proxy.open(start));
    }

    let uploading = proxy.open("PUT / HTTP/1.1\nHost: a\nContent-Length: 1000000\n\n");
    let (_origin, mut trickle) = (upstream.accept(), uploading.try_clone().unwrap());
    std::thread::spawn(move || {
        while trickle.write_all(b"x").is_ok() {
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    gives_way(uploading);

    let (downloading, (mut origin, _)) = (proxy.open(GET), upstream.accept());
    origin.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
    std::thread::spawn(move || io::copy(&mut io::repeat(0), &mut origin));
    gives_way(downloading);

    let upgrade = "Connection: upgrade\nUpgrade: websocket\n\n";
    let websocket = proxy.open(&format!("GET / HTTP/1.1\nHost: a\n{upgrade}"));
    let (mut origin, _) = upstream.accept();
    write!(origin, "HTTP/1.1 101 OK\n{upgrade}").unwrap();
    gives_way(websocket);
    assert_eq!(read_all(origin), "");
}

#[test]
fn idle_connections_do_not_keep_a_health_check_out() {
    let (_folder, _upstream, proxy) = start("header_timeout_secs = 600");
    let connect = |_| TcpStream::connect(proxy.admin.strip_prefix("http://").unwrap()).unwrap();
    let mut callers: Vec<_> = (0..=64).map(connect).collect();
    callers[64].set_read_timeout(Some(PATIENCE)).unwrap();
    callers[64].write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    assert_has(&read_until(&mut callers[64], "\r\n"), "200");
}

#[cfg(unix)]
#[test]
fn sigterm_lets_a_request_finish_and_does_not_wait_for_idle_connections() {
    let (_folder, upstream, mut proxy) =
        start("shutdown_timeout_secs = 600\nheader_timeout_secs = 600");
    let (idle, caller) = (proxy.open(""), proxy.open(GET));
    let (mut origin, _) = upstream.accept();
    proxy.terminate();
    assert_eq!(read_all(idle), "");
    origin.write_all(OK).unwrap();
    assert!(read_all(caller).ends_with("done"));
    assert!(proxy.child.wait().unwrap().success());
}

#[cfg(unix)]
#[test]
fn sigterm_does_not_wait_for_a_tls_handshake() {
    let folder = Folder::new();
    let tls = crate::proxy_traffic::tls(&folder).1;
    let settings = format!("shutdown_timeout_secs = 600\nheader_timeout_secs = 600\n{tls}");
    let mut proxy = Proxy::observing(&folder, &Scripted::new().url(), &settings);
    let silent = proxy.open("");
    // Once a later connection has been turned away, that one has been accepted.
    read_all(proxy.open(GET));
    proxy.terminate();
    assert_eq!(read_all(silent), "");
    assert!(proxy.child.wait().unwrap().success());
}

#[cfg(unix)]
#[test]
fn shutdown_is_bounded() {
    let (_folder, upstream, mut proxy) = start("shutdown_timeout_secs = 0.5");
    let caller = proxy.open(GET);
    let _silent = upstream.accept();
    proxy.terminate();
    assert_eq!(read_all(caller), "");
    assert!(proxy.child.wait().unwrap().success());
}
