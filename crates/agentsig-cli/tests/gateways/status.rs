//! The status page, its data, and the metrics of named agents.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::front::{Front, Kind};
use crate::process::Process;
use crate::site::Service;
use crate::support::{AIP, Folder, WEB_BOT_AUTH, assert_has};
use crate::wire::{Answer, Sent};

const MARKUP: &str = "<img/src=x/onerror=document.title='run'>";

/// A request in the name of `agent` that fails before any lookup, since it has expired.
fn claim(agent: &str, key_id: &str) -> Sent {
    Sent::unsigned("GET", "/open/a").with(&format!(
        "Signature-Agent: s=\"{agent}\"\nSignature: s=:{}==:\n\
         Signature-Input: s=(\"@authority\" \"signature-agent\";key=\"s\");created=1;expires=2;\
         keyid=\"{key_id}\";tag=\"web-bot-auth\"",
        "A".repeat(86)
    ))
}

fn data(service: &Service) -> Value {
    serde_json::from_str(&service.page("/status.json")).unwrap()
}

fn totals(of: &Value) -> [u64; 4] {
    ["verified", "invalid", "unverified", "unsigned"].map(|outcome| {
        let count = &of["requests"][outcome];
        let series = count["series"].as_array().unwrap().iter().map(|it| it.as_u64().unwrap());
        assert_eq!(count["total"], series.sum::<u64>());
        count["total"].as_u64().unwrap()
    })
}

fn reasons(of: &Value) -> Value {
    of["failures"].as_array().unwrap().iter().map(|it| json!([it["reason"], it["count"]])).collect()
}

fn is_counted(folder: &Folder, service: &Service) {
    let get = |target| folder.signed(WEB_BOT_AUTH, "GET", target);
    for request in [
        get("/limited"),
        get("/limited"),
        get("/a").edit("/a", "/b"),
        get("/a").edit("/a", "/open/b"),
        claim("https://stranger.example", "key-1"),
        get("/a").edit("Signature: ", "Signature: !"),
        Sent::unsigned("GET", "/a"),
        Sent::unsigned("GET", "/private/a"),
    ] {
        request.send(service.address);
    }
    let data = data(service);
    assert_eq!(totals(&data), [1, 4, 1, 2]);
    let [verified, claimed] = ["verified_agents", "claimed_agents"].map(|list| {
        let [agent] = &data[list].as_array().unwrap()[..] else { panic!("{data}") };
        json!([agent["id"], agent["named"], totals(agent), reasons(agent)])
    });
    let failures = json!([["bad_signature", 2], ["rate_limited", 1]]);
    assert_eq!(verified, json!(["https://bot.example", true, [1, 2, 1, 0], failures]));
    assert_eq!(claimed, json!(["https://stranger.example", false, [0, 1, 0, 0], [["expired", 1]]]));
    assert_eq!(reasons(&data["nameless"]), json!([["malformed", 1]]));
    assert_eq!(data["failures"][0]["reason"], "bad_signature");
    assert_has(data["failures"][0]["fix"].as_str().unwrap(), "agentsig verify");

    let metrics = service.page("/metrics");
    let named = r#"agentsig_agent_requests_total{agent="https://bot.example",outcome="#;
    assert_has(&metrics, &format!("\n{named}\"verified\",reason=\"none\"}} 1\n"));
    assert_has(&metrics, &format!("\n{named}\"invalid\",reason=\"bad_signature\"}} 2\n"));
    let released =
        r#"agentsig_requests_total{outcome="verified",scheme="web-bot-auth",reason="none"} 1"#;
    assert_has(&metrics, released);
    assert!(!metrics.contains("stranger.example"), "{metrics}");
}

#[test]
fn the_proxys_requests_are_counted_by_agent() {
    let front = Front::start(Kind::Proxy);
    is_counted(&front.folder, front.service.as_ref().unwrap());
}

#[test]
fn checks_are_counted_by_agent_even_without_an_access_log() {
    let folder = Folder::new();
    is_counted(&folder, &Service::forward_auth(&folder, "envoy", "access_log = 'off'"));
}

#[test]
fn a_named_agent_that_only_fails_has_a_metric_and_is_not_shown_as_verified() {
    let folder = Folder::new();
    let service = Service::forward_auth(&folder, "envoy", "");
    claim("https://named.example", "key-1").send(service.address);
    let series = r#"{agent="https://named.example",outcome="invalid",reason="expired"} 1"#;
    assert_has(&service.page("/metrics"), series);
    let data = data(&service);
    assert_eq!(data["verified_agents"], json!([]));
    assert_eq!(data["claimed_agents"][0]["named"], true);
}

#[test]
fn counts_and_used_signatures_outlast_a_reload() {
    let folder = Folder::new();
    let mut service = Service::forward_auth(&folder, "envoy", "");
    let check = folder.signed(WEB_BOT_AUTH, "GET", "/a");
    assert_eq!(check.send(service.address).status, 200);
    let hang_up = format!("kill -HUP {}", service.process.child.id());
    assert!(Command::new("sh").args(["-c", &hang_up]).status().unwrap().success());
    service.process.line(&["reloaded"]);
    assert_eq!(check.send(service.address).status, 429);
    assert_eq!(totals(&data(&service)), [1, 1, 0, 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn in_a_browser_a_callers_markup_is_text() {
    let folder = Folder::new();
    let service = Service::forward_auth(&folder, "envoy", "");
    // A URL cannot hold `<` or `"`, but it can hold their entities. AIP's ids can hold anything.
    claim("https://stranger.example/'&lt;b&gt;", &format!(r#"\"></bdi>{MARKUP}"#))
        .send(service.address);
    let aip = folder.signed(AIP, "GET", "/open/a").edit("partner", &format!("\"><b>{MARKUP}"));
    aip.with("X-Envoy-Auth-Partial-Body: false").send(service.address);

    let mut command = Command::new("chromium");
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    command.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
    ]);
    command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    command.arg(format!("--user-data-dir={}", folder.path("profile").display()));
    // It will not start its sandbox as root.
    command.args((folder.path("").metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
    command.args(["--enable-logging=stderr", "--dump-dom", &format!("http://{}/", service.admin)]);
    let mut browser = Process::start(&mut command, folder.path("browser.log"));
    browser.line(&["</html>"]);
    browser.child.wait().unwrap();

    // This is the browser's own tree written out, in which text has `&lt;` and an element has `<`.
    let page = browser.log();
    let shown = MARKUP.replace('<', "&lt;").replace('>', "&gt;");
    assert_has(&page, &format!("<bdi>aip:\"&gt;&lt;b&gt;{shown}</bdi>"));
    assert_has(&page, &format!("key id <bdi>\"&gt;&lt;/bdi&gt;{shown}</bdi>"));
    assert_has(&page, "<bdi>https://stranger.example/'&amp;lt;b&amp;gt;</bdi>");
    assert_has(&page, "<title>agentsig status</title>");
    assert!(!page.contains("><img") && !page.contains("Content Security Policy"), "{page}");
}

#[test]
fn the_page_may_run_and_load_nothing() {
    let folder = Folder::new();
    let service = Service::forward_auth(&folder, "envoy", "");
    claim("https://stranger.example", MARKUP).send(service.address);
    let page = Sent::unsigned("GET", "/").send(service.admin);
    assert_has(
        page.header("content-security-policy").unwrap(),
        "default-src 'none'; style-src 'sha256-",
    );
    assert!(page.body.contains("onerror") && !page.body.contains("<img"), "{}", page.body);
}

#[test]
#[ignore = "needs Linux, and a minute"]
fn a_hundred_thousand_claimed_agents_fit_the_budget_and_hide_no_verified_one() {
    const BATCH: usize = 50;
    let folder = Folder::new();
    let service = Service::forward_auth(&folder, "envoy", "access_log = 'off'");
    let resident_kib = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", service.process.child.id()))
                .unwrap();
        let mut words = status.split_whitespace().skip_while(|word| *word != "VmRSS:");
        words.nth(1).unwrap().parse::<u64>().unwrap()
    };
    folder.signed(WEB_BOT_AUTH, "GET", "/a").send(service.address);
    let before = resident_kib();

    let mut stream = BufReader::new(TcpStream::connect(service.address).unwrap());
    let long = "a".repeat(300);
    for first in (0..100_000).step_by(BATCH) {
        let request = |n| claim(&format!("https://n{n}.example/{long}"), &long).bytes();
        stream
            .get_mut()
            .write_all(&(first..first + BATCH).map(request).collect::<Vec<_>>().concat())
            .unwrap();
        (0..BATCH).for_each(|_| assert_eq!(Answer::read(&mut stream, false).unwrap().status, 200));
    }
    let grown = resident_kib().saturating_sub(before);
    println!("the process grew by {grown} KiB");
    assert!(grown < 16 << 10, "{grown} KiB");

    let data = data(&service);
    assert_eq!(totals(&data), [1, 100_000, 0, 0]);
    assert_eq!(data["verified_agents"][0]["id"], "https://bot.example");
    assert_eq!(data["claimed_agents"].as_array().unwrap().len(), 256);
}
