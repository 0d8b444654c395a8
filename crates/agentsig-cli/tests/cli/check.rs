//! `check`

use agentsig_tests::{DnsServer, TestCa, TlsServer};
use http::StatusCode;

use crate::support::{Folder, assert_has};

/// Loads the lines of `publish dns` into the server.
pub(crate) fn publish_dns(folder: &Folder, dns: &DnsServer, options: &str) {
    let zone = folder
        .ok(&format!("publish dns --agent bot@example.com --url https://bot.example {options}"));
    for line in zone.lines() {
        let strings: Vec<_> = line.split('"').skip(1).step_by(2).collect();
        dns.set_txt_strings(line.split_once(". ").unwrap().0, 60, &strings);
    }
}

#[track_caller]
fn assert_finds(folder: &Folder, line: &str, status: i32, finding: &str) {
    let ran = folder.run(line);
    assert_eq!(ran.status, status, "{ran:?}");
    assert_has(&ran.stdout, finding);
}

#[tokio::test(flavor = "multi_thread")]
async fn records_that_are_missing_expiring_or_for_another_key_are_reported() {
    let (folder, dns) = (Folder::new(), DnsServer::start().await);
    let check = format!("check bot@example.com --nameserver {}", dns.address());
    assert_finds(&folder, &check, 1, "no policy record");
    publish_dns(&folder, &dns, "--key agent.key --expires 2030-06-01T00:00:00Z");
    let at = |day| format!("{check} --at 2030-{day}T00:00:00Z");
    assert_finds(&folder, &format!("{} --key agent.key", at("01-01")), 0, "until 2030-06-01");
    assert_finds(&folder, &at("05-25"), 0, "expires soon");
    assert_finds(&folder, &at("06-02"), 1, "key_expired");
    folder.ok("keygen --out other.key");
    assert_finds(&folder, &format!("{} --key other.key", at("01-01")), 1, "is not published");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_is_fetched_as_a_verifier_would() {
    let (folder, ca, dns) = (Folder::new(), TestCa::new(), DnsServer::start().await);
    let site = TlsServer::start(&ca).await;
    dns.set_addresses("bot.example", &["127.0.0.1"]);
    folder.write("ca.pem", ca.pem());
    let (agent, dns) = (site.origin_as("bot.example"), dns.address());
    let guarded = format!("check {agent} --nameserver {dns} --extra-ca ca.pem --key agent.key");
    assert_finds(&folder, &guarded, 1, "key_unavailable");
    assert_eq!(site.connections(), 0);

    let check = format!("{guarded} --dangerous-allow-network 127.0.0.0/8");
    assert_finds(&folder, &check, 1, "404");
    site.respond((StatusCode::OK, folder.ok("publish directory --key agent.key")));
    assert_finds(&folder, &check, 0, "require a signed directory");
    site.respond((StatusCode::OK, folder.ok("publish directory --key agent.key --expires 1000")));
    assert_finds(&folder, &check, 1, "no key that is in force");
    site.respond((StatusCode::OK, format!(r#"{{"keys":[{}]}}"#, folder.read("agent.key"))));
    assert_finds(&folder, &check, 1, "secret key material");
}

#[test]
fn approvals_and_secrets_are_checked_against_a_configuration() {
    let folder = Folder::new();
    let approved = format!("{{ namespace = 'alice', public_key = '{}' }}", folder.public_key);
    folder
        .write("c.toml", format!("sigilum.approved = [{approved}]\naip.secrets = 'secrets.toml'"));
    folder.ok("keygen --sigilum alice --out other.json");
    folder.ok("keygen --aip partner --out other.toml");
    for (arguments, status, finding) in [
        ("did:sigilum:alice --key identity.json", 0, "is approved"),
        ("did:sigilum:alice --key other.json", 1, "is not approved"),
        ("aip:partner --key secrets.toml", 0, "has a secret"),
        ("aip:partner --key other.toml", 1, "another secret"),
        ("aip:nobody", 1, "no secret"),
    ] {
        assert_finds(&folder, &format!("check --config c.toml {arguments}"), status, finding);
    }
}
