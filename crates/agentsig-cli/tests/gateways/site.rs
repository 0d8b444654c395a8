//! A site's keys and configuration, and `agentsig serve` running them.

use std::fmt::Write;
use std::net::SocketAddr;

use agentsig::Signer;
use agentsig::sign::{AnySigner, OutgoingRequest};
use futures_util::FutureExt;

use crate::process::Process;
use crate::support::Folder;
use crate::wire::Sent;

const SETTINGS: &str = "
origins = ['https://api.example', 'https://api.example:8443']
mode = 'optional'
named_agents = ['https://named.example']

[[rules]]
name = 'open'
paths = ['/', '/open/*']
mode = 'observe'

[[rules]]
name = 'private'
paths = ['/private/*']
mode = 'require'

[[rules]]
name = 'orders'
paths = ['/orders']
mode = 'require'
require = ['body']

[[rates]]
paths = ['/limited']
requests = 1
per_secs = 3600

[[web_bot_auth.agents]]
url = 'https://bot.example'
keys = 'agent.key'

[aip]
secrets = 'secrets.toml'

[apertoid]

[[httpsig]]
name = 'acme'
keys = 'agent.key'

[[ucp.agents]]
url = 'https://platform.example/.well-known/ucp'
keys = 'agent.key'
";

pub(crate) struct Service {
    pub(crate) process: Process,
    pub(crate) address: SocketAddr,
    pub(crate) admin: SocketAddr,
}

impl Service {
    /// Forward auth for `gateway`, with more lines in its table or after it.
    pub(crate) fn forward_auth(folder: &Folder, gateway: &str, more: &str) -> Self {
        let table = format!("[forward_auth]\ngateway = '{gateway}'");
        Self::start(folder, "", &table, ([127, 0, 0, 1], 0).into(), more)
    }

    /// Runs the server whose table begins with `table`. Every key is pinned, so nothing is looked up.
    pub(crate) fn start(
        folder: &Folder,
        top: &str,
        table: &str,
        listen: SocketAddr,
        more: &str,
    ) -> Self {
        let mut config = format!(
            "{top}{SETTINGS}\n[sigilum]\napproved = [{{ namespace = 'alice', public_key = '{}' }}]\n\
             [discovery.pinned_txt]\n",
            folder.public_key
        );
        let zone = "publish dns --key agent.key --agent bot@example.com --url https://bot.example";
        for record in folder.ok(zone).lines() {
            let (name, text) = record.split_once(". 3600 IN TXT ").unwrap();
            writeln!(config, "'{name}' = [{text}]").unwrap();
        }
        write!(config, "{table}\nlisten = '{listen}'\nadmin_listen = '127.0.0.1:0'\n{more}")
            .unwrap();
        Self::run(folder, &config)
    }

    /// Runs a whole configuration, which has one server with an admin listener.
    pub(crate) fn run(folder: &Folder, config: &str) -> Self {
        folder.write("serve.toml", config);
        let mut command = folder.command("serve --config serve.toml");
        let mut process = Process::start(&mut command, folder.path("serve.log"));
        let [admin, address] = [0, 1].map(|index| {
            process.wait(|process| {
                let log = process.log();
                let rest = log.split("listening on http://").nth(index + 1)?;
                rest.split_once('\n')?.0.parse().ok()
            })
        });
        Self { process, address, admin }
    }

    /// The body of one of the admin listener's pages.
    pub(crate) fn page(&self, path: &str) -> String {
        let answer = Sent::unsigned("GET", path).send(self.admin);
        assert_eq!(answer.status, 200, "{answer:?}");
        answer.body
    }
}

impl Folder {
    pub(crate) fn signed(&self, signer: &str, method: &str, target: &str) -> Sent {
        Sent::new(self.head(signer, method, target))
    }

    /// The head of a POST whose signature covers `body`.
    pub(crate) fn covering(&self, signer: &str, target: &str, body: &str) -> Sent {
        self.write("body", body);
        self.signed(&format!("{signer} --body body"), "POST", target)
    }
}

/// The head of a request that the library's `signer` has signed, with `body` covered.
pub(crate) fn signed_by(signer: &AnySigner, method: &str, target: &str, body: &str) -> Sent {
    let request =
        http::Request::builder().method(method).uri(format!("https://api.example{target}"));
    let (mut head, ()) = request.body(()).unwrap().into_parts();
    let mut request = OutgoingRequest::new(&mut head, Some(body.as_bytes())).unwrap();
    signer.sign(&mut request).now_or_never().unwrap().unwrap();
    head.headers.iter().fold(Sent::unsigned(method, target), |request, (name, value)| {
        request.with(&format!("{name}: {}", value.to_str().unwrap()))
    })
}
