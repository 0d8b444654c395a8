//! No spelling of a path reaches a guarded route under a weaker rule, whichever server routes it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use agentsig_core::Mode;
use agentsig_policy::{Policy, Rule};
use agentsig_tower::VerifyLayer;
use axum::{Router, routing};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// What each server answers from a route that the rules guard.
const GUARDED: &str = "guarded route";

fn rules() -> VerifyLayer {
    let verifier = verifier(SHOP).build().unwrap();
    let policy = Policy::builder(&verifier)
        .rule(Rule::new("open").paths(["/static/*"]).mode(Mode::Observe))
        .rule(
            Rule::new("guarded")
                .paths(["/api/*", "/login", "/**/*.pdf", "/p/*/buy"])
                .mode(Mode::Require),
        );
    VerifyLayer::new(verifier).mode(Mode::Optional).policy(policy.build().unwrap())
}

fn spelling(rng: &mut StdRng) -> String {
    const ROUTES: [&[&str]; 11] = [
        &["docs", "a.pdf"],
        &["static", "..", "docs", "a.pdf"],
        &["p", "1", "buy"],
        &["p", "1", "x", "..", "buy"],
        &["api", "x"],
        &["login"],
        &["static", "..", "api", "x"],
        &["static", "x", "..", "..", "login"],
        &["api", "..", "static", "x"],
        &["static", "api", "x"],
        &["x", "..", "api"],
    ];
    let mut segments = ROUTES.choose(rng).unwrap().to_vec();
    for _ in 0..rng.random_range(0..3) {
        let extra = ["", ".", "..", "static", ";", "..;"].choose(rng).unwrap();
        segments.insert(rng.random_range(0..=segments.len()), extra);
    }
    let mut path = String::new();
    for segment in segments {
        let is_odd = !path.is_empty() && rng.random_ratio(1, 4);
        path += if is_odd {
            ["//", "\\", "%2F", "%2f", "%5C", "/./"].choose(rng).unwrap()
        } else {
            "/"
        };
        for c in segment.chars() {
            match rng.random_range(0..40) {
                0..4 => path += &format!("%{:02x}", u32::from(c)),
                4 => path += &format!("%25{:02X}", u32::from(c)),
                5 => path.push(c.to_ascii_uppercase()),
                _ => path.push(c),
            }
        }
        if rng.random_ratio(1, 10) {
            path += [";v=1", "%3Bv", "%3F", "%23", "%00"].choose(rng).unwrap();
        }
    }
    if rng.random_ratio(1, 8) {
        path += ["%0a", "%0D%0A", "%250a", "%09", "%20", "%C2%85"].choose(rng).unwrap();
    }
    path
}

fn routes_to_guarded(server: SocketAddr, path: &str) -> bool {
    let mut stream = TcpStream::connect(server).unwrap();
    let request = format!("GET {path} HTTP/1.1\r\nhost: shop.example\r\nconnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = Vec::new();
    let _ = stream.read_to_end(&mut response);
    String::from_utf8_lossy(&response).contains(GUARDED)
}

async fn holds_for(name: &str, server: SocketAddr) {
    let reach = move || {
        let mut rng = StdRng::seed_from_u64(11);
        let paths = (0..2000).map(|_| spelling(&mut rng));
        paths.partition::<Vec<_>, _>(|path| routes_to_guarded(server, path))
    };
    let (guarded, others) = tokio::task::spawn_blocking(reach).await.unwrap();
    let (rules, mut passed) = (rules(), 0);
    for path in &guarded {
        assert_eq!(echo(&rules, get(path)).await.status(), 403, "{name} routes {path}");
    }
    for path in &others {
        passed += usize::from(echo(&rules, get(path)).await.status() == 200);
    }
    println!("{name}: {} spellings reach a guarded route; {passed} others pass", guarded.len());
    assert!(guarded.len() > 100 && passed > 50, "{name}: {} and {passed}", guarded.len());
}

#[tokio::test]
async fn with_axum() {
    let guarded = || routing::get(async || GUARDED);
    let routes = ["/api", "/api/{*rest}", "/login", "/docs/a.pdf", "/p/{id}/buy"].into_iter();
    let app = routes.fold(Router::new(), |app, path| app.route(path, guarded()));
    holds_for("axum", serve(|_| app).await).await;
}

struct Server(Child);

impl Server {
    fn start(command: &mut Command, addresses: &[SocketAddr]) -> Self {
        let server = Self(command.stderr(Stdio::null()).spawn().unwrap());
        for address in addresses {
            let is_up = |_| {
                std::thread::sleep(Duration::from_millis(50));
                TcpStream::connect(address).is_ok()
            };
            assert!((0..600).any(is_up), "{command:?} did not start");
        }
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn free_addresses<const N: usize>() -> [SocketAddr; N] {
    [(); N].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()).map(|it| it.local_addr().unwrap())
}

/// A WSGI application, which gets the path decoded, and a file server, which normalises it too.
fn python(folder: &Path, wsgi: SocketAddr, files: SocketAddr) -> Server {
    for file in ["api/x", "login", "docs/a.pdf", "p/1/buy"] {
        std::fs::create_dir_all(folder.join(file).parent().unwrap()).unwrap();
        std::fs::write(folder.join(file), GUARDED).unwrap();
    }
    let program = format!(
        "
import http.server, re, threading, wsgiref.simple_server
def app(environ, start):
    start('200 OK', [])
    path = environ['PATH_INFO']
    return [b'{GUARDED}' if re.match('/(api/|(api|login|docs/.*[.]pdf|p/[^/]+/buy)$)', path) else b'open']
files = http.server.HTTPServer(('127.0.0.1', {}), http.server.SimpleHTTPRequestHandler)
threading.Thread(target=files.serve_forever).start()
wsgiref.simple_server.make_server('127.0.0.1', {}, app).serve_forever()",
        files.port(),
        wsgi.port()
    );
    Server::start(
        Command::new("python3").args(["-c", &program]).current_dir(folder),
        &[wsgi, files],
    )
}

#[tokio::test]
#[ignore = "needs nginx and python3"]
async fn with_nginx_and_python_alone_and_one_behind_the_other() {
    let (folder, [wsgi, files, nginx, chain]) = (tempfile::tempdir().unwrap(), free_addresses());
    let _python = python(folder.path(), wsgi, files);
    let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path {it};"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{ access_log off; {}
           server {{ listen {nginx};
             location ~* ^/(api(/|$)|login/?$|docs/.*[.]pdf$|p/[^/]+/buy$) {{ return 200 '{GUARDED}'; }}
             location / {{ return 200 open; }} }}
           server {{ listen {chain}; location / {{ proxy_pass http://{files}$uri; }} }} }}",
        temp.concat()
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let mut command = Command::new("nginx");
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
    let _nginx = Server::start(&mut command, &[nginx, chain]);
    for (name, server) in
        [("WSGI", wsgi), ("http.server", files), ("nginx", nginx), ("both", chain)]
    {
        holds_for(name, server).await;
    }
}

#[tokio::test]
async fn a_letter_whose_case_depends_on_its_neighbour_hides_no_rule() {
    let rule = Rule::new("r").paths(["/docs/νόσ*"]).mode(Mode::Require);
    let layer = crate::rates::rated(Mode::Optional, |policy| policy.rule(rule));
    let request = get("/%64ocs/%CE%BD%CF%8C%CF%83%CE%BF%CF%82");
    assert_eq!(echo(&layer, request).await.status(), 403);
}
