use agentsig_core::Reason;
use agentsig_core::keys::{SigningKey, VerifyingKey};
use agentsig_rfc9421::{Message, Signature, digest};
use http::{HeaderMap, StatusCode};
use serde_json::Value;

use crate::{Request, headers};

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn lines(message: &Value) -> Vec<(&str, &str)> {
    message["headers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|line| (text(&line[0]), text(&line[1])))
        .collect()
}

#[test]
#[ignore = "needs ../shared"]
fn every_case_verifies_and_deterministic_ones_are_reproduced() {
    let path =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/vectors/rfc9421-appendix-b.json");
    let vectors: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let (sent, answered) =
        (&vectors["messages"]["test-request"], &vectors["messages"]["test-response"]);
    let request = Request::new(text(&sent["method"]), text(&sent["url"]), &lines(sent));
    let response_headers = headers(&lines(answered));
    let (mut verified, mut reproduced) = (0, 0);

    for case in vectors["cases"].as_array().unwrap() {
        let jwk = vectors["keys"]
            .as_array()
            .unwrap()
            .iter()
            .find(|key| key["kid"] == case["key"])
            .unwrap()
            .to_string();
        let key = VerifyingKey::from_bytes(&jwk).unwrap();
        let message = match text(&case["message"]) {
            "test-request" => request.message(),
            _ => Message::response(StatusCode::OK, &response_headers, None),
        };
        let fields = headers(&[
            ("signature-input", text(&case["signature_input"])),
            ("signature", text(&case["signature"])),
        ]);
        let signature = Signature::parse_all(&fields).unwrap().remove(0);
        let (base, body) = (
            signature.params().base(&message).unwrap(),
            &vectors["messages"][text(&case["message"])]["body"],
        );
        assert_eq!(base, text(&case["base"]));
        assert_eq!(key.algorithm().as_str(), text(&case["alg"]));
        assert_eq!(signature.verify(&message, &key), Ok(()), "{}", case["name"]);
        assert!(
            digest::covered(signature.params(), &message)
                .unwrap()
                .iter()
                .all(|it| it.matches(text(body).as_bytes()))
        );
        verified += 1;

        let changed = signature.params().clone().with_string("keyid", "another").unwrap();
        let changed = Signature::new("s", changed, signature.bytes().to_vec()).unwrap();
        assert_eq!(changed.verify(&message, &key).unwrap_err().reason(), Reason::BadSignature);

        if let Ok(private) = SigningKey::from_bytes(&jwk) {
            let (bytes, mut ours) =
                (private.sign_local(base.as_bytes()).unwrap(), HeaderMap::new());
            Signature::new(signature.label(), signature.params().clone(), bytes)
                .unwrap()
                .append_to(&mut ours)
                .unwrap();
            assert_eq!(ours, fields);
            reproduced += 1;
        }
    }
    assert_eq!((verified, reproduced), (6, 2));
}
