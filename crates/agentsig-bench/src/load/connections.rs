//! `max_connections` strangers who do not read, or do not finish sending, at the command's proxy
//! with its default settings. It inherits this process's cap on memory.

use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::agents::{Agent, ORIGIN, request};
use crate::process::{Process, agentsig, free_address};
use crate::report::{Scorecard, mebibytes};
use crate::site::Site;

const MAX_CONNECTIONS: usize = 4096;
/// What the proxy needs for that many.
const FILES: u64 = 10_752;
/// As docs/security.md states it: `max_unread_bytes`, and 64 KiB for each connection.
const BUDGET: usize = (128 << 20) + MAX_CONNECTIONS * (64 << 10);
const NAMED_REQUESTS: usize = 20;
/// Less than any of the proxy's timeouts, which would make room too.
const NAMED_WAIT: Duration = Duration::from_secs(20);
/// With an empty SETTINGS frame, and the acknowledgement of the proxy's.
const PREFACE: &[u8] =
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\0\x04\x01\0\0\0\0";

pub(super) fn run(site: &Site, card: &mut Scorecard) -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    ensure!(maximum.is_none_or(|it| it >= FILES), "this needs `ulimit -Hn` of {FILES} or more");
    setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(1 << 16)), maximum })?;

    let http1 = |start: &str, rest: usize| {
        [format!("{start}\r\nHost: a\r\n").into_bytes(), vec![b'a'; rest]].concat()
    };
    let get = [&http1("GET /file HTTP/1.1", 0)[..], b"\r\n"].concat();
    let put = "PUT /wait HTTP/1.1\r\nContent-Length: 9999999\r\nHost: a\r\n\r\n";
    let compressed = [PREFACE, &frame(1, 0, 1, &[0x90; 1000])].concat();
    let no_window = frame(4, 0, 0, &[0, 4, 0, 0, 0, 0]);
    let cases: [(&str, &[Vec<u8>]); 10] = [
        ("HTTP/1.1, silent", &[Vec::new()]),
        ("HTTP/1.1, an unfinished head", &[http1("GET / HTTP/1.1", 60_000)]),
        ("HTTP/1.1, an unfinished body", &[[put.as_bytes(), &[0; 400_000]].concat()]),
        ("HTTP/1.1, an unread response", &[get]),
        ("HTTP/2, an unfinished head", &[compressed]),
        ("HTTP/2, 100 unfinished bodies", &[http2("PUT", "/wait", 100)]),
        ("HTTP/2, an unread response", &[http2("GET", "/file", 1)]),
        ("HTTP/2, 100 unread responses", &[http2("GET", "/file", 100)]),
        (
            "HTTP/2, 100 responses with no window",
            &[[http2("GET", "/file", 100), no_window].concat()],
        ),
        // The most connections on both sides, while a few fill the budget.
        ("HTTP/2, a request that waits, or 100", &{
            let mut mixed = vec![http2("GET", "/wait", 1); 31];
            mixed.push(http2("PUT", "/wait", 100));
            mixed
        }),
    ];
    let (agent, folder) = (site.web_bot_auth(0), tempfile::tempdir()?);
    for (case, starts) in cases {
        let (upstream, _serving) = site.runtime.block_on(upstream())?;
        let (address, path) = (free_address()?, folder.path().join("agentsig.toml"));
        let config = format!(
            "origins = [{ORIGIN:?}]\nmode = 'optional'\nnamed_agents = [{:?}]\n[web_bot_auth]\n{}\n\
             [proxy]\nlisten = '{address}'\nupstream = 'http://{upstream}'",
            agent.id,
            site.discovery_table(folder.path())?,
        );
        std::fs::write(&path, config)?;
        let mut command = Command::new(agentsig()?);
        command.args(["serve", "--config"]).arg(path).stdout(Stdio::null()).stderr(Stdio::null());
        let mut proxy = Process::start(&mut command, address)?;
        // Its key is fetched first, since its directory shares our runtime with the busy upstream.
        site.runtime
            .block_on(async { timeout(NAMED_WAIT, ask(address, &agent)).await.map(drop) })?;

        let (strangers, served) = site.runtime.block_on(crowd(address, starts, &agent));
        // A process that has ended has no figure.
        let peak = proxy.peak_memory().ok();
        // On SIGTERM it would wait for the strangers' requests.
        proxy.child.kill()?;
        card.judge(
            &format!("{strangers} strangers: {case}"),
            format!(
                "{}; {served} of {NAMED_REQUESTS} named",
                peak.map_or("ended".into(), mebibytes)
            ),
            &format!("within {}; all", mebibytes(BUDGET)),
            strangers == MAX_CONNECTIONS
                && peak.is_some_and(|it| it <= BUDGET)
                && served == NAMED_REQUESTS,
        );
    }
    Ok(())
}

/// How many strangers connected, and how many of the agent's requests were then served.
async fn crowd(address: SocketAddr, starts: &[Vec<u8>], agent: &Agent) -> (usize, usize) {
    let strangers = stream::iter(starts.iter().cycle().take(MAX_CONNECTIONS)).map(async |start| {
        let mut stream = small_socket().ok()?.connect(address).await.ok()?;
        // The proxy may stop reading, or close.
        let _ = timeout(Duration::from_secs(1), stream.write_all(start)).await;
        Some(stream)
    });
    let strangers: Vec<_> = strangers.buffer_unordered(512).collect().await;
    sleep(Duration::from_secs(2)).await;
    let (deadline, mut served) = (tokio::time::Instant::now() + NAMED_WAIT, Vec::new());
    for _ in 0..NAMED_REQUESTS {
        // Each keeps its connection, so that the next needs another place.
        if let Ok(Ok(stream)) = tokio::time::timeout_at(deadline, ask(address, agent)).await {
            served.push(stream);
        }
    }
    (strangers.iter().flatten().count(), served.len())
}

async fn ask(address: SocketAddr, agent: &Agent) -> Result<TcpStream> {
    let signed = agent.sign(request(Bytes::new()));
    let (method, uri) = (signed.method(), signed.uri());
    let mut head = format!("{method} {uri} HTTP/1.1\r\n");
    head += &format!("host: {}\r\n", uri.authority().context("the URL has no host")?);
    for (name, value) in signed.headers().iter().filter(|(name, _)| *name != "host") {
        head += &format!("{name}: {}\r\n", value.to_str()?);
    }
    let (mut stream, mut status) = (TcpStream::connect(address).await?, [0; 12]);
    stream.write_all(format!("{head}\r\n").as_bytes()).await?;
    stream.read_exact(&mut status).await?;
    ensure!(status.ends_with(b"204"), "the agent was not served");
    Ok(stream)
}

/// It answers a verified agent with 204, `/file` with 4 MiB, and nothing else. It reads no body.
async fn upstream() -> Result<(SocketAddr, JoinSet<()>)> {
    static PIECE: [u8; 16 << 10] = [0; 16 << 10];
    let socket = small_socket()?;
    socket.bind(free_address()?)?;
    let (listener, mut serving) = (socket.listen(4096)?, JoinSet::new());
    let address = listener.local_addr()?;
    let answer = async |mut stream: TcpStream| {
        let mut head = Vec::with_capacity(2048);
        stream.read_buf(&mut head).await?;
        if String::from_utf8_lossy(&head).contains("agentsig-outcome: verified") {
            return stream.write_all(b"HTTP/1.1 204 OK\r\nConnection: close\r\n\r\n").await;
        } else if head.starts_with(b"GET /file") {
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4194304\r\n\r\n").await?;
            for _ in 0..256 {
                stream.write_all(&PIECE).await?;
            }
        }
        // The proxy's close may wait behind what we have not read, so we give up by ourselves.
        let closed = async {
            while !stream.ready(Interest::READABLE).await?.is_read_closed() {
                sleep(Duration::from_millis(500)).await;
            }
            Ok(())
        };
        timeout(Duration::from_secs(60), closed).await?
    };
    serving.spawn(async move {
        let mut answering = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(answering.spawn(answer(stream))),
                Err(_) => sleep(Duration::from_millis(10)).await,
            }
            while answering.try_join_next().is_some() {}
        }
    });
    Ok((address, serving))
}

/// So that the kernel takes little of what the proxy should be left holding.
fn small_socket() -> std::io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(4096)?;
    socket.set_send_buffer_size(32 << 10)?;
    Ok(socket)
}

/// Opens streams. A `PUT` then sends 256 KiB, shared among the first four, and never ends.
fn http2(method: &str, path: &str, streams: u32) -> Vec<u8> {
    let literal = |name: u8, value: &str| [&[name, value.len() as u8], value.as_bytes()].concat();
    let head = [literal(2, method), vec![0x86], literal(4, path), literal(1, "a")].concat();
    let (has_body, mut bytes) = (method == "PUT", PREFACE.to_vec());
    for id in (1..2 * streams).step_by(2) {
        bytes.extend(frame(1, if has_body { 4 } else { 5 }, id, &head));
    }
    for id in [1, 3, 5, 7].repeat(4).into_iter().filter(|_| has_body) {
        bytes.extend(frame(0, 0, id, &[0; 16_000]));
    }
    bytes
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}
