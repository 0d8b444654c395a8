//! The configuration, rules and rates, in front of an upstream.

use agentsig::keys::KeySet;
use agentsig::sign::VerifiedResponse;
use agentsig::{HttpSigSigner, SignMiddleware, SigningKey, UcpSigner};

use crate::running::{Proxy, Scripted, echoing, read_until};
use crate::support::{Folder, assert_has};
use crate::{HTTPSIG, PROFILE, UCP};

/// Both schemes know `agent.key`. `each` goes into both tables, and `rest` after them.
fn config(each: &str, rest: &str) -> String {
    format!(
        "origins = ['https://api.example']\n\
         [[httpsig]]\nname = 'acme'\nkeys = 'agent.key'\n{each}\n\
         [ucp]\nagents = [{{ url = '{PROFILE}', keys = 'agent.key' }}]\n{each}\n{rest}"
    )
}

fn status(response: &str) -> &str {
    &response[9..12]
}

#[tokio::test(flavor = "multi_thread")]
async fn the_upstream_learns_the_agent_of_either_scheme() {
    let folder = Folder::new();
    let proxy = Proxy::start(&folder, &config("", ""), &echoing().await, "");
    for (signer, scheme, id) in [(HTTPSIG, "httpsig", "acme"), (UCP, "ucp", PROFILE)] {
        let seen = proxy.seen(&folder.head(signer, "GET", "/items?page=2"), "");
        assert_eq!(seen["headers"]["agentsig-agent"], format!("{scheme}:{id}"));
        assert_eq!(seen["headers"]["agentsig-scheme"], scheme);
    }
    let moved = folder.head(UCP, "GET", "/items").replace("/items", "/admin");
    let refusal = proxy.send(&moved, "");
    assert_eq!(status(&refusal), "401");
    assert_has(&refusal, r#""code":"signature_invalid""#);
}

#[test]
fn the_proxy_passes_a_checkout_on_as_it_was_signed() {
    let (folder, upstream) = (Folder::new(), Scripted::new());
    let proxy = Proxy::start(&folder, &config("", ""), &upstream.url(), "");
    let body = r#"{ "b" : 1.50,   "a":"\u00e9" }"#;
    folder.write("order.json", body);
    let head =
        folder.head(&format!("{UCP} --body order.json -H Idempotency-Key:i-1"), "POST", "/carts");
    let _client = proxy.open(&format!("{head}Content-Length: {}\n\n{body}", body.len()));
    let (mut stream, seen) = upstream.accept();
    assert_has(&seen.to_lowercase(), "idempotency-key: i-1\r\n");
    assert_eq!(read_until(&mut stream, " }"), body);
}

#[tokio::test(flavor = "multi_thread")]
async fn rules_and_rates_take_the_new_ids() {
    let folder = Folder::new();
    let rest = "[[rules]]\npaths = ['/pay']\nallow = ['ucp:https://*.platform.example/.well-known/ucp']\nrequire = ['nonce']\n\
                [[rules]]\npaths = ['/hooks']\nallow = ['httpsig:acme']\nrequire = ['method']\n\
                [[rates]]\nagents = ['httpsig:acme']\nrequests = 2\nper_secs = 86400\n\
                [[rates]]\nrequests = 1\nper_secs = 86400";
    let profile = "https://eu.platform.example/.well-known/ucp";
    let config = config("", rest).replace(PROFILE, profile);
    let config =
        config.replace("name = 'acme'", "name = 'acme'\nrequire_components = ['@authority']");
    let proxy = Proxy::start(&folder, &config, &echoing().await, "");
    let send = |signer: &str, target| proxy.send(&folder.head(signer, "GET", target), "");
    let ucp = UCP.replace(PROFILE, profile);
    let (with_nonce, scant) =
        (format!("{ucp} --send-nonce"), format!("{HTTPSIG} --cover-only @authority"));

    for (signer, target, expected, part) in [
        (HTTPSIG, "/pay", "403", "not_allowed"),
        (&with_nonce, "/hooks", "403", "profile_not_trusted"),
        (&ucp, "/pay", "401", "insufficient_coverage"),
        (&scant, "/hooks", "403", r#"sig1=("@method" "@authority" "@path");created"#),
        (&with_nonce, "/pay", "200", "ucp:https://eu."),
        (&with_nonce, "/pay", "429", r#""code":"rate_limited""#),
        (HTTPSIG, "/hooks", "200", "httpsig:acme"),
        (HTTPSIG, "/hooks", "200", "httpsig:acme"),
        (HTTPSIG, "/hooks", "429", "rate_limited"),
    ] {
        let response = send(signer, target);
        assert_eq!(status(&response), expected, "{signer} {target}: {response}");
        assert_has(&response, part);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_proxy_signs_responses_that_our_clients_accept() {
    let folder = Folder::new();
    folder.ok("keygen --out server.key");
    let config = config("response_key = 'server.key'", "")
        .replace("https://api.example", "http://localhost");
    let proxy = Proxy::start(&folder, &config, &echoing().await, "");
    let key = SigningKey::from_file(folder.path("agent.key")).unwrap();
    let (id, server) = (
        key.verifying_key().thumbprint().unwrap(),
        KeySet::from_file(folder.path("server.key")).unwrap(),
    );
    let partner = HttpSigSigner::new(key.clone(), id)
        .unwrap()
        .verify_responses(server.clone())
        .require_signed_responses();
    let platform = UcpSigner::new(key.clone(), PROFILE).unwrap().verify_responses(server);
    for middleware in [SignMiddleware::new(partner), SignMiddleware::new(platform)] {
        let client = middleware.client(reqwest::Client::builder().no_proxy()).unwrap();
        let request = client.post(format!("{}/carts?a=1", proxy.url)).header("host", "localhost");
        let response = request.body("{}").send().await.unwrap();
        assert!(response.extensions().get::<VerifiedResponse>().is_some(), "{response:?}");
    }
}

#[test]
fn a_mistake_in_either_table_is_named() {
    let folder = Folder::new();
    folder.write("request.txt", folder.head(HTTPSIG, "GET", "/"));
    let party = "[[httpsig]]\nname = 'acme'";
    for (table, expected) in [
        (party.to_owned(), "give one of keys, keys_url and secret"),
        (format!("{party}\nkeys = 'agent.key'\nsecret = 'x'"), "give one of"),
        (format!("{party}\nkeys = 'absent.json'"), "absent.json"),
        (format!("{party}\nkeys_url = 'http://acme.example'"), "must be https"),
        (format!("{party}\nsecret = 'x'\ntag = 'a'"), "tags"),
        ("[ucp]\nresponse_key_id = 'k'".to_owned(), "response_key_id needs response_key"),
    ] {
        folder.write("bad.toml", format!("origins = ['https://api.example']\n{table}"));
        let error = folder.refused("verify --config bad.toml request.txt");
        assert_has(&error, "bad.toml");
        assert_has(&error, expected);
    }
}
