//! Several parties that could own one signature.

use agentsig::httpsig::Party;
use agentsig::keys::Secret;
use agentsig::test_util::ManualClock;
use agentsig::{HttpSig, Ucp, Verifier, VerifierBuilder, VerifyLayer};
use agentsig_core::internal::VerifierExt;
use axum::Router;
use axum::body::Body;
use tower::ServiceExt;

use crate::support::*;

fn url(number: u8) -> String {
    format!("https://p{number}.example/jwks")
}

/// Party `p<number>`, whose key has the same id as every other's.
fn near(number: u8) -> Party {
    Party::pinned(format!("p{number}"), pinned(&key(number), "k"))
}

fn far(number: u8) -> Party {
    Party::fetched(format!("p{number}"), url(number))
}

fn publishing(numbers: impl IntoIterator<Item = u8>) -> Published {
    let add = |published: Published, it| published.and(&url(it), &[jwk(&key(it), "k")]);
    numbers.into_iter().fold(Published::default(), add)
}

fn knowing(published: &Published, parties: impl IntoIterator<Item = Party>) -> VerifierBuilder {
    server().scheme(parties.into_iter().fold(HttpSig::new(published.clone()), HttpSig::party))
}

fn verifier(published: &Published, parties: impl IntoIterator<Item = Party>) -> Verifier {
    knowing(published, parties).build().unwrap()
}

/// Made 100 s ago.
fn by(number: u8) -> Request {
    get().signed(
        &key(number),
        "@method @authority @path",
        r#"created=1799999900;keyid="k";nonce="n""#,
    )
}

#[tokio::test]
async fn a_signature_is_that_partys_whose_key_verifies_it() {
    let verifier = verifier(&publishing(6..=10), (1..=5).map(near).chain((6..=10).map(far)));
    for number in 1..=10 {
        assert_eq!(result(&verifier, &by(number)).await, format!("httpsig:p{number}"));
        assert_eq!(each(&verifier, &by(number)).await, ["httpsig: replayed"]);
    }
    assert_eq!(each(&verifier, &by(11)).await, ["httpsig: bad_signature"]);
    let unknown = get().signed(&key(1), "@path", r#"created=1800000000;keyid="other""#);
    assert_eq!(result(&verifier, &unknown).await, "unknown_key");
}

#[tokio::test]
async fn a_party_is_held_to_its_own_terms_and_not_to_a_laxer_partys() {
    let parties =
        [near(1), near(2).max_age(secs(60)), far(3).require_components(["@query"]), near(4)];
    let verifier =
        knowing(&publishing([3]), parties).allow(["httpsig:P1", "httpsig:p2", "httpsig:p3"]);
    let verifier = verifier.build().unwrap();
    assert_eq!(result(&verifier, &by(1)).await, "httpsig:p1");
    assert_eq!(result(&verifier, &by(2)).await, "expired");
    assert_eq!(result(&verifier, &by(3)).await, "insufficient_coverage");
    assert_eq!(result(&verifier, &by(4)).await, "not_allowed");
}

#[tokio::test]
async fn a_party_gains_nothing_by_publishing_anothers_key() {
    let published = publishing([2]).and(&url(9), &[jwk(&key(1), "k"), jwk(&key(2), "k")]);
    let verifier = verifier(&published, [far(9), near(1), far(2)]);
    assert_eq!(result(&verifier, &by(1)).await, "httpsig:p1");
    assert_eq!(published.asked(), []);
    assert_eq!(result(&verifier, &by(2)).await, "identity_mismatch");
}

#[tokio::test]
async fn a_published_test_key_of_the_rfc_is_refused() {
    let x = "JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs";
    let jwk = [serde_json::json!({ "kty": "OKP", "crv": "Ed25519", "kid": "k", "x": x })];
    let published = Published::at(&url(1), &jwk).and(PROFILE, &jwk);
    assert_eq!(result(&verifier(&published, [far(1)]), &by(1)).await, "unknown_key");

    let request = get().with("ucp-agent", &format!("profile=\"{PROFILE}\""));
    let request = request.signed(&key(1), "@method @authority @path ucp-agent", r#"keyid="k""#);
    let ucp = || Ucp::new(published.clone());
    for (ucp, expected) in
        [(ucp(), "unknown_key"), (ucp().dangerous_allow_test_keys(), "bad_signature")]
    {
        assert_eq!(result(&server().scheme(ucp).build().unwrap(), &request).await, expected);
    }
}

#[tokio::test]
async fn one_partys_outage_does_not_fail_another() {
    let verifier = verifier(&publishing([2]), [far(1), far(2)]);
    assert_eq!(result(&verifier, &by(2)).await, "httpsig:p2");
    assert_eq!(result(&verifier, &by(1)).await, "key_unavailable");
}

#[tokio::test]
async fn any_of_them_may_replace_its_key() {
    let published = publishing([1, 2]);
    published.rotate(&url(2), &[jwk(&key(7), "k")]);
    assert_eq!(result(&verifier(&published, [far(1), far(2)]), &by(7)).await, "httpsig:p2");
}

#[tokio::test]
async fn a_wider_window_after_a_reload_reopens_no_replay() {
    let clock = ManualClock::new(T);
    let allowing = |age| {
        let parties = [near(1).max_age(secs(age)), near(2).max_age(secs(9000))];
        knowing(&Published::default(), parties).clock(clock.clone()).build().unwrap()
    };
    let old = allowing(110);
    assert_eq!(result(&old, &by(1)).await, "httpsig:p1");
    let new = allowing(3600).succeeding(&old);
    clock.advance(secs(60));
    assert_eq!(result(&new, &by(1)).await, "expired");
}

#[tokio::test]
async fn renaming_a_party_or_moving_its_key_reopens_no_replay() {
    for [ours, theirs] in [[key(1), key(2)], [(); 2].map(|()| Secret::generate().into())] {
        let layer = |names: [&str; 2]| {
            let parties = names.into_iter().zip([&ours, &theirs]);
            let parties = parties.map(|(name, key)| Party::pinned(name, lone(key)));
            VerifyLayer::new(verifier(&Published::default(), parties))
        };
        let running = layer(["old", "other"]);
        let app = Router::new().fallback(async || "").layer(running.clone());
        let send = async |key| {
            let params = r#"created=1800000000;keyid="k";nonce="n""#;
            let request = get().signed(key, "@method @authority @path", params).map(Body::from);
            summary(app.clone().oneshot(request).await.unwrap().extensions().get().unwrap())
        };
        assert_eq!(send(&ours).await, "httpsig:old");
        for names in [["new", "other"], ["other", "old"]] {
            running.replace(layer(names));
            assert_eq!(send(&ours).await, "replayed");
        }
        // Each key has nonces of its own.
        assert_eq!(send(&theirs).await, "httpsig:old");
    }
}

#[tokio::test]
async fn a_tag_picks_the_party_without_asking_for_anothers_keys() {
    let published = publishing([1, 2]);
    let verifier = verifier(&published, [far(1).tags(["one"]), far(2).tags(["two", ""])]);
    assert_eq!(result(&verifier, &by(2)).await, "httpsig:p2");
    assert_eq!(result(&verifier, &by(1)).await, "bad_signature");
    assert!(published.asked().iter().all(|(asked, _)| *asked == url(2)));
}

/// Parties `p0` and up, each with a lone key that has no `kid`, as from a PEM file.
fn thousands() -> (Vec<agentsig::SigningKey>, impl Iterator<Item = Party>) {
    let key = |number: u16| {
        let mut seed = [7; 32];
        seed[..2].copy_from_slice(&number.to_le_bytes());
        agentsig::SigningKey::from_ed25519_seed(&seed)
    };
    let keys: Vec<_> = (0..3000).map(key).collect();
    let parties = keys.clone().into_iter().enumerate();
    (keys, parties.map(|(number, key)| Party::pinned(format!("p{number}"), lone(&key))))
}

#[tokio::test]
async fn a_thumbprint_picks_its_party_among_thousands_with_no_other_key_tried() {
    let ((keys, parties), published) = (thousands(), publishing([1]));
    let far = Party::fetched("far", url(1));
    let verifier = verifier(&published, parties.chain([far]));
    let signed = |by: usize, key_id: &str| {
        let params = format!("created=1800000000;keyid=\"{key_id}\"");
        get().signed(&keys[by], "@method @authority @path", &params)
    };
    assert_eq!(result(&verifier, &signed(2999, thumbprint(&keys[2999]))).await, "httpsig:p2999");

    // Had any other party been tried, p5 would have been found, or the fetched one asked.
    let verdict = verifier.verify(&signed(5, thumbprint(&keys[2999]))).await;
    assert_eq!(summary(&verdict), "bad_signature");
    assert_eq!(verdict.signatures()[0].claim().unwrap().agent_id(), "httpsig:p2999");
    assert_eq!(published.asked(), []);
}

#[tokio::test]
async fn a_key_without_a_kid_still_answers_to_another_partys_kid() {
    let verifier = verifier(&Published::default(), [near(1), Party::pinned("pem", lone(&key(2)))]);
    assert_eq!(result(&verifier, &by(1)).await, "httpsig:p1");
    assert_eq!(result(&verifier, &by(2)).await, "httpsig:pem");
}
