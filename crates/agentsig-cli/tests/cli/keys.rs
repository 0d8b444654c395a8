//! `keygen`, `publish` and `sign`.

use serde_json::Value;

use crate::support::{AIP, APERTOID, Folder, SIGILUM, WEB_BOT_AUTH, as_saved, assert_has};

#[test]
fn keygen_keeps_keys_private_and_never_overwrites() {
    let folder = Folder::new();
    for (index, kind) in ["", "--pem", "--sigilum bob", "--aip one"].into_iter().enumerate() {
        let (name, line) = (index.to_string(), format!("keygen {kind} --out {index}"));
        folder.ok(&line);
        let key = folder.read(&name);
        assert_has(&folder.refused(&line), "never overwritten");
        assert_eq!(folder.read(&name), key);
        #[cfg(unix)]
        {
            use std::os::unix::fs::PermissionsExt;
            assert_eq!(folder.path(&name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
    }
    folder.refused("keygen --sigilum X --out bad");
    assert!(!folder.path("bad").exists());
}

#[test]
fn a_directory_lists_each_public_key_once() {
    let folder = Folder::new();
    let thumbprint = folder.ok("keygen --pem --out new.pem");
    folder.ok(
        "publish directory --key new.pem agent.key --key new.pem --expires 2000000000 --out keys",
    );
    let directory: Value = serde_json::from_str(&folder.read("keys")).unwrap();
    let keys = directory["keys"].as_array().unwrap();
    assert_eq!((keys.len(), &keys[0]["kid"]), (2, &thumbprint.trim().into()));
    assert!(keys.iter().all(|key| key["d"].is_null() && key["exp"] == 2_000_000_000));
}

#[test]
fn publishing_replaces_a_directory_and_never_a_key() {
    let folder = Folder::new();
    for _ in 0..2 {
        folder.ok("publish directory --key agent.key --out keys");
    }
    for name in ["agent.key", "identity.json", "secrets.toml"] {
        let before = folder.read(name);
        folder.refused(&format!("publish directory --key agent.key --out {name}"));
        assert_eq!(folder.read(name), before);
    }
}

#[test]
fn zone_lines_have_prev_only_with_a_previous_key() {
    let folder = Folder::new();
    folder.ok("keygen --out new.key");
    let line = "publish dns --key new.key --agent bot@example.com --url https://bot.example";
    assert!(!folder.ok(line).contains("prev="));
    assert_has(&folder.ok(&format!("{line} --previous-key agent.key")), "; prev=sig:");
}

#[test]
fn key_files_sign_alike_however_they_are_saved() {
    let folder = Folder::new();
    folder.ok("keygen --pem --out agent.pem");
    folder.write("bare.txt", "c2VjcmV0IQ==\n");
    let (pem, bare) =
        (APERTOID.replace("agent.key", "agent.pem"), AIP.replace("secrets.toml", "bare.txt"));
    for signer in [WEB_BOT_AUTH, &pem, SIGILUM, AIP, &bare] {
        let line =
            format!("sign {signer} --at 1900000000 --nonce 0123456789abcdef https://api.example/");
        let name = signer.split(' ').nth(3).unwrap();
        let clean = folder.ok(&line);
        for saved in as_saved(&folder.read(name)) {
            folder.write(name, saved);
            assert_eq!(folder.ok(&line), clean);
        }
        folder.write(name, b"caf\xe9");
        assert_has(&folder.refused(&line), name);
    }
}

#[test]
fn a_bare_aip_secret_signs_like_its_line_in_a_table() {
    let folder = Folder::new();
    folder.write("bare.txt", folder.read("secrets.toml").split('"').nth(1).unwrap());
    let head = folder.head(&AIP.replace("secrets.toml", "bare.txt"), "GET", "/");
    assert_eq!(folder.verify(head)["agent"], "aip:partner");
}

#[test]
fn a_broken_secrets_table_is_not_taken_for_a_bare_secret() {
    let folder = Folder::new();
    for broken in
        ["partner = “hunter2”", "partner=hunter2", "partner =", "\"hunter2\"", "“hunter2”"]
    {
        folder.write("secrets.toml", broken);
        let error = folder.refused(&format!("sign {AIP} https://api.example/"));
        assert_has(&error, "secrets.toml: line 1");
        assert!(!error.contains("hunter2"));
    }
}

#[test]
fn sign_refuses_what_it_would_have_to_ignore_or_expose() {
    let folder = Folder::new();
    assert_has(
        &folder.refused(&format!("sign {AIP} --cover accept https://api.example/")),
        "--cover",
    );
    assert_has(
        &folder.refused(&format!("sign {SIGILUM} --agent bob https://api.example/")),
        "alice",
    );
    folder.refused(&format!("sign {AIP} http://api.example/"));
    folder.ok(&format!("sign {AIP} --dangerous-allow-http http://api.example/"));
}

#[test]
fn every_command_has_examples_and_completions() {
    let folder = Folder::new();
    for command in
        ["", "keygen", "publish directory", "publish dns", "sign", "verify", "check", "proxy"]
    {
        assert_has(&folder.ok(&format!("{command} --help")), "Example");
    }
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert_has(&folder.ok(&format!("completions {shell}")), "previous-key");
    }
}

#[test]
fn keygen_makes_a_key_that_signs_with_each_algorithm() {
    let folder = Folder::new();
    let kinds = [
        ("ed25519", "ed25519", None),
        ("ecdsa-p256-sha256", "ecdsa-p256-sha256", None),
        ("es384 --pem", "ecdsa-p384-sha384", None),
        ("rsa-pss-sha512", "rsa-pss-sha512", Some("PS512")),
        ("RS256", "rsa-v1_5-sha256", Some("RS256")),
    ];
    for (flags, name, published) in kinds {
        let thumbprint = folder.ok(&format!("keygen --alg {flags} --out {name}"));
        let headers = folder
            .ok(&format!("sign {} https://api.example/", WEB_BOT_AUTH.replace("agent.key", name)));
        assert_has(&headers, &format!("alg=\"{name}\""));
        assert_has(&headers, thumbprint.trim());
        let directory: Value =
            serde_json::from_str(&folder.ok(&format!("publish directory --key {name}"))).unwrap();
        let key = &directory["keys"][0];
        assert_eq!((key["alg"].as_str(), key.get("d")), (published, None));
    }
}

#[test]
fn keygen_makes_a_shared_secret_that_is_never_published() {
    let folder = Folder::new();
    let kid = folder.ok("keygen --alg hmac-sha256 --out shared");
    let key = agentsig::SigningKey::from_file(folder.path("shared")).unwrap();
    assert_eq!(key.algorithm().as_str(), "hmac-sha256");
    assert_has(&folder.read("shared"), kid.trim());
    assert_has(&folder.refused("publish directory --key shared"), "shared secret");
}

#[test]
fn keygen_refuses_an_algorithm_that_the_file_could_not_keep() {
    let folder = Folder::new();
    let cases = [
        ("RS256 --pem", "JWK"),
        ("HS256 --pem", "--pem"),
        ("ES256 --sigilum bob", "--sigilum"),
        ("dsa", "ed25519"),
    ];
    for (flags, hint) in cases {
        assert_has(&folder.refused(&format!("keygen --alg {flags} --out bad")), hint);
        assert!(!folder.path("bad").exists());
    }
}

#[test]
fn missing_folders_are_made() {
    let (folder, out) = (Folder::new(), "www/.well-known/http-message-signatures-directory");
    let thumbprint = folder.ok("keygen --out private/keys/new.key");
    folder.ok(&format!("publish directory --key private/keys/new.key --out {out}"));
    assert_has(&folder.read(out), thumbprint.trim());
    assert_has(&folder.refused("keygen --out agent.key/new.key"), "cannot create the folder");
}
