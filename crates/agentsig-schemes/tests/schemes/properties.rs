//! What holds in every scheme.

use agentsig_core::keys::Secret;
use agentsig_core::sign::{Scope, SignErrorKind, Signer};
use agentsig_core::{Outcome, Reason, Verifier};
use agentsig_schemes::apertoid::ApertoIdSigner;
use agentsig_schemes::sigilum::SigilumSigner;
use agentsig_schemes::web_bot_auth::WebBotAuth;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::{HeaderName, HeaderValue};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const SECOND_ORIGIN: &str = "https://second.example.com";

fn random_request(rng: &mut StdRng) -> Request {
    let method = ["GET", "POST", "PUT", "PATCH", "DELETE", "REPORT"].choose(rng).unwrap();
    let parts = ["a", "Z", "/", "..", "%2F", "%2f", "+", ";", "=", "&", "?", "'", ":", "@", "~"];
    let target: String =
        (0..rng.random_range(0..12)).map(|_| *parts.choose(rng).unwrap()).collect();
    let len = *[0, 1, 64, 3000].choose(rng).unwrap();
    let body: Vec<u8> = (0..len).map(|_| rng.random()).collect();
    request(method, &format!("{ORIGIN}/{target}"), body)
}

async fn signed_at_random(signer: &impl Signer, rng: &mut StdRng) -> Request {
    let nonce = hex::encode(rng.random::<[u8; 8]>());
    let signing = Signing { nonce: Some(&nonce), ..Signing::default() };
    signing.sign(signer, random_request(rng)).await.unwrap()
}

/// Copies of `good`, each with one covered part changed.
fn changes(scheme: &str, good: &Request, rng: &mut StdRng) -> Vec<Request> {
    let changed = |change: &mut dyn FnMut(&mut Request)| {
        let mut request = good.clone();
        change(&mut request);
        request
    };
    let url = good.uri().to_string();
    let mut urls = vec![url.replacen(".com/", ".com/x", 1)];
    // Web Bot Auth covers the query and the body only if there is one.
    if good.uri().query().is_some() || scheme != "web-bot-auth" {
        urls.push(format!("{url}?"));
    }
    if matches!(scheme, "web-bot-auth" | "sigilum") {
        urls.push(url.replacen(ORIGIN, SECOND_ORIGIN, 1));
    }
    let mut all: Vec<_> =
        urls.iter().map(|url| changed(&mut |it| *it.uri_mut() = url.parse().unwrap())).collect();
    all.push(changed(&mut |it| *it.method_mut() = http::Method::HEAD));
    if !good.body().is_empty() || scheme != "web-bot-auth" {
        let mut body = good.body().to_vec();
        match body.len() {
            0 => body.push(0),
            len => body[rng.random_range(0..len)] ^= 1 << rng.random_range(0..8),
        }
        all.push(good.clone().map(|_| body.into()));
    }
    for (name, value) in good.headers() {
        // Of all characters, only a letter or a digit is sure to mean something.
        let mut bytes = value.as_bytes().to_vec();
        let places: Vec<_> =
            (0..bytes.len()).filter(|&at| bytes[at].is_ascii_alphanumeric()).collect();
        let byte = &mut bytes[*places.choose(rng).unwrap()];
        *byte = if *byte == b'7' { b'8' } else { b'7' };
        let value = HeaderValue::from_bytes(&bytes).unwrap();
        all.push(changed(&mut |it| drop(it.headers_mut().insert(name, value.clone()))));
        all.push(changed(&mut |it| drop(it.headers_mut().remove(name))));
    }
    all
}

#[tokio::test]
async fn what_we_sign_verifies_and_not_with_any_covered_part_changed() {
    for scheme in SCHEMES {
        let (mut rng, signer) = (StdRng::seed_from_u64(9421), signer(scheme).await);
        let verifier =
            server_for(&[scheme], &sources().await).origin(SECOND_ORIGIN).build().unwrap();
        for _ in 0..100 {
            let good = signed_at_random(&signer, &mut rng).await;
            // The changed ones go first, or they could be failing as mere replays.
            for bad in changes(scheme, &good, &mut rng) {
                assert_ne!(
                    verifier.verify(&bad).await.outcome(),
                    Outcome::Verified,
                    "{good:?}\n{bad:?}"
                );
            }
            assert_eq!(verifier.verify(&good).await.outcome(), Outcome::Verified, "{good:?}");
        }
    }
}

fn mutate(request: &mut Request, rng: &mut StdRng) {
    let splices = [
        "\"",
        ";",
        ",",
        "=",
        ":",
        "(",
        ")",
        " ",
        "\t",
        "%",
        "\\",
        ".",
        "-",
        "é",
        "99999999999999999999",
        ";key=\"a\"",
        ";sf",
        ";req",
    ];
    let names: Vec<HeaderName> = request.headers().keys().cloned().collect();
    let name = names.choose(rng).unwrap();
    let mut bytes = request.headers()[name].as_bytes().to_vec();
    let start = rng.random_range(0..=bytes.len());
    let end = bytes.len().min(start + [0, 1, 8, 999].choose(rng).unwrap());
    let splice = if rng.random() { splices.choose(rng).unwrap() } else { "" };
    bytes.splice(start..end, splice.bytes());
    let value = HeaderValue::from_bytes(&bytes).unwrap();
    if rng.random_ratio(1, 10) {
        request.headers_mut().append(name, value);
    } else {
        request.headers_mut().insert(name, value);
    }
}

#[tokio::test]
async fn mutated_headers_never_panic_and_never_make_a_used_signature_new() {
    let verifier = verifier(&SCHEMES).await;
    for scheme in SCHEMES {
        let (mut rng, signer) = (StdRng::seed_from_u64(9530), signer(scheme).await);
        for _ in 0..20 {
            let used = signed_at_random(&signer, &mut rng).await;
            assert_eq!(verifier.verify(&used).await.outcome(), Outcome::Verified);
            for _ in 0..100 {
                let mut request = used.clone();
                (0..rng.random_range(1..4)).for_each(|_| mutate(&mut request, &mut rng));
                let verdict = verifier.verify(&request).await;
                assert!(verdict.agent().is_none(), "{request:?}");
                assert!(verdict.refusal().status().as_u16() >= 400);
            }
        }
    }
}

/// `both` with only the signature that `scheme` added, as the `position`th signer.
fn alone(both: &Request, scheme: &str, position: usize) -> Request {
    let ours: &[&str] = match scheme {
        "web-bot-auth" => &["signature", "content-digest"],
        "sigilum" => &["signature", "content-digest", "sigilum-"],
        "apertoid" => &["apertoid-"],
        _ => &["x-aip-"],
    };
    let mut request = post();
    for (name, value) in both.headers() {
        let members: Vec<_> = value.to_str().unwrap().split(", ").collect();
        if ours.iter().any(|prefix| name.as_str().starts_with(prefix)) {
            request =
                with_header(request, name.as_str(), members.get(position).unwrap_or(&members[0]));
        }
    }
    request
}

#[tokio::test]
async fn two_schemes_get_two_verdicts_and_neither_signature_can_be_used_again_alone() {
    let pairs = SCHEMES.into_iter().flat_map(|first| SCHEMES.map(|second| [first, second]));
    for pair in pairs.filter(|[first, second]| first != second) {
        let both = sign(&signer(pair[1]).await, sign(&signer(pair[0]).await, post()).await).await;
        let used = verifier(&pair).await;
        let verdict = used.verify(&both).await;
        let verified = verdict.signatures().iter().map(|it| it.agent().map(|agent| agent.scheme()));
        assert!(verified.eq(pair.map(Some)), "{verdict:?}");
        assert_eq!(verdict.agent().unwrap().scheme(), pair[0]);

        for (position, scheme) in pair.into_iter().enumerate() {
            let request = alone(&both, scheme, position);
            let fresh = verifier(&pair).await.verify(&request).await;
            assert_eq!((fresh.outcome(), fresh.signatures().len()), (Outcome::Verified, 1));
            assert_eq!(used.verify(&request).await.reason(), Some(Reason::Replayed), "{pair:?}");
        }
    }
}

#[tokio::test]
async fn each_signature_has_a_new_nonce() {
    let verifier = verifier(&SCHEMES).await;
    for scheme in SCHEMES.repeat(2) {
        let verdict = verifier.verify(&sign(&signer(scheme).await, get()).await).await;
        assert!(verdict.agent().unwrap().replay_ruled_out());
    }
}

#[tokio::test]
async fn only_web_bot_auth_signs_a_stream_or_follows_a_redirect_elsewhere() {
    for scheme in SCHEMES {
        let signer = signer(scheme).await;
        let signed = Signing { streamed: true, ..Signing::default() }.sign(&signer, post()).await;
        let expected = match scheme {
            "web-bot-auth" => (None, false, Scope::AnyOrigin),
            _ => (Some(SignErrorKind::Body), true, Scope::FirstOrigin),
        };
        assert_eq!(
            (signed.err().map(|it| it.kind()), signer.needs_body(), signer.scope()),
            expected
        );
    }
}

#[tokio::test]
async fn debug_output_holds_no_secret() {
    let issuer = WebBotAuth::new(sources().await).issue_nonces(Secret::new(SECRET).unwrap());
    let apertoid = ApertoIdSigner::new(key(1), "bot@example.com").unwrap();
    let sigilum = SigilumSigner::new(identity(key(1)).await);
    let mut shown = format!("{:?}", (bot(), apertoid, sigilum, partner(), issuer));
    let verifier: Verifier = verifier(&SCHEMES).await;
    for scheme in SCHEMES {
        let request = sign(&signer(scheme).await, get()).await;
        shown +=
            &format!("{:?}", [verifier.verify(&request).await, verifier.verify(&request).await]);
    }
    assert!(!shown.contains(SECRET));
    for secret in [&[1; 12], &SECRET.as_bytes()[..12]] {
        let listed = format!("{secret:?}");
        for spelling in
            [&hex::encode(secret), &STANDARD_NO_PAD.encode(secret), listed.trim_end_matches(']')]
        {
            assert!(!shown.contains(spelling), "{shown}");
        }
    }
}
