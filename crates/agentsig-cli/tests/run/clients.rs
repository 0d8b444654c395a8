//! Clients that know nothing of signatures or of this proxy. `.ci/agents` installs them.

use std::collections::HashSet;
use std::path::PathBuf;

use tokio::process::Command;

use crate::next_proxy::NextProxy;
use crate::running::{BOT, BOT_ID, command, ran};
use crate::site::{Options, Site};
use crate::support::{Folder, workspace};

/// A redirect to a page that fails once, the same again, and then a POST.
const HOPS: [&str; 5] = ["/start", "/flaky", "/start", "/flaky", "/echo"];

fn installed(path: &str) -> PathBuf {
    let home = workspace("target/agents");
    assert!(home.join(".installed").exists(), "the clients are missing: run .ci/agents");
    home.join(path)
}

fn script(name: &str) -> PathBuf {
    workspace("crates/agentsig-cli/tests/run/agents").join(name)
}

/// Runs a client against a site with TLS and one without. It must print `expected`, and each of its
/// requests, which are for `paths`, must arrive verified with a nonce of its own.
async fn drive(expected: &str, paths: &[&str], client: impl Fn(&mut Command) -> &mut Command) {
    let folder = Folder::new();
    for (plain, host) in [(false, "localhost"), (false, "127.0.0.1"), (true, "localhost")] {
        let site = Site::start_with(&folder, Options { plain, ..Options::default() }).await;
        let mut command = command(&folder, &format!("{BOT} --extra-ca ca.pem --"));
        // Whatever a client asks of other hosts, as a browser may, is refused here on loopback.
        command.env("ALL_PROXY", NextProxy::start(&site).await.url);
        command.env("NO_PROXY", "localhost,127.0.0.1");
        let ran = ran(client(&mut command).arg(site.url_as(host, ""))).await;
        assert_eq!((ran.status, ran.stdout.trim()), (0, expected), "{ran:?}");
        assert!(!ran.stderr.contains("no request was signed"), "{ran:?}");

        let (mut seen, mut nonces) = (Vec::new(), HashSet::new());
        for arrival in site.arrivals() {
            assert_eq!(arrival.agent(), BOT_ID, "{arrival:?}");
            let claim = arrival.verdict.as_ref().unwrap().signatures()[0].claim().unwrap();
            assert!(nonces.insert(claim.nonce().unwrap().to_owned()));
            assert!(claim.covers_body() || arrival.head.method == "GET");
            assert!(!arrival.head.headers.contains_key("proxy-authorization"));
            seen.push(arrival.head.uri.path().to_owned());
        }
        let mut paths = paths.to_vec();
        paths.sort();
        seen.retain(|path| path != "/favicon.ico");
        seen.sort();
        assert_eq!(seen, paths);
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl() {
    let line = "curl -sfL --retry 1 $0/start && curl -sf -d ' order' $0/echo";
    drive("arrived order", &HOPS, |it| it.args(["sh", "-c", line])).await;
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn pythons_urllib_requests_httpx_and_pycurl() {
    for library in ["urllib", "requests", "httpx", "pycurl"] {
        let (python, script) = (installed("bin/python"), script("agent.py"));
        drive("arrived order", &HOPS, |it| it.arg(&python).arg(&script).arg(library)).await;
    }
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn fetch_in_the_systems_node_and_in_one_that_reads_proxy_variables() {
    for node in ["node".into(), installed("bin/node24")] {
        drive("arrived order", &HOPS, |it| it.arg(&node).arg(script("agent.mjs"))).await;
    }
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn fetch_with_a_newer_undici_than_nodes_own() {
    for way in ["fetch-after-undici", "undici"] {
        drive("arrived order", &HOPS, |it| node(it, "libraries.cjs").arg(way)).await;
    }
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn an_axios_that_applies_the_proxy_as_node_does_too() {
    drive("arrived order", &HOPS, |it| node(it, "libraries.cjs").arg("axios")).await;
}

fn node<'a>(command: &'a mut Command, name: &str) -> &'a mut Command {
    command
        .env("NODE_PATH", installed("node_modules"))
        .arg(installed("bin/node24"))
        .arg(script(name))
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn wget() {
    let line = "wget -qO- $0/start; wget -qO- $0/start && wget -qO- --post-data ' order' $0/echo";
    drive("arrived order", &HOPS, |it| it.args(["sh", "-c", line])).await;
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn npm_with_a_cafile_of_its_own() {
    // The site is no registry, and answers 404. Through a proxy, npm cannot call an IP address.
    let line = "echo cafile=$PWD/ca.pem > npmrc; npm ping --userconfig npmrc --cache . \
                --no-update-notifier --fetch-retries 0 --registry ${0%%:*}://localhost:${0##*:} 2>&1 | grep -o E404";
    drive("E404", &["/-/ping"], |it| it.args(["sh", "-c", line])).await;
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn javas_two_clients_and_go_by_their_recipes() {
    for client in ["HttpClient", "HttpURLConnection"] {
        drive("arrived order", &HOPS, |it| it.arg("java").arg(script("Agent.java")).arg(client))
            .await;
    }
    drive("arrived order", &HOPS, |it| it.args(["go", "run"]).arg(script("agent.go"))).await;
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn grpc_without_tls_is_signed_or_left_alone() {
    let folder = Folder::new();
    for (flags, expected) in [("", "signed\n"), ("--no-proxy localhost", "unsigned\n")] {
        let mut command = command(&folder, &format!("{BOT} {flags} --"));
        let ran = ran(command.arg(installed("bin/python")).arg(script("local_grpc.py"))).await;
        assert_eq!(ran.stdout, expected, "{ran:?}");
    }
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn a_local_browser_and_a_local_site_are_reached_directly_if_so_told() {
    let folder = Folder::new();
    let site = Site::start_with(&folder, Options { plain: true, ..Options::default() }).await;
    let next = NextProxy::start(&site).await;
    let direct = || {
        let mut command = command(&folder, &format!("{BOT} --no-proxy 127.0.0.1 --"));
        command.env("ALL_PROXY", &next.url);
        command
    };
    let browser = ran(node(&mut direct(), "local_browser.cjs")).await;
    assert_eq!(browser.stdout, "42\n", "{browser:?}");

    let url = site.url_as("127.0.0.1", "");
    ran(direct().arg("node").arg(script("agent.mjs")).arg(&url)).await;
    ran(node(&mut direct(), "libraries.cjs").args(["undici", &url])).await;
    let arrivals = site.arrivals();
    assert!(arrivals.len() == 2 * HOPS.len() && arrivals.iter().all(|it| it.is_unsigned()));
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn chromium_with_subresources_and_a_websocket() {
    let page = ["/page", "/style.css", "/image.svg", "/script.js", "/socket"];
    let (paths, modules) = ([HOPS, page].concat(), installed("node_modules"));
    drive("arrived 3px 7 ran order ping", &paths, |it| {
        it.env("NODE_PATH", &modules).arg("node").arg(script("browser.cjs"))
    })
    .await;
}

#[tokio::test]
#[ignore = "needs .ci/agents"]
async fn an_interrupt_reaches_the_command_once_whether_typed_or_sent() {
    let folder = Folder::new();
    let mut terminal = Command::new(installed("bin/python"));
    terminal.arg(script("terminal.py")).arg(env!("CARGO_BIN_EXE_agentsig"));
    let output = terminal.current_dir(folder.path("")).output().await.unwrap();
    assert_eq!(output.stdout, b"SIGINT SIGUSR1 SIGINT SIGQUIT SIGHUP\n", "{output:?}");
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_url_that_cannot_be_parsed_gets_a_sentence() {
    let folder = Folder::new();
    for (version, scheme) in [("--http1.1", "http"), ("--http1.1", "https"), ("--http2", "https")] {
        let url = format!(r#"{scheme}://localhost:1/?filter={{"secret":1}}"#);
        let ran = ran(command(&folder, &format!("{BOT} -- curl -sg {version}")).arg(url)).await;
        assert!(
            ran.stderr.contains("must percent-encode") && !ran.stderr.contains("secret"),
            "{ran:?}"
        );
    }
}
