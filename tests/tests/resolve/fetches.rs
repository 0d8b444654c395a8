//! Where a fetch may go, and what a hostile server can cost.

use std::convert::Infallible;
use std::io::Write;
use std::time::Duration;

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::{KeyResolver, ResolveError, Standing::Stranger};
use agentsig_resolve::Resolver;
use agentsig_tests::{Certificate, DnsFault, TestCa, TlsServer, eventually};
use axum::body::Body;
use flate2::{Compression, write::GzEncoder};
use futures_util::{StreamExt, stream};
use http::StatusCode;

use crate::{World, assert_fails, directory_of, new_key};

const LIMIT: usize = 256 << 10;
const GZIP: [(&str, &str); 1] = [("content-encoding", "gzip")];

async fn fetch(resolver: &Resolver, url: &str) -> Result<KeySet, ResolveError> {
    resolver.directory(url, "", Stranger).await
}

fn padded(length: usize) -> String {
    let directory = directory_of(&new_key());
    " ".repeat(length - directory.len()) + &directory
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn loopback_is_refused_before_connecting_however_it_is_named() {
    let world = World::new().await;
    world.web.respond(directory_of(&new_key()));
    world.dns.set_addresses("v4.test", &["127.0.0.1"]);
    world.dns.set_addresses("mapped.test", &["::ffff:127.0.0.1"]);
    world.dns.set_cname("alias.test", 60, "v4.test");
    let guarded = Resolver::builder().nameservers([world.dns.address()]).extra_ca(world.ca.der());
    let (guarded, open) = (guarded.build().unwrap(), world.resolver());

    let hosts = ["127.0.0.1", "localhost", "bot.localhost", "v4.test", "mapped.test", "alias.test"];
    for host in hosts.into_iter().chain(["[::ffff:127.0.0.1]"]) {
        assert_fails(fetch(&guarded, &world.web.origin_as(host)).await, "not a public address");
    }
    for host in ["2130706433", "0x7f.1", "127.1"] {
        assert!(fetch(&guarded, &world.web.origin_as(host)).await.is_err());
    }
    assert_eq!(world.web.connections(), 0);
    for host in hosts {
        fetch(&open, &world.web.origin_as(host)).await.unwrap();
    }
    assert!(world.dns.queries().iter().all(|query| !query.name.contains("localhost")));
}

#[tokio::test]
#[cfg_attr(target_os = "macos", ignore = "needs 127.0.0.2")]
async fn an_address_that_fails_does_not_end_the_search() {
    let world = World::new().await;
    world.web.respond(directory_of(&new_key()));
    // A socket that is bound but does not listen refuses connections.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 2], world.web.address().port()).into()).unwrap();
    world.dns.set_addresses("two.test", &["127.0.0.2", "127.0.0.1"]);
    fetch(&world.resolver(), &world.web.origin_as("two.test")).await.unwrap();

    world.dns.set_addresses("six.test", &["::ffff:127.0.0.1"]);
    world.dns.set_fault(DnsFault::SilenceOnA);
    fetch(&world.resolver(), &world.web.origin_as("six.test")).await.unwrap();
}

#[tokio::test]
async fn only_plain_https_urls_are_fetched() {
    let world = World::new().await;
    let (resolver, address) = (world.resolver(), world.web.address());
    for start in ["http://", "ftp://", "", "https://user:hunter2@", "https://\n"] {
        let message =
            assert_fails(fetch(&resolver, &format!("{start}{address}/")).await, "only https");
        assert!(!message.contains("hunter2") && !message.contains('\n'), "{message}");
    }
    assert_fails(fetch(&resolver, &world.web.origin_as("nowhere.test")).await, "has no address");
    assert_eq!(world.web.connections(), 0);
}

#[tokio::test]
async fn a_redirect_is_named_but_not_followed_and_queries_stay_private() {
    let world = World::new().await;
    let location = [("location", world.url("/moved?token=hunter2"))];
    world.web.respond((StatusCode::MOVED_PERMANENTLY, location));
    let result = fetch(&world.resolver(), &world.url("/keys?token=hunter2")).await;
    assert!(!format!("{result:?}").contains("hunter2"));
    assert!(assert_fails(result, "301").contains(&world.url("/moved")));
    assert_eq!(world.web.requests(), 1);
    assert_eq!(world.web.last_request().uri, "/keys?token=hunter2");
}

#[tokio::test]
async fn a_bad_certificate_is_named_and_gets_no_request() {
    let world = World::new().await;
    for (ca, certificate, cause) in [
        (&TestCa::new(), Certificate::Valid, "UnknownIssuer"),
        (&world.ca, Certificate::WrongName, "not valid for name"),
        (&world.ca, Certificate::Expired, "expired"),
        (
            &world.ca,
            Certificate::Authority,
            "again with `-addext basicConstraints=critical,CA:FALSE",
        ),
    ] {
        let server = TlsServer::start_with(ca, certificate).await;
        assert_fails(fetch(&world.resolver(), &server.origin()).await, cause);
        assert_eq!(server.requests(), 0);
    }
}

#[tokio::test]
async fn a_server_that_hangs_or_trickles_is_cut_off() {
    let world = World::new().await;
    let resolver = world.limited(|limits| limits.lookup_timeout = Duration::from_millis(500));
    world.web.respond(std::future::pending::<()>);
    assert_fails(fetch(&resolver, &world.url("/hangs")).await, "timed out");

    let drip = |()| async { tokio::time::sleep(Duration::from_millis(20)).await };
    let trickle = move || stream::repeat(()).then(drip).map(|()| Ok::<_, Infallible>(" "));
    world.web.respond(async move || Body::from_stream(trickle()));
    assert_fails(fetch(&resolver, &world.url("/trickles")).await, "timed out");
    eventually("the connections close", async || world.web.open_connections() == 0).await;

    let mute = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", mute.local_addr().unwrap());
    assert_fails(fetch(&resolver, &url).await, "timed out");
}

#[tokio::test]
async fn a_body_may_have_256_kib_however_it_is_framed() {
    let world = World::new().await;
    let resolver = world.resolver();
    for length in [LIMIT, LIMIT + 1] {
        for framing in ["length", "chunks", "gzip"] {
            let body = padded(length);
            match framing {
                "length" => world.web.respond(body),
                "gzip" => world.web.respond((GZIP, gzip(&body))),
                _ => world.web.respond(async move || {
                    Body::from_stream(stream::iter([Ok::<_, Infallible>(body)]))
                }),
            }
            let result = fetch(&resolver, &world.url(&format!("/{framing}/{length}"))).await;
            match length {
                LIMIT => assert_eq!(result.unwrap().keys().len(), 1),
                _ => drop(assert_fails(result, "over 262144 bytes")),
            }
        }
    }
}

#[tokio::test]
async fn endless_bodies_bombs_and_huge_heads_are_dropped() {
    let world = World::new().await;
    let resolver = world.resolver();
    let endless = || Body::from_stream(stream::repeat(Ok::<_, Infallible>(&[b' '; 4096][..])));
    world.web.respond(async move || endless());
    assert_fails(fetch(&resolver, &world.url("/endless")).await, "the body is over");
    world.web.respond(async move || (StatusCode::IM_A_TEAPOT, endless()));
    assert_fails(fetch(&resolver, &world.url("/endless-error")).await, "418");

    let mebibyte = gzip(&" ".repeat(1 << 20));
    world.web.respond((GZIP, mebibyte.repeat(4096)));
    assert_fails(fetch(&resolver, &world.url("/4-gib")).await, "the body is over");
    world.web.respond((GZIP, mebibyte.repeat(200)));
    assert_fails(fetch(&resolver, &world.url("/200-mib")).await, "inflates to over");
    world.web.respond((GZIP, mebibyte[..50].to_vec()));
    assert_fails(fetch(&resolver, &world.url("/cut")).await, "not valid gzip");
    world.web.respond(([("content-encoding", "br")], padded(1000)));
    assert_fails(fetch(&resolver, &world.url("/brotli")).await, "Content-Encoding");

    world.web.respond(([("etag", "x".repeat(200 << 10))], padded(1000)));
    assert_fails(fetch(&resolver, &world.url("/head")).await, "too large");
    eventually("the connections close", async || world.web.open_connections() == 0).await;
}

#[tokio::test]
async fn a_server_that_closes_after_its_answer_is_read_in_full() {
    let world = World::new().await;
    world.web.respond(([("connection", "close")], padded(LIMIT)));
    let resolver = world.builder().user_agent("shop/1").build().unwrap();
    assert_eq!(fetch(&resolver, &world.web.origin()).await.unwrap().keys().len(), 1);
    let request = world.web.last_request();
    assert_eq!(request.uri, "/");
    assert_eq!(request.headers["user-agent"], "shop/1");
}

#[tokio::test]
async fn the_test_server_also_speaks_http2() {
    let world = World::new().await;
    let mut tls = world.ca.client_config();
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let client = reqwest::Client::builder().no_proxy().tls_backend_preconfigured(tls).build();
    let response = client.unwrap().get(world.web.origin_as("127.0.0.1")).send().await.unwrap();
    assert_eq!(response.version(), http::Version::HTTP_2);
}
