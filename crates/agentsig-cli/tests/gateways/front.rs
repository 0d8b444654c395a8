//! A real gateway, or our own proxy, in front of an application that notes what reaches it.

use std::io::{BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::Command;
use std::sync::mpsc;

use axum::Router;
use axum::extract::Request;
use http::request::Parts;
use http_body_util::BodyExt;
use tokio::runtime::Runtime;

use crate::process::{Process, own_address};
use crate::site::Service;
use crate::support::{Folder, workspace};
use crate::wire::{Answer, Sent};

/// What `/etc/nginx/nginx.conf` would say, with every file in the test's folder.
const NGINX_MAIN: &str = "daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    access_log off;
    client_max_body_size 0;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    include nginx.conf;
}";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Proxy,
    Nginx,
    Caddy,
    Traefik,
    Envoy,
    Haproxy,
}

pub(crate) struct Front {
    pub(crate) address: SocketAddr,
    pub(crate) application: SocketAddr,
    gateway: Option<Process>,
    pub(crate) service: Option<Service>,
    /// The start of the service's table, and its address.
    table: (String, SocketAddr),
    arrivals: mpsc::Receiver<Arrival>,
    pub(crate) runtime: Runtime,
    pub(crate) folder: Folder,
}

/// A request as the application got it.
#[derive(Debug)]
pub(crate) struct Arrival {
    pub(crate) head: Parts,
    pub(crate) body_bytes: usize,
}

impl Front {
    /// Runs the files of `examples/gateways`, with nothing changed but their addresses.
    pub(crate) fn start(kind: Kind) -> Self {
        Self::with_edits(kind, &[])
    }

    /// Like `start`, with `to` wherever the files have `from`.
    pub(crate) fn edited(kind: Kind, from: &str, to: &str) -> Self {
        Self::with_edits(kind, &[(from, to)])
    }

    /// The same, for several edits. They also apply to nginx's main file.
    pub(crate) fn with_edits(kind: Kind, edits: &[(&str, &str)]) -> Self {
        let files = std::fs::read_dir(workspace("examples/gateways")).unwrap().map(Result::unwrap);
        let files = files.map(|it| {
            (it.file_name().into_string().unwrap(), std::fs::read_to_string(it.path()).unwrap())
        });
        Self::with_files(kind, files, edits)
    }

    /// Runs the files of `examples/gateways` as a release had them.
    pub(crate) fn released(kind: Kind, commit: &str) -> Self {
        let git = |arguments: &[&str]| {
            let output = Command::new("git").current_dir(workspace("")).args(arguments).output();
            let output = output.unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stdout).unwrap()
        };
        let folder = format!("{commit}:examples/gateways");
        let names = git(&["ls-tree", "--name-only", &folder]);
        let files = names.lines().map(|it| (it.into(), git(&["show", &format!("{folder}/{it}")])));
        Self::with_files(kind, files, &[])
    }

    /// `files` are names and contents.
    fn with_files(
        kind: Kind,
        files: impl Iterator<Item = (String, String)>,
        edits: &[(&str, &str)],
    ) -> Self {
        let (folder, runtime) = (Folder::new(), Runtime::new().unwrap());
        let (application, arrivals) = runtime.block_on(application());
        let address = own_address();
        let table = match kind {
            Kind::Proxy => (format!("[proxy]\nupstream = 'http://{application}'"), address),
            _ => (format!("[forward_auth]\ngateway = '{kind:?}'").to_lowercase(), own_address()),
        };
        let mut this = Self {
            address,
            application,
            gateway: None,
            service: None,
            table,
            arrivals,
            runtime,
            folder,
        };
        this.restart("");
        let Some(mut command) = this.command(kind) else { return this };

        let mut unused = edits.to_vec();
        let mut edit = |text: String| {
            unused.retain(|(from, _)| !text.contains(from));
            edits.iter().fold(text, |text, (from, to)| text.replace(from, to))
        };
        this.folder.write("main.conf", edit(NGINX_MAIN.to_owned()));
        for (name, text) in files {
            let mut text = edit(text);
            for (port, actual) in [(8080, address), (9091, this.table.1), (3000, application)] {
                text = readdress(&text, port, actual);
            }
            text =
                text.replace("default_bind 127.0.0.1", &format!("default_bind {}", address.ip()));
            this.folder.write(&name, text);
        }
        assert!(unused.is_empty(), "no file has {unused:?}");
        this.gateway = Some(Process::start(&mut command, this.folder.path("gateway.log")));
        this
    }

    /// Waits for a gateway to listen and to have read its routes.
    pub(crate) fn ready(mut self) -> Self {
        if let Some(gateway) = &mut self.gateway {
            let probe = Sent::unsigned("GET", "/private");
            gateway.wait(|_| probe.try_send(self.address).filter(|answer| answer.status == 403));
        }
        self
    }

    /// Starts the service anew at the same address, with `more` in its configuration.
    pub(crate) fn restart(&mut self, more: &str) {
        self.restart_under("", more);
    }

    /// The same, with `top` before all else.
    pub(crate) fn restart_under(&mut self, top: &str, more: &str) {
        self.service = None;
        self.service = Some(Service::start(&self.folder, top, &self.table.0, self.table.1, more));
    }

    /// Starts the service anew with no settings but `top`, and `more` in its table or after it.
    pub(crate) fn restart_bare(&mut self, top: &str, more: &str) {
        self.service = None;
        let (table, listen) = &self.table;
        let config =
            format!("{top}\n{table}\nlisten = '{listen}'\nadmin_listen = '127.0.0.1:0'\n{more}");
        self.service = Some(Service::run(&self.folder, &config));
    }

    /// Stops the service, and leaves it to the test to answer checks.
    pub(crate) fn replace_service(&mut self) -> TcpListener {
        self.service = None;
        TcpListener::bind(self.table.1).unwrap()
    }

    #[track_caller]
    pub(crate) fn send(&self, request: &Sent) -> (Answer, Option<Arrival>) {
        (request.send(self.address), self.arrival())
    }

    /// Like `send`, from the loopback address whose last byte is `caller`.
    pub(crate) fn send_from(&self, caller: u8, request: &Sent) -> (Answer, Option<Arrival>) {
        let stream = self.runtime.block_on(async {
            let socket = tokio::net::TcpSocket::new_v4().unwrap();
            socket.bind(([127, 0, 0, caller], 0).into()).unwrap();
            socket.connect(self.address).await.unwrap()
        });
        let mut stream = stream.into_std().unwrap();
        stream.set_nonblocking(false).unwrap();
        stream.write_all(&request.bytes()).unwrap();
        (Answer::read(&mut BufReader::new(stream), false).unwrap(), self.arrival())
    }

    /// What reached the application since this was last asked.
    pub(crate) fn arrival(&self) -> Option<Arrival> {
        self.arrivals.try_iter().last()
    }

    pub(crate) fn wait_for_port(&mut self) {
        let gateway = self.gateway.as_mut().unwrap();
        gateway.wait(|_| std::net::TcpStream::connect(self.address).ok());
    }

    fn command(&self, kind: Kind) -> Option<Command> {
        let wheel = |name| workspace("target/gateways/bin").join(name);
        let (program, arguments) = match kind {
            Kind::Proxy => return None,
            Kind::Nginx => ("nginx".into(), "-p . -c main.conf"),
            Kind::Caddy => ("caddy".into(), "run --config Caddyfile"),
            Kind::Traefik => (wheel("traefik"), "--configfile traefik.yml"),
            Kind::Envoy => (wheel("envoy"), "-c envoy.yaml --disable-hot-restart --concurrency 1"),
            Kind::Haproxy => ("haproxy".into(), "-db -f haproxy.cfg"),
        };
        let (mut command, home) = (Command::new(program), self.folder.path(""));
        // So that it takes no proxy from the environment, and saves nothing in the user's home.
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", &home);
        command.current_dir(home).args(arguments.split(' '));
        Some(command)
    }
}

impl Arrival {
    /// A header's lines, joined by `|`. Gateways differ on whether an empty one is sent.
    pub(crate) fn header(&self, name: &str) -> String {
        let lines = self.head.headers.get_all(name).iter().map(|line| line.to_str().unwrap());
        lines.collect::<Vec<_>>().join("|")
    }
}

/// Puts `actual` for the example's address with this port, in each gateway's way of writing it.
fn readdress(text: &str, port: u16, actual: SocketAddr) -> String {
    let envoys = |ip: &str, port| format!("address: {ip}, port_value: {port} ");
    text.replace(&format!("127.0.0.1:{port}"), &actual.to_string())
        .replace(&format!("http://:{port} "), &format!("http://:{} ", actual.port()))
        .replace(&envoys("127.0.0.1", port), &envoys(&actual.ip().to_string(), actual.port()))
}

async fn application() -> (SocketAddr, mpsc::Receiver<Arrival>) {
    let (sender, arrivals) = mpsc::channel();
    let note = async move |request: Request| {
        let (head, body) = request.into_parts();
        let body_bytes = body.collect().await.map_or(0, |body| body.to_bytes().len());
        sender.send(Arrival { head, body_bytes }).unwrap();
    };
    let listener = tokio::net::TcpListener::bind(own_address()).await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, Router::new().fallback(note)).into_future());
    (address, arrivals)
}
