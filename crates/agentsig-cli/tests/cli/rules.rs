//! Rules for every caller, from the file, through the proxy and `verify`.

use std::io::Write;
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::running::{Proxy, echoing, read_all};
use crate::support::{Folder, WEB_BOT_AUTH, assert_has};

const RULES: &str = r#"
origins = ["https://api.example"]
mode = "optional"
trusted_proxies = ["127.0.0.1"]
refusal = { body = { file = "sorry.html" } }
web_bot_auth.agents = [{ url = "https://bot.example", keys = "agent.key" }]

[[rules]]
name = "office"
addresses = ["10.0.0.0/8"]
mode = "observe"

[[rules]]
name = "papers"
paths = ["/**/*.pdf"]
allow = ["https://other.example"]
unlisted = "refuse"
refusal = { status = 402, body = "Write to us.", headers = { link = "</terms>" } }

[[rules]]
name = "<orders>"
paths = ["/orders/*"]
mode = "require"
require_headers = ["authorization"]
trial = true

[[rules]]
name = "staff"
paths = ["/staff"]
mode = "require"

[[rates]]
paths = ["/search"]
by = "address"
requests = 1
per_secs = 3600
continue = true
"#;

fn folder() -> Folder {
    let folder = Folder::new();
    // As Notepad saves it.
    folder.write("sorry.html", "\u{feff}<h1>Sorry</h1>");
    folder
}

fn get(path: &str, client: &str) -> String {
    format!("GET {path} HTTP/1.1\nHost: api.example\nX-Forwarded-For: {client}\n")
}

#[tokio::test(flavor = "multi_thread")]
async fn the_proxy_goes_by_address_and_refuses_in_the_operators_words() {
    let folder = folder();
    let proxy = Proxy::start(&folder, RULES, &echoing().await, "");
    let cases = [
        (get("/staff", "10.1.1.1"), &[" 200 "][..]),
        (get("/staff", "192.0.2.1"), &[" 403 ", "text/html", "\r\n\r\n<h1>Sorry</h1>"]),
        (get("/staff", "192.0.2.1, 10.1.1.1"), &[" 403 "]),
        (get("/a/b.pdf", "192.0.2.1"), &[" 200 "]),
        (
            folder.head(WEB_BOT_AUTH, "GET", "/a/b.pdf"),
            &[" 402 ", "link: </terms>", "Write to us."],
        ),
        (get("/search", "192.0.2.1"), &[" 200 "]),
        (get("/search", "192.0.2.1"), &[" 429 ", "retry-after"]),
        (get("/search", "192.0.2.2"), &[" 200 "]),
    ];
    for (head, expected) in cases {
        let response = proxy.send(&head, "");
        expected.iter().for_each(|part| assert_has(&response, part));
    }
    assert_has(&proxy.log(), "outcome=unsigned reason=rate_limited");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trial_shows_in_the_log_the_metrics_and_the_status_page() {
    let folder = folder();
    let proxy = Proxy::start(&folder, RULES, &echoing().await, "access_log = 'json'");
    for _ in 0..2 {
        assert_has(&proxy.send(&get("/orders/1", "192.0.2.1"), ""), " 200 ");
    }
    let name = r#"agentsig_trial_refusals_total{trial="<orders>",reason="unsigned"}"#;
    assert_eq!(proxy.metric(name), 2.0);
    let admin = |path: &str| {
        let mut admin = TcpStream::connect(proxy.admin.strip_prefix("http://").unwrap()).unwrap();
        write!(admin, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        read_all(admin).split_once("\r\n\r\n").unwrap().1.to_owned()
    };
    let status: Value = serde_json::from_str(&admin("/status.json")).unwrap();
    let expected = json!([{ "name": "<orders>", "reason": "unsigned", "count": 2, "detail": "" }]);
    assert_eq!(status["trials"], expected);
    assert_has(&admin("/"), "&#60;orders&#62;");
    assert_has(&proxy.log(), r#""trial":"<orders>","trial_reason":"unsigned""#);
}

#[test]
fn verify_explains_addresses_trials_rates_and_refusals() {
    let folder = folder();
    folder.write("agentsig.toml", RULES);
    let orders = folder.head(WEB_BOT_AUTH, "GET", "/orders/1") + "Authorization: secret\n";
    let cases = [
        (get("/staff", "10.1.1.1"), "", &["unknown", "--address", "refuses an unsigned"][..]),
        (get("/staff", "10.1.1.1"), "--address 127.0.0.1", &["10.1.1.1", "office", "passes"]),
        (get("/staff", "10.1.1.1"), "--address 10.0.0.1", &["not in trusted_proxies", "403"]),
        (get("/search", "192.0.2.1"), "--address 127.0.0.1", &["rate 1 counts it for its address"]),
        (folder.head(WEB_BOT_AUTH, "GET", "/a.pdf"), "", &["refuses unlisted agents", "402"]),
        (orders, "", &["would refuse it as insufficient_coverage", "cover: authorization"]),
    ];
    for (request, flags, expected) in cases {
        folder.write("request.txt", request);
        let shown =
            folder.run(&format!("verify --config agentsig.toml {flags} request.txt")).stdout;
        expected.iter().for_each(|part| assert_has(&shown, part));
    }
}

#[test]
fn check_warns_of_a_rule_that_weakens_a_site_but_not_one_that_only_observes() {
    let folder = folder();
    let rule = "[[rules]]\npaths = ['/new']\nmode = 'observe'\nrequire = ['body']";
    for (mode, warns) in [("optional", true), ("observe", false)] {
        let config = format!("{}{rule}", RULES.replace("\"optional\"", &format!("{mode:?}")));
        Proxy::configure(&folder, &config, "http://127.0.0.1:1", "");
        let ran = folder.run("proxy --check --config proxy.toml");
        let warning = "line 40, in `rules.mode`: \"rule 5\": observe weakens its paths";
        assert_eq!((ran.status, ran.stderr.contains(warning)), (0, warns), "{ran:?}");
    }
}
