//! A running `agentsig run`, and ways to speak to it.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::support::{Folder, Ran};

pub(crate) const BOT: &str = "--key agent.key --agent https://bot.example";
pub(crate) const BOT_ID: Option<&str> = Some("https://bot.example");

/// Fails a wait that takes far longer than anything should.
pub(crate) async fn patiently<T>(wait: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(240), wait).await.expect("it never happened")
}

/// `agentsig run` with these flags, and with no proxy of its own.
pub(crate) fn command(folder: &Folder, flags: &str) -> Command {
    let mut command = Command::from(folder.command(&format!("run {flags}")));
    for (name, _) in std::env::vars().filter(|(name, _)| name.to_lowercase().ends_with("_proxy")) {
        command.env_remove(name);
    }
    // A killed proxy leaves its temporary folder, which then goes with this one.
    command.env("TMPDIR", folder.path(""));
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    command
}

pub(crate) async fn finish(child: Child) -> Ran {
    let output = patiently(child.wait_with_output()).await.unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    Ran { status: output.status.code().expect("a signal ended agentsig itself"), stdout, stderr }
}

pub(crate) async fn ran(command: &mut Command) -> Ran {
    finish(command.spawn().unwrap()).await
}

/// The next line of its stdout, read so that none of the rest is lost.
pub(crate) async fn line(child: &mut Child) -> String {
    let mut line = String::new();
    let mut stdout = BufReader::with_capacity(1, child.stdout.as_mut().unwrap());
    patiently(stdout.read_line(&mut line)).await.unwrap();
    line.trim_end().to_owned()
}

pub(crate) async fn signal(child: &Child, name: &str) {
    let kill = format!("kill -{name} {}", child.id().unwrap());
    assert!(Command::new("sh").args(["-c", &kill]).status().await.unwrap().success());
}

/// Writes `text`, with CRLF for each LF, and reads a response's head.
pub(crate) async fn exchange(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    text: &str,
) -> String {
    stream.write_all(text.replace('\n', "\r\n").as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
    read_head(stream).await.expect("no response")
}

pub(crate) async fn read_head(stream: &mut (impl AsyncRead + Unpin)) -> Option<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(patiently(stream.read_u8()).await.ok()?);
    }
    String::from_utf8(head).ok()
}

/// The proxy with no command.
pub(crate) struct Running {
    pub(crate) child: Child,
    pub(crate) printed: HashMap<String, String>,
}

impl Running {
    /// Signs as the bot, and trusts the folder's latest site.
    pub(crate) async fn start(folder: &Folder, flags: &str) -> Self {
        Self::of(&mut command(folder, &format!("{BOT} --extra-ca ca.pem {flags}"))).await
    }

    pub(crate) async fn of(command: &mut Command) -> Self {
        let mut child = command.args(["--listen", "127.0.0.1:0"]).spawn().unwrap();
        let mut printed = HashMap::new();
        while !printed.contains_key("AGENTSIG_CA_FILE") {
            let line = line(&mut child).await;
            let Some((name, value)) = line.split_once('=') else {
                panic!("{:?}", finish(child).await)
            };
            printed.insert(name.to_owned(), value.to_owned());
        }
        Self { child, printed }
    }

    pub(crate) fn password(&self) -> &str {
        &self.printed["AGENTSIG_PROXY_PASSWORD"]
    }

    /// The name and password, as `Basic` sends them.
    pub(crate) fn credential(&self) -> String {
        let user = &self.printed["AGENTSIG_PROXY_USERNAME"];
        BASE64_STANDARD.encode(format!("{user}:{}", self.password()))
    }

    pub(crate) fn authorization(&self) -> String {
        format!("Proxy-Authorization: Basic {}\n", self.credential())
    }

    /// A client that speaks HTTP/2 where it can, and trusts only what the proxy says to.
    pub(crate) fn client(&self) -> reqwest::Client {
        let proxy = reqwest::Proxy::all(&self.printed["AGENTSIG_PROXY"]).unwrap();
        let proxy = proxy.basic_auth(&self.printed["AGENTSIG_PROXY_USERNAME"], self.password());
        let mut tls = self.tls();
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let builder = reqwest::Client::builder().proxy(proxy).tls_backend_preconfigured(tls);
        builder.timeout(Duration::from_secs(240)).build().unwrap()
    }

    pub(crate) async fn get(&self, url: &str) -> (u16, String) {
        let response = self.client().get(url).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    pub(crate) async fn connect(&self) -> TcpStream {
        TcpStream::connect(&self.printed["AGENTSIG_PROXY"]["http://".len()..]).await.unwrap()
    }

    pub(crate) async fn tunnel(&self, host: &str, port: u16) -> TcpStream {
        let mut stream = self.connect().await;
        let request = format!("CONNECT {host}:{port} HTTP/1.1\n{}\n", self.authorization());
        let response = exchange(&mut stream, &request).await;
        assert!(response.starts_with("HTTP/1.1 200"), "{response}");
        stream
    }

    pub(crate) async fn tls_tunnel(&self, host: &str, port: u16) -> TlsStream<TcpStream> {
        handshake(self.tls(), host, self.tunnel(host, port).await).await.unwrap()
    }

    pub(crate) fn tls(&self) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        let bundle = CertificateDer::pem_file_iter(&self.printed["AGENTSIG_CA_FILE"]).unwrap();
        roots.add_parsable_certificates(bundle.map(Result::unwrap));
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth()
    }

    /// Stops it, and gives what it wrote after its start.
    pub(crate) async fn log(self) -> String {
        signal(&self.child, "TERM").await;
        let ran = finish(self.child).await;
        assert_eq!(ran.status, 0, "{ran:?}");
        ran.stdout + &ran.stderr
    }
}

pub(crate) async fn handshake(
    tls: ClientConfig,
    host: &str,
    stream: TcpStream,
) -> std::io::Result<TlsStream<TcpStream>> {
    let name = host.to_owned().try_into().unwrap();
    patiently(TlsConnector::from(Arc::new(tls)).connect(name, stream)).await
}
