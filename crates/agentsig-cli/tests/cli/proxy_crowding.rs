//! Strangers who take up room do not hold up a named agent.

use std::process::Command;
use std::time::Duration;

use agentsig_tests::eventually;
use http::Version;
use http_body_util::Full;

use crate::callers::{Connection, Published, TWO_AGENTS, request, signed, signer};
use crate::running::{Proxy, Scripted, echoing};
use crate::support::Folder;

/// Long enough for what has been sent to arrive. If it is not, a test only proves less.
const SETTLE: Duration = Duration::from_secs(1);

#[tokio::test(flavor = "multi_thread")]
async fn unread_bodies_do_not_stall_another_stream() {
    let folder = Folder::new();
    let published = Published::start(&folder).await;
    let silent = Scripted::new();
    let (mut upload, mut urls) = (request("POST", "/", &[]), Vec::new());
    for host in ["a.example", "b.example", "c.example", "d.example"] {
        published.dns.set_addresses(host, &["127.0.0.1"]);
        let url = silent.url().replace("http://127.0.0.1", &format!("https://{host}"));
        upload = signed(&signer(&folder, &url), upload).await;
        urls.push(url);
    }
    // Beyond `max_body_bytes`, nothing is read ahead. The agents are named, since a stranger's
    // lookup would then be given up after a second.
    let top = format!("{TWO_AGENTS}\nmax_body_bytes = 1024\nnamed_agents = {urls:?}");
    let config = format!("{top}\n{}", published.discovery);
    let proxy = Proxy::start(&folder, &config, &echoing().await, "");

    let mut connection = Connection::open(proxy.address(), Version::HTTP_2).await;
    let Connection::Http2(sender) = &mut connection else { unreachable!() };
    let upload = upload.map(|_| Full::from(vec![0; 1 << 20]));
    let waiting: Vec<_> =
        (0..99).map(|_| tokio::spawn(sender.send_request(upload.clone()))).collect();
    eventually("the lookups begin", async || published.dns.queries().len() >= 4).await;
    tokio::time::sleep(SETTLE).await;

    let post = request("POST", "/", &[]).map(|_| "hi".into());
    let seen = connection.seen(signed(&signer(&folder, "https://bot.example"), post).await).await;
    assert_eq!(seen["agentsig-body"], "covered");
    assert!(waiting.iter().all(|upload| !upload.is_finished()));
}

/// A proxy that starts under `ulimit {limit} 128`, and an agent whose key it has yet to fetch.
async fn with_few_files(folder: &Folder, limit: &str, upstream: &str) -> (Proxy, Published) {
    let published = Published::start(folder).await;
    let open = "rules = [{ name = 'open', paths = ['/keep'], mode = 'optional' }]";
    let named = format!("named_agents = ['{}']", published.url);
    let config = format!("{TWO_AGENTS}\n{open}\n{named}\n{}", published.discovery);
    Proxy::configure(folder, &config, upstream, "header_timeout_secs = 600");
    let mut command = Command::new("sh");
    let script = format!(r#"ulimit {limit} 128 && exec "$0" proxy --config "$1""#);
    command.args(["-c", &script, env!("CARGO_BIN_EXE_agentsig")]).arg(folder.path("proxy.toml"));
    (Proxy::spawn(command), published)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_low_limit_on_open_files_is_raised() {
    let folder = Folder::new();
    let (proxy, agent) = with_few_files(&folder, "-S -n", &echoing().await).await;
    let _idle: Vec<_> = (0..140).map(|_| proxy.open("")).collect();
    let get = signed(&signer(&folder, &agent.url), request("GET", "/", &[])).await;
    let seen = Connection::open(proxy.address(), Version::HTTP_11).await.seen(get).await;
    assert_eq!(seen["agentsig-agent"], agent.url);
}

#[tokio::test(flavor = "multi_thread")]
async fn under_a_hard_limit_idle_callers_leave_room_for_lookups_and_the_upstream() {
    let folder = Folder::new();
    let (proxy, agent) = with_few_files(&folder, "-n", &echoing().await).await;
    let mut connection = Connection::open(proxy.address(), Version::HTTP_11).await;
    let _idle: Vec<_> = (0..140).map(|_| proxy.open("")).collect();
    tokio::time::sleep(SETTLE).await;
    let get = signed(&signer(&folder, &agent.url), request("GET", "/", &[])).await;
    assert_eq!(connection.seen(get).await["agentsig-agent"], agent.url);
}

#[tokio::test(flavor = "multi_thread")]
async fn under_a_hard_limit_streams_wait_their_turn_for_the_upstream() {
    let folder = Folder::new();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let upstream = format!("http://{}", listener.local_addr().unwrap());
    let slow = axum::Router::new().fallback(async || tokio::time::sleep(SETTLE).await);
    tokio::spawn(axum::serve(listener, slow).into_future());
    let (proxy, _agent) = with_few_files(&folder, "-n", &upstream).await;

    let (bot, mut streams) = (signer(&folder, "https://bot.example"), tokio::task::JoinSet::new());
    for _ in 0..2 {
        let connection = Connection::open(proxy.address(), Version::HTTP_2).await;
        let Connection::Http2(sender) = connection else { unreachable!() };
        for _ in 0..90 {
            let get = signed(&bot, request("GET", "/", &[])).await;
            let mut connection = Connection::Http2(sender.clone());
            streams.spawn(async move { connection.send(get).await.status() });
        }
    }
    assert_eq!(streams.join_all().await, [200; 180]);
}

#[tokio::test(flavor = "multi_thread")]
async fn strangers_who_keep_their_upstream_connections_leave_some_for_a_named_agent() {
    let folder = Folder::new();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let upstream = format!("http://{}", listener.local_addr().unwrap());
    let (arrival, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
    let keep = move || {
        arrival.send(()).unwrap();
        std::future::pending::<()>()
    };
    let site = axum::Router::new().route("/keep", axum::routing::get(keep)).fallback(async || ());
    tokio::spawn(axum::serve(listener, site).into_future());
    let (proxy, agent) = with_few_files(&folder, "-n", &upstream).await;

    let mut connection = Connection::open(proxy.address(), Version::HTTP_2).await;
    let Connection::Http2(sender) = &mut connection else { unreachable!() };
    let get = request("GET", "/keep", &[]).map(Full::new);
    let kept: Vec<_> = (0..90).map(|_| tokio::spawn(sender.send_request(get.clone()))).collect();
    // 128 files leave 48 connections for the upstream, and strangers get three quarters.
    for _ in 0..36 {
        arrivals.recv().await.unwrap();
    }
    tokio::time::sleep(SETTLE).await;

    let get = signed(&signer(&folder, &agent.url), request("GET", "/", &[])).await;
    assert_eq!(connection.send(get).await.status(), 200);
    assert!(arrivals.is_empty() && kept.iter().all(|stream| !stream.is_finished()));
}
