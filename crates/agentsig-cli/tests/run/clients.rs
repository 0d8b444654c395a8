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
async fn pythons_urllib_requests_and_httpx() {
    for library in ["urllib", "requests", "httpx"] {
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
