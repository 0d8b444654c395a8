//! What the servers write, and what becomes of them when it cannot be written.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use http::Version;
use serde_json::Value;

use crate::callers::{Connection, TWO_AGENTS, request, signed, signer};
use crate::running::{Proxy, echoing, read_all, read_until, wait_until};
use crate::support::{Folder, assert_has};

/// It is killed when dropped.
struct Owned(Child);

impl Drop for Owned {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn redis(address: SocketAddr) -> Owned {
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--port", &address.port().to_string()]);
    let redis = Owned(command.stdout(Stdio::null()).spawn().unwrap());
    wait_until("Redis listens", || TcpStream::connect(address).ok());
    redis
}

/// A proxy whose stderr is a socket, and that socket's two ends.
async fn with_stderr(folder: &Folder, config: &str) -> (Owned, SocketAddr, [UnixStream; 2]) {
    Proxy::configure(folder, config, &echoing().await, "");
    let (ours, theirs) = UnixStream::pair().unwrap();
    let mut command = folder.command("proxy --config proxy.toml");
    command.stdout(Stdio::null()).stderr(std::os::fd::OwnedFd::from(theirs.try_clone().unwrap()));
    let proxy = Owned(command.spawn().unwrap());
    let mut lines = BufReader::new(&ours).lines().map(Result::unwrap);
    let address = lines.find_map(|line| line.strip_prefix("listening on http://")?.parse().ok());
    (proxy, address.unwrap(), [ours, theirs])
}

async fn status_of_a_signed_request(folder: &Folder, address: SocketAddr) -> u16 {
    let get = signed(&signer(folder, "https://bot.example"), request("GET", "/", &[])).await;
    Connection::open(address, Version::HTTP_11).await.send(get).await.status().as_u16()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_stderr_that_is_closed_or_full_harms_neither_requests_nor_reconnection_nor_shutdown() {
    for is_closed in [true, false] {
        let folder = Folder::new();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let first = redis(port);
        let config = format!("{TWO_AGENTS}\nnonces.redis = 'redis://{port}'");
        let (mut proxy, address, [ours, mut theirs]) = with_stderr(&folder, &config).await;
        let _unread = (!is_closed).then_some(ours);
        fill(&mut theirs);

        drop(first);
        for _ in 0..20 {
            assert_eq!(status_of_a_signed_request(&folder, address).await, 503);
        }
        let _second = redis(port);
        let passes = async || status_of_a_signed_request(&folder, address).await == 200;
        agentsig_tests::eventually("it has reconnected", passes).await;
        let kill = format!("kill -TERM {}", proxy.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        assert!(wait_until("it ends", || proxy.0.try_wait().unwrap()).success());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn warnings_are_limited_in_rate_and_in_json_if_the_access_log_is() {
    let folder = Folder::new();
    let rules = "rules = [{ name = 'all', paths = ['/*'] }, { name = 'hidden', paths = ['/a'] }]";
    let config = format!("{TWO_AGENTS}\n{rules}\nnonces.memory_capacity = 16");
    Proxy::configure(&folder, &config, &echoing().await, "access_log = 'json'");
    let mut command = folder.command("proxy --config proxy.toml");
    let mut proxy = Owned(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let mut stderr = proxy.0.stderr.take().unwrap();
    let start = read_until(&mut stderr, "\nlistening on http://");
    let address = read_until(&mut stderr, "\n").trim().parse().unwrap();
    let warning: Value = serde_json::from_str(start.lines().next().unwrap()).unwrap();
    assert_has(warning["fields"]["message"].as_str().unwrap(), "hidden");

    let mut refused = 0;
    while refused < 200 {
        refused += usize::from(status_of_a_signed_request(&folder, address).await == 503);
    }
    drop(proxy);
    let lines = read_all(stderr);
    assert!((1..100).contains(&lines.lines().count()), "{lines}");
    assert!(lines.lines().all(|it| serde_json::from_str::<Value>(it).unwrap()["level"] == "WARN"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_access_log_has_the_port_in_http2_and_a_request_that_cannot_be_parsed() {
    let folder = Folder::new();
    let mut proxy = Proxy::observing(&folder, &echoing().await, "");
    let mut log = proxy.child.stdout.take().unwrap();
    let mut get = request("GET", "/", &[]);
    *get.uri_mut() = "https://api.example:8443/".parse().unwrap();
    Connection::open(proxy.address(), Version::HTTP_2).await.send(get).await;
    assert_has(&read_until(&mut log, "\n"), " host=api.example:8443 ");

    assert_has(&proxy.send("GET /a?q=a<b HTTP/1.1\nHost: api.example\n", ""), "HTTP/1.1 400");
    proxy.terminate();
    let line = read_all(log);
    assert_has(&line, " status=400 ");
    assert_has(&line, "cannot parse the request: invalid URI");
}

#[test]
#[ignore = "needs curl"]
fn a_full_stderr_does_not_hold_up_run() {
    let (folder, site) = (Folder::new(), crate::running::Scripted::new());
    let (_unread, mut theirs) = UnixStream::pair().unwrap();
    fill(&mut theirs);
    let run = "run --key agent.key --agent https://bot.example";
    let mut command =
        folder.command(&format!("{run} -- curl -s -d x -w %{{http_code}} {}", site.url()));
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
    command.stdout(Stdio::piped()).stderr(std::os::fd::OwnedFd::from(theirs));
    let mut run = Owned(command.spawn().unwrap());
    // A site that hangs up is warned of.
    drop(site.accept());
    wait_until("it ends", || run.0.try_wait().unwrap());
    assert!(read_all(run.0.stdout.take().unwrap()).ends_with("502"));
}

fn fill(socket: &mut UnixStream) {
    socket.set_nonblocking(true).unwrap();
    while socket.write(b"x").is_ok() {}
    socket.set_nonblocking(false).unwrap();
}
