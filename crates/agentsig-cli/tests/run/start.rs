//! Bad input stops `agentsig run` before its command starts.

use crate::running::{BOT, command, ran};
use crate::support::{AIP, APERTOID, Folder, SIGILUM, assert_has};

#[tokio::test]
async fn bad_input_gets_one_sentence_and_starts_nothing() {
    let (folder, taken) = (Folder::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap();
    folder.write("junk", "not a key");
    folder.write("broken.pem", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n");
    for (flags, cause) in [
        ("--key absent.key".to_owned(), "absent.key"),
        ("--key junk".to_owned(), "junk"),
        ("--key agent.key --agent bot.example".to_owned(), "URL"),
        (format!("{BOT} --listen {taken}"), "in use"),
        (format!("{BOT} --listen 0.0.0.0:{}", taken.port()), "must be on loopback"),
        (format!("{BOT} --extra-ca absent.pem"), "absent.pem"),
        (format!("{BOT} --extra-ca junk"), "expected certificates"),
        (format!("{BOT} --extra-ca broken.pem"), "authorities"),
        (format!("{BOT} --subject user-7"), "--subject does not apply"),
        (APERTOID.to_owned(), "needs --only"),
        (SIGILUM.to_owned(), "needs --only"),
        (AIP.to_owned(), "needs --only"),
        (format!("{AIP}-2 --only a.test"), "secret"),
        (format!("{AIP} --only a.test --only-when-asked"), "does not apply"),
    ] {
        let ran = ran(&mut command(&folder, &format!("{flags} -- echo started"))).await;
        assert_eq!((ran.status, &*ran.stdout, ran.stderr.lines().count()), (2, "", 1), "{ran:?}");
        assert_has(&ran.stderr, cause);
    }
}

#[tokio::test]
async fn a_command_that_cannot_run_is_named() {
    let folder = Folder::new();
    for (program, said) in [
        ("no-such-program", "error: cannot run no-such-program: command not found\n"),
        ("./agent.key", "error: cannot run ./agent.key: Permission denied (os error 13)\n"),
    ] {
        let ran = ran(&mut command(&folder, &format!("{BOT} -- {program}"))).await;
        assert_eq!((ran.status, &*ran.stderr), (2, said));
    }
}

#[tokio::test]
async fn a_proxy_that_cannot_be_used_is_not_bypassed() {
    let folder = Folder::new();
    for url in
        ["socks5://user:hunter2@127.0.0.1:1", "ftp://hunter2", "http://hunter2 a", "a:hunter2"]
    {
        let ran =
            ran(command(&folder, &format!("{BOT} -- echo started")).env("HTTPS_PROXY", url)).await;
        assert_has(&ran.stderr, "HTTPS_PROXY must be an http or https proxy");
        assert!(ran.status == 2 && ran.stdout.is_empty() && !ran.stderr.contains("hunter2"));
    }
}

#[test]
fn bad_usage_is_explained() {
    let folder = Folder::new();
    for (flags, cause) in [
        ("", "<COMMAND>"),
        ("--only https://a.test/ -- true", "expected a host"),
        ("--only *.a.test -- true", "expected a host"),
        ("--form bare -- true", "quoted"),
        ("--form url --quoted-agent -- true", "cannot be used with"),
    ] {
        assert_has(&folder.refused(&format!("run {BOT} {flags}")), cause);
    }
}
