//! A folder to run the command in.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub(crate) const WEB_BOT_AUTH: &str =
    "--scheme web-bot-auth --key agent.key --agent https://bot.example";
pub(crate) const APERTOID: &str = "--scheme apertoid --key agent.key --agent bot@example.com";
pub(crate) const SIGILUM: &str = "--scheme sigilum --key identity.json";
pub(crate) const AIP: &str = "--scheme aip --key secrets.toml --agent partner";

pub(crate) struct Folder {
    dir: TempDir,
    /// The Sigilum identity's public key.
    pub(crate) public_key: String,
}

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) status: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Folder {
    /// A folder with a key for each scheme.
    pub(crate) fn new() -> Self {
        let mut folder = Self { dir: TempDir::new().unwrap(), public_key: String::new() };
        folder.ok("keygen --out agent.key");
        folder.ok("keygen --aip partner --out secrets.toml");
        folder.public_key = folder.ok("keygen --sigilum alice --out identity.json").trim().into();
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        command(self.dir.path(), line)
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line))
    }

    /// The stdout of a command that must succeed.
    pub(crate) fn ok(&self, line: &str) -> String {
        let ran = self.run(line);
        assert_eq!(ran.status, 0, "{line}: {ran:?}");
        ran.stdout
    }

    /// The stderr of a command that must be refused.
    pub(crate) fn refused(&self, line: &str) -> String {
        let ran = self.run(line);
        assert_eq!((ran.status, &*ran.stdout), (2, ""), "{line}: {ran:?}");
        ran.stderr
    }

    /// The head of a request for `https://api.example{target}`, with no blank line after it.
    pub(crate) fn head(&self, signer: &str, method: &str, target: &str) -> String {
        let headers = self.ok(&format!("sign {signer} -X {method} https://api.example{target}"));
        format!("{method} {target} HTTP/1.1\nHost: api.example\n{headers}")
    }

    /// The options that let `verify` find this folder's keys.
    pub(crate) fn local_keys(&self) -> String {
        format!("--key agent.key --secrets secrets.toml --approve alice={}", self.public_key)
    }

    pub(crate) fn verify(&self, request: impl AsRef<[u8]>) -> Value {
        self.verify_with(&self.local_keys(), request)
    }

    pub(crate) fn verify_with(&self, options: &str, request: impl AsRef<[u8]>) -> Value {
        self.write("request.txt", request);
        self.run(&format!("verify --json {options} request.txt")).report()
    }
}

impl Ran {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Self { status: output.status.code().unwrap(), stdout, stderr }
    }

    /// What `verify --json` printed, which must agree with its exit status.
    pub(crate) fn report(&self) -> Value {
        let report: Value =
            serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:?}"));
        assert_eq!(self.status, i32::from(report["outcome"] != "verified"), "{self:?}");
        report
    }
}

/// The command with the words of `line` as its arguments.
pub(crate) fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_agentsig"));
    command.current_dir(folder).args(line.split_whitespace());
    command.env_remove("NO_COLOR").env_remove("CLICOLOR_FORCE");
    command
}

pub(crate) fn workspace(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// `text` as Windows and editors save it.
pub(crate) fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    vec![
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.into(),
        crlf.into(),
        text.trim_end().into(),
        format!("\n\n{text}\n\n").into(),
    ]
}

#[track_caller]
pub(crate) fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
