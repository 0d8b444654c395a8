//! The examples of RFC 9421's Appendix B.2, over sockets, through the layer and the middleware.

use std::time::Duration;

use agentsig::httpsig::Party;
use agentsig::keys::KeySet;
use agentsig::sign::{OutgoingRequest, VerifiedResponse};
use agentsig::{HttpSig, HttpSigSigner, Signer, SigningKey, UnixTime};
use agentsig_tests::Site;
use http::{HeaderMap, HeaderName};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::support::*;

const CREATED: UnixTime = UnixTime::from_secs(1_618_884_473);

struct Appendix(Value);

impl Appendix {
    fn read() -> Self {
        let path =
            concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/vectors/rfc9421-appendix-b.json");
        Self(serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap())
    }

    fn keys(&self) -> KeySet {
        KeySet::from_bytes(json!({ "keys": self.0["keys"] }).to_string()).unwrap()
    }

    fn case(&self, name: &str) -> &Value {
        self.0["cases"].as_array().unwrap().iter().find(|case| case["name"] == name).unwrap()
    }

    /// The headers, with the signature, and the body.
    fn message(&self, name: &str) -> (HeaderMap, String) {
        let case = self.case(name);
        let message = &self.0["messages"][text(&case["message"])];
        let lines = message["headers"].as_array().unwrap().iter().map(|it| (text(&it[0]), &it[1]));
        let signature =
            [("signature-input", &case["signature_input"]), ("signature", &case["signature"])];
        let parse =
            |(name, value)| (HeaderName::try_from(name).unwrap(), text(value).parse().unwrap());
        (lines.chain(signature).map(parse).collect(), text(&message["body"]).to_owned())
    }

    async fn site(&self, configure: impl FnOnce(Party) -> Party) -> Site {
        let party = Party::pinned("rfc", self.keys()).tags(["", "header-example"]);
        let scheme = HttpSig::pinned_only().party(configure(party));
        Site::start(|site| site.origin("https://example.com").clock(CREATED).scheme(scheme)).await
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

async fn send(site: &Site, (headers, body): (HeaderMap, String)) -> String {
    let request = client().post(site.url("/foo?param=Value&Pet=dog"));
    request.headers(headers).body(body).send().await.unwrap();
    site.last().summary()
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn each_request_passes_the_layer_with_the_published_base() {
    let appendix = Appendix::read();
    let site = appendix.site(|party| party.require_components([""; 0])).await;
    for name in ["B.2.1", "B.2.2", "B.2.3", "B.2.5", "B.2.6"] {
        assert_eq!(send(&site, appendix.message(name)).await, "httpsig:rfc", "{name}");
        let verdict = site.last().verdict;
        assert_eq!(
            verdict.signatures()[0].claim().unwrap().base(),
            appendix.case(name)["base"].as_str()
        );
        assert_eq!(verdict.agent().unwrap().key_id(), appendix.case(name)["key"]);

        let (mut headers, body) = appendix.message(name);
        let earlier = header(&headers, "signature-input").replace("=1618884473", "=1618884472");
        headers.insert("signature-input", earlier.parse().unwrap());
        assert_eq!(send(&site, (headers, body)).await, "bad_signature", "{name}");
    }
    assert_eq!(send(&site, appendix.message("B.2.1")).await, "replayed");
    let (headers, body) = appendix.message("B.2.3");
    assert_eq!(send(&site, (headers, body.replace("world", "earth"))).await, "digest_mismatch");
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn by_default_only_the_example_with_full_coverage_passes() {
    let appendix = Appendix::read();
    let site = appendix.site(|party| party).await;
    assert_eq!(send(&site, appendix.message("B.2.3")).await, "httpsig:rfc");
    for name in ["B.2.1", "B.2.2", "B.2.5", "B.2.6"] {
        assert_eq!(send(&site, appendix.message(name)).await, "insufficient_coverage", "{name}");
    }
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn the_response_passes_the_middleware() {
    let appendix = Appendix::read();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let app = axum::Router::new().fallback(appendix.message("B.2.4"));
    tokio::spawn(axum::serve(listener, app).into_future());

    let signer = HttpSigSigner::new(key(1), "k")
        .unwrap()
        .verify_responses(appendix.keys())
        .require_signed_responses();
    let tied = signer.max_response_age(Duration::MAX);
    let untied = tied.clone().require_response_components(["content-type"]).unwrap();
    let response = signing(untied).get(&url).send().await.unwrap();
    assert!(response.extensions().get::<VerifiedResponse>().is_some());
    // The example covers nothing of its request.
    assert!(signing(tied).get(&url).send().await.is_err());
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn the_signer_reproduces_the_deterministic_examples() {
    let appendix = Appendix::read();
    for (name, label, covers) in [
        ("B.2.5", "sig-b25", "date @authority content-type"),
        ("B.2.6", "sig-b26", "date @method @path @authority content-type content-length"),
    ] {
        let (key_id, (expected, body)) =
            (text(&appendix.case(name)["key"]), appendix.message(name));
        let jwk = appendix.0["keys"].as_array().unwrap().iter().find(|it| it["kid"] == key_id);
        let key = SigningKey::from_bytes(jwk.unwrap().to_string()).unwrap();
        let signer =
            HttpSigSigner::new(key, key_id).unwrap().cover_only(covers.split(' ')).unwrap();
        let signer = signer.label(label).unwrap().without_expires().without_nonce().without_alg();

        let mut unsigned = request("POST", "/foo?param=Value&Pet=dog", "");
        unsigned.headers_mut().clone_from(&expected);
        let (mut head, _) = unsigned.without("signature").without("signature-input").into_parts();
        let outgoing = OutgoingRequest::new(&mut head, Some(body.as_bytes())).unwrap();
        signer.sign(&mut outgoing.with_time(CREATED)).await.unwrap();
        assert_eq!(head.headers, expected);
    }
}
