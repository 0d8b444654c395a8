//! `serve`, and its key directory.

use agentsig::tower::WELL_KNOWN_PATH;
use agentsig_tests::{DnsServer, TestCa};
use http::Version;

use crate::callers::{Connection, TWO_AGENTS, request, signed, signer};
use crate::running::{Proxy, echoing};
use crate::support::{Folder, assert_has};

const DIRECTORY: &str = "[directory]\nlisten = '127.0.0.1:0'\nurl = 'https://bot.example'";

fn serve(folder: &Folder, config: &str) -> Proxy {
    folder.write("c.toml", config);
    Proxy::spawn_any(folder.command("serve --config c.toml"))
}

async fn connect(server: &mut Proxy, greeting: &str) -> Connection {
    server.url = server.wait_for(greeting);
    Connection::open(server.address(), Version::HTTP_11).await
}

#[tokio::test(flavor = "multi_thread")]
async fn every_table_is_served_and_a_nonce_is_spent_for_all() {
    let folder = Folder::new();
    let listen = "listen = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'";
    let config = format!(
        "{TWO_AGENTS}\n{DIRECTORY}\nkeys = ['agent.key']\n[forward_auth]\n{listen}\ngateway = 'envoy'\n\
         [proxy]\n{listen}\nupstream = '{}'",
        echoing().await
    );
    let mut server = serve(&folder, &config);
    let mut admin = connect(&mut server, "admin listening on ").await;
    let mut directory = connect(&mut server, "directory listening on ").await;
    let mut forward_auth = connect(&mut server, "forward auth listening on ").await;
    let mut proxy = connect(&mut server, "listening on ").await;

    assert_eq!(directory.send(request("GET", WELL_KNOWN_PATH, &[])).await.status(), 200);
    let get = signed(&signer(&folder, "https://bot.example"), request("GET", "/", &[])).await;
    assert_eq!(forward_auth.send(get.clone()).await.status(), 200);
    assert_eq!(proxy.send(get).await.status(), 429);
    let metrics = admin.send(request("GET", "/metrics", &[])).await.into_body();
    for (server, status) in [("directory", 200), ("forward_auth", 200), ("proxy", 429)] {
        assert_has(
            &metrics,
            &format!("agentsig_{server}_responses_total{{status=\"{status}\"}} 1"),
        );
    }
}

#[test]
fn check_reads_every_table_that_its_command_would_run() {
    let folder = Folder::new();
    folder.write("c.toml", TWO_AGENTS);
    assert_has(
        &folder.refused("serve --check --config c.toml"),
        "no [proxy], [forward_auth] or [directory]",
    );
    let proxy = "[proxy]\nlisten = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'";
    folder.ok("publish directory --key agent.key --out public.json");
    for (lines, error) in [
        ("keys = []", "line 6, in `directory.keys`: keys must list"),
        ("keys = [\n'agent.key',\n'gone.key']", "line 8, in `directory.keys`"),
        ("keys = ['public.json']", "line 6, in `directory.keys`"),
        (
            "keys = ['agent.key']\ntls = { certificate = 'gone.pem', key = 'gone.key' }",
            "line 7, in `directory.tls.key`",
        ),
    ] {
        folder.write("c.toml", format!("{TWO_AGENTS}\n{DIRECTORY}\n{lines}\n{proxy}"));
        assert_has(&folder.refused("serve --check --config c.toml"), error);
        folder.ok("proxy --check --config c.toml");
    }
}

#[test]
fn check_warns_of_a_certificate_that_is_out_of_date() {
    let folder = Folder::new();
    let tls = "tls = { certificate = 'tls.pem', key = 'tls.pem' }";
    folder.write("c.toml", format!("{DIRECTORY}\nkeys = ['agent.key']\n{tls}"));
    for (years, warning) in [
        ([2001, 2002], Some("tls.pem expired at 2002-01-01")),
        ([2901, 2902], Some("tls.pem is not valid until 2901-01-01")),
        ([2001, 2902], None),
    ] {
        let mut certificate = rcgen::CertificateParams::new(["bot.example".to_owned()]).unwrap();
        [certificate.not_before, certificate.not_after] =
            years.map(|year| rcgen::date_time_ymd(year, 1, 1));
        let key = rcgen::KeyPair::generate().unwrap();
        folder
            .write("tls.pem", certificate.self_signed(&key).unwrap().pem() + &key.serialize_pem());
        let ran = folder.run("serve --check --config c.toml");
        assert_eq!(
            (ran.status, ran.stderr.contains("warning: ")),
            (0, warning.is_some()),
            "{ran:?}"
        );
        assert_has(&ran.stderr, warning.unwrap_or("is valid"));
    }
}

#[test]
fn a_list_of_certificates_is_told_how_to_write_one() {
    let folder = Folder::new();
    crate::proxy_traffic::tls(&folder);
    let write = |tls| folder.write("c.toml", format!("{DIRECTORY}\nkeys = ['agent.key']\n{tls}"));
    for tls in [
        "tls = [{ certificate = 'tls.pem', key = 'tls.key' }, { certificate = 'b', key = 'b' }]",
        "[[directory.tls]]\ncertificate = 'tls.pem'\nkey = 'tls.key'",
        "tls = ['tls.pem']",
    ] {
        write(tls);
        let error = folder.refused("serve --check --config c.toml");
        assert_has(&error, "line 5, in `directory.tls`: a server has one certificate");
    }
    write("tls = ['tls.pem', 'tls.key']");
    folder.ok("serve --check --config c.toml");
}

#[test]
fn check_warns_of_what_the_gateway_cannot_do() {
    let folder = Folder::new();
    let rule =
        "[web_bot_auth]\nrequire_covered_body = false\n[[rules]]\nrequire = ['nonce', 'body']";
    let proxy = format!("{rule}\n[proxy]\nlisten = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'");
    let ask = "ask_for_signatures = true\n[web_bot_auth]";
    for (gateway, settings, warning) in [
        ("nginx", rule, Some("(line 5, in `rules.require`); have nginx send")),
        ("caddy", "web_bot_auth.require_covered_body = true", Some("caddy never shows a body")),
        ("traefik", ask, Some("ask_for_signatures has no effect behind traefik")),
        ("nginx", &proxy, None),
        ("envoy", rule, None),
        ("nginx", ask, None),
    ] {
        let table = format!("[forward_auth]\nlisten = '127.0.0.1:0'\ngateway = '{gateway}'");
        folder.write("c.toml", format!("origins = ['https://api.example']\n{settings}\n{table}"));
        let ran = folder.run("serve --check --config c.toml");
        assert_eq!(
            (ran.status, ran.stderr.contains("warning: ")),
            (0, warning.is_some()),
            "{ran:?}"
        );
        assert_has(&ran.stderr, warning.unwrap_or("is valid"));
    }
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn check_finds_nothing_to_warn_of_in_the_directory() {
    let (folder, ca, dns) = (Folder::new(), TestCa::new(), DnsServer::start().await);
    folder.write("ca.pem", ca.pem());
    folder.write("tls.pem", ca.loopback_identity());
    folder.ok("keygen --out new.key");
    let settings =
        "keys = ['agent.key', 'new.key']\ntls = { certificate = 'tls.pem', key = 'tls.pem' }";
    // The URL holds the port, which is known only once it is bound.
    let mut server = serve(&folder, &format!("{DIRECTORY}\n{settings}"));
    let url = server.wait_for("directory listening on ");
    folder.write("c.toml", folder.read("c.toml").replace("https://bot.example", &url));
    server.reload().unwrap();
    let discovery = format!(
        "--nameserver {} --extra-ca ca.pem --dangerous-allow-network 127.0.0.1/32",
        dns.address()
    );
    let found = folder.ok(&format!("check {url} --key new.key {discovery}"));
    assert!(!found.contains("warning"), "{found}");
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn the_directory_is_cached_until_its_keys_change() {
    let folder = Folder::new();
    let mut server =
        serve(&folder, &format!("{DIRECTORY}\nkeys = ['agent.key']\nmax_age_secs = 600"));
    let mut connection = connect(&mut server, "directory listening on ").await;
    assert_eq!(connection.send(request("GET", "/agent.key", &[])).await.status(), 404);
    let first = connection.send(request("GET", WELL_KNOWN_PATH, &[])).await;
    assert_has(first.headers()["cache-control"].to_str().unwrap(), "max-age=600");
    assert!(first.headers().contains_key("signature") && !first.body().contains(r#""d""#));
    let again = request(
        "GET",
        WELL_KNOWN_PATH,
        &[("if-none-match", first.headers()["etag"].to_str().unwrap())],
    );
    assert_eq!(connection.send(again.clone()).await.status(), 304);

    folder.ok("keygen --out new.key");
    folder.write("c.toml", format!("{DIRECTORY}\nkeys = ['agent.key', 'new.key']"));
    server.reload().unwrap();
    assert_eq!(
        connection.send(again).await.body().matches("Ed25519").count(),
        2 * first.body().matches("Ed25519").count()
    );
}
