//! From `keygen` to the upstream, in each scheme, with real curl.

use std::process::{Command, Stdio};

use agentsig_tests::{DnsServer, TestCa, TlsServer};
use serde_json::Value;

use crate::running::{Proxy, echoing};
use crate::support::{AIP, APERTOID, Folder, Ran, SIGILUM, WEB_BOT_AUTH, assert_has};

const URL: &str = "http://api.localhost/orders?page=2";

/// `sign | curl -H @-`, through a proxy that requires a signature.
async fn through_proxy(folder: &Folder, tables: &str, signer: &str) -> Value {
    let config = format!("origins = ['http://api.localhost']\n{tables}");
    let proxy = Proxy::start(folder, &config, &echoing().await, "");
    folder.write("body.bin", b"\xff\0\r\n\n");
    let mut sign = folder.command(&format!("sign {signer} --body body.bin {URL}"));
    let mut sign = sign.stdout(Stdio::piped()).spawn().unwrap();
    let mut signed = curl(folder, &proxy);
    let signed = Ran::of(
        signed.args(["-H", "@-", "--data-binary", "@body.bin"]).stdin(sign.stdout.take().unwrap()),
    );
    assert!(sign.wait().unwrap().success());
    assert_eq!(signed.status, 0, "{signed:?}");
    assert_eq!(
        Ran::of(&mut curl(folder, &proxy)).status,
        22,
        "an unsigned request must be refused"
    );

    let seen: Value = serde_json::from_str(&signed.stdout).unwrap();
    assert_eq!((&seen["target"], &seen["size"]), (&"/orders?page=2".into(), &5.into()));
    assert_eq!(seen["headers"]["agentsig-outcome"], "verified");
    seen["headers"].clone()
}

fn curl(folder: &Folder, proxy: &Proxy) -> Command {
    let mut curl = Command::new("curl");
    curl.current_dir(folder.path("")).args(["-q", "-sS", "--fail", "--noproxy", "*", URL]);
    curl.args(["--connect-to", &format!("::{}", proxy.address())]);
    curl
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl"]
async fn web_bot_auth_reaches_the_upstream() {
    let (folder, ca, dns) = (Folder::new(), TestCa::new(), DnsServer::start().await);
    let site = TlsServer::start(&ca).await;
    site.respond((http::StatusCode::OK, folder.ok("publish directory --key agent.key")));
    dns.set_addresses("bot.example", &["127.0.0.1"]);
    folder.write("ca.pem", ca.pem());
    let tables = format!(
        "[web_bot_auth]\n[discovery]\nnameservers = ['{}']\nextra_ca = 'ca.pem'\n\
         dangerous_allow_networks = ['127.0.0.0/8']",
        dns.address()
    );
    let agent = site.origin_as("bot.example");
    let seen =
        through_proxy(&folder, &tables, &WEB_BOT_AUTH.replace("https://bot.example", &agent)).await;
    assert_eq!(seen["agentsig-agent"], agent);
    assert_eq!(seen["agentsig-scheme"], "web-bot-auth");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl"]
async fn apertoid_reaches_the_upstream() {
    let (folder, dns) = (Folder::new(), DnsServer::start().await);
    crate::check::publish_dns(&folder, &dns, "--key agent.key");
    let tables = format!("[apertoid]\n[discovery]\nnameservers = ['{}']", dns.address());
    let seen = through_proxy(&folder, &tables, APERTOID).await;
    assert_eq!(seen["agentsig-agent"], "apertoid:bot@example.com");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl"]
async fn sigilum_reaches_the_upstream() {
    let folder = Folder::new();
    let tables =
        format!("[[sigilum.approved]]\nnamespace = 'alice'\npublic_key = '{}'", folder.public_key);
    let seen = through_proxy(&folder, &tables, &format!("{SIGILUM} --subject user-7")).await;
    assert_eq!(seen["agentsig-agent"], "did:sigilum:alice");
    assert_eq!(seen["agentsig-subject"], "user-7");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl"]
async fn aip_reaches_the_upstream() {
    let seen = through_proxy(&Folder::new(), "[aip]\nsecrets = 'secrets.toml'", AIP).await;
    assert_eq!(seen["agentsig-agent"], "aip:partner");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl"]
async fn verify_reads_what_curl_shows() {
    let folder = Folder::new();
    let proxy = Proxy::observing(&folder, &echoing().await, "");
    folder.write("headers.txt", folder.ok(&format!("sign {SIGILUM} {URL}")));
    let shown =
        Ran::of(curl(&folder, &proxy).args(["-v", "--no-silent", "-H", "@headers.txt"])).stderr;
    assert_eq!(folder.verify(&shown)["agent"], "did:sigilum:alice", "{shown}");
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn proxies_share_nonces_in_redis_and_verify_spends_none() {
    struct Redis(std::process::Child);
    impl Drop for Redis {
        fn drop(&mut self) {
            let _ = self.0.kill();
            let _ = self.0.wait();
        }
    }

    let folder = Folder::new();
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut server = Command::new("redis-server");
    server.current_dir(folder.path("")).stdout(Stdio::null());
    server.args(["--bind", "127.0.0.1", "--save", "", "--port", &address.port().to_string()]);
    let _redis = Redis(server.spawn().unwrap());
    agentsig_tests::eventually("Redis listens", async || {
        std::net::TcpStream::connect(address).is_ok()
    })
    .await;

    folder.write("redis.url", format!("redis://{address}\r\n"));
    let config = "origins = ['https://api.example']\n[aip]\nsecrets = 'secrets.toml'\n\
                  [nonces]\nredis = { file = 'redis.url' }\ntimeout_secs = 10";
    let upstream = echoing().await;
    let [one, other] = [(); 2].map(|()| Proxy::start(&folder, config, &upstream, ""));
    let head = folder.head(AIP, "GET", "/");
    assert_eq!(folder.verify_with("--config proxy.toml", &head)["outcome"], "verified");
    assert_has(&one.send(&head, ""), "HTTP/1.1 200");
    assert_has(&other.send(&head, ""), "HTTP/1.1 401");
    assert_has(&other.log(), "reason=replayed");
}
