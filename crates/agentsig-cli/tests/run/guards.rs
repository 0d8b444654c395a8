//! The proxy holds a private key: who may use it, and for what.

use agentsig_tests::Certificate;
use axum::Router;
use base64::prelude::*;

use crate::running::{BOT, BOT_ID, Running, command, exchange, handshake};
use crate::site::{Options, Site};
use crate::support::{AIP, Folder, SIGILUM, assert_has};

#[tokio::test]
async fn a_missing_or_wrong_password_opens_nothing() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let (proxy, other) = (Running::start(&folder, "").await, Running::start(&folder, "").await);
    let basic =
        |text: &str| format!("Proxy-Authorization: Basic {}\n", BASE64_STANDARD.encode(text));
    let wrong = [
        String::new(),
        other.authorization(),
        basic("agentsig:"),
        basic(&format!("agentsig:{}", &proxy.password()[..31])),
        basic(&format!("root:{}", proxy.password())),
        proxy.authorization().replace("Basic", "Bearer"),
        proxy.authorization().replace("Proxy-", ""),
        "Proxy-Authorization: Basic\n".to_owned(),
    ];
    let targets = [format!("CONNECT localhost:{}", site.port), format!("GET {}", site.url("/"))];
    for (header, target) in wrong.iter().flat_map(|it| targets.iter().map(move |to| (it, to))) {
        let request = format!("{target} HTTP/1.1\n{header}\n");
        let response = exchange(&mut proxy.connect().await, &request).await;
        assert_has(&response, "HTTP/1.1 407");
        assert_has(&response, "proxy-authenticate: Basic");
    }
    assert!(site.arrivals().is_empty());

    // One good request does not vouch for the next on its connection.
    let (mut stream, head) = (proxy.connect().await, format!("HEAD {} HTTP/1.1\n", site.url("/")));
    let right = proxy.authorization().replace("Basic", "basic");
    assert_has(&exchange(&mut stream, &format!("{head}{right}\n")).await, "HTTP/1.1 200");
    assert_has(&exchange(&mut stream, &format!("{head}\n")).await, "HTTP/1.1 407");
    assert_eq!(site.arrival().agent(), BOT_ID);
}

#[tokio::test]
async fn the_password_reaches_neither_the_site_nor_the_log() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::start(&folder, "").await;
    let (header, secrets) =
        (proxy.authorization(), [proxy.password().to_owned(), proxy.credential()]);
    let (url, password) = (site.url("/"), proxy.password());
    let mut said =
        exchange(&mut proxy.connect().await, &format!("GET {url} HTTP/1.1\n{header}\n")).await;
    for rest in ["", "Host: other.example\n"] {
        let mut tunnel = proxy.tls_tunnel("localhost", site.port).await;
        said += &exchange(&mut tunnel, &format!("GET /?{} HTTP/1.1\n{header}{rest}\n", rest.len()))
            .await;
    }
    let request =
        format!("CONNECT agentsig:{password}@localhost:{} HTTP/1.1\n{header}\n", site.port);
    assert_has(&exchange(&mut proxy.connect().await, &request).await, "HTTP/1.1 400");

    let arrivals = site.arrivals();
    assert_eq!(arrivals.len(), 2);
    said += &format!("{arrivals:?}{}", proxy.log().await);
    assert!(
        !said.contains("proxy-authorization") && !secrets.iter().any(|it| said.contains(it)),
        "{said}"
    );
}

#[tokio::test]
async fn a_request_that_names_another_host_than_its_tunnel_is_refused() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let (proxy, port) = (Running::start(&folder, "").await, site.port);
    for (head, status) in [
        (format!("GET / HTTP/1.1\nHost: site.test:{port}"), "421"),
        ("GET / HTTP/1.1\nHost: localhost".to_owned(), "421"),
        (format!("GET / HTTP/1.1\nHost: localhost:{port}\nHost: site.test:{port}"), "421"),
        (format!("GET / HTTP/1.1\nHost: site.test:{port}\nConnection: host"), "421"),
        (format!("GET https://site.test:{port}/ HTTP/1.1\nHost: localhost:{port}"), "421"),
        (format!("CONNECT site.test:{port} HTTP/1.1"), "405"),
        ("POST / HTTP/1.1\nTransfer-Encoding: gzip, chunked".to_owned(), "501"),
    ] {
        let mut tunnel = proxy.tls_tunnel("localhost", port).await;
        assert_has(
            &exchange(&mut tunnel, &format!("{head}\n\n")).await,
            &format!("HTTP/1.1 {status}"),
        );
    }
    let head = format!("GET {} HTTP/1.1\nHost: site.test:{port}\n", site.url("/"));
    let request = format!("{head}{}\n", proxy.authorization());
    assert_has(&exchange(&mut proxy.connect().await, &request).await, "HTTP/1.1 421");
    let over_http2 = proxy.client().get(site.url("/")).header("host", format!("site.test:{port}"));
    assert_eq!(over_http2.send().await.unwrap().status(), 421);
    let tunnel = proxy.tunnel("localhost", port).await;
    assert!(handshake(proxy.tls(), "site.test", tunnel).await.is_err());
    assert!(site.arrivals().is_empty());

    let mut tunnel = proxy.tls_tunnel("localhost", port).await;
    exchange(&mut tunnel, &format!("GET / HTTP/1.1\nHost: LocalHost:{port}\n\n")).await;
    assert_eq!(site.arrival().agent(), BOT_ID);
}

#[tokio::test]
async fn a_site_whose_certificate_is_not_trusted_gets_no_request() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    let proxy = Running::of(&mut command(&folder, BOT)).await;
    let (status, text) = proxy.get(&site.url("/private?token=1")).await;
    assert_eq!((status, site.arrivals().len()), (502, 0));
    assert_has(&text, "--extra-ca");
    let log = proxy.log().await;
    assert_has(&log, &text);
    assert!(!log.contains("token"), "{log}");

    for (certificate, cause) in
        [(Certificate::Expired, "expired"), (Certificate::WrongName, "name")]
    {
        let options = Options { certificate: Some(certificate), ..Options::default() };
        let site = Site::start_with(&folder, options).await;
        let (status, text) = Running::start(&folder, "").await.get(&site.url("/")).await;
        assert_eq!((status, site.arrivals().len()), (502, 0));
        assert_has(&text, cause);
    }
}

#[tokio::test]
async fn only_listed_hosts_are_opened_and_signed_for() {
    let folder = Folder::new();
    let plain = Site::start_with(&folder, Options { plain: true, ..Options::default() }).await;
    let site = Site::start(&folder).await;
    let proxy =
        Running::start(&folder, &format!("--only a.test --only LOCALHOST:{}", site.port)).await;
    proxy.get(&site.url("/")).await;
    assert_eq!(site.arrival().agent(), BOT_ID);
    for (site, host) in [(&site, "127.0.0.1"), (&plain, "localhost")] {
        assert_eq!(proxy.get(&site.url_as(host, "/")).await.1, "hello");
        assert!(site.arrival().is_unsigned());
    }
    // A client that trusts only the site's own authority can tell who answers.
    for (host, is_the_site) in [("127.0.0.1", true), ("localhost", false)] {
        let tunnel = proxy.tunnel(host, site.port).await;
        assert_eq!(handshake(site.ca.client_config(), host, tunnel).await.is_ok(), is_the_site);
    }
}

#[tokio::test]
async fn a_redirect_takes_no_signature_beyond_the_listed_hosts() {
    let folder = Folder::new();
    let away = async |url: String| axum::response::Redirect::temporary(&url);
    let routes = Router::new().route("/away", axum::routing::post(away));
    let site = Site::start_with(&folder, Options { routes, ..Options::default() }).await;
    for (signer, id) in [(AIP, "aip:partner"), (SIGILUM, "did:sigilum:alice")] {
        let flags = format!("{signer} --extra-ca ca.pem --only localhost");
        let proxy = Running::of(&mut command(&folder, &flags)).await;
        let request = proxy.client().post(site.url("/away")).body(site.url_as("127.0.0.1", "/"));
        assert_eq!(request.send().await.unwrap().text().await.unwrap(), "hello");
        let [first, second] = site.arrivals().try_into().unwrap();
        assert_eq!(first.agent(), Some(id));
        assert!(second.is_unsigned());
    }
}

#[tokio::test]
async fn a_target_that_is_no_host_is_refused() {
    let folder = Folder::new();
    let proxy = Running::of(&mut command(&folder, BOT)).await;
    for target in [
        "GET /",
        "OPTIONS *",
        "GET ftp://localhost/",
        "GET http://user@localhost/",
        "CONNECT localhost",
        "CONNECT localhost:99999",
        "CONNECT *.localhost:443",
    ] {
        let request = format!("{target} HTTP/1.1\n{}\n", proxy.authorization());
        assert_has(&exchange(&mut proxy.connect().await, &request).await, "HTTP/1.1 400");
    }
}
