//! The flags that make a signer, in `run` and in `sign`.

use crate::running::{BOT, Running, command};
use crate::site::{PROFILE, Site};
use crate::support::{Folder, assert_has};

#[test]
fn sign_writes_the_agent_in_the_form_asked_for() {
    let folder = Folder::new();
    for (form, value) in [
        ("quoted", "\"https://bot.example\""),
        ("typed", "sig1=\"https://bot.example\""),
        ("url", "sig1=\"https://bot.example/.well-known/http-message-signatures-directory\""),
    ] {
        let line = format!("sign --scheme web-bot-auth {BOT} --form {form} https://api.example/");
        assert_has(&folder.ok(&line), &format!("Signature-Agent: {value}\n"));
    }
}

#[tokio::test]
async fn httpsig_and_ucp_need_no_list_of_hosts() {
    let folder = Folder::new();
    let site = Site::start(&folder).await;
    for (flags, id) in [
        ("httpsig --tag acme-v1".to_owned(), "httpsig:acme".to_owned()),
        (format!("ucp --agent {PROFILE}"), format!("ucp:{PROFILE}")),
    ] {
        let flags = format!("--scheme {flags} --key agent.key --extra-ca ca.pem --cover accept");
        let proxy = Running::of(&mut command(&folder, &flags)).await;
        proxy.client().post(site.url("/echo?a=1")).body("{}").send().await.unwrap();
        let arrival = site.arrival();
        assert_eq!(arrival.agent(), Some(&*id), "{arrival:?}");
        assert!(arrival.covers_body());
        assert_has(arrival.head.headers["signature-input"].to_str().unwrap(), "\"accept\"");
    }
}

#[test]
fn a_key_is_named_by_the_flag_or_its_file_or_its_thumbprint() {
    let folder = Folder::new();
    let thumbprint = folder.ok("keygen --pem --out key.pem");
    let secret =
        r#""kty": "oct", "k": "c2l4dHktZm91ciBiaXRzIGFyZSBmYXIgdG9vIGZldyBmb3IgYSBzZWNyZXQ""#;
    folder.write("named.jwk", format!("{{{secret}, \"kid\": \"in-file\"}}"));
    folder.write("nameless.jwk", format!("{{{secret}}}"));
    let sign =
        |flags| format!("sign --scheme httpsig --at 100 --lifetime 5 {flags} https://a.test/");
    for (flags, id) in [
        ("--key named.jwk --key-id given", "given"),
        ("--key named.jwk", "in-file"),
        ("--key key.pem", thumbprint.trim()),
    ] {
        let headers = folder.ok(&sign(flags));
        assert_has(&headers, &format!("keyid=\"{id}\""));
        assert_has(&headers, "expires=105");
    }
    assert_has(&folder.refused(&sign("--key nameless.jwk")), "needs --key-id");
    assert_has(&folder.refused(&sign("--key key.pem --agent acme")), "--agent does not apply");
    assert_has(&folder.refused("run --scheme httpsig --key named.jwk -- true"), "needs --only");
}

#[test]
fn a_ucp_signature_can_serve_web_bot_auth_too() {
    let folder = Folder::new();
    let line = "sign --scheme ucp --key agent.key https://a.test/";
    assert_has(&folder.refused(line), "needs --agent");
    let headers = folder.ok(&format!("{line} --agent {PROFILE} --also-web-bot-auth"));
    assert_has(&headers, &format!("Ucp-Agent: profile=\"{PROFILE}\""));
    assert_has(&headers, "tag=\"web-bot-auth\"");
}
