//! The scripts in `tests/peers`.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use agentsig_tests::{Site, TestCa};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::{BODY, TARGET, VERSIONS};

pub(crate) const NPM: &str = "web_bot_auth.mjs";
pub(crate) const PYPI: &str = "message_signatures.py";
pub(crate) const APERTOID: &str = "apertoid_reference.py";

/// A running script, with its site at `origin`. It is killed when dropped.
pub(crate) struct Peer {
    pub(crate) origin: String,
    pub(crate) ca: TestCa,
    child: Child,
    answers: Lines<BufReader<ChildStdout>>,
    files: TempDir,
}

impl Peer {
    pub(crate) async fn start(script: &str) -> Self {
        let peers = Path::new(env!("CARGO_MANIFEST_DIR")).join("peers");
        let venv = peers.join("../../target/peers-venv");
        let (program, home) = match script {
            NPM => ("node".into(), peers.join("node_modules")),
            _ => (venv.join("bin/python"), venv),
        };
        assert!(home.join(".installed").exists(), "the peers are missing: run tests/peers/install");
        let mut command = Command::new(&program);
        command.arg(peers.join(script)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let child = command.kill_on_drop(true).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("{}: {error}", program.display()));
        let answers = BufReader::new(child.stdout.take().unwrap()).lines();
        let (ca, files) = (TestCa::new(), TempDir::new().unwrap());
        let mut peer = Self { origin: String::new(), ca, child, answers, files };

        let [identity, authority] = ["identity", "ca"].map(|name| peer.files.path().join(name));
        std::fs::write(&identity, peer.ca.loopback_identity()).unwrap();
        std::fs::write(&authority, peer.ca.pem()).unwrap();
        let started = peer.ask("start", json!({ "identity": identity, "authority": authority }));
        peer.origin = started.await["origin"].as_str().unwrap().to_owned();
        peer
    }

    pub(crate) async fn ask(&mut self, command: &str, mut parameters: Value) -> Value {
        parameters["command"] = command.into();
        let line = format!("{parameters}\n");
        self.child.stdin.as_mut().unwrap().write_all(line.as_bytes()).await.unwrap();
        let answer = tokio::time::timeout(Duration::from_mins(2), self.answers.next_line()).await;
        let answer = answer.expect("the peer hangs").unwrap();
        serde_json::from_str(&answer.expect("the peer has exited; see its error above")).unwrap()
    }

    /// On each version of HTTP, the peer's request is taken for `agent`'s, and is refused when it
    /// is sent to another path than it was signed for. `parameters` go to the peer's `send`.
    pub(crate) async fn assert_recognised(&mut self, site: &Site, agent: &str, parameters: Value) {
        for (version, name) in VERSIONS {
            let answer = self.send(site, TARGET, name, parameters.clone()).await;
            let greeting = json!({ "status": 200, "body": format!("{agent}{BODY}") });
            assert_eq!(answer, greeting, "{parameters} {:?}", site.last());
            let visit = site.last();
            assert_eq!(visit.version, version);
            assert!(visit.verdict.agent().unwrap().replay_ruled_out());

            let answer = self.send(site, "/admin", name, parameters.clone()).await;
            assert_eq!(answer["status"], 403);
            assert_eq!((site.last().version, &*site.last().summary()), (version, "bad_signature"));
        }
    }

    /// Has the peer sign for [`TARGET`], and send to `target`.
    pub(crate) async fn send(
        &mut self,
        site: &Site,
        target: &str,
        version: &str,
        mut parameters: Value,
    ) -> Value {
        parameters["url"] = site.url(TARGET).into();
        parameters["send_to"] = site.url(target).into();
        parameters["version"] = version.into();
        parameters["body"] = BODY.into();
        self.ask("send", parameters).await
    }
}
