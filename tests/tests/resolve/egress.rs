//! Fetches through a real egress proxy.

use std::fs;
use std::process::Stdio;

use agentsig::{SigningKey, WebBotAuthSigner};
use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_resolve::{Resolver, ResolverBuilder};
use agentsig_tests::eventually;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};

use crate::{World, assert_fails, directory_of, new_key};

const PASSWORD: &str = "open-sesame";

struct Tinyproxy {
    _child: Child,
    dir: TempDir,
    port: u16,
}

impl Tinyproxy {
    async fn start(config: &str) -> Self {
        // Another test may take the port between our letting go of it and the proxy's binding it.
        for _ in 0..5 {
            let port = TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap().port();
            let dir = TempDir::new().unwrap();
            let (file, log) = (dir.path().join("conf"), dir.path().join("log"));
            let base = format!("Listen 127.0.0.1\nPort {port}\nLogFile {log:?}\nLogLevel Info");
            fs::write(&file, format!("{base}\nTimeout 60\n{config}\n")).unwrap();
            let mut command = Command::new("tinyproxy");
            command.arg("-d").arg("-c").arg(file).stdout(Stdio::null()).kill_on_drop(true);
            let (mut child, mut ready) = (command.spawn().expect("tinyproxy is installed"), false);
            eventually("tinyproxy is ready or has exited", async || {
                ready = fs::read_to_string(&log).is_ok_and(|it| it.contains("Accepting conn"));
                ready || child.try_wait().unwrap().is_some()
            })
            .await;
            if ready {
                return Self { _child: child, dir, port };
            }
        }
        panic!("tinyproxy does not start");
    }

    fn url(&self, start: &str) -> String {
        format!("http://{start}:{}", self.port)
    }

    /// The targets that it was asked for.
    fn tunnels(&self) -> Vec<String> {
        let log = fs::read_to_string(self.dir.path().join("log")).unwrap();
        let target = |line: &str| Some(line.split_once("): CONNECT ")?.1.split(' ').next()?.into());
        log.lines().filter_map(target).collect()
    }
}

async fn serving() -> (World, String) {
    let world = World::new().await;
    world.web.respond(directory_of(&new_key()));
    world.dns.set_addresses("bot.test", &["127.0.0.1"]);
    let url = world.web.origin_as("bot.test");
    (world, url)
}

fn guarded(world: &World) -> ResolverBuilder {
    let builder = Resolver::builder().nameservers([world.dns.address()]);
    builder.extra_ca(world.ca.pem()).limits(crate::limits(|_| {}))
}

#[tokio::test]
#[ignore = "needs tinyproxy"]
async fn the_proxy_is_asked_for_the_address_that_was_checked() {
    let ((world, url), proxy) = (serving().await, Tinyproxy::start("").await);
    world.dns.set_addresses("egress.test", &["127.0.0.1"]);
    let refusing = guarded(&world).proxy(proxy.url("127.0.0.1")).build().unwrap();
    assert_fails(refusing.directory(&url, "", Stranger).await, "not a public address");
    assert_eq!(proxy.tunnels(), [""; 0]);

    for host in ["127.0.0.1", "localhost", "egress.test"] {
        let resolver = world.builder().proxy(proxy.url(host)).build().unwrap();
        assert_eq!(resolver.directory(&url, "", Stranger).await.unwrap().keys().len(), 1);
    }
    assert_eq!(proxy.tunnels(), [(); 3].map(|()| world.web.address().to_string()));
    let host = world.web.last_request().headers["host"].clone();
    assert_eq!(host, url.trim_start_matches("https://"));
}

#[tokio::test]
#[ignore = "needs tinyproxy"]
async fn credentials_reach_the_proxy_and_nothing_else() {
    let (world, url) = serving().await;
    let proxy = Tinyproxy::start(&format!("BasicAuth shop {PASSWORD}")).await;
    let as_user =
        |user: &str| world.builder().proxy(proxy.url(&format!("{user}:open%2Dsesame@127.0.0.1")));
    as_user("shop").build().unwrap().directory(&url, "", Stranger).await.unwrap();
    assert!(!world.web.last_request().headers.contains_key("proxy-authorization"));

    let builder = as_user("other");
    let mut shown = format!("{builder:?}");
    let resolver = builder.build().unwrap();
    let result = resolver.directory(&url, "", Stranger).await;
    shown += &format!("{resolver:?} {result:?}");
    shown += &assert_fails(result, "check the user and password");
    assert!(!shown.contains("sesame"), "{shown}");
}

#[tokio::test]
#[ignore = "needs tinyproxy"]
async fn a_proxy_that_refuses_is_not_bypassed() {
    let ((world, url), proxy) = (serving().await, Tinyproxy::start("ConnectPort 443").await);
    let resolver = world.builder().proxy(proxy.url("127.0.0.1")).build().unwrap();
    let message = assert_fails(resolver.directory(&url, "", Stranger).await, "it answered 403");
    assert!(message.contains(&format!("proxy at 127.0.0.1:{}", proxy.port)), "{message}");
    assert_eq!(world.web.connections(), 0);
}

#[tokio::test]
#[ignore = "needs tinyproxy"]
async fn the_configuration_names_the_proxy_and_may_keep_its_url_in_a_file() {
    let ((world, url), key) = (serving().await, SigningKey::generate());
    world.web.respond(directory_of(key.verifying_key()));
    let proxy = Tinyproxy::start(&format!("BasicAuth shop {PASSWORD}")).await;
    let config = format!(
        "origins = ['https://shop.test']\n[web_bot_auth]\n[discovery]\nproxy = {{ file = 'url' }}\n\
         nameservers = ['{}']\nextra_ca = 'ca'\ndangerous_allow_networks = ['127.0.0.1']\n\
         lookup_timeout_secs = 60",
        world.dns.address()
    );
    let login = proxy.url(&format!("shop:{PASSWORD}@127.0.0.1"));
    for (name, text) in [("agentsig.toml", config), ("url", login), ("ca", world.ca.pem())] {
        fs::write(proxy.dir.path().join(name), text).unwrap();
    }
    let config = agentsig_config::Config::load(proxy.dir.path().join("agentsig.toml")).unwrap();
    let (verifier, signer) = (config.verifier().await.unwrap(), WebBotAuthSigner::new(key, &url));
    let verdict = crate::deadline::verify(&verifier, &signer.unwrap()).await;
    assert_eq!(verdict.agent().map(|agent| agent.id()), Some(&*url), "{verdict:?}");
    assert_eq!(proxy.tunnels(), [world.web.address().to_string()]);
}

#[tokio::test]
async fn names_can_be_left_to_the_proxy_but_addresses_are_still_checked() {
    let (world, url) = serving().await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let builder = guarded(&world).proxy(format!("http://{}", listener.local_addr().unwrap()));
    let resolver = builder.dangerous_proxy_resolves_names().build().unwrap();
    for host in ["127.0.0.1", "localhost"] {
        let result = resolver.directory(&world.web.origin_as(host), "", Stranger).await;
        assert_fails(result, "not a public address");
    }

    // The proxy's resolver would read this as an address.
    let hexadecimal = resolver.directory(&world.web.origin_as("0x7f000001"), "", Stranger).await;
    assert_fails(hexadecimal, "not a host name");

    // A proxy for which every name is the test's server.
    let relay = async {
        let (mut client, mut head) =
            (BufReader::new(listener.accept().await.unwrap().0), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert!(client.read_line(&mut head).await.unwrap() > 0);
        }
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        let mut server = TcpStream::connect(world.web.address()).await.unwrap();
        let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
        head
    };
    let (keys, head) = tokio::join!(resolver.directory(&url, "", Stranger), relay);
    assert_eq!(keys.unwrap().keys().len(), 1);
    assert!(head.starts_with(&url.replace("https://", "CONNECT ")), "{head}");
    assert_eq!(world.dns.queries(), []);
}

#[tokio::test]
async fn proxy_settings_that_cannot_work_are_named_without_the_password() {
    let world = World::new().await;
    for (builder, cause) in [
        (world.builder().proxy(format!("socks5://shop:{PASSWORD}@egress.test")), "must be http://"),
        (world.builder().dangerous_proxy_resolves_names(), "needs a proxy"),
    ] {
        let error = format!("{:?}", builder.build().unwrap_err());
        assert!(error.contains(cause) && !error.contains(PASSWORD), "{error}");
    }
}
