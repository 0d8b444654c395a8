//! A running proxy, and an upstream that tells what it received.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::{Json, Router};
use http::HeaderMap;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use crate::support::Folder;

/// Far longer than anything should take, so that a hang fails instead of blocking.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Proxy {
    pub(crate) child: Child,
    pub(crate) url: String,
    pub(crate) admin: String,
    stderr: BufReader<ChildStderr>,
}

impl Proxy {
    /// Observes every scheme at `https://api.example`, with the folder's keys pinned.
    pub(crate) fn observing(folder: &Folder, upstream: &str, settings: &str) -> Self {
        let config = format!(
            "origins = ['https://api.example']\nmode = 'observe'\n\
             [[web_bot_auth.agents]]\nurl = 'https://bot.example'\nkeys = 'agent.key'\n\
             [sigilum]\napproved = [{{ namespace = 'alice', public_key = '{}' }}]\n\
             [aip]\nsecrets = 'secrets.toml'",
            folder.public_key
        );
        Self::start(folder, &config, upstream, settings)
    }

    pub(crate) fn start(folder: &Folder, config: &str, upstream: &str, settings: &str) -> Self {
        Self::configure(folder, config, upstream, settings);
        Self::spawn(folder.command("proxy --config proxy.toml"))
    }

    /// Writes proxy.toml.
    pub(crate) fn configure(folder: &Folder, config: &str, upstream: &str, settings: &str) {
        let listen = "listen = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'";
        folder.write(
            "proxy.toml",
            format!("{config}\n[proxy]\n{listen}\nupstream = '{upstream}'\n{settings}"),
        );
    }

    pub(crate) fn spawn(command: Command) -> Self {
        let mut proxy = Self::spawn_any(command);
        proxy.admin = proxy.wait_for("admin listening on ");
        proxy.url = proxy.wait_for("listening on ");
        proxy
    }

    /// Starts any of the servers, and leaves it to the caller to read their addresses.
    pub(crate) fn spawn_any(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        Self { child, url: String::new(), admin: String::new(), stderr }
    }

    /// The rest of the next line on stderr that starts so.
    pub(crate) fn wait_for(&mut self, start: &str) -> String {
        let mut skipped = Vec::new();
        for line in self.stderr.by_ref().lines().map(Result::unwrap) {
            match line.strip_prefix(start) {
                Some(rest) => return rest.to_owned(),
                None => skipped.push(line),
            }
        }
        panic!("the proxy ended without {start:?}: {skipped:?}");
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.url.split_once("://").unwrap().1.parse().unwrap()
    }

    /// Opens a connection and writes `text` to it, with CRLF for each LF.
    pub(crate) fn open(&self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(text.replace('\n', "\r\n").as_bytes()).unwrap();
        stream
    }

    /// The whole response to a `head` that lacks its blank line, and a `body`.
    pub(crate) fn send(&self, head: &str, body: &str) -> String {
        read_all(self.open(&format!("{head}Connection: close\n\n{body}")))
    }

    /// What the [`echo`] upstream saw of a request.
    pub(crate) fn seen(&self, head: &str, body: &str) -> Value {
        let response = self.send(head, body);
        let (_, json) = response.split_once("\r\n\r\n").unwrap();
        serde_json::from_str(json).unwrap_or_else(|_| panic!("{response}"))
    }

    /// The value of a metric, or 0 if it has none yet.
    pub(crate) fn metric(&self, name: &str) -> f64 {
        let mut admin = TcpStream::connect(self.admin.strip_prefix("http://").unwrap()).unwrap();
        admin.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let page = read_all(admin);
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.map_or(0.0, |value| value.parse().unwrap())
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn open_files(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }

    /// The most memory that it has had resident, in MiB.
    #[cfg(target_os = "linux")]
    pub(crate) fn peak_mib(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        peak.parse::<usize>().unwrap() >> 10
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub(crate) fn terminate(&mut self) {
        self.signal("TERM");
        self.wait_for("shutting down");
    }

    /// Sends SIGHUP, and gives what stderr says up to the result.
    pub(crate) fn reload(&mut self) -> Result<String, String> {
        self.signal("HUP");
        let mut said = String::new();
        for line in self.stderr.by_ref().lines().map(Result::unwrap) {
            said += &format!("{line}\n");
            if line.starts_with("reloaded ") {
                return Ok(said);
            } else if line.starts_with("cannot reload") {
                return Err(said);
            }
        }
        panic!("the proxy ended: {said}");
    }

    /// Stops the proxy, and gives its access log.
    pub(crate) fn log(mut self) -> String {
        self.terminate();
        read_all(self.child.stdout.take().unwrap())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
pub(crate) fn wait_until<T>(what: &str, mut ready: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = ready() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub(crate) fn read_all(mut source: impl Read) -> String {
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

pub(crate) fn read_until(source: &mut impl Read, end: &str) -> String {
    let (mut bytes, mut byte) = (Vec::new(), [0]);
    while !bytes.ends_with(end.as_bytes()) {
        source.read_exact(&mut byte).unwrap();
        bytes.extend(byte);
    }
    String::from_utf8(bytes).unwrap()
}

/// Starts an upstream that answers with [`echo`], and gives its URL.
pub(crate) async fn echoing() -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().fallback(echo)).into_future());
    url
}

pub(crate) async fn echo(request: Request) -> Json<Value> {
    let (head, mut body) = request.into_parts();
    let (mut size, mut trailers) = (0, HeaderMap::new());
    while let Some(Ok(frame)) = body.frame().await {
        size += frame.data_ref().map_or(0, |data| data.len());
        trailers.extend(frame.into_trailers().unwrap_or_default());
    }
    let (headers, trailers) = (lines(&head.headers), lines(&trailers));
    Json(
        json!({ "target": head.uri.to_string(), "headers": headers, "size": size, "trailers": trailers }),
    )
}

/// Each field's lines, joined by `|`.
fn lines(fields: &HeaderMap) -> BTreeMap<String, String> {
    let values =
        |name| fields.get_all(name).iter().map(|it| it.to_str().unwrap()).collect::<Vec<_>>();
    fields.keys().map(|name| (name.to_string(), values(name).join("|"))).collect()
}

/// An upstream whose every byte the test writes.
pub(crate) struct Scripted(std::net::TcpListener);

impl Scripted {
    pub(crate) fn new() -> Self {
        Self(std::net::TcpListener::bind("127.0.0.1:0").unwrap())
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    /// Whether a connection is waiting to be accepted.
    pub(crate) fn has_caller(&self) -> bool {
        self.0.set_nonblocking(true).unwrap();
        self.0.accept().is_ok()
    }

    /// The next connection, and the head of its first request.
    pub(crate) fn accept(&self) -> (TcpStream, String) {
        self.0.set_nonblocking(true).unwrap();
        let (mut stream, _) = wait_until("the proxy connects", || self.0.accept().ok());
        stream.set_nonblocking(false).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = read_until(&mut stream, "\r\n\r\n");
        (stream, head)
    }
}
