//! `sign`, and what `verify` makes of it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::{Folder, assert_has};
use crate::{HTTPSIG, PROFILE, UCP};

fn input(head: &str) -> &str {
    head.lines().find_map(|line| line.strip_prefix("Signature-Input: ")).unwrap()
}

#[test]
fn what_sign_prints_verifies_against_the_key_whatever_its_id() {
    let folder = Folder::new();
    for (signer, agent) in [
        (HTTPSIG.to_owned(), "httpsig:local".to_owned()),
        (format!("{HTTPSIG} --key-id k --tag t"), "httpsig:local".to_owned()),
        (format!("{UCP} --key-id k"), format!("ucp:{PROFILE}")),
        (format!("{UCP} --also-web-bot-auth"), PROFILE.to_owned()),
    ] {
        let report = folder.verify(folder.head(&signer, "GET", "/a?b=1"));
        assert_eq!(report["agent"], agent, "{report}");
        assert!(
            report["signatures"].as_array().unwrap().iter().all(|it| it["outcome"] == "verified")
        );
    }
}

#[test]
fn the_flags_choose_what_is_sent() {
    let folder = Folder::new();
    let head = |flags: &str| folder.head(&format!("{flags} --at 1800000000"), "GET", "/");
    let chosen = "--key-id k --tag t --cover-only @path,@method --cover @scheme --lifetime 9 --omit nonce --omit alg";
    assert_eq!(
        input(&head(&format!("{HTTPSIG} {chosen}"))),
        r#"sig1=("@path" "@method" "@scheme");created=1800000000;expires=1800000009;keyid="k";tag="t""#
    );
    assert_eq!(
        input(&head(&format!(
            "{UCP} --key-id k --lifetime 9 --nonce n -H Webhook-Id:7 --cover webhook-id"
        ))),
        r#"sig1=("@method" "@authority" "@path" "ucp-agent" "webhook-id");created=1800000000;keyid="k";expires=1800000009;nonce="n""#
    );
    for (flags, expected) in [
        (format!("{UCP} --tag t"), "--tag does not apply"),
        (format!("{HTTPSIG} --send-nonce"), "--send-nonce does not apply"),
        (format!("{HTTPSIG} --agent a"), "--agent does not apply"),
        ("--scheme ucp --key agent.key".to_owned(), "ucp needs --agent"),
        (format!("{UCP} --also-web-bot-auth --key-id k"), "thumbprint"),
    ] {
        assert_has(&folder.refused(&format!("sign {flags} https://api.example/")), expected);
    }
}

#[test]
fn a_secret_in_a_text_file_signs_for_a_party_that_has_it() {
    let folder = Folder::new();
    folder.write("secret.txt", "\u{feff}correct horse battery staple\r\n");
    let table = "[[httpsig]]\nname = 'hooks'\nsecret = { file = 'secret.txt' }";
    folder.write("site.toml", format!("origins = ['https://api.example']\n{table}"));
    for alg in ["hmac-sha256", "HMAC-SHA256", "hs256"] {
        let flags = format!("--scheme httpsig --key secret.txt --alg {alg} --key-id k");
        let head = folder.head(&flags, "GET", "/");
        assert_eq!(folder.verify_with("--config site.toml", head)["agent"], "httpsig:hooks");
    }
}

#[test]
fn a_failure_gets_its_diagnosis() {
    let folder = Folder::new();
    for signer in [HTTPSIG, UCP] {
        let report =
            folder.verify(folder.head(signer, "GET", "/api/items").replace("GET /api", "GET "));
        assert_eq!(report["signatures"][0]["diagnosis"]["code"], "path_prefix", "{report}");
    }
    folder.write("request.txt", folder.head(HTTPSIG, "GET", "/"));
    assert_has(&folder.run("verify request.txt").stdout, "[[httpsig]]");
}

#[test]
fn an_ecdsa_signature_in_der_is_named_as_such() {
    let folder = Folder::new();
    let key =
        agentsig::SigningKey::generate_for(agentsig::keys::Algorithm::EcdsaP256Sha256).unwrap();
    folder.write("agent.key", key.to_jwk().unwrap());
    let head = folder.head(UCP, "GET", "/");
    let sent = head.lines().find_map(|line| line.strip_prefix("Signature: sig1=")).unwrap();
    let raw = STANDARD.decode(sent.trim_matches(':')).unwrap();
    let der = [&[0x30, 70, 2, 33, 0], &raw[..32], &[2, 33, 0], &raw[32..]].concat();
    let report = folder.verify(head.replace(sent, &format!(":{}:", STANDARD.encode(der))));
    assert_eq!(report["signatures"][0]["diagnosis"]["code"], "ecdsa_der", "{report}");
}

#[test]
fn an_undated_signature_is_reported_as_such() {
    let folder = Folder::new();
    let head = folder
        .head(&format!("{UCP} --at 1800000000"), "GET", "/")
        .replace(";created=1800000000", "");
    let signature = folder.verify(head)["signatures"][0].take();
    assert_eq!(
        (&signature["reason"], signature["created"].as_u64()),
        (&"bad_signature".into(), None)
    );
}
