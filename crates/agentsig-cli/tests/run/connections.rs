//! The proxy's connections to sites, and sites that end them or bend HTTP.

use std::sync::Arc;

use agentsig_tests::Certificate;
use axum::Router;
use axum::routing::get;
use futures_util::future::join_all;
use http::{Request, Version};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Barrier;
use tokio_rustls::TlsAcceptor;

use crate::running::{BOT, BOT_ID, Running, command, patiently, read_head};
use crate::site::{Options, Site};
use crate::support::{Folder, assert_has};

const HEADERS: u8 = 1;
const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
const REFUSED_STREAM: [u8; 13] = [0, 0, 4, 3, 0, 0, 0, 0, 1, 0, 0, 0, 7];

fn goaway(last_processed: u8) -> Vec<u8> {
    vec![0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, last_processed, 0, 0, 0, 0]
}

/// The URL of a front for `site`. Its first `count` connections answer a request of HTTP/2 with
/// `frames` and then close, or with no frames, fall silent.
async fn failing_front(site: &Site, count: usize, frames: Vec<u8>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://localhost:{}", listener.local_addr().unwrap().port());
    let (tls, port) =
        (TlsAcceptor::from(Arc::new(site.ca.server_config(Certificate::Valid))), site.port);
    let fail = async move |tcp: TcpStream| {
        let mut stream = tls.accept(tcp).await?;
        stream.write_all(&SETTINGS).await?;
        stream.read_exact(&mut [0; 24]).await?;
        let mut header = [0; 9];
        while header[3] != HEADERS {
            stream.read_exact(&mut header).await?;
            stream
                .read_exact(&mut vec![0; usize::from(header[1]) << 8 | usize::from(header[2])])
                .await?;
        }
        if !frames.is_empty() {
            stream.write_all(&frames).await?;
            stream.shutdown().await?;
        }
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    tokio::spawn(async move {
        for number in 0.. {
            let ((mut tcp, _), fail) = (listener.accept().await.unwrap(), fail.clone());
            tokio::spawn(async move {
                if number < count {
                    return fail(tcp).await.map(drop);
                }
                let mut site = TcpStream::connect(("127.0.0.1", port)).await?;
                copy_bidirectional(&mut tcp, &mut site).await.map(drop)
            });
        }
    });
    url
}

#[tokio::test]
async fn a_post_is_sent_again_only_if_the_site_says_that_it_never_began_it() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::start(&folder, "").await;
    for (count, frames, status) in [
        (1, goaway(0), 200),
        (3, REFUSED_STREAM.to_vec(), 200),
        (usize::MAX, goaway(0), 502),
        (1, goaway(1), 502),
    ] {
        let url = failing_front(&site, count, frames).await + "/echo";
        let response = proxy.client().post(url).body("order").send().await.unwrap();
        assert_eq!(response.status(), status, "{count}");
        assert_eq!(site.arrivals().len(), usize::from(status == 200));
    }
}

#[tokio::test]
async fn a_connection_that_dies_in_silence_is_given_up() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let url = failing_front(&site, 1, Vec::new()).await;
    assert_eq!(Running::start(&folder, "").await.get(&url).await, (200, "hello".to_owned()));
}

#[tokio::test]
async fn requests_beyond_a_sites_stream_limit_get_another_connection() {
    for (max_streams, connections) in [(1, 8), (5, 2), (100, 1)] {
        let (folder, all_here) = (Folder::new(), Arc::new(Barrier::new(8)));
        let meet = async move || all_here.wait().await.is_leader().to_string();
        let (routes, max_streams) = (Router::new().route("/meet", get(meet)), Some(max_streams));
        let site =
            Site::start_with(&folder, Options { routes, max_streams, ..Options::default() }).await;
        let (proxy, url) = (Running::start(&folder, "").await, site.url("/meet"));
        let answers = join_all((0..8).map(|_| proxy.get(&url))).await;
        assert!(answers.iter().all(|(status, _)| *status == 200), "{answers:?}");
        let used: std::collections::HashSet<_> =
            site.arrivals().iter().map(|it| it.connection).collect();
        assert_eq!(used.len(), connections);
    }
}

#[tokio::test]
async fn http2_stays_http2_with_or_without_tls_and_still_takes_trailers() {
    let folder = Folder::new();
    let plain = Site::start_with(&folder, Options { plain: true, ..Options::default() }).await;
    let secure = Site::start(&folder).await;
    let proxy = Running::start(&folder, "").await;
    let tunnel = TokioIo::new(proxy.tunnel("localhost", plain.port).await);
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), tunnel).await.unwrap();
    tokio::spawn(connection);
    let request = Request::post(plain.url("/echo")).header("te", "trailers").body(String::new());
    patiently(sender.send_request(request.unwrap())).await.unwrap();
    proxy.client().post(secure.url("/echo")).header("te", "trailers").send().await.unwrap();
    for arrival in [secure.arrival(), plain.arrival()] {
        assert_eq!((arrival.agent(), arrival.head.version), (BOT_ID, Version::HTTP_2));
        assert_eq!(arrival.head.headers.get("te").map(|it| it.as_bytes()), Some(&b"trailers"[..]));
    }
}

#[tokio::test]
async fn a_response_that_curl_would_read_is_passed_on() {
    let folder = Folder::new();
    let mut tls = Site::start(&folder).await.ca.server_config(Certificate::Valid);
    tls.alpn_protocols.clear();
    let (tls, proxy) = (TlsAcceptor::from(Arc::new(tls)), Running::start(&folder, "").await);
    let mut wrong = Vec::new();
    for (rest, expected) in [
        ("X-Note : a b\r\nContent-Length: 5\r\n\r\nhello", "200 a b hello"),
        ("X-Note: a\r\n b\r\nContent-Length: 5\r\n\r\nhello", "200 a b hello"),
        ("X-Note: a b\r\n\r\nhello", "200 a b hello"),
        ("Content-Length: 9\r\n\r\nhello", "broken"),
        ("Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n", "broken"),
        ("Transfer-Encoding: gzip, chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n", "502"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://localhost:{}/", listener.local_addr().unwrap().port());
        // It closes with no `close_notify`.
        let serve = async {
            let mut stream = tls.accept(listener.accept().await.unwrap().0).await.unwrap();
            read_head(&mut stream).await;
            stream.write_all(format!("HTTP/1.1 200 OK\r\n{rest}").as_bytes()).await.unwrap();
            stream.flush().await.unwrap();
            drop(listener);
        };
        let read = async {
            let response = proxy.client().get(url).send().await?;
            let note = response.headers().get("x-note").map_or("", |it| it.to_str().unwrap());
            let start = format!("{} {note}", response.status().as_u16());
            reqwest::Result::Ok(format!("{start} {}", response.text().await?))
        };
        let got = tokio::join!(serve, read).1.unwrap_or_else(|_| "broken".to_owned());
        wrong.extend((!got.starts_with(expected)).then_some((rest, got)));
    }
    assert_eq!(wrong, []);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx"]
async fn thousands_of_parallel_posts_outlast_the_goaways_of_nginx() {
    let folder = Folder::new();
    let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    folder.write("ca.pem", issued.cert.pem());
    folder.write("key.pem", issued.signing_key.serialize_pem());
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path .;"));
    // It ends a connection after a tenth of its default, so that every connection meets that end.
    let server = format!(
        "listen 127.0.0.1:{port} ssl http2; ssl_certificate ca.pem; ssl_certificate_key key.pem; \
         keepalive_requests 100; return 200;"
    );
    folder.write(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4096; }} \
             http {{ log_format id $request_uri; access_log access.log id; {} server {{ {server} }} }}",
            temporary.concat()
        ),
    );
    let mut nginx = tokio::process::Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path("")).kill_on_drop(true);
    let mut nginx = nginx.spawn().expect("run .ci/gateways");
    while TcpStream::connect(("127.0.0.1", port)).await.is_err() {
        assert_eq!(nginx.try_wait().unwrap(), None);
        tokio::task::yield_now().await;
    }

    let mut command = command(&folder, &format!("{BOT} --extra-ca ca.pem"));
    let proxy = Running::of(command.stderr(std::process::Stdio::null())).await;
    let clients = Vec::from_iter((0..50).map(|_| proxy.client()));
    let post = async |number: usize| {
        let request = clients[number % 50].post(format!("https://localhost:{port}/{number}"));
        request.body("order").send().await.unwrap().status()
    };
    // The first request of each client opens the tunnel that its others share.
    let mut statuses = join_all((0..50).map(post)).await;
    statuses
        .extend(join_all((50..5000).map(|number| tokio::task::unconstrained(post(number)))).await);
    assert_eq!(statuses.iter().filter(|&&status| status != 200).count(), 0);
    let log = folder.read("access.log");
    assert_eq!(log.lines().collect::<std::collections::HashSet<_>>().len(), log.lines().count());
    assert_has(&log, "/0\n");
}
