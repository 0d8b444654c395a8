//! The RFC 9421 engine by itself, with PyPI's `http-message-signatures`.

use std::collections::HashMap;

use agentsig::keys::{Algorithm, Secret};
use agentsig::rfc9421::{Component, Message, Signature, SignatureParams};
use agentsig::{Clock, Origin, Reason, RequestView, SigningKey, SystemClock};
use http::request::Parts;
use http::{HeaderMap, Request};
use serde_json::{Value, json};

use crate::peer::{PYPI, Peer};

const ALGORITHMS: [&str; 6] = [
    "ed25519",
    "ecdsa-p256-sha256",
    "ecdsa-p384-sha384",
    "rsa-pss-sha512",
    "rsa-v1_5-sha256",
    "hmac-sha256",
];
// These messages go through the peer's pipe. Nothing connects to their host.
const URL: &str = "https://shop.test/a%20b?q=caf%C3%A9+au+lait&n=1";
const OTHER_URL: &str = "https://shop.test/a%20b?q=caf%C3%A9+au+lait&n=2";

fn fields() -> Value {
    json!({ "priority": "u=3,   i", "example": "a=1,  b=(x  y);z", "note": "one, two" })
}

fn components() -> Vec<Component<'static>> {
    let named = |name| Component::new(name).unwrap();
    let plain = ["@method", "@target-uri", "@authority", "@scheme", "@request-target", "@path"];
    let others = [
        Component::new("@query"),
        named("@query-param").with_string("name", "q"),
        named("priority").with_flag("sf"),
        named("example").with_string("key", "b"),
        named("note").with_flag("bs"),
    ];
    plain.map(named).into_iter().chain(others.map(Result::unwrap)).collect()
}

fn request(url: &str, fields: Value) -> (Origin, Parts) {
    let fields: HashMap<String, String> = serde_json::from_value(fields).unwrap();
    let (mut head, ()) = Request::get(url).body(()).unwrap().into_parts();
    head.headers = HeaderMap::try_from(&fields).unwrap();
    (Origin::of(&head.uri).unwrap(), head)
}

async fn key_from(peer: &mut Peer, algorithm: &str) -> SigningKey {
    let text = peer.ask("generate", json!({ "algorithm": algorithm })).await;
    let key = match (algorithm, text.as_str().unwrap()) {
        ("hmac-sha256", secret) => Secret::new(secret).unwrap().into(),
        (_, file) => SigningKey::from_bytes(file).unwrap(),
    };
    assert_eq!(Some(key.algorithm()), Algorithm::from_name(algorithm));
    key
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn we_verify_pypis_signature_in_each_algorithm() {
    let mut peer = Peer::start(PYPI).await;
    let components: Vec<_> = components().iter().map(Component::to_string).collect();
    for algorithm in ALGORITHMS {
        let key = key_from(&mut peer, algorithm).await;
        let order = json!({
            "algorithm": algorithm, "url": URL, "headers": fields(), "components": components,
        });
        let signed = peer.ask("sign", order).await;
        for (url, expected) in [(URL, Ok(())), (OTHER_URL, Err(Reason::BadSignature))] {
            let (origin, head) = request(url, signed.clone());
            let message = Message::request(RequestView::new(&origin, &head));
            let signature = &Signature::parse_all(&head.headers).unwrap()[0];
            let result = signature.verify(&message, key.verifying_key());
            assert_eq!(
                result.clone().map_err(|it| it.reason()),
                expected,
                "{algorithm}: {result:?}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn pypi_verifies_our_signature_in_each_algorithm() {
    let mut peer = Peer::start(PYPI).await;
    for algorithm in ALGORITHMS {
        let key = key_from(&mut peer, algorithm).await;
        let (origin, mut head) = request(URL, fields());
        let params = SignatureParams::new(components())
            .with_time("created", SystemClock.now())
            .and_then(|params| params.with_string("keyid", "key")?.with_string("alg", algorithm))
            .unwrap();
        let base = params.base(&Message::request(RequestView::new(&origin, &head))).unwrap();
        let signature = Signature::new("sig1", params, key.sign_local(base.as_bytes()).unwrap());
        signature.unwrap().append_to(&mut head.headers).unwrap();

        let headers: HashMap<_, _> =
            head.headers.iter().map(|(name, it)| (name.as_str(), it.to_str().unwrap())).collect();
        for (url, verifies) in [(URL, true), (OTHER_URL, false)] {
            let order = json!({ "algorithm": algorithm, "url": url, "headers": headers });
            assert_eq!(peer.ask("verify", order).await, verifies, "{algorithm} {url}");
        }
    }
}
