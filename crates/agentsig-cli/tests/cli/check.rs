//! `check`

use std::time::Duration;

use agentsig::keys::KeySet;
use agentsig::rfc9421::directory::{self, MEDIA_TYPE};
use agentsig::{Origin, RequestView, SigningKey, UnixTime};
use agentsig_tests::{DnsServer, TestCa, TlsServer};
use http::{HeaderMap, StatusCode};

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
    assert_finds(&folder, &guarded, 1, "see --dangerous-allow-network");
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

/// When the directory below is signed, for an hour.
const SIGNED_AT: u64 = 1_700_000_000;

/// A directory of one key on loopback, and a folder from which to check it.
struct Published {
    folder: Folder,
    site: TlsServer,
    dns: DnsServer,
    key: SigningKey,
}

impl Published {
    async fn new() -> Self {
        let (folder, ca, dns) = (Folder::new(), TestCa::new(), DnsServer::start().await);
        folder.write("ca.pem", ca.pem());
        Self { folder, site: TlsServer::start(&ca).await, dns, key: SigningKey::generate() }
    }

    /// Serves the directory, signed, after `edit_body` and then `edit_headers`.
    async fn serve(&self, edit_body: fn(String) -> String, edit_headers: fn(&mut HeaderMap)) {
        let body = edit_body(KeySet::new([self.key.verifying_key().clone()]).to_directory());
        let (head, ()) = http::Request::get(self.site.origin()).body(()).unwrap().into_parts();
        let (origin, keys) = (Origin::of(&head.uri).unwrap(), [self.key.clone()]);
        let (created, hour) = (UnixTime::from_secs(SIGNED_AT), Duration::from_hours(1));
        let request = RequestView::new(&origin, &head);
        let mut headers =
            directory::sign(request, body.as_bytes(), &keys, created, hour).await.unwrap();
        headers.insert("content-type", MEDIA_TYPE.parse().unwrap());
        edit_headers(&mut headers);
        self.site.respond((headers, body));
    }

    /// What `check` prints for the agent at `path`, which must be no error.
    fn check(&self, path: &str, at: u64) -> String {
        self.folder.ok(&format!(
            "check {}{path} --at {at} --nameserver {} --extra-ca ca.pem --dangerous-allow-network 127.0.0.0/8",
            self.site.origin(),
            self.dns.address()
        ))
    }
}

fn without_req(headers: &mut HeaderMap) {
    let input = headers["signature-input"].to_str().unwrap().replace(";req", "");
    headers.insert("signature-input", input.parse().unwrap());
}

fn unsigned(headers: &mut HeaderMap) {
    headers.remove("signature");
    headers.remove("signature-input");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directorys_signature_is_judged_at_the_given_time_and_its_fault_is_named() {
    let published = Published::new().await;
    published.serve(|body| body, |_| {}).await;
    let output = published.check("", SIGNED_AT + 60);
    assert!(output.contains("response is signed") && !output.contains("warning"), "{output}");
    assert_has(&published.check("", SIGNED_AT + 7200), "signature fails: expired");

    let faults: [(fn(&mut HeaderMap), _); 2] =
        [(unsigned, "is not signed"), (without_req, "without ;req")];
    for (edit, cause) in faults {
        published.serve(|body| body, edit).await;
        let output = published.check("", SIGNED_AT);
        assert!(output.contains(cause) && !output.contains("cannot get"), "{output}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_configuration_that_requires_signed_directories_keeps_to_the_given_time() {
    let published = Published::new().await;
    published.serve(|body| body, |_| {}).await;
    let config = format!(
        "[discovery]\nnameservers = ['{}']\nextra_ca = 'ca.pem'\n\
         dangerous_allow_networks = ['127.0.0.0/8']\nrequire_signed_directories = true",
        published.dns.address()
    );
    published.folder.write("c.toml", config);
    let check = |at| format!("check {} --config c.toml --at {at}", published.site.origin());
    assert_finds(&published.folder, &check(SIGNED_AT), 0, "response is signed");
    assert_finds(&published.folder, &check(SIGNED_AT + 7200), 1, "expired");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_generation_of_verifier_accepts_a_directory_or_says_why_not() {
    type Case = (&'static str, fn(String) -> String, fn(&mut HeaderMap), [&'static str; 3]);
    const YES: &str = "accepted by";
    let cases: [Case; 7] = [
        ("", |body| body, |_| {}, [YES; 3]),
        ("", |body| body, unsigned, ["is not signed", YES, YES]),
        ("", |body| body, |headers| _ = headers.remove("content-type"), ["Content-Type"; 3]),
        (
            "/keys",
            |body| body,
            |headers| _ = headers.remove("content-type"),
            ["must be at", YES, YES],
        ),
        ("", |body| body.replace(r#""kid": ""#, r#""kid": "my-"#), |_| {}, [YES, "kid", "kid"]),
        (
            "",
            |body| body.replace(r#""crv""#, r#""alg": "EdDSA", "crv""#),
            |_| {},
            [YES, "RFC 9421", YES],
        ),
        (
            "",
            |body| body.replace(r#""crv""#, r#""alg": "ed25519", "crv""#),
            |_| {},
            [YES, YES, "JOSE"],
        ),
    ];
    let published = Published::new().await;
    for (path, edit_body, edit_headers, expected) in cases {
        published.serve(edit_body, edit_headers).await;
        let output = published.check(path, SIGNED_AT);
        for (form, expected) in ["quoted", "typed", "url"].into_iter().zip(expected) {
            assert_has(output.lines().find(|line| line.starts_with(form)).unwrap(), expected);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pinned_directory_is_not_fetched() {
    let Published { folder, site, dns, .. } = Published::new().await;
    folder.write("keys.json", folder.ok("publish directory --key agent.key"));
    let (agent, dns) = (site.origin(), dns.address());
    let config = format!(
        "[discovery]\nnameservers = ['{dns}']\ndangerous_allow_networks = ['127.0.0.0/8']\n\
         pinned_directories = {{ '{agent}' = 'keys.json' }}"
    );
    folder.write("c.toml", config);
    assert_finds(&folder, &format!("check {agent} --config c.toml --key agent.key"), 0, "pinned");
    assert_eq!(site.connections(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agents_pinned_keys_and_its_replaced_directory_are_used_as_a_verifier_would() {
    let published = Published::new().await;
    published.serve(|body| body, |_| {}).await;
    let Published { folder, site, dns, .. } = published;
    folder.write("keys.json", folder.ok("publish directory --key agent.key"));
    folder.ok("keygen --out other.key");
    let (agent, dns) = (site.origin(), dns.address());
    let config = format!(
        "[discovery]\nnameservers = ['{dns}']\nextra_ca = 'ca.pem'\n\
         dangerous_allow_networks = ['127.0.0.0/8']\n\
         [ucp]\nagents = [{{ url = '{agent}/profile', keys = 'keys.json' }}]\n\
         [web_bot_auth]\nagents = [{{ url = '{agent}/', keys = 'keys.json' }}, \
         {{ url = 'https://moved.example', directory = '{agent}' }}]"
    );
    folder.write("c.toml", config);
    let check = |agent: &str, key: &str| format!("check {agent} --config c.toml --key {key}");
    assert_finds(&folder, &check(&agent, "agent.key"), 0, "pinned");
    assert_finds(&folder, &check(&agent, "other.key"), 1, "is not published");
    assert_finds(&folder, &check(&format!("ucp:{agent}/profile"), "other.key"), 1, "pinned");
    assert_eq!(site.connections(), 0);
    assert_finds(&folder, "check https://moved.example --config c.toml", 0, &agent);
}

#[test]
fn strict_in_a_configuration_refuses_the_older_forms() {
    let folder = Folder::new();
    folder.write("keys.json", folder.ok("publish directory --key agent.key"));
    let headers = folder.ok("sign --scheme web-bot-auth --key agent.key --agent https://bot.example --quoted-agent https://api.example.com/");
    folder.write("request.txt", format!("GET / HTTP/1.1\nHost: api.example.com\n{headers}\n"));
    for (strict, status, finding) in [(false, 0, "verified"), (true, 1, "to be a dictionary")] {
        let config = format!(
            "origins = ['https://api.example.com']\n[web_bot_auth]\nstrict = {strict}\n\
             agents = [{{ url = 'https://bot.example', keys = 'keys.json' }}]"
        );
        folder.write("c.toml", config);
        assert_finds(&folder, "verify request.txt --config c.toml", status, finding);
    }
}
