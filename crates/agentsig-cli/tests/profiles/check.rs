//! `check`, against a server of ours.

use agentsig_tests::{TestCa, TlsServer};
use axum::Json;
use serde_json::{Value, json};

use crate::support::{Folder, assert_has};

#[tokio::test(flavor = "multi_thread")]
async fn a_profile_and_a_partys_keys_are_looked_up_as_a_verifier_would() {
    let (folder, ca) = (Folder::new(), TestCa::new());
    let host = TlsServer::start(&ca).await;
    let url = format!("{}/keys", host.origin());
    folder.ok("keygen --out other.key");
    folder.write("ca.pem", ca.pem());
    folder.write(
        "site.toml",
        format!(
            "[discovery]\nextra_ca = 'ca.pem'\ndangerous_allow_networks = ['127.0.0.0/8']\n\
             [[httpsig]]\nname = 'acme'\nkeys_url = '{url}'\n[[httpsig]]\nname = 'hooks'\nsecret = 'hunter2'"
        ),
    );
    let check = |arguments: &str, status, expected| {
        let ran = folder.run(&format!("check --config site.toml {arguments}"));
        assert_eq!(ran.status, status, "{ran:?}");
        assert_has(&(ran.stdout + &ran.stderr), expected);
    };
    let mut keys: Value =
        serde_json::from_str(&folder.ok("publish directory --key agent.key")).unwrap();
    keys["keys"][0]["kid"] = "k".into();
    host.respond(Json(keys.clone()));
    check(&format!("ucp:{url} --key agent.key"), 0, "there is no P-256 key");
    check(&format!("ucp:{url} --key other.key"), 1, "is not published");
    check("httpsig:acme --key agent.key", 0, r#"(kid "k")"#);
    check("httpsig:hooks", 0, "hmac-sha256 secret");
    check("httpsig:nobody", 2, "no [[httpsig]] with the name");

    keys["keys"][0].as_object_mut().unwrap().remove("kid");
    host.respond(Json(keys));
    check(&format!("ucp:{url}"), 1, "it has no kid");
    host.respond(Json(json!([])));
    check("httpsig:acme", 1, "key_unavailable");
}
