//! SIGHUP

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use agentsig::WebBotAuthSigner;
use agentsig_tests::eventually;
use http::Version;

use crate::callers::{Connection, Published, TWO_AGENTS, VERSIONS, request, signed, signer};
use crate::proxy_traffic::tls;
use crate::running::{Proxy, Scripted, echoing, read_all, read_until};
use crate::support::{Folder, WEB_BOT_AUTH, assert_has};

const GET: &str = "GET / HTTP/1.1\nHost: api.example\n";

#[derive(Default)]
struct Tally {
    rounds: AtomicUsize,
    admitted: AtomicUsize,
    is_over: AtomicBool,
}

/// On one connection that is never reopened: an honest request, two replays, and one under a rate.
async fn keep_calling(mut connection: Connection, agent: WebBotAuthSigner, tally: Arc<Tally>) {
    let mut first = None;
    while !tally.is_over.load(Ordering::Relaxed) {
        let honest = signed(&agent, request("GET", "/", &[])).await;
        connection.seen(honest.clone()).await;
        for replay in [first.get_or_insert(honest.clone()).clone(), honest] {
            assert_ne!(connection.send(replay).await.status(), 200);
        }
        let limited = connection.send(signed(&agent, request("GET", "/limited", &[])).await).await;
        assert!([200, 429].contains(&limited.status().as_u16()), "{limited:?}");
        tally.admitted.fetch_add((limited.status() == 200).into(), Ordering::Relaxed);
        tally.rounds.fetch_add(1, Ordering::Relaxed);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_reloads_under_load_fail_nobody_and_forget_nothing() {
    let folder = Folder::new();
    let (agent, upstreams) = (Published::start(&folder).await, [echoing().await, echoing().await]);
    let valid = |turn: usize| {
        format!(
            "origins = ['https://api.example']\n{}\nweb_bot_auth.skew_secs = {}\n\
             rules = [{{ name = 'turn {turn}' }}]\n\
             rates = [{{ paths = ['/limited'], requests = 5, per_secs = 86400 }}]",
            agent.discovery,
            30 + turn % 3 * 60
        )
    };
    let broken =
        ["mode = ", "mode = 'observe'\nbogus = 1", "deny = ['nobody']", "aip.secrets = 'gone'"];
    let mut proxy = Proxy::start(&folder, &valid(0), &upstreams[0], "access_log = 'off'");
    let (tally, mut callers) = (Arc::<Tally>::default(), Vec::new());
    for version in VERSIONS {
        let connection = Connection::open(proxy.address(), version).await;
        callers.push(tokio::spawn(keep_calling(
            connection,
            signer(&folder, &agent.url),
            tally.clone(),
        )));
    }

    for turn in 0..100 {
        let before = tally.rounds.load(Ordering::Relaxed);
        let has_failed = || callers.iter().any(|caller| caller.is_finished());
        let goes_on = async || tally.rounds.load(Ordering::Relaxed) > before + 1 || has_failed();
        eventually("the callers go on", goes_on).await;
        let mistake = if turn % 2 == 0 { "" } else { broken[turn / 2 % broken.len()] };
        let config = format!("{mistake}\n{}", valid(turn));
        Proxy::configure(&folder, &config, &upstreams[turn / 2 % 2], "access_log = 'off'");
        let said = tokio::task::block_in_place(|| proxy.reload());
        assert_eq!(said.is_ok(), mistake.is_empty(), "{said:?}");
    }
    tally.is_over.store(true, Ordering::Relaxed);
    for caller in callers {
        caller.await.unwrap();
    }
    println!("{} rounds of four requests", tally.rounds.load(Ordering::Relaxed));
    assert_eq!(tally.admitted.load(Ordering::Relaxed), 5);
    assert_eq!(agent.site.requests(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_is_applied_whole_or_not_at_all() {
    let (folder, upstream) = (Folder::new(), echoing().await);
    let mut proxy = Proxy::start(&folder, TWO_AGENTS, &upstream, "");
    let open = format!("{TWO_AGENTS}\nrules = [{{ name = 'open', mode = 'observe' }}]");
    Proxy::configure(&folder, &open, "127.0.0.1:1", "");
    assert_has(&proxy.reload().unwrap_err(), "proxy.toml: line 7, in `proxy.upstream`");
    assert_has(&proxy.send(GET, ""), "HTTP/1.1 403");
    std::fs::remove_file(folder.path("proxy.toml")).unwrap();
    proxy.reload().unwrap_err();

    Proxy::configure(&folder, &open, &upstream, "trusted_proxies = ['127.0.0.1']");
    assert_eq!(proxy.reload().unwrap(), "reloaded proxy.toml\n");
    assert_eq!(proxy.seen(&format!("{GET}X-Real-IP: a\n"), "")["headers"]["x-real-ip"], "a");
    assert_has(&proxy.log(), " rule=open ");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_needs_a_restart_is_named_each_time_and_the_rest_is_applied() {
    let (folder, upstream) = (Folder::new(), echoing().await);
    let mut proxy = Proxy::start(&folder, TWO_AGENTS, &upstream, "");
    let spent = folder.head(WEB_BOT_AUTH, "GET", "/");
    proxy.seen(&spent, "");
    let config = format!("mode = 'observe'\nnonces.memory_capacity = 99\n{TWO_AGENTS}");
    Proxy::configure(
        &folder,
        &config,
        &upstream,
        &format!("max_connections = 9\n{}", tls(&folder).1),
    );
    folder.write("proxy.toml", folder.read("proxy.toml").replace(":0'", ":1'"));
    for _ in 0..2 {
        let said = proxy.reload().unwrap();
        let named: Vec<_> =
            said.lines().filter_map(|it| Some(it.split_once("needs a restart: ")?.1)).collect();
        let expected = "nonces.memory_capacity proxy.listen proxy.admin_listen proxy.max_connections proxy.tls";
        assert_eq!(named.join(" "), expected);
        assert_eq!(proxy.seen(&spent, "")["headers"]["agentsig-reason"], "replayed");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pinned_key_is_read_again() {
    let folder = Folder::new();
    let mut proxy = Proxy::start(&folder, TWO_AGENTS, &echoing().await, "");
    let old = signer(&folder, "https://bot.example");
    std::fs::remove_file(folder.path("agent.key")).unwrap();
    folder.ok("keygen --out agent.key");
    proxy.reload().unwrap();
    let mut connection = Connection::open(proxy.address(), Version::HTTP_11).await;
    for (signer, passes) in [(old, false), (signer(&folder, "https://bot.example"), true)] {
        let response = connection.send(signed(&signer, request("GET", "/", &[])).await).await;
        assert_eq!(response.status() == 200, passes);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renewed_certificate_is_served_once_its_key_matches() {
    let folder = Folder::new();
    let (old, settings) = tls(&folder);
    let mut proxy = Proxy::observing(&folder, &echoing().await, settings);
    let address = proxy.address();
    let is_served = async |certificate: &reqwest::Certificate| {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([certificate.clone()]);
        let client = client.resolve("api.example", address).build().unwrap();
        client.get("https://api.example/").send().await.is_ok()
    };
    let (old_key, new) = (folder.read("tls.key"), tls(&folder).0);
    let new_key = folder.read("tls.key");
    folder.write("tls.key", old_key);
    assert_has(&proxy.reload().unwrap_err(), "the key that the certificate was made for");
    assert_eq!([is_served(&old).await, is_served(&new).await], [true, false]);
    folder.write("tls.key", new_key);
    proxy.reload().unwrap();
    assert_eq!([is_served(&old).await, is_served(&new).await], [false, true]);
}

#[test]
fn a_response_under_way_outlasts_its_upstream_being_replaced() {
    let (folder, old, new) = (Folder::new(), Scripted::new(), Scripted::new());
    let config = format!("mode = 'observe'\n{TWO_AGENTS}");
    let mut proxy = Proxy::start(&folder, &config, &old.url(), "");
    let mut caller = proxy.open(&format!("{GET}Connection: close\n\n"));
    let (mut origin, _) = old.accept();
    origin.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\none").unwrap();
    read_until(&mut caller, "one");
    Proxy::configure(&folder, &config, &new.url(), "");
    proxy.reload().unwrap();
    let _next = proxy.open(&format!("{GET}\n"));
    new.accept();
    origin.write_all(b"two").unwrap();
    assert_eq!(read_all(caller), "two");
}
