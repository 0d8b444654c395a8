//! The headers by which a proxy speaks to an upstream, and who has a say in them.

use agentsig::UnixTime;
use http::Version;
use serde_json::Value;

use crate::callers::{Connection, TWO_AGENTS, VERSIONS, request, signed, signed_at, signer};
use crate::running::{Proxy, echoing};
use crate::support::{Folder, assert_has};

const BOT: &str = "https://bot.example";
const GET: &str = "GET / HTTP/1.1\nHost: api.example\n";
const SPOKEN: [&str; 12] = [
    "forwarded",
    "x-real-ip",
    "x-forwarded",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-original-url",
    "x-original-forwarded-for",
    "x-rewrite-url",
    "true-client-ip",
    "cf-connecting-ip",
    "x-envoy-original-path",
    "remote-user",
];

async fn start(settings: &str) -> (Folder, Proxy) {
    let folder = Folder::new();
    let config = format!("mode = 'optional'\n{TWO_AGENTS}");
    let proxy = Proxy::start(&folder, &config, &echoing().await, settings);
    (folder, proxy)
}

/// Each name with hyphens, and with other punctuation for them.
fn spellings() -> Vec<String> {
    let names = SPOKEN.into_iter().chain(["x-forwarded-host", "x-forwarded-proto"]);
    names.flat_map(|name| ["-", "_", "."].map(|mark| name.replace('-', mark))).collect()
}

fn forged(headers: &Value) -> Vec<&str> {
    let headers = headers.as_object().unwrap().iter();
    headers.filter(|(_, it)| it.as_str().unwrap().contains("forged")).map(|it| &**it.0).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_is_no_proxy_even_if_it_signs_what_it_says() {
    let (folder, proxy) = start("trusted_proxies = ['192.0.2.0/24']").await;
    let names = spellings();
    let headers: Vec<_> = names.iter().map(|name| (&**name, "forged")).collect();
    let covering = signer(&folder, BOT).cover(["x-forwarded-host", "x-real-ip", "x_original_url"]);
    for version in VERSIONS {
        let mut connection = Connection::open(proxy.address(), version).await;
        let unsigned = request("GET", "/", &headers);
        let verified = signed(covering.as_ref().unwrap(), unsigned.clone()).await;
        for (request, outcome) in [(unsigned, "unsigned"), (verified, "verified")] {
            let seen = connection.seen(request).await;
            assert_eq!(forged(&seen), [""; 0]);
            assert_eq!(
                [&seen["agentsig-outcome"], &seen["x-forwarded-host"], &seen["x-forwarded-proto"]],
                [outcome, "api.example", "https"]
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trusted_proxy_is_believed_but_not_on_the_origin_or_in_another_spelling() {
    let (_folder, proxy) = start("trusted_proxies = ['127.0.0.1']").await;
    let lines: String = spellings().iter().map(|name| format!("{name}: forged\n")).collect();
    let seen = proxy.seen(&format!("{GET}{lines}Agentsig-Agent: forged\n"), "");
    let mut expected = SPOKEN;
    expected.sort_unstable();
    assert_eq!(forged(&seen["headers"]), expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_that_is_no_origin_is_not_vouched_for() {
    let head =
        "GET / HTTP/1.1\nHost: other.example\nX-Forwarded-Host: a\nX-Forwarded-Proto: https\n";
    let seen = &start("").await.1.seen(head, "")["headers"];
    assert!(seen["x-forwarded-host"].is_null() && seen["x-forwarded-proto"] == "http", "{seen}");
    let seen = &start("trusted_proxies = ['127.0.0.0/8']").await.1.seen(head, "")["headers"];
    assert_eq!([&seen["x-forwarded-host"], &seen["x-forwarded-proto"]], ["a", "https"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_connection_nor_trailers_change_the_forwarding_headers() {
    let (_folder, proxy) = start("trusted_proxies = ['127.0.0.1']").await;
    let ours = "X-Forwarded-Host, X-Forwarded-Proto, X-Forwarded-For";
    let head = format!(
        "{GET}Connection: {ours}\nTransfer-Encoding: chunked\nTrailer: {ours}, X_Real_IP, Sum\n"
    );
    let seen = proxy.seen(&head, "0\nX-Forwarded-Host: forged\nX_Real_IP: forged\nSum: 1\n\n");
    let headers = &seen["headers"];
    assert_eq!(
        [&headers["x-forwarded-host"], &headers["x-forwarded-proto"], &headers["x-forwarded-for"]],
        ["api.example", "https", "127.0.0.1"]
    );
    assert_eq!(seen["trailers"], serde_json::json!({ "sum": "1" }));
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn the_log_gives_the_client_as_far_as_trusted_proxies_report_it() {
    let reports = [
        ("198.51.100.1, 203.0.113.7, 192.0.2.9", "203.0.113.7"),
        ("198.51.100.1\nX-Forwarded-For: 203.0.113.7:4711", "203.0.113.7"),
        ("[2001:db8::1]:80, ::ffff:192.0.2.9", "2001:db8::1"),
        ("198.51.100.1, unknown, 192.0.2.9", "192.0.2.9"),
        ("", "127.0.0.1"),
    ];
    for trusted in ["'127.0.0.1', '192.0.2.0/24'", "'192.0.2.0/24'"] {
        let (_folder, proxy) = start(&format!("trusted_proxies = [{trusted}]")).await;
        for (report, _) in reports {
            proxy.send(&format!("{GET}X-Forwarded-For: {report}\n"), "");
        }
        let log = proxy.log();
        assert_eq!(log.lines().count(), reports.len());
        for (line, (_, client)) in log.lines().zip(reports) {
            let client = if trusted.contains("127") { client } else { "127.0.0.1" };
            assert_has(line, &format!(" client={client} "));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_added_signature_has_no_say_in_what_is_forwarded() {
    let (folder, proxy) = start("").await;
    let bot = signer(&folder, BOT).cover(["x-tenant"]).unwrap();
    let stranger = |name| signer(&folder, "https://stranger.example").cover([name]).unwrap();
    let mut connection = Connection::open(proxy.address(), Version::HTTP_11).await;
    for name in ["x_tenant", "x-hop"] {
        for is_expired in [true, false] {
            let mut request = signed(&bot, request("GET", "/", &[("x-tenant", "7")])).await;
            request.headers_mut().insert(name, "forged".parse().unwrap());
            request.headers_mut().insert("connection", "x-hop".parse().unwrap());
            let request = match is_expired {
                true => signed_at(&stranger(name), request, UnixTime::from_secs(1000)).await,
                false => signed(&stranger(name), request).await,
            };
            let seen = connection.seen(request).await;
            assert_eq!([&seen["agentsig-agent"], &seen["x-tenant"]], [BOT, "7"]);
            assert_eq!(forged(&seen), [""; 0]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signed_cookie_arrives_as_it_was_signed_however_it_is_split() {
    let (folder, proxy) = start("").await;
    let bot = signer(&folder, BOT).cover(["cookie"]).unwrap();
    for (version, cookie, passes) in [
        (Version::HTTP_2, "note=x; role=admin", true),
        (Version::HTTP_2, "note=x, role=admin", false),
        (Version::HTTP_11, "note=x, role=admin", true),
        (Version::HTTP_11, "note=x; role=admin", false),
    ] {
        let mut request = signed(&bot, request("GET", "/", &[("cookie", cookie)])).await;
        request.headers_mut().insert("cookie", "note=x".parse().unwrap());
        request.headers_mut().append("cookie", "role=admin".parse().unwrap());
        let mut connection = Connection::open(proxy.address(), version).await;
        if passes {
            let seen = connection.seen(request).await;
            assert_eq!([&seen["agentsig-agent"], &seen["cookie"]], [BOT, cookie]);
        } else {
            assert!(connection.send(request).await.status().is_client_error());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_its_signer_can_override_a_signed_method() {
    let (folder, proxy) = start("").await;
    let mut connection = Connection::open(proxy.address(), Version::HTTP_11).await;
    let name = "x-http-method-override";
    let post = request("POST", "/", &[(name, "DELETE")]);
    assert_eq!(connection.seen(post.clone()).await[name], "DELETE");
    let bot = signer(&folder, BOT);
    assert!(connection.seen(signed(&bot, post.clone()).await).await[name].is_null());
    let bot = bot.cover([name]).unwrap();
    assert_eq!(connection.seen(signed(&bot, post).await).await[name], "DELETE");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_upstream_is_told_whether_the_body_was_signed() {
    let (folder, proxy) = start("").await;
    let mut connection = Connection::open(proxy.address(), Version::HTTP_11).await;
    let (bot, post) = (signer(&folder, BOT), request("POST", "/", &[]));
    let with_digest = signed(&bot, post.map(|_| "body".into())).await;
    assert_eq!(connection.seen(with_digest).await["agentsig-body"], "covered");
    let added_later = signed(&bot, request("GET", "/", &[])).await.map(|_| "body".into());
    assert_eq!(connection.seen(added_later).await["agentsig-body"], "uncovered");
}
