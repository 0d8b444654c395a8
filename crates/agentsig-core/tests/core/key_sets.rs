use std::time::Duration;

use agentsig_core::internal::KeySetExt;
use agentsig_core::keys::{KeySet, PublishedKey, Secret, SigningKey, VerifyingKey};
use agentsig_core::{Reason, UnixTime};
use serde_json::{Value, json};

fn key(seed: u8) -> VerifyingKey {
    SigningKey::from_ed25519_seed(&[seed; 32]).verifying_key().clone()
}

fn jwk(seed: u8, extra: Value) -> Value {
    let mut directory: Value =
        serde_json::from_str(&KeySet::new([key(seed)]).to_directory()).unwrap();
    let mut jwk = directory["keys"][0].take();
    jwk.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
    jwk
}

fn directory(document: Value) -> KeySet {
    KeySet::from_directory(document.to_string().as_bytes(), 100).unwrap()
}

#[test]
fn keys_may_be_an_array_one_object_or_a_bare_jwk() {
    for alg in ["EdDSA", "Ed25519", "ed25519"] {
        let jwk = jwk(1, json!({"alg": alg}));
        for document in [json!({"keys": [jwk]}), json!({"keys": jwk}), jwk] {
            assert_eq!(directory(document).keys()[0].key(), &key(1));
        }
    }
}

#[test]
fn a_thumbprint_wins_over_another_entrys_kid() {
    let thumbprint = key(2).thumbprint().unwrap().to_owned();
    let set = directory(
        json!({"keys": [jwk(1, json!({"kid": thumbprint})), jwk(2, json!({"kid": "short"}))]}),
    );
    assert_eq!(set.find(&thumbprint).unwrap().key(), &key(2));
    assert_eq!(set.find("short").unwrap().key(), &key(2));
    assert!(set.find("other").is_none());
}

#[test]
fn a_bad_entry_is_skipped_in_a_directory_and_fatal_in_the_operators_file() {
    let changes = [
        json!({"x": "AA"}),
        json!({"alg": "ES256"}),
        json!({"exp": "soon"}),
        json!({"nbf": -1}),
        json!({"use": "enc"}),
        json!({"key_ops": ["encrypt"]}),
        json!({"d": "AA"}),
        json!({"kty": "oct", "k": "AQ"}),
    ];
    let bad = changes.into_iter().map(|change| jwk(1, change)).chain([json!(7), json!(null)]);
    let document = json!({"keys": bad.chain([jwk(2, json!({}))]).collect::<Vec<_>>()});
    assert!(
        KeySet::from_bytes(document.to_string()).unwrap_err().to_string().starts_with("key 1: ")
    );
    let set = directory(document);
    assert_eq!((set.keys().len(), set.skipped().count()), (1, 10));
}

#[test]
fn a_directory_is_json_with_a_bounded_number_of_keys() {
    let body = json!({"keys": [jwk(1, json!({})), jwk(2, json!({}))]}).to_string();
    assert!(KeySet::from_directory(body.as_bytes(), 2).is_ok());
    assert!(KeySet::from_directory(body.as_bytes(), 1).is_err());
    for body in ["", "<html>", "{}", "[]", r#"{"keys": 1}"#, &"[".repeat(100_000)] {
        assert!(KeySet::from_directory(body.as_bytes(), 100).is_err());
    }
}

#[test]
fn nbf_and_exp_are_enforced_in_seconds_or_milliseconds() {
    for scale in [1, 1000_u64] {
        let set =
            directory(jwk(1, json!({"nbf": 1_700_000_000 * scale, "exp": 1_700_000_100 * scale})));
        let reason = |now: u64| {
            let now = UnixTime::from_secs(1_699_999_000 + now);
            set.keys()[0]
                .in_force(now, Duration::from_secs(30))
                .err()
                .map(|failure| failure.reason())
        };
        let expected = [Some(Reason::NotYetValid), None, None, Some(Reason::KeyExpired)];
        assert_eq!([969, 970, 1100, 1101].map(reason), expected);
    }
}

#[test]
fn a_written_directory_keeps_lifetimes_and_holds_no_secret() {
    let expires = UnixTime::from_secs(1_900_000_000);
    let keys = [
        PublishedKey::from(key(1)).with_expires(expires),
        VerifyingKey::from(Secret::generate()).into(),
    ];
    let read = KeySet::from_bytes(KeySet::new(keys).to_directory()).unwrap();
    let [only] = read.keys() else { panic!("{read:?}") };
    assert_eq!((only.kid(), only.expires()), (key(1).thumbprint(), Some(expires)));
}

#[test]
fn every_key_of_a_shared_kid_is_found() {
    let entries = [(1, "shared"), (2, "other"), (3, "shared")];
    let set = directory(json!({"keys": entries.map(|(seed, kid)| jwk(seed, json!({"kid": kid})))}));
    let found: Vec<_> = set.find_all("shared").map(|it| it.key().clone()).collect();
    assert_eq!(found, [key(1), key(3)]);
}

#[test]
fn an_algorithm_that_we_lack_is_told_from_a_bad_entry() {
    let set = directory(json!({"keys": [
        jwk(1, json!({"kid": "curve", "crv": "Ed448"})),
        jwk(1, json!({"kid": "alg", "alg": "ML-DSA-44"})),
        jwk(1, json!({"kid": "enc", "use": "enc"})),
        jwk(1, json!({"kid": "bytes", "x": "AA"})),
    ]}));
    let kids = ["curve", "alg", "enc", "bytes", "absent"];
    assert_eq!(kids.map(|kid| set.is_unsupported(kid)), [true, true, false, false, false]);
}

#[test]
fn key_ops_without_verify_are_reported() {
    for (ops, expected) in
        [(json!(null), true), (json!(["verify"]), true), (json!(["sign"]), false)]
    {
        assert_eq!(directory(jwk(1, json!({"key_ops": ops}))).keys()[0].may_verify(), expected);
    }
}

#[test]
#[cfg(feature = "aws-lc")]
fn an_rsa_key_is_published_with_its_jose_name() {
    let modulus = "z".repeat(343) + "9";
    for (given, published) in [("rsa-pss-sha512", "PS512"), ("rsa-v1_5-sha256", "RS256")] {
        let set = directory(json!({"kty": "RSA", "alg": given, "n": modulus, "e": "AQAB"}));
        let written: Value = serde_json::from_str(&set.to_directory()).unwrap();
        assert_eq!(written["keys"][0]["alg"], published);
        assert_eq!(directory(written).keys()[0].key(), set.keys()[0].key());
    }
}
