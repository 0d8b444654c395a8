//! Starts nginx and the command, in front of one upstream.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::Result;
use tempfile::TempDir;

use crate::agents::ORIGIN;
use crate::process::{Process, agentsig, free_address};
use crate::site::Site;

/// What the server under test may use.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cores {
    /// It has one to itself, and wrk and the upstream share another.
    One,
    /// It has two. Where there are no more, wrk and the upstream run on those too.
    Two,
}

impl Cores {
    fn of_the_server(self) -> &'static str {
        if self == Self::One { "0" } else { "0,1" }
    }

    pub(super) fn of_the_rest(self) -> &'static str {
        match (self, std::thread::available_parallelism().map_or(2, usize::from)) {
            (Self::One, _) => "1",
            (Self::Two, 4..) => "2,3",
            (Self::Two, _) => "0,1",
        }
    }
}

pub(super) fn pinned(cores: &str, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", cores]).arg(program);
    command
}

pub(super) struct Servers {
    /// For one core and for two.
    upstreams: [Process; 2],
    discovery: String,
    folder: TempDir,
}

impl Servers {
    pub(super) fn new(site: &Site) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let answer = r#"location / { return 200 '{"status":"ok"}'; }"#;
        let upstream = |cores: Cores| nginx(folder.path(), cores.of_the_rest(), 1, "", answer);
        let upstreams = [upstream(Cores::One)?, upstream(Cores::Two)?];
        Ok(Self { upstreams, discovery: site.discovery_table(folder.path())?, folder })
    }

    /// A plain proxy that keeps its upstream connections, and sets the forwarding headers that we do.
    pub(super) fn nginx(&self, cores: Cores, logs: bool) -> Result<Process> {
        let address = self.upstream(cores);
        let upstream = format!(
            "upstream site {{ server {address}; keepalive 64; keepalive_requests 100000000; }}"
        );
        let log = if logs { "access_log /dev/null;" } else { "" };
        let location = format!(
            r#"{log} location / {{
                proxy_pass http://site;
                proxy_http_version 1.1;
                proxy_set_header Connection "";
                proxy_set_header Host $host;
                proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
                proxy_set_header X-Forwarded-Host $host;
                proxy_set_header X-Forwarded-Proto $scheme;
            }}"#
        );
        let workers = if cores == Cores::One { 1 } else { 2 };
        nginx(self.folder.path(), cores.of_the_server(), workers, &upstream, &location)
    }

    /// `is_watched` turns on the access log and the admin listener.
    pub(super) fn proxy(&self, cores: Cores, mode: &str, is_watched: bool) -> Result<Process> {
        let watching = match is_watched {
            true => format!("admin_listen = \"{}\"", free_address()?),
            false => "access_log = \"off\"".to_owned(),
        };
        let table = format!("[proxy]\nupstream = \"http://{}\"\n{watching}", self.upstream(cores));
        self.serve(cores, mode, &table)
    }

    pub(super) fn forward_auth(&self) -> Result<Process> {
        self.serve(
            Cores::One,
            "require",
            "[forward_auth]\ngateway = \"nginx\"\naccess_log = \"off\"",
        )
    }

    fn serve(&self, cores: Cores, mode: &str, table: &str) -> Result<Process> {
        let (address, discovery) = (free_address()?, &self.discovery);
        let path = self.folder.path().join(format!("{}.toml", address.port()));
        let top = format!("origins = [\"{ORIGIN}\"]\nmode = \"{mode}\"\n[web_bot_auth]");
        std::fs::write(&path, format!("{top}\n{discovery}\n{table}\nlisten = \"{address}\"\n"))?;
        let mut command = pinned(cores.of_the_server(), agentsig()?);
        command.args(["serve", "--config"]).arg(path).stdout(Stdio::null()).stderr(Stdio::null());
        Process::start(&mut command, address)
    }

    fn upstream(&self, cores: Cores) -> SocketAddr {
        self.upstreams[cores as usize].address
    }
}

fn nginx(folder: &Path, cores: &str, workers: usize, http: &str, server: &str) -> Result<Process> {
    let address = free_address()?;
    let name = address.port();
    let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = kinds.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let text = format!(
        "daemon off; worker_processes {workers}; pid {name}.pid; events {{}}
        http {{
            {temporary} access_log off; keepalive_requests 100000000; {http}
            server {{ listen {address} reuseport; {server} }}
        }}"
    );
    let path = folder.join(format!("{name}.conf"));
    std::fs::write(&path, text)?;
    let mut command = pinned(cores, "nginx");
    Process::start(command.args(["-e", "stderr", "-p"]).arg(folder).arg("-c").arg(path), address)
}
