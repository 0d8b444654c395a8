//! Callers and the upstream misbehave at every step, as a seed decides. Afterwards nothing is left
//! over, and nobody has had another's response.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use agentsig_tests::eventually;
use bytes::Bytes;
use h2::client::SendRequest;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::running::Proxy;
use crate::support::Folder;

const SEED: u64 = 9421;
const EXCHANGES: usize = 600;
const AT_ONCE: usize = 40;
/// A body that an upstream which ignores it would take for a request.
const SMUGGLED: &str = "GET /smuggled/Answer/9/ HTTP/1.1\r\nHost: a\r\n\r\n";
/// The most that a caller waits, whatever it sees. Nothing is asserted about those that give up.
const CALLERS_LIMIT: Duration = Duration::from_secs(2);

/// What the upstream does, which it reads from the path.
const UPSTREAM: [&str; 16] = [
    "Answer",
    "Answer",
    "Answer",
    "Answer",
    "Chunked",
    "UntilClose",
    "IgnoreBody",
    "Close",
    "CloseAfter",
    "HalfHead",
    "HalfBody",
    "Garbage",
    "Silent",
    "StallBody",
    "Twice",
    "Upgrade",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Caller {
    Behaves,
    LeavesAtOnce,
    LeavesMidBody,
    StallsMidBody,
    LeavesMidResponse,
    NeverReads,
}

#[derive(Debug)]
struct Exchange {
    /// `/ID/UPSTREAM/SIZE/`. The response's body is the id and `size` dots.
    path: String,
    expected: Vec<u8>,
    method: &'static str,
    body: Bytes,
    caller: Caller,
    upstream: &'static str,
}

impl Exchange {
    fn new(id: usize, rng: &mut StdRng) -> Self {
        use Caller::*;
        let faults = [LeavesAtOnce, LeavesMidBody, StallsMidBody, LeavesMidResponse, NeverReads];
        let caller = if rng.random() { Behaves } else { *faults.choose(rng).unwrap() };
        let upstream = *UPSTREAM.choose(rng).unwrap();
        let size = *[0, 10, 10, 20_000, 400_000].choose(rng).unwrap();
        let body = SMUGGLED.repeat(*[0, 0, 0, 1, 1, 5000].choose(rng).unwrap());
        Self {
            path: format!("/{id}/{upstream}/{size}/"),
            expected: format!("{id}{}", ".".repeat(size)).into(),
            method: ["GET", "GET", "POST", "PUT", "DELETE"].choose(rng).unwrap(),
            body: body.into(),
            caller,
            upstream,
        }
    }

    fn sent_body(&self) -> Bytes {
        let is_cut = matches!(self.caller, Caller::LeavesMidBody | Caller::StallsMidBody);
        self.body.slice(..self.body.len() / if is_cut { 2 } else { 1 })
    }

    /// Whether a whole response came. It fails if any part is another's.
    fn judge(&self, id: Option<&str>, body: &[u8]) -> bool {
        let Some(id) = id else { return false };
        assert_eq!(Some(id), self.path.split('/').nth(1), "{}", self.path);
        assert!(self.expected.starts_with(body), "{}", self.path);
        self.expected == body
    }

    async fn over_http1(&self, address: SocketAddr) -> Option<bool> {
        let mut stream = TcpStream::connect(address).await.ok()?;
        let Self { method, path, .. } = self;
        // In HTTP/1.0 a response ends with its connection, and is never in chunks.
        let rest = match self.upstream {
            "Upgrade" => "HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: websocket",
            _ => "HTTP/1.0",
        };
        let length = self.body.len();
        let head = format!("{method} {path} {rest}\r\nHost: a\r\nContent-Length: {length}\r\n\r\n");
        stream.write_all(&[head.as_bytes(), &self.sent_body()].concat()).await.ok()?;
        let mut response = Vec::new();
        match self.caller {
            Caller::LeavesAtOnce | Caller::LeavesMidBody => return None,
            Caller::NeverReads => std::future::pending().await,
            Caller::LeavesMidResponse => drop(stream.read_buf(&mut response).await),
            _ => drop(stream.read_to_end(&mut response).await),
        }
        let response = String::from_utf8(response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n")?;
        Some(self.judge(head.lines().find_map(|it| it.strip_prefix("id: ")), body.as_bytes()))
    }

    async fn over_http2(&self, sender: SendRequest<Bytes>) -> Option<bool> {
        let request = http::Request::builder().method(self.method);
        let request = request.uri(format!("http://a{}", self.path));
        let request = request.header("content-length", self.body.len()).body(()).unwrap();
        let mut sender = sender.ready().await.ok()?;
        let (response, mut upload) = sender.send_request(request, self.body.is_empty()).ok()?;
        if !self.body.is_empty() {
            upload.send_data(self.sent_body(), self.sent_body() == self.body).ok()?;
        }
        match self.caller {
            Caller::LeavesAtOnce | Caller::LeavesMidBody => {
                sleep(Duration::from_millis(5)).await;
                return None;
            }
            Caller::NeverReads => std::future::pending().await,
            _ => {}
        }
        let ((head, mut body), mut read) = (response.await.ok()?.into_parts(), Vec::new());
        while let Some(Ok(data)) = body.data().await {
            read.extend_from_slice(&data);
            let _ = body.flow_control().release_capacity(data.len());
            if self.caller == Caller::LeavesMidResponse {
                break;
            }
        }
        Some(self.judge(head.headers.get("id").map(|id| id.to_str().unwrap()), &read))
    }
}

/// It never closes a connection that it has finished with, so every socket is the proxy's to end.
async fn upstream(stream: TcpStream, smuggled: Arc<AtomicUsize>) -> std::io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head).await? == 0 {
                return Ok(());
            }
        }
        let [_, id, action, size] = head.split('/').take(4).collect::<Vec<_>>()[..] else {
            panic!()
        };
        smuggled.fetch_add(usize::from(id == "smuggled"), SeqCst);
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        if matches!(action, "Answer" | "Chunked" | "UntilClose" | "CloseAfter" | "Twice") {
            stream.read_exact(&mut vec![0; length.map_or(0, |it| it.parse().unwrap())]).await?;
        }
        let body = format!("{id}{}", ".".repeat(size.parse().unwrap()));
        let start = format!("HTTP/1.1 200 OK\r\nId: {id}\r\n");
        let whole = format!("{start}Content-Length: {}\r\n\r\n{body}", body.len());
        let response = match action {
            "Chunked" => {
                format!(
                    "{start}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n",
                    body.len()
                )
            }
            "UntilClose" => format!("{start}\r\n{body}"),
            "Close" | "Silent" => String::new(),
            "HalfHead" => start,
            "HalfBody" | "StallBody" => whole[..whole.len() - 1].to_owned(),
            "Garbage" => "\0\r\n\r\n".to_owned(),
            // In one small piece. What an upstream sends later cannot be told from a response.
            "Twice" => format!(
                "{start}Content-Length: {}\r\n\r\n{id}HTTP/1.1 200 OK\r\nId: extra\r\n\r\n",
                id.len()
            ),
            "Upgrade" => {
                "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n".to_owned()
            }
            _ => whole,
        };
        stream.write_all(response.as_bytes()).await?;
        match action {
            "UntilClose" | "Close" | "CloseAfter" | "HalfHead" | "HalfBody" => return Ok(()),
            "Silent" | "StallBody" | "Garbage" | "Upgrade" => std::future::pending().await,
            _ if head.contains("connection: close\r\n") => std::future::pending().await,
            _ => {}
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_both_sides_do_nothing_is_left_and_no_response_goes_astray() {
    let (folder, smuggled) = (Folder::new(), Arc::new(AtomicUsize::new(0)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, count) = (format!("http://{}", listener.local_addr().unwrap()), smuggled.clone());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(upstream(stream, count.clone()));
        }
    });
    let settings = "access_log = 'off'\nupstream_timeout_secs = 1\nidle_timeout_secs = 3";
    let proxy = Proxy::observing(&folder, &url, settings);
    let (address, files) = (proxy.address(), proxy.open_files());

    let stream = TcpStream::connect(address).await.unwrap();
    let mut client = h2::client::Builder::new();
    client.initial_connection_window_size(1 << 30).max_local_error_reset_streams(None);
    let (sender, connection) = client.handshake(stream).await.unwrap();
    let connection = tokio::spawn(connection);

    let seed = std::env::var("AGENTSIG_TEST_SEED").map_or(SEED, |seed| seed.parse().unwrap());
    let (mut rng, mut running, mut whole) = (StdRng::seed_from_u64(seed), JoinSet::new(), [0; 2]);
    for id in 0..EXCHANGES + AT_ONCE {
        if id >= AT_ONCE {
            let (is_http2, is_whole): (bool, bool) = running.join_next().await.unwrap().unwrap();
            whole[usize::from(is_http2)] += usize::from(is_whole);
        }
        if id < EXCHANGES {
            let (exchange, is_http2, sender) =
                (Exchange::new(id, &mut rng), rng.random(), sender.clone());
            running.spawn(async move {
                let ended = match is_http2 {
                    true => timeout(CALLERS_LIMIT, exchange.over_http2(sender)).await,
                    false => timeout(CALLERS_LIMIT, exchange.over_http1(address)).await,
                };
                (is_http2, ended == Ok(Some(true)))
            });
        }
    }
    println!("whole responses in HTTP/1.1 and in HTTP/2: {whole:?}");
    assert!(whole.iter().all(|&count| count > EXCHANGES / 30), "too few to prove anything");
    assert_eq!(smuggled.load(SeqCst), 0);

    let is_free = async || proxy.metric("agentsig_upstream_connections_in_use") == 0.0;
    eventually("every place is free", is_free).await;
    connection.abort();
    eventually("every socket is closed", async || proxy.open_files() == files).await;
    eventually("no buffer is held", async || proxy.metric("agentsig_unread_bytes") == 0.0).await;
    assert_eq!(proxy.metric("agentsig_panics_total"), 0.0);
}
