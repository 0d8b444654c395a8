//! The proxy that the environment of `agentsig run` already names.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};

use crate::running::{BOT, BOT_ID, Running, command, exchange, read_head};
use crate::site::{Options, Site};
use crate::support::{Folder, assert_has};
use crate::traffic::UPGRADE;

/// `user:se:cret`
const CREDENTIAL: &str = "Proxy-Authorization: Basic dXNlcjpzZTpjcmV0\r\n";

/// A proxy that alone can reach `site.test`, and that refuses every other host.
pub(crate) struct NextProxy {
    pub(crate) url: String,
    heads: Arc<Mutex<Vec<String>>>,
}

impl NextProxy {
    pub(crate) async fn start(site: &Site) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://user:se%3Acret@{}", listener.local_addr().unwrap());
        let (heads, port) = (Arc::<Mutex<Vec<String>>>::default(), site.port);
        let seen = heads.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, port, seen.clone()));
            }
        });
        Self { url, heads }
    }

    fn heads(&self) -> Vec<String> {
        std::mem::take(&mut self.heads.lock().unwrap())
    }
}

async fn relay(mut client: TcpStream, port: u16, seen: Arc<Mutex<Vec<String>>>) -> Option<()> {
    let head = read_head(&mut client).await?;
    seen.lock().unwrap().push(head.clone());
    if !head.contains(CREDENTIAL) {
        return client.write_all(b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n").await.ok();
    } else if !head.lines().next()?.contains("site.test:") {
        return client.write_all(b"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n").await.ok();
    }
    let mut site = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
    match head.starts_with("CONNECT") {
        true => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.ok()?,
        false => site.write_all(head.replace(CREDENTIAL, "").as_bytes()).await.ok()?,
    }
    copy_bidirectional(&mut client, &mut site).await.map(drop).ok()
}

#[tokio::test]
async fn tunnels_go_through_it_whether_opened_or_not() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let next = NextProxy::start(&site).await;
    for (only, agent) in [("site.test", BOT_ID), ("other.test", None)] {
        let mut command = command(&folder, &format!("{BOT} --extra-ca ca.pem --only {only}"));
        command.env("https_proxy", "").env("HTTPS_PROXY", &next.url).env("NO_PROXY", "localhost");
        let proxy = Running::of(&mut command).await;
        assert_eq!(proxy.get(&site.url_as("site.test", "/")).await.1, "hello");
        let arrival = site.arrival();
        assert_eq!(arrival.agent(), agent);
        assert!(!arrival.head.headers.contains_key("proxy-authorization"));
        let [head] = next.heads().try_into().unwrap();
        assert!(head.starts_with("CONNECT site.test:") && !head.contains(&proxy.credential()));

        assert_eq!(proxy.get(&site.url("/")).await.1, "hello");
        assert_eq!((site.arrivals().len(), next.heads().len()), (1, 0));
    }
}

#[tokio::test]
async fn plain_http_beyond_loopback_is_signed_only_if_allowed() {
    let folder = Folder::new();
    let site = Site::start_with(&folder, Options { plain: true, ..Options::default() }).await;
    let (next, url) = (NextProxy::start(&site).await, site.url_as("site.test", "/"));
    for (flag, agent) in [("", None), ("--dangerous-allow-http", BOT_ID)] {
        let mut command = command(&folder, &format!("{BOT} {flag}"));
        let proxy = Running::of(command.env("all_proxy", &next.url)).await;
        assert_eq!(proxy.get(&url).await.1, "hello");
        let mut socket = proxy.tunnel("site.test", site.port).await;
        assert_has(&exchange(&mut socket, UPGRADE).await, "HTTP/1.1 101");

        let [request, tunnel] = next.heads().try_into().unwrap();
        assert!(request.starts_with(&format!("GET {url} ")) && tunnel.starts_with("CONNECT"));
        for arrival in site.arrivals() {
            assert_eq!(arrival.agent(), agent);
            assert_eq!(arrival.head.headers.contains_key("signature"), agent.is_some());
            assert!(!arrival.head.headers.contains_key("proxy-authorization"));
        }
        assert_eq!(proxy.log().await.matches("go unsigned").count(), usize::from(agent.is_none()));
    }
}

#[tokio::test]
async fn its_refusal_is_reported_without_its_password() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let next = NextProxy::start(&site).await;
    let wrong = next.url.replace("se%3Acret", "hunter2");
    let proxy = Running::of(command(&folder, BOT).env("ALL_PROXY", wrong)).await;
    for url in [site.url("/"), site.url("/").replace("https", "http")] {
        let (status, text) = proxy.get(&url).await;
        assert!(status == 502 && text.contains("proxy") && !text.contains("hunter2"), "{text}");
    }
    assert!(site.arrivals().is_empty() && !proxy.log().await.contains("hunter2"));
}
