//! Documents that list keys or secrets: profiles, directories, DID documents, the claims feed and
//! secrets files.

#[path = "../../../crates/agentsig-resolve/src/approvals/wire.rs"]
mod approvals;
#[path = "../../../crates/agentsig-resolve/src/key_sets/profile.rs"]
mod profile;

use std::sync::LazyLock;

use agentsig::resolve::Secrets;
use agentsig_core::keys::KeySet;
use agentsig_core::{RequestView, text};
use agentsig_rfc9421::directory;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::seeds;
use crate::world::{self, ALICE};

pub(crate) fn check(input: &[u8]) {
    profile(input);
    secrets_file(input);
    if let Ok(json) = serde_json::from_slice::<Value>(input) {
        conformance(input, &json);
        did_document(input, &json);
        feed(input, &json);
    }
}

/// A profile gives no shared secret and no more keys than the limit, and its errors quote nothing.
fn profile(body: &[u8]) {
    match profile::keys(body, 3) {
        Ok(set) => {
            assert!(set.keys().len() <= 3);
            assert!(set.keys().iter().all(|it| it.key().thumbprint().is_some()));
        }
        Err(error) => assert_eq!(text::printable(&error), error),
    }
}

/// A directory conforms only if it is one.
fn conformance(body: &[u8], json: &Value) {
    let (media_type, path) = (directory::MEDIA_TYPE, directory::WELL_KNOWN_PATH);
    let request = format!("GET {path}\r\ncontent-type: {media_type}");
    let (head, _) = world::head(request.as_bytes()).unwrap();
    let origin = "https://bot.example".parse().unwrap();
    for conforms in [directory::conforms, directory::conforms_to_earlier_drafts] {
        match conforms(RequestView::new(&origin, &head), &head.headers, body) {
            Ok(()) => assert!(json["keys"].is_array()),
            Err(failure) => assert_eq!(text::printable(failure.detail()), failure.detail()),
        }
    }
}

/// Each key is one that the document spells out.
fn did_document(body: &[u8], json: &Value) {
    let Ok(document) = serde_json::from_slice::<approvals::Document>(body) else { return };
    let json = json.to_string();
    assert!(json.contains(&json!(document.id).to_string()));
    for key in document.keys() {
        let spelt =
            |bytes: &[u8]| json.contains(&format!("\"z{}\"", bs58::encode(bytes).into_string()));
        assert!(spelt(&key) || spelt(&[&[0xed, 0x01], &key[..]].concat()));
    }
}

/// A claim approves its own namespace, for its own service alone.
fn feed(body: &[u8], json: &Value) {
    let Ok(page) = serde_json::from_slice::<approvals::Page>(body) else { return };
    let Some(rows) = json["claims"].as_array() else { return };
    let says = json["pagination"]["has_more"].as_bool();
    assert!(says.is_none_or(|has_more| has_more == page.pagination.has_more));
    assert_eq!(page.claims.len(), rows.len());
    for (claim, row) in page.claims.into_iter().zip(rows).filter(|(_, row)| row.is_object()) {
        if let Some((_, namespace)) = claim.approval("shop") {
            assert!(row["service"] == "shop" && row["namespace"] == *namespace, "{row}");
        }
    }
}

/// An error gives the line, and none of the file's text.
fn secrets_file(input: &[u8]) {
    static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());
    if input.starts_with(b"{") {
        return;
    }
    std::fs::write(FILE.path(), input).unwrap();
    if let Err(error) = Secrets::from_file(FILE.path()) {
        let error = error.to_string().replace(&FILE.path().display().to_string(), "");
        assert!(error.is_ascii() && !error.contains("hunter") && error.len() < 160, "{error}");
    }
}

pub(crate) fn document_seeds() -> Vec<Vec<u8>> {
    let key = ALICE.verifying_key().as_ed25519().unwrap();
    let directory = KeySet::new([ALICE.verifying_key().clone()]).to_directory();
    let keys = serde_json::from_str::<Value>(&directory).unwrap()["keys"].take();
    let multibase = |bytes: &[u8]| format!("z{}", bs58::encode(bytes).into_string());
    let methods = [multibase(key), multibase(&[&[0xed, 0x01], &key[..]].concat())];
    let methods = methods.map(|key| json!({ "publicKeyMultibase": key }));
    let public_key = format!("ed25519:{}", BASE64_STANDARD.encode(key));
    let claim = json!({ "namespace": "alice", "public_key": public_key, "service": "shop" });
    seeds(&[
        &directory,
        &json!({ "ucp": {}, "signing_keys": keys }).to_string(),
        r#"{"ucp":{},"keys":[{"kty":"oct","k":"AQIDBA","alg":"HS256"}]}"#,
        &json!({ "id": "did:sigilum:alice", "verificationMethod": methods }).to_string(),
        &json!({ "claims": [claim, {}], "pagination": { "has_more": true } }).to_string(),
        "\u{feff}# Partners\r\nhunter1 = \"hunter2\"\r\n\"a.hunter\" = 'hunter3'\r\n",
    ])
}
