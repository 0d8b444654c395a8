//! The command's environment, signals and status.

use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::running::{BOT, command, exchange, finish, line, ran, signal};
use crate::support::{Folder, assert_has};

fn shell(folder: &Folder, script: &str) -> Command {
    let mut command = command(folder, &format!("{BOT} -- sh -c"));
    command.arg(script);
    command
}

/// Starts a script that ends with its stdin, and gives the proxy's address once `setup` has run.
async fn waiting(folder: &Folder, setup: &str) -> (Child, String) {
    let script = format!(
        "exec 3<&0; {setup}; echo $AGENTSIG_PROXY; cat <&3 >/dev/null 2>&1 & until wait; do :; done"
    );
    let mut child = shell(folder, &script).stdin(Stdio::piped()).spawn().unwrap();
    let address = line(&mut child).await.replace("http://", "");
    (child, address)
}

#[tokio::test]
async fn the_command_keeps_its_arguments_streams_and_status() {
    let folder = Folder::new();
    let mut command = shell(&folder, "cat; printf '[%s]' \"$@\"; echo oops >&2; exit 42");
    command.args(["sh", "a b", "", "--key", "$HOME"]).stdin(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"input").await.unwrap();
    let ran = finish(child).await;
    assert_eq!((ran.status, &*ran.stdout), (42, "input[a b][][--key][$HOME]"));
    let [theirs, ours] = Vec::from_iter(ran.stderr.lines()).try_into().unwrap();
    assert_eq!(theirs, "oops");
    assert_has(ours, "no request was signed");
}

#[tokio::test]
async fn a_command_that_dies_takes_the_proxy_and_its_files_with_it() {
    let folder = Folder::new();
    let ran = ran(&mut shell(&folder, "echo $SSL_CERT_FILE; kill -KILL $$")).await;
    assert_eq!(ran.status, 128 + 9);
    assert!(!std::path::Path::new(ran.stdout.trim()).parent().unwrap().exists(), "{ran:?}");
}

#[tokio::test]
async fn the_environment_leads_every_request_here_and_keeps_what_was_trusted() {
    let (folder, own) = (Folder::new(), agentsig_tests::TestCa::new().pem());
    folder.write("own.pem", &own);
    let mut command =
        shell(&folder, "env; cat \"$REQUESTS_CA_BUNDLE\" \"${AGENTSIG_CA_FILE%/*}\"/*");
    command.envs(["NO_PROXY", "no_proxy", "No_Proxy"].map(|name| (name, "localhost")));
    command.env("REQUESTS_CA_BUNDLE", "own.pem").env("NODE_OPTIONS", "--no-warnings");
    let said = ran(&mut command).await.stdout;
    let value = |name| said.lines().find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
    let password = value("AGENTSIG_PROXY_PASSWORD").unwrap();
    let url = value("AGENTSIG_PROXY").unwrap().replace("//", &format!("//agentsig:{password}@"));
    for name in ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"] {
        assert_eq!(value(name), Some(&*url));
    }
    assert_eq!(["NO_PROXY", "no_proxy", "No_Proxy"].map(value), [None; 3]);
    assert!(value("NODE_OPTIONS").unwrap().ends_with(" --no-warnings"));
    let files = &said[said.find("-----BEGIN CERTIFICATE").unwrap()..];
    assert!(files.contains(&own) && !files.contains("PRIVATE KEY") && !files.contains(password));
}

#[tokio::test]
async fn each_signal_is_passed_on() {
    let folder = Folder::new();
    for name in ["TERM", "USR1", "USR2"] {
        let (mut child, _) = waiting(&folder, &format!("trap 'exit 7' {name}")).await;
        let _open = child.stdin.take();
        signal(&child, name).await;
        assert_eq!(finish(child).await.status, 7, "{name}");
    }
    let (mut child, _) = waiting(&folder, ":").await;
    let _open = child.stdin.take();
    signal(&child, "TERM").await;
    assert_eq!(finish(child).await.status, 128 + 15);
}

#[tokio::test]
async fn a_command_that_ignores_a_signal_keeps_its_proxy() {
    let folder = Folder::new();
    let (mut child, address) = waiting(&folder, "trap 'echo ignored' TERM").await;
    for _ in 0..2 {
        signal(&child, "TERM").await;
        assert_eq!(line(&mut child).await, "ignored");
        let mut proxy = TcpStream::connect(&address).await.unwrap();
        assert_has(&exchange(&mut proxy, "GET / HTTP/1.1\n\n").await, "HTTP/1.1 407");
    }
    assert_eq!(finish(child).await.status, 0);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn under_nohup_a_hangup_ends_nothing() {
    let folder = Folder::new();
    let inner = "sh -c 'kill -HUP $PPID $$; echo survived'";
    let mut command = shell(&folder, &format!("trap '' HUP; \"$0\" run {BOT} -- {inner}"));
    let ran = ran(command.arg(env!("CARGO_BIN_EXE_agentsig"))).await;
    assert_eq!((ran.status, &*ran.stdout), (0, "survived\n"), "{ran:?}");
}

#[tokio::test]
async fn hosts_can_be_kept_away_from_the_proxy() {
    let folder = Folder::new();
    let flags = format!("{BOT} --no-proxy localhost --no-proxy [::1] --no-proxy 127.0.0.1:9222");
    let mut command = command(&folder, &format!("{flags} -- printenv no_proxy NO_PROXY"));
    let ran = ran(command.env("NO_PROXY", "other.test")).await;
    assert_eq!(ran.stdout, "localhost,::1,[::1],127.0.0.1:9222\n".repeat(2), "{ran:?}");
}

#[tokio::test]
async fn the_proxy_raises_its_own_limit_on_files_and_not_the_commands() {
    let folder = Folder::new();
    let inner = "sh -c 'ulimit -Sn; echo $AGENTSIG_PROXY; cat'";
    let mut command = shell(&folder, &format!("ulimit -Sn 64; exec \"$0\" run {BOT} -- {inner}"));
    command.arg(env!("CARGO_BIN_EXE_agentsig")).stdin(Stdio::piped());
    let mut child = command.spawn().unwrap();
    assert_eq!(line(&mut child).await, "64");
    let (address, mut open) = (line(&mut child).await.replace("http://", ""), Vec::new());
    for _ in 0..200 {
        let mut proxy = TcpStream::connect(&address).await.unwrap();
        assert_has(&exchange(&mut proxy, "HEAD / HTTP/1.1\n\n").await, "HTTP/1.1 407");
        open.push(proxy);
    }
    // None was closed to make room.
    assert_has(&exchange(&mut open[0], "HEAD / HTTP/1.1\n\n").await, "HTTP/1.1 407");
    assert_eq!(finish(child).await.status, 0);
}
