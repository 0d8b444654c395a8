//! The configuration file.

use agentsig_tests::DnsServer;

use crate::running::{Proxy, echoing};
use crate::support::{
    AIP, APERTOID, Folder, Ran, SIGILUM, WEB_BOT_AUTH, as_saved, assert_has, workspace,
};

const ORIGINS: &str = "origins = ['https://api.example']";
const PROXY: &str = "proxy = { listen = '127.0.0.1:0', upstream = 'http://127.0.0.1:1' }";

#[test]
fn the_manuals_examples_load() {
    let folder = Folder::new();
    folder.write("aip-secrets.toml", folder.read("secrets.toml"));
    folder.write("ca.pem", agentsig_tests::TestCa::new().pem());
    for name in ["pinned.jwks.json", "bot.jwks.json"] {
        folder.ok(&format!("publish directory --key agent.key --out {name}"));
    }
    for page in ["docs/configuration.md", "docs/proxy.md", "docs/command.md"] {
        let manual = std::fs::read_to_string(workspace(page)).unwrap();
        let example = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
        folder.write("c.toml", example.replace("ed25519:…", &folder.public_key));
        folder.ok("serve --check --config c.toml");
    }
}

#[test]
fn a_configuration_loads_however_it_is_saved_and_from_any_folder() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("etc")).unwrap();
    let head = folder.head(AIP, "GET", "/");
    for saved in as_saved(&format!("{ORIGINS}\n[aip]\nsecrets = '../secrets.toml'\n")) {
        folder.write("etc/c.toml", saved);
        assert_eq!(folder.verify_with("--config etc/c.toml", &head)["outcome"], "verified");
    }
}

#[test]
fn an_unknown_key_in_any_table_is_named_with_its_line() {
    let folder = Folder::new();
    let tables = "web_bot_auth [web_bot_auth.agents] apertoid sigilum sigilum.feed [sigilum.approved] \
                  aip aip.keys.a nonces discovery proxy proxy.tls";
    for table in tables.split(' ').map(|name| format!("[{name}]")).chain([String::new()]) {
        folder.write("c.toml", format!("{ORIGINS}\n{table}\nbogus = 1"));
        let error = folder.refused("proxy --check --config c.toml");
        assert_has(&error, "c.toml: line 3");
        assert_has(&error, "unknown key `bogus`");
    }
}

#[test]
fn errors_never_quote_a_value() {
    let folder = Folder::new();
    for line in [
        "nonces.redis = \"redis://:hunter2@h",
        "nonces.redis = redis://:hunter2@h",
        "nonces.redis = ['hunter2']",
        "nonces.reddis = 'hunter2'",
        "nonces.redis_cluster = 'redis://:hunter2@h'",
        "nonces.redis = 'nope://:hunter2@h'",
        "nonces = 'hunter2, expected hunter2'",
        "mode = 'hunter2'",
    ] {
        folder.write("c.toml", format!("{ORIGINS}\n{PROXY}\n{line}\n[web_bot_auth]"));
        let error = folder.refused("proxy --config c.toml");
        assert!(error.contains("c.toml") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused_with_their_cause() {
    let folder = Folder::new();
    for (lines, cause) in [
        ("", "at least one scheme"),
        ("[sigilum]", "set approved, feed or did_documents"),
        ("[aip]", "needs secrets or keys"),
        ("[aip]\nsecrets = 'gone.toml'", "gone.toml"),
        ("[aip]\nkeys.a.env = 'AGENTSIG_UNSET'", "AGENTSIG_UNSET"),
        ("[apertoid]\nwindow_secs = -1", "line 4"),
        ("[apertoid]\n[nonces]\nnamespace = 'a'", "needs redis"),
        ("[apertoid]\n[discovery]\nextra_ca = 'agent.key'", "agent.key: expected certificates"),
        ("[apertoid]\n[discovery]\nmax_ttl_secs = 1", "min_ttl"),
    ] {
        folder.write("c.toml", format!("{ORIGINS}\n{PROXY}\n{lines}"));
        assert_has(&folder.refused("proxy --check --config c.toml"), cause);
    }
}

#[test]
fn a_secret_comes_from_a_file_or_the_environment() {
    let folder = Folder::new();
    let secret = folder.read("secrets.toml").split('"').nth(1).unwrap().to_owned();
    folder.write("secret.txt", &as_saved(&format!("{secret}\n"))[0]);
    folder.write("request.txt", folder.head(AIP, "GET", "/"));
    for source in ["file = 'secret.txt'", "env = 'PARTNER'"] {
        folder.write("c.toml", format!("{ORIGINS}\naip.keys.partner = {{ {source} }}"));
        let mut verify = folder.command("verify --json --config c.toml request.txt");
        assert_eq!(Ran::of(verify.env("PARTNER", &secret)).report()["agent"], "aip:partner");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn options_reach_the_library() {
    let (folder, dns) = (Folder::new(), DnsServer::start().await);
    crate::check::publish_dns(&folder, &dns, "--key agent.key");
    let common = format!(
        "{ORIGINS}\ndiscovery.nameservers = ['{}']\naip.secrets = 'secrets.toml'\n\
         discovery.pinned_directories = {{ 'https://bot.example' = 'agent.key' }}\n\
         web_bot_auth.keys = 'agent.key'\napertoid.claimed_domain_header = 'from'\n\
         sigilum.approved = [{{ namespace = 'alice', public_key = '{}' }}]",
        dns.address(),
        folder.public_key
    );
    folder.write("body", "body");
    let now = agentsig::Clock::now(&agentsig::SystemClock).as_secs();
    for (signer, line, reason) in [
        (AIP, "allow = ['aip:other']", "not_allowed"),
        (AIP, "max_body_bytes = 3", "body_too_large"),
        (AIP, "max_header_bytes = 9", "malformed"),
        (AIP, "aip.window_secs = 60", "expired"),
        (AIP, "aip.dangerous_exclude_query = true", "bad_signature"),
        (SIGILUM, "sigilum.max_age_secs = 60", "expired"),
        (APERTOID, "apertoid.window_secs = 60", "expired"),
        (
            APERTOID,
            "apertoid.caller_urls.'apertoid:Bot@example.com' = 'https://x.example'",
            "identity_mismatch",
        ),
        (WEB_BOT_AUTH, "web_bot_auth.max_lifetime_secs = 60", "lifetime_too_long"),
        (
            WEB_BOT_AUTH,
            "web_bot_auth.agents = [{ url = 'https://bot.example', max_lifetime_secs = 60 }]",
            "lifetime_too_long",
        ),
        (WEB_BOT_AUTH, "web_bot_auth.require_components = ['accept']", "insufficient_coverage"),
    ] {
        let request =
            folder.head(&format!("{signer} --at {now} --body body"), "POST", "/?a") + "\nbody";
        let options = format!("--config c.toml --at {}", now + 100);
        folder.write("c.toml", &common);
        assert_eq!(folder.verify_with(&options, &request)["outcome"], "verified", "{line}");
        folder.write("c.toml", format!("{common}\n{line}"));
        assert_eq!(folder.verify_with(&options, &request)["reason"], reason, "{line}");
    }

    let proxy =
        Proxy::start(&folder, &format!("mode = 'optional'\n{common}"), &echoing().await, "");
    let from = |from| proxy.send(&format!("GET / HTTP/1.1\nHost: api.example\nFrom: {from}\n"), "");
    assert_has(&from("Bot <bot@example.com>"), "HTTP/1.1 403");
    assert_has(&from("bot@other.example"), "HTTP/1.1 200");
}

#[test]
fn the_order_of_schemes_does_not_follow_the_file() {
    let folder = Folder::new();
    let bot = "[[web_bot_auth.agents]]\nurl = 'https://bot.example'\nkeys = 'agent.key'";
    folder.write("c.toml", format!("{ORIGINS}\n[aip]\nsecrets = 'secrets.toml'\n{bot}"));
    let both = folder.head(AIP, "GET", "/")
        + &folder.ok(&format!("sign {WEB_BOT_AUTH} https://api.example/"));
    let report = folder.verify_with("--config c.toml", both);
    assert_eq!(
        [&report["agent"], &report["signatures"][1]["agent"]],
        ["https://bot.example", "aip:partner"]
    );
}
