//! Seeds for `httpsig` and `ucp`, and what those schemes promise beyond the pipeline.

use agentsig_core::sign::{OutgoingRequest, Signer};
use agentsig_core::{Part, VerifiedAgent};
use agentsig_schemes::httpsig::HttpSigSigner;
use agentsig_schemes::ucp::{self, UcpSigner};
use futures_util::FutureExt;
use http::HeaderMap;

use crate::world::{self, ALICE, NOW};

pub(crate) const PROFILE: &str = "https://platform.example/.well-known/ucp";

const GET: &str = "GET https://api.example.com/a?b=1\r\npriority: u=1, i";
pub(crate) const POST: &str = "POST https://api.example.com/a\r\ncontent-type: application/json\r\n\
    idempotency-key: 550e8400-e29b-41d4-a716-446655440000\r\n\r\n{}";

/// A signature stays with the scheme that it claims, and covers what that scheme demands.
pub(crate) fn assert_terms(agent: &VerifiedAgent, base: &str, headers: &HeaderMap) {
    let params = base.rsplit('\n').next().unwrap();
    let covers = |name| agent.covered().any(|it| it == name);
    match agent.scheme() {
        "httpsig" => assert!(!params.contains(";tag=\"web-bot-auth\"") && !covers("ucp-agent")),
        "ucp" => {
            let details = agent.details::<ucp::Details>().unwrap();
            assert!(covers("ucp-agent") && agent.id() == details.profile().id());
            assert_eq!(covers("idempotency-key"), headers.contains_key("idempotency-key"));
        }
        _ => return,
    }
    assert!(agent.covers(&[Part::Method, Part::Path, Part::Query, Part::Body]), "{base}");
}

pub(crate) fn signed(signer: &impl Signer, request: &str) -> Vec<u8> {
    let (mut head, body) = world::head(request.as_bytes()).unwrap();
    let request = OutgoingRequest::new(&mut head, Some(&body)).unwrap();
    signer.sign(&mut request.with_time(NOW).with_nonce("n-1")).now_or_never().unwrap().unwrap();
    let (method, target) = (&head.method, head.uri.path_and_query().unwrap());
    let mut text = format!("{method} {target} HTTP/1.1\r\nhost: api.example.com\r\n");
    for (name, value) in &head.headers {
        text += &format!("{name}: {}\r\n", value.to_str().unwrap());
    }
    [text.as_bytes(), b"\r\n", &body].concat()
}

pub(crate) fn httpsig_seeds() -> Vec<Vec<u8>> {
    let key_id = ALICE.verifying_key().thumbprint().unwrap();
    let alice = || HttpSigSigner::new(ALICE.clone(), key_id).unwrap();
    let webhook = HttpSigSigner::new(world::secret(), "hook").unwrap().tag("webhook").unwrap();
    vec![
        signed(&alice(), POST),
        signed(&alice().cover(["priority;sf", "@query-param;name=\"b\""]).unwrap(), GET),
        signed(&alice().without_nonce().without_expires().without_alg(), GET),
        signed(&alice().tag("payment").unwrap(), POST),
        signed(&webhook, POST),
    ]
}

pub(crate) fn ucp_seeds() -> Vec<Vec<u8>> {
    let alice = || UcpSigner::new(ALICE.clone(), PROFILE).unwrap();
    vec![
        signed(&alice(), POST),
        signed(&alice().send_nonce(), GET),
        signed(&alice().also_web_bot_auth().unwrap(), POST),
    ]
}
