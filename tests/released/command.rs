//! Scripts and configurations written for version 0.1. This is never edited: see README.md.

// New lints must not force an edit.
#![allow(warnings, clippy::all)]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;

const SIGNERS: [(&str, &str); 4] = [
    ("web-bot-auth --key agent.key --agent https://bot.example", "https://bot.example"),
    ("apertoid --key agent.key --agent bot@example.com", "apertoid:bot@example.com"),
    ("sigilum --key identity.json --subject user-7", "did:sigilum:alice"),
    ("aip --key secrets.toml --agent partner", "aip:partner"),
];

fn stored() -> PathBuf {
    let mut folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    folders.find_map(|it| it.join("tests/stored/v1/config").canonicalize().ok()).unwrap()
}

fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_agentsig"));
    command.current_dir(folder).args(line.split_whitespace());
    command.env("AGENTSIG_STORED_SECRET", "a secret from the environment");
    command
}

/// The stdout of a command that must exit with `status`.
#[track_caller]
fn run(folder: &Path, status: i32, line: &str) -> String {
    let output = command(folder, line).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A folder with a key for each scheme, and the Sigilum identity's public key.
fn keys() -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let at = folder.path();
    assert_eq!(run(at, 0, "keygen --out agent.key").trim().len(), 43);
    assert_eq!(run(at, 0, "keygen --aip partner --out secrets.toml"), "aip:partner\n");
    let public = run(at, 0, "keygen --sigilum alice --out identity.json").trim().to_owned();
    std::fs::write(at.join("body.json"), "{}").unwrap();
    (folder, public)
}

#[test]
fn keys_are_made_and_published() {
    let (folder, _) = keys();
    let at = folder.path();
    run(at, 0, "keygen --pem --out old.key");
    run(at, 2, "keygen --out old.key");
    let directory = "publish directory --key agent.key old.key --not-before 1800000000 \
                     --expires 2030-01-01T00:00:00Z";
    let printed = run(at, 0, directory);
    let keys = &serde_json::from_str::<Value>(&printed).unwrap()["keys"];
    assert!(keys[0]["nbf"] == 1800000000 && keys[1]["exp"] == 1893456000, "{keys}");
    run(at, 0, &format!("{directory} --out directory.json"));
    assert_eq!(std::fs::read_to_string(at.join("directory.json")).unwrap(), printed);

    let dns = "publish dns --key agent.key --agent bot@example.com --url https://bot.example \
               --previous-key old.key --expires 4000000000 --policy warn --type hybrid --ttl 600";
    let zone = run(at, 0, dns);
    for part in ["bot._apertoid.example.com", "p=warn", "type=hybrid", "600", "prev="] {
        assert!(zone.contains(part), "{part} is not in {zone}");
    }
    assert!(run(at, 0, "completions bash").contains("keygen"));
    assert!(run(at, 0, "--version").starts_with("agentsig "));
}

#[test]
fn what_sign_prints_verify_accepts() {
    let (folder, public) = keys();
    let at = folder.path();
    let verify = format!(
        "verify --json --origin https://api.example --body body.json --key agent.key \
         --secrets secrets.toml --approve alice={public} --max-lifetime 600 \
         --dangerous-allow-test-keys --nameserver 127.0.0.1:9 \
         --dangerous-allow-network 127.0.0.1/32 request.txt"
    );
    for (signer, id) in SIGNERS {
        let line = format!("sign --scheme {signer} -X PUT --body body.json -H X-Tenant:7");
        let headers = run(at, 0, &format!("{line} https://api.example/a?b=1"));
        for (path, status, outcome) in [("a", 0, "verified"), ("c", 1, "invalid")] {
            let request = format!("PUT /{path}?b=1 HTTP/1.1\nHost: api.example\n{headers}\n");
            std::fs::write(at.join("request.txt"), request).unwrap();
            let report: Value = serde_json::from_str(&run(at, status, &verify)).unwrap();
            assert_eq!(report["outcome"], outcome);
            assert_eq!(report["signatures"][0]["claimed_agent"], id);
            assert_eq!(report["agent"].as_str(), (status == 0).then_some(id));
        }
    }
}

#[test]
fn sign_takes_its_options() {
    let (folder, _) = keys();
    let at = folder.path();
    let line = format!(
        "sign --scheme {} --method GET --header X-Tenant:7 --cover x-tenant --lifetime 60 \
         --at 1800000000 --nonce once --quoted-agent http://api.example/",
        SIGNERS[0].0
    );
    run(at, 2, &line);
    let headers = run(at, 0, &format!("{line} --dangerous-allow-http"));
    let agent = "Signature-Agent: \"https://bot.example\"\n";
    for part in [agent, "\"x-tenant\"", "expires=1800000060", "nonce=\"once\""] {
        assert!(headers.contains(part), "{part} is not in {headers}");
    }
    let headers = run(at, 0, &format!("sign --scheme {} https://api.example/", SIGNERS[0].0));
    assert!(headers.contains("Signature-Agent: sig1=\"https://bot.example\"\n"));
    run(at, 0, "sign --scheme web-bot-auth --key agent.key https://api.example/");
    let line =
        |signer| format!("sign --scheme {signer} --dangerous-exclude-query https://a.example/");
    run(at, 0, &line(SIGNERS[3].0));
    run(at, 2, &line(SIGNERS[1].0));
}

/// Between them, the stored configurations have every key.
#[test]
fn every_configuration_key_is_taken() {
    let at = &stored();
    for name in ["agentsig.toml", "cluster.toml", "memory.toml"] {
        run(at, 0, &format!("proxy --check --config {name}"));
    }
    run(at, 0, "verify --config agentsig.toml --at 1800000000 request.txt");
    run(at, 0, "check aip:partner --config agentsig.toml");
    let check = "check bot@example.com --config agentsig.toml --key keys.json --warn-days 1 --at";
    run(at, 0, &format!("{check} 1800000000"));
    run(at, 1, &format!("{check} 1900000000"));
    for subcommand in ["check", "verify"] {
        let help = run(at, 0, &format!("{subcommand} --dnssec --extra-ca ca.pem --help"));
        assert!(help.contains("--dnssec") && help.contains("--extra-ca"));
    }
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// An upstream that answers each request with its head.
fn mirror() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head: String = lines.take_while(|it| !it.is_empty()).map(|it| it + "\n").collect();
            let fields = format!("Connection: close\r\nContent-Length: {}", head.len());
            let _ = write!(stream, "HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{head}");
        }
    });
    address
}

/// The response, in lower case.
fn get(address: &str, path: &str, headers: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let request = format!("GET {path} HTTP/1.1\nHost: api.example\nConnection: close\n{headers}\n");
    stream.write_all(request.replace('\n', "\r\n").as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response.to_lowercase()
}

#[test]
fn the_proxy_tells_the_upstream_who_called() {
    let (folder, public) = keys();
    let at = folder.path();
    let config = format!(
        "origins = ['https://api.example']\nmode = 'optional'\n\
         [[web_bot_auth.agents]]\nurl = 'https://bot.example'\nkeys = 'agent.key'\n\
         [sigilum]\napproved = [{{ namespace = 'alice', public_key = '{public}' }}]\n\
         [aip]\nsecrets = 'secrets.toml'\n\
         [proxy]\nlisten = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'\n\
         upstream = 'http://{}'\naccess_log = 'json'",
        mirror()
    );
    std::fs::write(at.join("agentsig.toml"), config).unwrap();
    let mut proxy = command(at, "proxy --config agentsig.toml");
    let mut proxy = Running(proxy.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let mut messages = BufReader::new(proxy.0.stderr.take().unwrap()).lines();
    let (mut front, mut admin) = (String::new(), String::new());
    while front.is_empty() || admin.is_empty() {
        match messages.next().unwrap().unwrap().split_once("listening on http://") {
            Some(("", address)) => front = address.to_owned(),
            Some(("admin ", address)) => admin = address.to_owned(),
            _ => {}
        }
    }

    let mut log = BufReader::new(proxy.0.stdout.take().unwrap()).lines();
    for (signer, id) in [SIGNERS[0], SIGNERS[2], SIGNERS[3]] {
        let headers = run(at, 0, &format!("sign --scheme {signer} https://api.example/a"));
        let seen = get(&front, "/a", &headers);
        let scheme = signer.split(' ').next().unwrap();
        for line in ["outcome: verified", &format!("agent: {id}"), &format!("scheme: {scheme}")] {
            assert!(seen.contains(&format!("\nagentsig-{line}\n")), "{line} is not in {seen}");
        }
        assert_eq!(seen.contains("\nagentsig-subject: user-7\n"), scheme == "sigilum");
        assert!(seen.contains("\nx-forwarded-for: 127.0.0.1\n"), "{seen}");
        let line: Value = serde_json::from_str(&log.next().unwrap().unwrap()).unwrap();
        assert!(line["agent"] == id && line["status"] == 200 && line["path"] == "/a", "{line}");
        assert!(get(&front, "/a", &headers).starts_with("http/1.1 4"));
        log.next();
    }
    let seen = get(&front, "/a", "Agentsig-Agent: forged\n");
    assert!(seen.contains("\nagentsig-outcome: unsigned\n") && !seen.contains("forged"), "{seen}");
    assert!(get(&admin, "/healthz", "").starts_with("http/1.1 200"));
    assert!(get(&admin, "/metrics", "").contains("agentsig_proxy_responses_total{status=\"200\"}"));
}
