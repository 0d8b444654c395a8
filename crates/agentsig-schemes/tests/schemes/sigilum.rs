//! Sigilum's signer and identity files. Verdicts on others' requests are in vectors/.

use std::time::Duration;

use agentsig_core::UnixTime;
use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_schemes::sigilum::{Details, Identity, Sigilum, SigilumSigner, Subject};
use serde_json::{Value, json};

use crate::support::*;

const ID: &str = "did:sigilum:alice";

#[tokio::test]
async fn it_signs_in_the_one_form_that_upstream_takes() {
    let request = sign(&signer("sigilum").await, post()).await;
    let input = header(request.headers(), "signature-input");
    let start = r#"sig1=("@method" "@target-uri" "content-digest" "sigilum-namespace" "sigilum-subject" "sigilum-agent-key" "sigilum-agent-cert");created=1799999998;keyid="did:sigilum:alice#ed25519-"#;
    let (_, nonce) =
        input.strip_prefix(start).unwrap().split_once(r#"";alg="ed25519";nonce=""#).unwrap();
    assert_eq!(uuid::Uuid::parse_str(nonce.trim_end_matches('"')).unwrap().get_version_num(), 4);
    assert!(!header(request.headers(), "sigilum-agent-cert").contains(['+', '/', '=']));

    let empty = sign(&signer("sigilum").await, post().map(|_| "".into())).await;
    assert!(!empty.headers().contains_key("content-digest"));
}

#[tokio::test]
async fn a_self_made_certificate_for_another_namespace_is_never_verified() {
    let verifier = verifier(&["sigilum"]).await;
    let (owner, impostor) = (signer("sigilum").await, SigilumSigner::new(identity(key(2)).await));
    for _ in 0..2 {
        assert_eq!(result(&verifier, &sign(&impostor, get()).await).await, "unknown_key");
        assert_eq!(result(&verifier, &sign(&owner, get()).await).await, ID);
    }
}

#[tokio::test]
async fn the_subject_comes_from_the_extension_the_header_the_signer_or_the_namespace() {
    let verifier = verifier(&["sigilum"]).await;
    for (extension, header, default, expected) in [
        (Some("one"), Some("two"), Some("three"), "one"),
        (None, Some("two"), Some("three"), "two"),
        (None, Some(" "), Some("three"), "three"),
        (None, None, None, "alice"),
    ] {
        let subject = |text| Subject::new(text).unwrap();
        let signer = SigilumSigner::new(identity(key(1)).await);
        let signer = default.map(subject).into_iter().fold(signer, SigilumSigner::subject);
        let mut request = header.map_or_else(get, |it| with_header(get(), "sigilum-subject", it));
        if let Some(extension) = extension {
            request.extensions_mut().insert(subject(extension));
        }
        let verdict = verifier.verify(&sign(&signer, request).await).await;
        let details = verdict.agent().expect(expected).details::<Details>().unwrap();
        assert_eq!((details.namespace(), details.subject()), ("alice", expected));
    }
    for text in ["", " ", "a\r\nb: c", "zoë"] {
        assert!(Subject::new(text).is_err(), "{text:?}");
    }
}

#[tokio::test]
async fn an_uncovered_body_is_refused_whatever_content_length_says() {
    let request = sign(&signer("sigilum").await, get()).await.map(|_| "smuggled".into());
    let request = with_header(request, "content-length", "0");
    assert_eq!(result(&verifier(&["sigilum"]).await, &request).await, "insufficient_coverage");
}

#[tokio::test]
async fn the_window_can_be_narrowed_at_both_ends() {
    let scheme =
        Sigilum::new(sources().await).max_age(Duration::from_secs(10)).skew(Duration::ZERO);
    let (verifier, signer) = (server().scheme(scheme).build().unwrap(), signer("sigilum").await);
    for (offset, expected) in [(-9, "expired"), (-8, ID), (2, ID), (3, "not_yet_valid")] {
        let time = UnixTime::from_secs(T.as_secs().strict_add_signed(offset));
        assert_eq!(result(&verifier, &sign_at(time, &signer, get()).await).await, expected);
    }
}

#[tokio::test]
async fn the_resolver_is_told_whether_the_operator_named_the_namespace() {
    for (named, standing) in [("did:sigilum:Alice", Named), ("did:sigilum:bob", Stranger)] {
        let sources = sources().await;
        let verifier = server_for(&["sigilum"], &sources).name_agents([named]).build().unwrap();
        assert_eq!(result(&verifier, &sign(&signer("sigilum").await, get()).await).await, ID);
        assert_eq!(sources.asked(), [("alice".to_owned(), standing)]);
    }
}

#[tokio::test]
async fn an_expired_certificate_does_not_sign() {
    let signer =
        SigilumSigner::new(Identity::certify("alice", key(1), T - DAY, Some(T)).await.unwrap());
    let error = Signing::default().sign(&signer, get()).await.unwrap_err();
    assert!(error.to_string().contains("expired at 2027-01-15T08:00:00Z"), "{error}");
}

#[test]
fn a_saved_identity_loads_again_and_is_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("identities/alice/identity.json");
    let identity = Identity::generate("alice").unwrap();
    identity.save(&path).unwrap();
    assert!(Identity::generate("alice").unwrap().save(&path).is_err());
    assert_eq!(Identity::from_file(&path).unwrap().to_json().unwrap(), identity.to_json().unwrap());
}

#[test]
fn a_namespace_cannot_leave_its_folder() {
    assert!(Identity::default_path("../alice").is_err());
    assert!(Identity::generate("../alice").is_err());
}

#[tokio::test]
async fn a_damaged_identity_names_the_cause_and_never_its_private_key() {
    let record =
        async |number| serde_json::from_str(&identity(key(number)).await.to_json().unwrap());
    let (good, other): (Value, Value) = (record(1).await.unwrap(), record(2).await.unwrap());
    let private = text(&good["privateKey"]);
    for (pointer, value, expected) in [
        ("/version", json!(2), "not version 1"),
        ("/privateKey", json!(null), "no privateKey"),
        ("/privateKey", json!(private[..40]), "privateKey"),
        ("/privateKey", other["privateKey"].clone(), "another key"),
        ("/namespace", json!("bob"), "namespace differs"),
        ("/certificate", json!(private), "no whole certificate"),
        ("/certificate/issuedAt", json!("2020-01-01T00:00:00Z"), "signature does not hold"),
        ("", json!([private]), "not a Sigilum identity"),
    ] {
        let mut damaged = good.clone();
        *damaged.pointer_mut(pointer).unwrap() = value;
        let error = Identity::from_json(&damaged.to_string()).unwrap_err();
        let shown = format!("{error} {error:?}");
        assert!(shown.contains(expected) && !shown.contains(&private[..16]), "{shown}");
    }
}
