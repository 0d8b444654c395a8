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
