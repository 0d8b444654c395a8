//! `crawlers`, `check` and `verify` for crawlers, and their tables in the file.

use agentsig_tests::{DnsServer, TestCa, TlsServer};
use serde_json::Value;

use crate::support::{Folder, as_saved, assert_has};

const SITE: &str = r#"
origins = ["https://api.example"]
mode = "optional"
deny = ["purpose:training"]
[crawlers]
[[crawlers.custom]]
name = "examplebot"
operator = "example"
purpose = "search"
user_agents = ["ExampleBot"]
addresses = ["ranges.txt", "198.51.100.0/24"]
[[robots]]
file = "robots.txt"
enforce = true
"#;

fn folder() -> Folder {
    let folder = Folder::new();
    folder.write("agentsig.toml", SITE);
    folder.write("ranges.txt", "192.0.2.0/24\n");
    folder.write("robots.txt", "User-agent: *\nDisallow: /private\n");
    folder
}

#[test]
fn the_catalogue_is_printed_with_the_files_own_entries() {
    let folder = folder();
    let table = folder.ok("crawlers");
    let line = table.lines().find(|it| it.starts_with("gptbot ")).unwrap();
    assert_eq!(
        line.split_whitespace().collect::<Vec<_>>(),
        ["gptbot", "openai", "training", "address"]
    );
    let entries: Vec<Value> =
        serde_json::from_str(&folder.ok("crawlers --json --config agentsig.toml")).unwrap();
    assert!(entries.iter().any(|it| it["name"] == "examplebot"));
}

#[test]
fn verify_explains_a_crawler_however_its_list_was_saved() {
    let folder = folder();
    let verify = |name: &str, path: &str, address: &str| {
        folder.write(
            "request.txt",
            format!("GET {path} HTTP/1.1\nHost: api.example\nUser-Agent: {name}\n"),
        );
        folder.run(&format!("verify --config agentsig.toml --address {address} request.txt")).stdout
    };
    for list in as_saved("# ours\n192.0.2.0/24\n") {
        folder.write("ranges.txt", list);
        assert_has(&verify("ExampleBot", "/", "192.0.2.1"), "examplebot (search), verified");
    }
    assert_has(&verify("ExampleBot", "/", "203.0.113.1"), "fails with impostor");
    assert_has(&verify("ExampleBot", "/private", "198.51.100.1"), "line 2: Disallow: /private");
    assert_has(&verify("Bytespider", "/", "203.0.113.1"), "fails with not_allowed");
}

#[test]
fn a_mistake_is_shown_with_its_line() {
    let folder = folder();
    folder.write("huge.txt", "#".repeat(600 << 10));
    let cases = [
        ("purpose:training", "purpose:trainng", "line 4", "did you mean \"purpose:training\""),
        ("\"search\"", "\"serch\"", "line 9", "is not one of search,"),
        ("ranges.txt", "missing.txt", "line 11", "missing.txt"),
        ("ranges.txt", "robots.txt", "line 11", "is unusable"),
        ("file = \"robots.txt\"", "file = \"huge.txt\"", "line 12", "over 512 KiB"),
        ("file = \"robots.txt\"", "", "line 12", "either file or url"),
        ("enforce", "enforced", "line 14", "did you mean `enforce`"),
    ];
    for (right, wrong, line, cause) in cases {
        folder.write("agentsig.toml", SITE.replace(right, wrong));
        folder.write("request.txt", "GET / HTTP/1.1\nHost: api.example\n");
        let error = folder.refused("verify --config agentsig.toml request.txt");
        [line, cause].iter().for_each(|part| assert_has(&error, part));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn check_fetches_every_list_and_explains_an_address() {
    let (folder, ca, dns) = (folder(), TestCa::new(), DnsServer::start().await);
    let server = TlsServer::start(&ca).await;
    server.respond("192.0.2.0/24\n2001:db8::/32");
    folder.write("ca.pem", ca.pem());
    // This name server knows no real list's host.
    let discovery = format!(
        "[discovery]\nnameservers = ['{}']\nextra_ca = 'ca.pem'\ndangerous_allow_networks = ['127.0.0.0/8']",
        dns.address()
    );
    folder.write("agentsig.toml", SITE.replace("ranges.txt", &server.origin()) + &discovery);
    let cases = [
        ("crawlers", 1, "has 2 prefixes"),
        ("crawlers", 1, "gptbot: cannot get the address list at https://openai.com/gptbot.json"),
        ("crawler:examplebot --address 192.0.2.1", 0, "verified: its address is listed"),
        ("crawler:examplebot --address 203.0.113.1", 1, "impostor: 203.0.113.1 is not"),
        ("crawler:gptbot --address 203.0.113.1", 1, "claimed: cannot get"),
        ("crawler:exmplebot", 2, "did you mean \"crawler:examplebot\""),
    ];
    for (arguments, status, expected) in cases {
        let ran = folder.run(&format!("check {arguments} --config agentsig.toml"));
        assert_has(&(ran.stdout + &ran.stderr), expected);
        assert_eq!(ran.status, status, "{arguments}");
    }
}
