//! Each usual mistake is named, and the request fails all the same.

use agentsig::SigningKey;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::support::{AIP, APERTOID, Folder, SIGILUM, WEB_BOT_AUTH, assert_has, workspace};

const SIGNERS: [&str; 4] = [WEB_BOT_AUTH, APERTOID, SIGILUM, AIP];

#[track_caller]
fn assert_diagnosis(report: &Value, code: &str) {
    assert_eq!(report["signatures"][0]["diagnosis"]["code"], code, "{report:#}");
    assert_eq!(report["outcome"], "invalid");
    assert!(report["agent"].is_null());
}

/// The report on a Web Bot Auth request whose signer made this mistake in its base.
fn signed_over(folder: &Folder, mistake: impl Fn(&str) -> String) -> Value {
    let head = folder.head(&format!("{WEB_BOT_AUTH} --cover @target-uri"), "GET", "/a");
    let base = mistake(folder.verify(&head)["signatures"][0]["base"].as_str().unwrap());
    let signature =
        SigningKey::from_file(folder.path("agent.key")).unwrap().sign_local(base.as_bytes());
    let line = format!("Signature: sig1=:{}:", BASE64_STANDARD.encode(signature.unwrap()));
    folder
        .verify(head.replace(head.lines().find(|it| it.starts_with("Signature:")).unwrap(), &line))
}

#[test]
fn mistakes_in_the_base_are_named() {
    let folder = Folder::new();
    for (code, from, to) in [
        ("url_scheme", "https://api", "http://api"),
        ("port", "api.example", "api.example:443"),
        ("port", "api.example", "api.example:8443"),
        ("method_case", ": GET", ": get"),
        ("unquoted_member", "\"https://bot.example\"", "https://bot.example"),
        ("base_newline", "\n", "\r\n"),
    ] {
        assert_diagnosis(&signed_over(&folder, |base| base.replace(from, to)), code);
    }
    assert_diagnosis(&signed_over(&folder, |base| format!("{base}\n")), "base_newline");
    let unknown = signed_over(&folder, |base| base.replace("/a", "/b"));
    assert!(
        unknown["reason"] == "bad_signature" && unknown["signatures"][0]["diagnosis"].is_null()
    );
}

#[test]
fn a_host_or_port_that_changed_on_the_way_is_named() {
    let folder = Folder::new();
    let head = folder.head(SIGILUM, "GET", "/");
    assert_diagnosis(&folder.verify(head.replace("api.example", "api.example:81")), "port");
    let rewritten = head.replace("Host: ", "Host: app\nX-Forwarded-Host: ");
    assert_diagnosis(&folder.verify(rewritten), "host");
}

#[test]
fn a_target_that_changed_on_the_way_is_named_in_every_scheme() {
    let folder = Folder::new();
    for signer in SIGNERS {
        for (code, signed, sent, header) in [
            ("path_prefix", "/api/a?b=1", "/a?b=1", ""),
            ("path_prefix", "/shop/a", "/a", "X-Forwarded-Prefix: /shop\n"),
            ("path_prefix", "/a", "/shop/eu/a", ""),
            ("query", "/a?b=1", "/a", "X-Original-URI: /a?b=1\n"),
            ("query", "/a?b=1", "/a?b=1&utm=x", ""),
            ("trailing_slash", "/a/", "/a", ""),
        ] {
            let head = folder.head(signer, "GET", signed).replacen(signed, sent, 1);
            assert_diagnosis(&folder.verify(head + header), code);
        }
    }
    let without_query = folder.head(&format!("{AIP} --dangerous-exclude-query"), "GET", "/a?b=1");
    assert_diagnosis(&folder.verify(without_query), "query");
}

#[test]
fn a_body_that_changed_on_the_way_is_named_in_every_scheme() {
    let folder = Folder::new();
    for signer in SIGNERS {
        for (code, signed, sent) in [
            ("body_newline", "{}", "{}\n"),
            ("body_newline", "{}\n", "{}"),
            ("body_line_ends", "a\nb", "a\r\nb"),
            ("body_line_ends", "a\nb", "a\rb"),
        ] {
            folder.write("body", signed);
            let head = folder.head(&format!("{signer} --body body"), "POST", "/");
            assert_diagnosis(&folder.verify(format!("{head}\n{sent}")), code);
        }
    }
    assert_diagnosis(&folder.verify(folder.head(AIP, "POST", "/") + "\n{}"), "body_unsigned");
}

#[test]
fn milliseconds_for_seconds_are_named() {
    let folder = Folder::new();
    for signer in [WEB_BOT_AUTH, APERTOID] {
        let head = folder.head(&format!("{signer} --at 1900000000"), "GET", "/");
        let head =
            head.replace("=1900000000", "=1900000000000").replace("=1900000300", "=1900000300000");
        assert_diagnosis(&folder.verify(head), "milliseconds");
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_drafts_vector_a_2_2_is_named_as_an_unquoted_member() {
    let draft = workspace("../shared/specs/web-bot-auth-architecture-05.txt");
    let draft = std::fs::read_to_string(draft).unwrap();
    let section = draft.rsplit_once("A.2.2.  Signature-Agent").unwrap().1;
    let headers =
        &section[section.find("Signature-Agent: agent2").unwrap()..section.find("A.2.3.").unwrap()];
    let request = format!("GET / HTTP/1.1\nHost: example.com\n{headers}");
    let folder = Folder::new();
    let key = r#"{"kty":"OKP","crv":"Ed25519","x":"JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs"}"#;
    folder.write("test.jwk", key);
    let options = "--key test.jwk --at 1735689600";
    let report = folder.verify_with(options, &request);
    assert_diagnosis(&report, "unquoted_member");
    assert_has(report["signatures"][0]["fix"].as_str().unwrap(), "--max-lifetime");

    let lenient = format!("{options} --max-lifetime 4000000000 --dangerous-allow-test-keys");
    let report = folder.verify_with(&lenient, &request);
    assert_diagnosis(&report, "unquoted_member");
    assert_eq!(report["reason"], "bad_signature");
}
