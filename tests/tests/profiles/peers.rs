//! Three other implementations of RFC 9421, in both directions and each of the six algorithms.
//! Requests go through our layer and our middleware. Run `tests/peers/install` first.

use std::collections::HashMap;
use std::path::Path;
use std::process::Stdio;

use agentsig::httpsig::Party;
use agentsig::sign::OutgoingRequest;
use agentsig::{HttpSig, HttpSigSigner, Origin, Reason, RequestView, Signer, SigningKey};
use agentsig_tests::Site;
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Response};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::support::*;

const ALGORITHMS: [&str; 6] = [
    "ed25519",
    "ecdsa-p256-sha256",
    "ecdsa-p384-sha384",
    "rsa-pss-sha512",
    "rsa-v1_5-sha256",
    "hmac-sha256",
];
const TARGET: &str = "/a%20b/orders?q=caf%C3%A9&n=1";
const COVERED: [&str; 5] = ["@method", "@authority", "@path", "@query", "content-digest"];

struct Peer {
    name: &'static str,
    child: Child,
    answers: Lines<BufReader<ChildStdout>>,
}

impl Peer {
    fn start(name: &'static str) -> Self {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let (program, script) = match name {
            "npm" => ("node".into(), Some("npm.mjs")),
            "pypi" => (root.join("../target/peers-venv/bin/python"), Some("pypi.py")),
            _ => (root.join("../target/peers/debug/httpsig-hyper-peer"), None),
        };
        let mut command = Command::new(program);
        command.args(script.map(|script| root.join("peers/httpsig").join(script)));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().expect("the peers are missing: run tests/peers/install");
        let answers = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { name, child, answers }
    }

    async fn ask(&mut self, command: &str, mut order: Value) -> Value {
        order["command"] = command.into();
        // The npm package salts PSS with as many bytes as fit, where RFC 9421 says 64.
        if self.name == "npm" && command == "sign" && order["key"]["algorithm"] == "rsa-pss-sha512"
        {
            order.as_object_mut().unwrap().entry("salt_length").or_insert(64.into());
        }
        let stdin = self.child.stdin.as_mut().unwrap();
        stdin.write_all(format!("{order}\n").as_bytes()).await.unwrap();
        let answer = tokio::time::timeout(secs(120), self.answers.next_line()).await;
        let answer = answer.expect("the peer hangs").unwrap();
        serde_json::from_str(&answer.expect("the peer has exited; see its error above")).unwrap()
    }
}

/// A key in the form that peers take, and a site that knows it and signs its responses with it.
struct Setting {
    theirs: Value,
    ours: SigningKey,
    site: Site,
}

impl Setting {
    async fn new(algorithm: &str) -> Self {
        let theirs = Peer::start("npm").ask("generate", json!({ "algorithm": algorithm })).await;
        let ours = SigningKey::from_bytes(theirs["jwk"].to_string()).unwrap();
        assert_eq!(ours.algorithm().as_str(), algorithm);
        let party = Party::pinned("peer", lone(&ours)).sign_responses(ours.clone(), "key");
        let site = Site::start(|site| site.scheme(HttpSig::pinned_only().party(party))).await;
        Self { theirs, ours, site }
    }

    fn signer(&self) -> HttpSigSigner {
        let signer = HttpSigSigner::new(self.ours.clone(), "key").unwrap();
        signer.verify_responses(lone(&self.ours)).require_signed_responses()
    }

    async fn signed_by_us(&self, target: &str) -> Parts {
        let (mut head, ()) =
            http::Request::post(self.site.url(target)).body(()).unwrap().into_parts();
        let mut outgoing = OutgoingRequest::new(&mut head, Some(BODY.as_bytes())).unwrap();
        self.signer().sign(&mut outgoing).await.unwrap();
        head
    }

    async fn signed_by(&self, peer: &mut Peer, salt_length: Option<u8>) -> HeaderMap {
        let mut headers = fields(json!({ "content-digest": digest(BODY) }));
        let mut order = self.order(TARGET, &headers);
        order["components"] = json!(COVERED);
        if let Some(length) = salt_length {
            order["salt_length"] = length.into();
        }
        headers.extend(fields(peer.ask("sign", order).await));
        headers
    }

    fn order(&self, target: &str, headers: &HeaderMap) -> Value {
        let request =
            json!({ "method": "POST", "url": self.site.url(target), "headers": lines(headers) });
        json!({ "key": self.theirs, "request": request })
    }

    async fn send(&self, target: &str, headers: &HeaderMap) -> (String, HeaderMap) {
        let request = client().post(self.site.url(target)).headers(headers.clone()).body(BODY);
        let response = request.send().await.unwrap();
        (self.site.last().summary(), response.headers().clone())
    }
}

fn lines(headers: &HeaderMap) -> Value {
    headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())).collect()
}

fn fields(lines: Value) -> HeaderMap {
    HeaderMap::try_from(&serde_json::from_value::<HashMap<String, String>>(lines).unwrap()).unwrap()
}

async fn agree_on_requests_and_responses(name: &'static str) {
    let (mut peer, other) = (Peer::start(name), "/a%20b/refunds?q=caf%C3%A9&n=1");
    for algorithm in ALGORITHMS {
        let setting = Setting::new(algorithm).await;

        let theirs = setting.signed_by(&mut peer, None).await;
        assert_eq!(setting.send(other, &theirs).await.0, "bad_signature", "{algorithm}");
        assert_eq!(setting.send(TARGET, &theirs).await.0, "httpsig:peer", "{algorithm}");
        assert_eq!(setting.send(TARGET, &theirs).await.0, "replayed", "{algorithm}");

        let head = setting.signed_by_us(TARGET).await;
        let (_, answered) = setting.send(TARGET, &head.headers).await;
        for (target, holds) in [(TARGET, true), (other, false)] {
            let mut order = setting.order(target, &head.headers);
            assert_eq!(peer.ask("verify", order.clone()).await, holds, "request, {algorithm}");
            order["response"] = json!({ "status": 200, "headers": lines(&answered) });
            assert_eq!(peer.ask("verify", order).await, holds, "response, {algorithm}");
        }

        let tie = COVERED.map(|name| format!("\"{name}\";req"));
        let own = ["@status", "content-digest"].map(str::to_owned);
        let origin = Origin::of(&head.uri).unwrap();
        for (target, expected) in [(TARGET, None), (other, Some(Reason::BadSignature))] {
            let mut response = Response::new(Bytes::from("ok"));
            *response.headers_mut() = fields(json!({ "content-digest": digest("ok") }));
            let mut order = setting.order(target, &head.headers);
            order["response"] = json!({ "status": 200, "headers": lines(response.headers()) });
            order["components"] = json!([&own[..], &tie].concat());
            response.headers_mut().extend(fields(peer.ask("sign", order).await));
            let signer = setting.signer();
            let verified =
                signer.verify_response(RequestView::new(&origin, &head), &response).await;
            assert_eq!(verified.err().map(|it| it.reason().unwrap()), expected, "{algorithm}");
        }
    }
}

#[tokio::test]
#[ignore = "needs Node, Python and tests/peers/install"]
async fn pypis_http_message_signatures_agrees_with_us() {
    agree_on_requests_and_responses("pypi").await;
}

#[tokio::test]
#[ignore = "needs Node and tests/peers/install"]
async fn npms_http_message_signatures_agrees_with_us() {
    agree_on_requests_and_responses("npm").await;
}

#[tokio::test]
#[ignore = "needs Node and tests/peers/install"]
async fn httpsig_hyper_agrees_with_us() {
    agree_on_requests_and_responses("hyper").await;
}

#[tokio::test]
#[ignore = "needs Node, Python and tests/peers/install"]
async fn each_peer_verifies_our_signature_over_an_absent_query() {
    let setting = Setting::new("ed25519").await;
    let head = setting.signed_by_us("/orders").await;
    for name in ["pypi", "npm", "hyper"] {
        let order = setting.order("/orders", &head.headers);
        assert_eq!(Peer::start(name).ask("verify", order).await, true, "{name}");
    }
}

#[tokio::test]
#[ignore = "needs Node and tests/peers/install"]
async fn npms_own_pss_signer_is_refused_for_the_length_of_its_salt() {
    let setting = Setting::new("rsa-pss-sha512").await;
    let headers = setting.signed_by(&mut Peer::start("npm"), Some(0)).await;
    assert_eq!(setting.send(TARGET, &headers).await.0, "bad_signature");
}
