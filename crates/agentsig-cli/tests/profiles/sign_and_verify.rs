//! `sign`, and what `verify` makes of it.

use agentsig::SigningKey;
use agentsig::keys::Algorithm;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::{Folder, assert_has, workspace};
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
    let key = SigningKey::generate_for(Algorithm::EcdsaP256Sha256).unwrap();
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

#[test]
fn an_rsa_key_that_names_no_algorithm_takes_its_partys() {
    let folder = Folder::new();
    for name in ["rsa.key", "rsa.pub"] {
        let path = workspace("crates/agentsig-core/src/keys/testdata/good").join(name);
        std::fs::copy(path, folder.path(name)).unwrap();
    }
    let head = |flags: &str| {
        folder.head(&format!("--scheme httpsig --key rsa.key --key-id k {flags}"), "GET", "/")
    };
    let verify = |tables: &str, flags: &str| {
        folder.write("site.toml", format!("origins = ['https://api.example']\n{tables}"));
        folder.verify_with("--config site.toml", head(flags))
    };
    let (plain, v15) = ("[[httpsig]]\nname = 'ebay'\nkeys = 'rsa.pub'\n", "--alg RS256 --omit alg");
    for report in [verify(plain, v15), folder.verify_with("--key rsa.pub", head(v15))] {
        assert_eq!(report["reason"], "bad_signature");
        assert_eq!(report["signatures"][0]["diagnosis"]["code"], "rsa_v1_5", "{report}");
    }

    let alone = format!("{plain}alg = 'rsa-v1_5-sha256'\n");
    for tables in
        [alone.clone(), format!("[[httpsig]]\nname = 'other'\nsecret = 'hunter2'\n{alone}")]
    {
        for flags in [v15, "--alg RS256"] {
            assert_eq!(verify(&tables, flags)["agent"], "httpsig:ebay", "{tables} {flags}");
        }
        for flags in ["--omit alg", ""] {
            assert_eq!(verify(&tables, flags)["reason"], "bad_signature", "{tables} {flags}");
        }
    }
    for (alg, expected) in [("ed25519", "no key for ed25519"), ("rsa", "rsa-v1_5-sha256")] {
        folder
            .write("site.toml", format!("origins = ['https://api.example']\n{plain}alg = '{alg}'"));
        assert_has(&folder.refused("verify --config site.toml request.txt"), expected);
    }
}

#[test]
fn an_ec_key_whose_numbers_lost_or_gained_a_leading_zero_is_used_with_a_warning() {
    let folder = Folder::new();
    for (member, has_lost) in [("x", true), ("y", true), ("d", true), ("x", false)] {
        let number = |jwk: &Value| URL_SAFE_NO_PAD.decode(jwk[member].as_str().unwrap()).unwrap();
        let mut keys = std::iter::repeat_with(|| {
            let key = SigningKey::generate_for(Algorithm::EcdsaP256Sha256).unwrap();
            serde_json::from_str::<Value>(&key.to_jwk().unwrap()).unwrap()
        });
        let mut jwk = keys.find(|jwk| !has_lost || number(jwk)[0] == 0).unwrap();
        let odd =
            if has_lost { number(&jwk)[1..].to_vec() } else { [vec![0], number(&jwk)].concat() };
        jwk[member] = URL_SAFE_NO_PAD.encode(odd).into();
        jwk.as_object_mut().unwrap().remove("kid");
        folder.write("agent.key", jwk.to_string());

        // Such a library takes the thumbprint of the numbers as it wrote them.
        let public = json!({ "crv": "P-256", "kty": "EC", "x": jwk["x"], "y": jwk["y"] });
        let key_id = URL_SAFE_NO_PAD.encode(Sha256::digest(public.to_string()));
        let other = json!({ "kty": "oct", "k": "c2VjcmV0" });
        folder.write("keys.json", json!({ "keys": [other, public] }).to_string());
        let tables =
            "[[httpsig]]\nname = 'a'\nkeys = 'keys.json'\n[[httpsig]]\nname = 'b'\nsecret = 'b'";
        folder.write("site.toml", format!("origins = ['https://api.example']\n{tables}"));
        let head = folder.head(&format!("{HTTPSIG} --key-id={key_id}"), "GET", "/");
        assert_eq!(folder.verify_with("--config site.toml", head)["agent"], "httpsig:a");
        let findings = folder.ok("check httpsig:a --config site.toml");
        assert_eq!(findings.contains("leading zero"), member != "d", "{findings}");
    }
}

#[test]
fn a_site_can_require_an_idempotency_key_of_what_changes_state() {
    let folder = Folder::new();
    let pin = format!("[[ucp.agents]]\nurl = '{PROFILE}'\nkeys = 'agent.key'");
    // Our UCP signer would add the key.
    let signer = format!("{HTTPSIG} -H UCP-Agent:profile=\"{PROFILE}\" --cover ucp-agent");
    for (setting, method, key, outcome) in [
        ("", "POST", "", "verified"),
        ("require_idempotency_key = true", "POST", "", "invalid"),
        ("require_idempotency_key = true", "DELETE", "", "invalid"),
        ("require_idempotency_key = true", "GET", "", "verified"),
        (
            "require_idempotency_key = true",
            "POST",
            "-H Idempotency-Key:i --cover idempotency-key",
            "verified",
        ),
    ] {
        folder.write(
            "site.toml",
            format!("origins = ['https://api.example']\n[ucp]\n{setting}\n{pin}"),
        );
        let head = folder.head(&format!("{signer} {key}"), method, "/");
        let report = folder.verify_with("--config site.toml", head);
        assert_eq!(report["outcome"], outcome, "{report}");
        assert!(outcome == "verified" || report["reason"] == "insufficient_coverage", "{report}");
    }
}
