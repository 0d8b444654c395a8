//! What a signer reads from a server: `Accept-Signature`, and the signatures of responses.

use agentsig_core::sign::{OutgoingRequest, Signer};
use agentsig_core::{Origin, RequestView};
use agentsig_rfc9421::{Signature, directory};
use agentsig_schemes::httpsig::HttpSigSigner;
use agentsig_schemes::ucp::UcpSigner;
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
use bytes::Bytes;
use futures_util::FutureExt;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};

use crate::world::{self, ALICE, NOW};
use crate::{profiles, seeds};

const REQUEST: &[u8] = b"POST https://api.example.com/a?b=1\r\nx-tenant: 1\r\npriority: u=1\r\n\
    content-type: text/plain\r\nidempotency-key: 1\r\n\
    signature-input: other=(\"@path\" \"x-tenant\");created=1\r\nsignature: other=:AA==:";

/// The input is written as a request, whose headers and body stand for the response's.
pub(crate) fn check(input: &[u8]) {
    let Some((head, body)) = world::head(input) else { return };
    let (request, _) = world::head(REQUEST).unwrap();
    let origin = "https://api.example.com".parse().unwrap();
    challenge(&head.headers, &origin);
    forged(RequestView::new(&origin, &request), head.headers, body);
}

fn signed(signer: &impl Signer, challenge: Option<&HeaderMap>) -> Option<Parts> {
    let (mut head, _) = world::head(REQUEST).unwrap();
    let request = OutgoingRequest::new(&mut head, Some(b"{}")).unwrap();
    let mut request = request.with_time(NOW).with_challenge(challenge);
    signer.sign(&mut request).now_or_never().unwrap().ok()?;
    Some(head)
}

/// A server can have more covered, but never less, and cannot choose the time. One answer
/// satisfies it, so that it cannot have a request repeated without end.
fn challenge(asked: &HeaderMap, origin: &Origin) {
    let signer = WebBotAuthSigner::new(ALICE.clone(), "https://bot.example").unwrap();
    if !signer.answers(StatusCode::FORBIDDEN, asked) {
        return;
    }
    let Some(head) = signed(&signer, Some(asked)) else { return };
    let signatures = Signature::parse_all(&head.headers).unwrap();
    let [other, ours] = &signatures[..] else { panic!("{head:?}") };
    let params = ours.params();
    assert_eq!(other.label(), "other");
    for name in ["@authority", "@method", "@path", "@query", "content-digest"] {
        assert!(params.covers(name), "{head:?}");
    }
    assert_eq!(params.time("created"), Ok(Some(NOW)));
    assert!(params.time("expires").unwrap().unwrap().as_secs() <= NOW.as_secs() + 300);
    assert_eq!(params.string("tag"), Ok(Some("web-bot-auth")));
    let sent = RequestView::new(origin, &head);
    assert!(!signer.answers_refusal(sent, StatusCode::FORBIDDEN, asked), "{head:?}");
}

/// No seed holds a signature by Alice, so no response may pass as hers.
fn forged(request: RequestView<'_>, headers: HeaderMap, body: Bytes) {
    let keys = world::profile_keys;
    assert!(directory::verify(request, &headers, &body, &keys(), NOW).is_err());
    let mut response = Response::new(body);
    *response.headers_mut() = headers;

    let httpsig = HttpSigSigner::new(ALICE.clone(), "a")
        .unwrap()
        .verify_responses(keys())
        .require_signed_responses();
    let httpsig = httpsig.max_response_age(std::time::Duration::from_secs(u32::MAX.into()));
    assert!(httpsig.verify_response(request, &response).now_or_never().unwrap().is_err());
    let ucp = UcpSigner::new(ALICE.clone(), profiles::PROFILE).unwrap();
    let ucp = ucp.verify_responses(keys());
    assert!(ucp.verify_response(request, &response).now_or_never().unwrap().is_err());
}

pub(crate) fn response_seeds() -> Vec<Vec<u8>> {
    let (key, zeros) = (ALICE.verifying_key().thumbprint().unwrap(), "A".repeat(86));
    let signed = |components: &str, rest: &str| {
        format!(
            "GET /\r\ncontent-type: text/plain\r\nsignature: s=:{zeros}==:\r\n\
             content-digest: sha-256=:RBNvo1WzZ4oRRq0W9+hknpT7T8If536DEMBg9hyq/4o=:\r\n\
             signature-input: s=({components} \"content-digest\");keyid=\"{key}\"{rest}\r\n\r\n{{}}"
        )
    };
    let times = ";created=1800000000;expires=1800000060";
    seeds(&[
        "GET /\r\naccept-signature: sig1=(\"@path\" \"signature-agent\";key=\"sig1\" \"x-tenant\";bs);\
         created;expires=9;nonce=\"n\";tag=\"web-bot-auth\"",
        "GET /\r\naccept-signature: a=();tag=\"x\", other=(\"signature\";key=\"other\" \
         \"priority\";key=\"u\" \"@query-param\";name=\"b\" \"content-digest\";sf);alg=\"ed25519\"",
        &signed("\"@status\" \"content-type\" \"@path\";req", ";created=1700000000"),
        &signed("\"@status\" \"content-type\"", ""),
        &signed(
            "\"@authority\";req",
            &format!("{times};tag=\"http-message-signatures-directory\""),
        ),
    ])
}
