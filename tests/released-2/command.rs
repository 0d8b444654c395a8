//! Scripts and configurations written for the second release. This is never edited: see README.md.

// New lints must not force an edit.
#![allow(warnings, clippy::all)]

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Far longer than anything takes, so that a hang fails instead of blocking.
const TIMEOUT: Duration = Duration::from_secs(240);

const BOT_ID: &str = "https://bot.example";
const UCP_ID: &str = "ucp:https://platform.example/.well-known/ucp";
const BOT: &str = "--scheme web-bot-auth --key agent.key --agent https://bot.example";
const SCRAPER: &str = "--scheme web-bot-auth --key agent.key --agent https://scraper.example";
const ACME: &str = "--scheme httpsig --key acme.key --tag acme-v1";
const UCP: &str = "--scheme ucp --key ucp.key --agent https://platform.example/.well-known/ucp";

/// Every agent's key is pinned, so nothing is looked up.
const SITE: &str = r#"
origins = ["https://api.example"]
mode = "optional"
deny = ["https://scraper.example"]
ask_for_signatures = true
web_bot_auth.agents = [
    { url = "https://bot.example", keys = "agent.key" },
    { url = "https://scraper.example", keys = "agent.key" },
]

[[ucp.agents]]
url = "https://platform.example/.well-known/ucp"
keys = "ucp.json"

[[httpsig]]
name = "acme"
keys = "acme.json"
tags = ["acme-v1"]

[[httpsig]]
name = "hooks"
secret = { file = "secret.txt" }
tags = ["hooks"]
require_components = ["@path"]

[[rules]]
name = "private"
paths = ["/private/*"]
mode = "require"
allow = ["httpsig:acme"]
require = ["method", "path", "query", "body", "nonce"]

[[rates]]
agents = ["https://bot.example"]
paths = ["/limited"]
requests = 1
per_secs = 86400
"#;

fn stored(path: &str) -> PathBuf {
    let mut folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    folders.find_map(|it| it.join("tests/stored").join(path).canonicalize().ok()).unwrap()
}

fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_agentsig"));
    command.current_dir(folder).args(line.split_whitespace()).stdin(Stdio::null());
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().to_lowercase().ends_with("_proxy") {
            command.env_remove(name);
        }
    }
    command
}

/// The stdout of a command that must exit with `status`.
#[track_caller]
fn run(folder: &Path, status: i32, line: &str) -> String {
    let output = command(folder, line).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn sign(folder: &Path, flags: &str, path: &str) -> String {
    run(folder, 0, &format!("sign {flags} https://api.example{path}"))
}

#[track_caller]
fn json(text: &str) -> Value {
    serde_json::from_str(text).expect(text)
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(*part), "{part} is not in {text}");
    }
}

/// A folder with `SITE` as site.toml, and the files that it names.
fn site() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let at = folder.path();
    run(at, 0, "keygen --alg ed25519 --out agent.key");
    run(at, 0, "keygen --alg ES256 --out ucp.key");
    run(at, 0, "keygen --alg ecdsa-p384-sha384 --pem --out acme.key");
    run(at, 0, "publish directory --key ucp.key --out ucp.json");
    run(at, 0, "publish directory --key acme.key --out acme.json");
    fs::write(at.join("secret.txt"), "a secret of thirty-two bytes, or more\n").unwrap();
    fs::write(at.join("body.json"), "{}").unwrap();
    fs::write(at.join("site.toml"), SITE).unwrap();
    folder
}

#[test]
fn verify_applies_the_rules_to_what_sign_prints() {
    let folder = site();
    let at = folder.path();
    let verify = |signer: &str, path: &str, flags: &str, status: i32| {
        let request =
            format!("GET {path} HTTP/1.1\nHost: api.example\n{}\n", sign(at, signer, path));
        fs::write(at.join("request.txt"), request).unwrap();
        json(&run(at, status, &format!("verify --json {flags} request.txt")))
    };
    let hooks = "--scheme httpsig --key secret.txt --alg hmac-sha256 --key-id k --tag hooks";
    let signers = [(ACME, "httpsig:acme"), (hooks, "httpsig:hooks"), (UCP, UCP_ID), (BOT, BOT_ID)];
    for (signer, id) in signers {
        assert_eq!(verify(signer, "/a?b=1", "--config site.toml", 0)["agent"], id);
        let passes = signer == ACME;
        let report = verify(signer, "/private/a", "--config site.toml", if passes { 0 } else { 1 });
        assert_eq!(report["reason"].as_str(), (!passes).then_some("not_allowed"));
        let ruling = &report["ruling"];
        assert!(ruling["rule"] == "private" && ruling["mode"] == "require", "{report}");
        assert_eq!(ruling["passes"].as_bool(), Some(passes));
    }
    assert_eq!(verify(ACME, "/a", "--key acme.json", 0)["agent"], "httpsig:local");

    for (agent, key) in [("httpsig:acme", "acme.json"), (UCP_ID, "ucp.json")] {
        run(at, 0, &format!("check {agent} --config site.toml --key {key}"));
        run(at, 1, &format!("check {agent} --config site.toml --key agent.key"));
    }
}

#[test]
fn sign_takes_its_new_options() {
    let folder = site();
    let at = folder.path();
    let headers = |flags: &str| sign(at, &format!("{flags} --at 1800000000"), "/");

    let chosen = "--key-id k --cover-only @path,@method --cover @scheme --lifetime 9";
    let printed = headers(&format!("{ACME} {chosen} --omit nonce --omit alg"));
    let components = r#"("@path" "@method" "@scheme")"#;
    assert_has(&printed, &[components, "expires=1800000009", "keyid=\"k\"", "tag=\"acme-v1\""]);
    assert!(!printed.contains(";nonce=") && !printed.contains(";alg="), "{printed}");
    assert!(!headers(&format!("{ACME} --omit expires")).contains(";expires="));

    run(at, 0, "keygen --alg hmac-sha256 --out shared.key");
    fs::copy(stored("v2/keys/rsa-v1_5-sha256.jwk"), at.join("rsa.key")).unwrap();
    for (key, alg) in [("shared.key", "hmac-sha256"), ("rsa.key", "rsa-v1_5-sha256")] {
        let printed = headers(&format!("--scheme httpsig --key {key} --key-id k --alg {alg}"));
        assert!(printed.contains(&format!(";alg=\"{alg}\"")), "{printed}");
    }

    let printed = headers(&format!("{UCP} --key-id k --send-nonce --lifetime 9 --body body.json"));
    assert_has(&printed, &["keyid=\"k\"", ";nonce=", "expires=1800000009"]);
    assert_has(&printed.to_lowercase(), &["ucp-agent: profile=", "idempotency-key: "]);
    let printed = headers(&format!("{UCP} --also-web-bot-auth"));
    assert_has(&printed, &["Signature-Agent: ", "tag=\"web-bot-auth\""]);

    for (form, agent) in [
        ("quoted", r#"Signature-Agent: "https://bot.example""#),
        ("typed", r#"Signature-Agent: sig1="https://bot.example""#),
        ("url", r#"="https://bot.example/.well-known/http-message-signatures-directory""#),
    ] {
        assert_has(&headers(&format!("{BOT} --form {form}")), &[agent]);
    }
}

/// Between them, the stored configurations have every new key.
#[test]
fn every_new_configuration_key_is_taken() {
    let at = &stored("v2/config");
    run(at, 0, "serve --check --config servers.toml");
    for (party, status) in [("bank", 0), ("webhook", 0), ("former", 1)] {
        let line = format!("verify --config agentsig.toml --at 1800000000 ../requests/{party}.txt");
        run(at, status, &line);
    }
}

struct Running {
    child: Child,
    stdout: Receiver<String>,
    stderr: Receiver<String>,
}

fn lines_of(source: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = channel();
    std::thread::spawn(move || {
        for line in BufReader::new(source).lines().map_while(Result::ok) {
            let _ = sender.send(line);
        }
    });
    receiver
}

impl Running {
    fn start(folder: &Path, line: &str) -> Self {
        let mut command = command(folder, line);
        // What a killed process leaves behind then goes with the folder.
        command.env("TMPDIR", folder).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let stdout = lines_of(child.stdout.take().unwrap());
        let stderr = lines_of(child.stderr.take().unwrap());
        Self { child, stdout, stderr }
    }

    /// Serves `SITE` with these tables. Gives the addresses that stderr has after each of `names`.
    fn serve<const N: usize>(folder: &Path, tables: &str, names: [&str; N]) -> (Self, [String; N]) {
        fs::write(folder.join("site.toml"), format!("{SITE}\n{tables}")).unwrap();
        let running = Self::start(folder, "serve --config site.toml");
        let (mut said, mut addresses) = (String::new(), HashMap::<String, String>::new());
        while !names.iter().all(|name| addresses.contains_key(*name)) {
            let line = running.stderr.recv_timeout(TIMEOUT).expect(&said);
            if let Some((name, address)) = line.split_once("listening on http://") {
                addresses.insert(name.trim().to_owned(), address.to_owned());
            }
            said.push_str(&line);
        }
        (running, names.map(|name| addresses[name].clone()))
    }

    /// The next line of the JSON access log for this path.
    fn logged(&self, path: &str) -> Value {
        loop {
            let line = json(&self.stdout.recv_timeout(TIMEOUT).unwrap());
            if line["path"] == path {
                return line;
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A server that answers each request with its head.
fn mirror() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            std::thread::spawn(move || {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: String =
                    lines.take_while(|it| !it.is_empty()).map(|it| it + "\n").collect();
                let fields = format!("Connection: close\r\nContent-Length: {}", head.len());
                let _ = write!(stream, "HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{head}");
            });
        }
    });
    address
}

#[derive(Debug)]
struct Reply {
    status: u16,
    head: String,
    body: String,
}

impl Reply {
    fn header(&self, wanted: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim())
    }
}

/// `head` has LF for CRLF, and no blank line.
fn exchange(address: &str, head: &str, body: &str) -> Reply {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    let length =
        if body.is_empty() { String::new() } else { format!("Content-Length: {}\n", body.len()) };
    let request = format!("{head}{length}Connection: close\n\n{body}");
    stream.write_all(request.replace('\n', "\r\n").as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    Reply { status: head[9..12].parse().unwrap(), head: head.to_owned(), body: body.to_owned() }
}

fn get(address: &str, path: &str, headers: &str) -> Reply {
    exchange(address, &format!("GET {path} HTTP/1.1\nHost: api.example\n{headers}"), "")
}

/// A page of the admin listener, once it has `part`.
fn page(admin: &str, path: &str, part: &str) -> String {
    let started = Instant::now();
    loop {
        // HTTP/1.0 has no chunks.
        let reply = exchange(admin, &format!("GET {path} HTTP/1.0\nHost: {admin}\n"), "");
        if reply.status == 200 && reply.body.contains(part) {
            return reply.body;
        }
        assert!(started.elapsed() < TIMEOUT, "{part} is not in {reply:?}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn proxy_table(settings: &str) -> String {
    let listen = "listen = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'";
    format!("[proxy]\n{listen}\nupstream = 'http://{}'\n{settings}", mirror())
}

#[test]
fn the_proxy_applies_rules_and_rates_and_reports_them() {
    let folder = site();
    let at = folder.path();
    let table = proxy_table("access_log = 'json'\ntrusted_proxies = ['127.0.0.0/8']");
    let (running, [front, admin]) = Running::serve(at, &table, ["", "admin"]);

    let headers = sign(at, ACME, "/private/a") + "X-Forwarded-For: 192.0.2.9\n";
    let seen = get(&front, "/private/a", &headers).body.to_lowercase();
    assert_has(&seen, &["\nagentsig-agent: httpsig:acme\n", "\nagentsig-scheme: httpsig\n"]);
    assert_has(&seen, &["\nagentsig-body: covered\n", "\nx-forwarded-host: api.example\n"]);
    let line = running.logged("/private/a");
    assert!(line["rule"] == "private" && line["server"] == "proxy", "{line}");
    assert!(line["client"] == "192.0.2.9" && line["agent"] == "httpsig:acme", "{line}");

    let open = get(&front, "/open", "");
    assert!(open.status == 200 && open.header("accept-signature").is_some(), "{open:?}");
    assert_has(&open.body.to_lowercase(), &["\nagentsig-body: uncovered\n"]);
    assert_eq!(get(&front, "/private/a", "").status, 403);
    assert_eq!(get(&front, "/denied", &sign(at, SCRAPER, "/denied")).status, 403);
    assert_eq!(running.logged("/denied")["reason"], "not_allowed");
    assert_eq!(get(&front, "/forged", &sign(at, BOT, "/a")).status / 100, 4);
    let line = running.logged("/forged");
    assert!(line["claimed_agent"] == BOT_ID && line["reason"] == "bad_signature", "{line}");
    assert_eq!(get(&front, "/limited", &sign(at, BOT, "/limited")).status, 200);
    let over = get(&front, "/limited", &sign(at, BOT, "/limited"));
    assert!(over.status == 429 && over.header("retry-after").is_some(), "{over:?}");

    let status = json(&page(&admin, "/status.json", "rate_limited"));
    for name in ["from", "to", "started", "interval_secs", "claimed_agents", "nameless", "dropped"]
    {
        assert!(!status[name].is_null(), "{name} is not in {status}");
    }
    let unsigned = &status["requests"]["unsigned"];
    assert!(unsigned["total"] == 2 && unsigned["series"].is_array(), "{status}");
    let mut agents = status["verified_agents"].as_array().unwrap().iter();
    let bot = agents.find(|it| it["id"] == BOT_ID).unwrap();
    assert!(bot["named"] == true && bot["scheme"] == "web-bot-auth", "{bot}");
    assert!(bot["requests"]["verified"]["total"] == 1 && bot["failures"].is_array(), "{bot}");
    let mut failures = status["failures"].as_array().unwrap().iter();
    let forged = failures.find(|it| it["reason"] == "bad_signature").unwrap();
    assert!(forged["count"] == 1 && forged["example_agent"] == BOT_ID, "{forged}");
    assert!(forged["cause"].is_string() && forged["fix"].is_string(), "{forged}");

    page(&admin, "/", "bot.example");
    let labels = r#"{agent="https://bot.example",outcome="verified",reason="none"} 1"#;
    page(&admin, "/metrics", &format!("agentsig_agent_requests_total{labels}"));
}

#[test]
fn forward_auth_answers_each_gateways_check() {
    let folder = site();
    let at = folder.path();
    for gateway in ["nginx", "caddy", "traefik", "envoy", "haproxy"] {
        let table = format!(
            "[forward_auth]\ngateway = '{gateway}'\nlisten = '127.0.0.1:0'\n\
             admin_listen = '127.0.0.1:0'\naccess_log = 'json'"
        );
        let (running, [checks, admin]) = Running::serve(at, &table, ["forward auth", "admin"]);
        // `shown` is what the gateway knows of the body.
        let check = |method: &str, path: &str, headers: &str, shown: &str| {
            let (verb, body) = if shown == "whole" { ("POST", "{}") } else { ("GET", "") };
            let start = match gateway {
                "envoy" => format!(
                    "{method} {path} HTTP/1.1\nHost: api.example\nX-Envoy-Auth-Partial-Body: {}",
                    shown == "length=2"
                ),
                "nginx" => format!(
                    "{verb} /body/{shown} HTTP/1.1\nHost: agentsig\nX-Original-Method: {method}\n\
                     X-Original-URL: https://api.example{path}"
                ),
                _ => format!(
                    "{verb} /body/{shown} HTTP/1.1\nHost: agentsig\nX-Forwarded-Method: {method}\n\
                     X-Forwarded-Host: api.example\nX-Forwarded-Uri: {path}"
                ),
            };
            exchange(&checks, &format!("{start}\n{headers}"), body)
        };

        let pass = check("GET", "/private/a?b=1", &sign(at, ACME, "/private/a?b=1"), "length=0");
        assert_eq!(pass.status, 200, "{gateway}: {pass:?}");
        for (name, value) in [
            ("agentsig-outcome", "verified"),
            ("agentsig-agent", "httpsig:acme"),
            ("agentsig-scheme", "httpsig"),
            ("agentsig-body", "covered"),
            ("agentsig-subject", ""),
            ("agentsig-reason", ""),
        ] {
            assert_eq!(pass.header(name), Some(value), "{gateway}: {pass:?}");
        }
        let line = running.logged("/private/a");
        assert!(line["server"] == "forward_auth" && line["rule"] == "private", "{line}");

        let post = || sign(at, &format!("{BOT} --body body.json"), "/limited");
        let unseen = check("POST", "/limited", &post(), "length=2");
        assert_eq!(unseen.header("agentsig-agent"), Some(BOT_ID), "{gateway}: {unseen:?}");
        assert_eq!(unseen.header("agentsig-body"), Some("uncovered"));
        let over = check("POST", "/limited", &post(), "length=2");
        if gateway == "nginx" {
            assert_eq!((over.status, over.header("agentsig-status")), (403, Some("429")));
            assert_has(over.header("agentsig-refusal").unwrap(), &["rate_limited"]);
        } else {
            assert_eq!(over.status, 429, "{gateway}: {over:?}");
        }
        if !matches!(gateway, "nginx" | "caddy") {
            let whole =
                check("POST", "/a", &sign(at, &format!("{BOT} --body body.json"), "/a"), "whole");
            assert_eq!(whole.header("agentsig-body"), Some("covered"), "{gateway}: {whole:?}");
        }
        assert_eq!(check("GET", "/a", "", "length=0").header("agentsig-outcome"), Some("unsigned"));
        assert_eq!(check("GET", "/private/a", "", "length=0").status, 403);
        page(&admin, "/metrics", "agentsig_forward_auth_responses_total{status=\"200\"}");
    }
}

#[test]
fn an_agents_directory_is_served() {
    let folder = site();
    let table = "[directory]\nlisten = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'\n\
                 url = 'https://bot.example'\nkeys = ['agent.key']\nmax_age_secs = 600";
    let (_running, [directory, admin]) =
        Running::serve(folder.path(), table, ["directory", "admin"]);
    let head = "GET /.well-known/http-message-signatures-directory HTTP/1.1\nHost: bot.example\n";
    let reply = exchange(&directory, head, "");
    assert!(reply.header("signature").is_some() && reply.body.contains("Ed25519"), "{reply:?}");
    assert_has(reply.header("cache-control").unwrap(), &["max-age=600"]);
    let again = format!("{head}If-None-Match: {}\n", reply.header("etag").unwrap());
    assert_eq!(exchange(&directory, &again, "").status, 304);
    page(&admin, "/metrics", "agentsig_directory_responses_total{status=\"200\"}");
}

#[cfg(unix)]
#[test]
fn sighup_reloads_and_a_used_signature_stays_used() {
    let folder = site();
    let (at, table) = (folder.path(), proxy_table(""));
    let (running, [front, admin]) = Running::serve(at, &table, ["", "admin"]);
    let reload = |mode: &str, result: &str| {
        let config = format!("{}\n{table}", SITE.replace("optional", mode));
        fs::write(at.join("site.toml"), config).unwrap();
        let hang_up = format!("kill -HUP {}", running.child.id());
        assert!(Command::new("sh").arg("-c").arg(hang_up).status().unwrap().success());
        page(&admin, "/metrics", &format!("agentsig_reloads_total{{result=\"{result}\"}} 1"));
    };
    let headers = sign(at, ACME, "/a");
    assert_eq!(get(&front, "/a", &headers).status, 200);

    reload("no such mode", "failed");
    let open = get(&front, "/a", "X-Real-IP: 192.0.2.9\n");
    assert!(open.status == 200 && !open.body.contains("192.0.2.9"), "{open:?}");
    reload("require", "applied");
    assert_eq!(get(&front, "/a", "").status, 403);
    assert_has(&get(&front, "/a", &headers).body, &["replayed"]);
}

fn base64(text: &str) -> String {
    let alphabet = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let bits: String = text.bytes().map(|byte| format!("{byte:08b}")).collect();
    let mut encoded = String::new();
    for start in (0..bits.len()).step_by(6) {
        let digit = format!("{:0<6}", &bits[start..bits.len().min(start + 6)]);
        encoded.push(char::from(alphabet[usize::from_str_radix(&digit, 2).unwrap()]));
    }
    let padding = "=".repeat((4 - encoded.len() % 4) % 4);
    format!("{encoded}{padding}")
}

#[test]
fn run_signs_for_the_hosts_that_it_is_given() {
    let folder = site();
    let (at, ours, other) = (folder.path(), mirror(), mirror());
    fs::copy(stored("v1/config/ca.pem"), at.join("ca.pem")).unwrap();
    for (flags, signs) in [("--dangerous-allow-http", true), ("--only-when-asked", false)] {
        let line = format!(
            "run --key agent.key --agent {BOT_ID} --listen 127.0.0.1:0 --only {ours} \
             --extra-ca ca.pem {flags}"
        );
        let running = Running::start(at, &line);
        let names = ["PROXY", "PROXY_USERNAME", "PROXY_PASSWORD", "CERTIFICATE_PIN", "CA_FILE"];
        let names = names.map(|name| format!("AGENTSIG_{name}"));
        let mut printed = HashMap::<String, String>::new();
        while !names.iter().all(|name| printed.contains_key(name)) {
            let line = running.stdout.recv_timeout(TIMEOUT).unwrap();
            let (name, value) = line.split_once('=').unwrap();
            printed.insert(name.to_owned(), value.to_owned());
        }
        let [url, user, password, _, authorities] = names.map(|name| printed[&name].clone());
        assert_has(&fs::read_to_string(authorities).unwrap(), &["BEGIN CERTIFICATE"]);
        let proxy = url.trim_start_matches("http://").trim_end_matches('/');
        let login =
            format!("Proxy-Authorization: Basic {}\n", base64(&format!("{user}:{password}")));
        let fetch = |site: &str, login: &str| {
            exchange(proxy, &format!("GET http://{site}/a HTTP/1.1\nHost: {site}\n{login}"), "")
        };

        let refused = fetch(&ours, "");
        assert!(refused.status == 407 && refused.header("proxy-status").is_some(), "{refused:?}");
        for (site, is_signed) in [(&ours, signs), (&other, false)] {
            fs::write(at.join("request.txt"), fetch(site, &login).body + "\n").unwrap();
            let line = "verify --json --key agent.key request.txt";
            let report = json(&run(at, if is_signed { 0 } else { 1 }, line));
            assert_eq!(report["outcome"], if is_signed { "verified" } else { "unsigned" });
        }
    }
}

#[cfg(unix)]
#[test]
fn run_gives_a_program_its_variables_and_takes_its_status() {
    let folder = site();
    let script = r#"echo "$https_proxy" "$HTTP_PROXY" "$AGENTSIG_PROXY"
        test -s "$SSL_CERT_FILE" && test -s "$AGENTSIG_CA_FILE" && exit 7"#;
    let output =
        command(folder.path(), &format!("run {UCP} -- sh -c")).arg(script).output().unwrap();
    assert_eq!(output.status.code(), Some(7), "{output:?}");
    assert_eq!(String::from_utf8_lossy(&output.stdout).matches("http://").count(), 3, "{output:?}");
}
