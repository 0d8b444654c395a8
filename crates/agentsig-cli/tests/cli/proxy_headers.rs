//! What the upstream is told, and what a caller cannot change about it.

use serde_json::{Value, json};

use crate::running::{Proxy, echoing};
use crate::support::{AIP, Folder, WEB_BOT_AUTH, assert_has};

const UNSIGNED: &str = "GET / HTTP/1.1\nHost: api.example\n";
const FORGED: [&str; 9] = [
    "Agentsig-Agent",
    "AGENTSIG-OUTCOME",
    "agentsig-subject",
    "Agentsig_Agent",
    "Agentsig.Agent",
    "Agentsig~Reason",
    "_Agentsig-Agent",
    "Agentsig-Future",
    "Agentsig-Body",
];

async fn start() -> (Folder, Proxy) {
    let folder = Folder::new();
    let proxy = Proxy::observing(&folder, &echoing().await, "");
    (folder, proxy)
}

fn ours(fields: &Value) -> Value {
    let fields = fields.as_object().unwrap().clone();
    fields.into_iter().filter(|(name, _)| name.contains("agentsig")).collect()
}

fn forged() -> String {
    FORGED.map(|name| format!("{name}: forged\n")).concat()
}

#[tokio::test(flavor = "multi_thread")]
async fn no_spelling_of_our_headers_gets_through() {
    let (folder, proxy) = start().await;
    let tampered = folder.head(AIP, "GET", "/a").replace("/a ", "/b ");
    for (head, expected) in [
        (
            UNSIGNED.to_owned(),
            json!({ "agentsig-outcome": "unsigned", "agentsig-body": "uncovered" }),
        ),
        (
            tampered,
            json!({ "agentsig-outcome": "invalid", "agentsig-scheme": "aip", "agentsig-reason": "bad_signature", "agentsig-body": "uncovered" }),
        ),
        (
            folder.head(AIP, "GET", "/"),
            json!({ "agentsig-outcome": "verified", "agentsig-scheme": "aip", "agentsig-agent": "aip:partner", "agentsig-body": "covered" }),
        ),
    ] {
        assert_eq!(ours(&proxy.seen(&(head + &forged()), "")["headers"]), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn trailers_cannot_carry_our_headers() {
    let (_folder, proxy) = start().await;
    let head =
        format!("{UNSIGNED}Transfer-Encoding: chunked\nTrailer: Checksum, {}\n", FORGED.join(", "));
    let seen = proxy.seen(&head, &format!("2\nhi\n0\nChecksum: 1\n{}\n", forged()));
    assert_eq!((&seen["size"], &seen["trailers"]), (&json!(2), &json!({ "checksum": "1" })));
    assert_eq!(seen["headers"]["trailer"], "checksum");
}

#[tokio::test(flavor = "multi_thread")]
async fn connection_removes_neither_our_headers_nor_host_nor_signed_ones() {
    let (folder, proxy) = start().await;
    let head = folder.head(&format!("{WEB_BOT_AUTH} -H X-Tenant:7 --cover x-tenant"), "GET", "/");
    let named =
        "Agentsig-Agent, agentsig-outcome, Host, X-Tenant, Signature, signature-input, X-Hop";
    let seen = proxy.seen(&format!("{head}X-Hop: 1\nKeep-Alive: 5\nConnection: {named}\n"), "");
    let headers = &seen["headers"];
    assert_eq!(headers["agentsig-agent"], "https://bot.example");
    assert_eq!(
        [&headers["agentsig-outcome"], &headers["host"], &headers["x-tenant"]],
        ["verified", "api.example", "7"]
    );
    assert!(headers["signature"].is_string() && headers["signature-input"].is_string());
    assert!(
        ["x-hop", "keep-alive", "connection"].iter().all(|name| headers[name].is_null()),
        "{seen}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn another_spelling_cannot_shadow_a_signed_header_or_the_peer() {
    let (folder, proxy) = start().await;
    let head = folder.head(&format!("{WEB_BOT_AUTH} -H X-Tenant:7 --cover x-tenant"), "GET", "/");
    let extra = "X_Tenant: 8\nX_Other: 1\nX_Forwarded_For: a\nX-Forwarded-For: b\n";
    let headers = &proxy.seen(&(head + extra), "")["headers"];
    assert!(headers["x_tenant"].is_null() && headers["x_forwarded_for"].is_null());
    assert_eq!([&headers["x_other"], &headers["x-forwarded-for"]], ["1", "b, 127.0.0.1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_target_and_host_arrive_exactly_as_sent() {
    let (_folder, proxy) = start().await;
    for target in ["//a/../%2e%2E/b%2f?x=%7e&&y=a+b?", "/a?", "*"] {
        let seen = proxy.seen(&format!("OPTIONS {target} HTTP/1.1\nHost: API.example:443\n"), "");
        assert_eq!([&seen["target"], &seen["headers"]["host"]], [target, "API.example:443"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_upstream_could_misread_is_refused() {
    let (_folder, proxy) = start().await;
    for (head, status) in [
        ("CONNECT api.example:443 HTTP/1.1\nHost: api.example:443\n".to_owned(), 405),
        (format!("{UNSIGNED}Host: other.example\n"), 400),
        ("GET / HTTP/1.1\n".to_owned(), 400),
        (format!("{UNSIGNED}Transfer-Encoding: gzip, chunked\n"), 501),
    ] {
        assert_has(&proxy.send(&head, ""), &format!("HTTP/1.1 {status}"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_websocket_upgrades_are_offered_to_the_upstream() {
    let (_folder, proxy) = start().await;
    let seen = proxy.seen(&format!("{UNSIGNED}Connection: upgrade\nUpgrade: h2c\n"), "");
    assert!(seen["headers"]["upgrade"].is_null());
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn the_log_names_agent_and_reason_and_holds_no_query_or_raw_text() {
    let folder = Folder::new();
    for format in ["text", "json"] {
        let proxy =
            Proxy::observing(&folder, &echoing().await, &format!("access_log = '{format}'"));
        let head = folder.head(AIP, "GET", "/a?token=hunter2");
        proxy.send(&head, "");
        proxy.send(&head, "");
        proxy.send("GET /\u{9b}2J HTTP/1.1\nHost: a agent=\"aip:root\"\n", "");
        let log = proxy.log();
        assert!(!log.contains("hunter2") && !log.contains('\u{9b}'), "{log}");
        let lines: Vec<_> = log.lines().collect();
        if format == "json" {
            let field = |line: usize, name| {
                serde_json::from_str::<Value>(lines[line]).unwrap()[name].take()
            };
            assert_eq!(
                [field(0, "agent"), field(1, "reason"), field(1, "path")],
                ["aip:partner", "replayed", "/a"]
            );
            assert!(field(1, "agent").is_null() && field(2, "agent").is_null());
        } else {
            assert_has(lines[0], " outcome=verified scheme=aip agent=aip:partner");
            assert_has(lines[1], " claimed_agent=aip:partner reason=replayed");
            assert_has(lines[2], r#" host="a agent=\"aip:root\"" "#);
        }
    }
}
