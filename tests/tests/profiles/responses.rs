//! Signed responses, from the layer to the client.

use agentsig::httpsig::Party;
use agentsig::sign::{OutgoingRequest, VerifiedResponse};
use agentsig::{
    Clock, HttpSig, HttpSigSigner, Origin, Reason, RequestView, Signer, SigningKey, SystemClock,
    Ucp, UcpSigner, UnixTime, Verifier,
};
use agentsig_tests::Site;
use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode};

use crate::support::*;

const SERVER: u8 = 9;

fn httpsig(key: SigningKey) -> HttpSig<Published> {
    let party = Party::pinned("acme", lone(&self::key(1))).sign_responses(key, "server");
    HttpSig::new(Published::default()).party(party)
}

fn ucp() -> Ucp<Published> {
    Ucp::new(Published::at(PROFILE, &[jwk(&key(1), "k")])).sign_responses(key(SERVER), "server")
}

fn partner() -> HttpSigSigner {
    HttpSigSigner::new(key(1), "k").unwrap().verify_responses(pinned(&key(SERVER), "server"))
}

fn platform() -> UcpSigner {
    let shop = Published::at(&format!("{ORIGIN}/.well-known/ucp"), &[jwk(&key(SERVER), "server")]);
    UcpSigner::new(key(1), PROFILE)
        .unwrap()
        .key_id("k")
        .unwrap()
        .verify_responses_by_profile(shop)
        .unwrap()
}

fn both(now: UnixTime) -> Verifier {
    Verifier::builder(ORIGIN).clock(now).scheme(ucp()).scheme(httpsig(key(SERVER))).build().unwrap()
}

/// A request, and the signed response of a server whose clock is `behind` by so many seconds.
async fn exchange(
    signer: &impl Signer,
    body: &'static str,
    behind: u64,
) -> (Parts, Response<Bytes>) {
    let (now, (mut head, sent)) = (SystemClock.now() - secs(behind), post().into_parts());
    let outgoing = OutgoingRequest::new(&mut head, Some(&sent)).unwrap();
    signer.sign(&mut outgoing.with_time(now)).await.unwrap();
    let verdict = both(now).verify(&Request::from_parts(head.clone(), sent)).await;
    let mut response = Response::new(Bytes::from(body));
    response.headers_mut().insert("content-type", "text/plain".parse().unwrap());
    verdict.sign_response(StatusCode::OK, response.headers_mut(), &[body.into()]).await.unwrap();
    (head, response)
}

async fn refusal(signer: &impl Signer, head: &Parts, response: &Response<Bytes>) -> Option<Reason> {
    let origin = Origin::of(&head.uri).unwrap();
    let verified = signer.verify_response(RequestView::new(&origin, head), response).await;
    verified.err().map(|error| error.reason().unwrap())
}

async fn status_body_and_type_are_bound(signer: &impl Signer) {
    let (head, good) = exchange(signer, "paid", 0).await;
    assert_eq!(refusal(signer, &head, &good).await, None);
    let changed = good.clone().map(|_| Bytes::from("void"));
    assert_eq!(refusal(signer, &head, &changed).await, Some(Reason::DigestMismatch));
    let mut changed = good.clone();
    *changed.status_mut() = StatusCode::CREATED;
    assert_eq!(refusal(signer, &head, &changed).await, Some(Reason::BadSignature));
    let mut changed = good;
    changed.headers_mut().insert("content-type", "text/html".parse().unwrap());
    assert_eq!(refusal(signer, &head, &changed).await, Some(Reason::BadSignature));

    let (head, empty) = exchange(signer, "", 0).await;
    assert_eq!(refusal(signer, &head, &empty).await, None);
    let filled = empty.map(|_| Bytes::from("paid"));
    assert_eq!(refusal(signer, &head, &filled).await, Some(Reason::InsufficientCoverage));

    let (head, old) = exchange(signer, "paid", 400).await;
    assert_eq!(refusal(signer, &head, &old).await, Some(Reason::Expired));
}

#[tokio::test]
async fn an_httpsig_response_binds_its_status_and_body() {
    status_body_and_type_are_bound(&partner()).await;
}

#[tokio::test]
async fn a_ucp_response_binds_its_status_and_body() {
    status_body_and_type_are_bound(&platform()).await;
    let (_, response) = exchange(&platform(), "paid", 0).await;
    let input = header(response.headers(), "signature-input");
    assert!(input.starts_with(r#"sig1=("@status" "content-digest" "content-type");created="#));
    assert!(input.ends_with(r#";keyid="server""#), "{input}");
}

#[tokio::test]
async fn a_ucp_response_must_cover_the_status_and_the_type_of_its_body() {
    let (head, good) = exchange(&platform(), "paid", 0).await;
    for name in [r#""@status" "#, r#" "content-type""#] {
        let (mut response, input) = (good.clone(), header(good.headers(), "signature-input"));
        response.headers_mut().insert("signature-input", input.replace(name, "").parse().unwrap());
        assert_eq!(
            refusal(&platform(), &head, &response).await,
            Some(Reason::InsufficientCoverage)
        );
    }
}

#[tokio::test]
async fn an_httpsig_response_is_no_answer_to_another_request_like_it() {
    let (_, first) = exchange(&partner(), "paid", 0).await;
    let (second, _) = exchange(&partner(), "paid", 0).await;
    assert_eq!(refusal(&partner(), &second, &first).await, Some(Reason::BadSignature));
}

#[tokio::test]
async fn a_response_by_another_key_is_refused() {
    let (head, response) = exchange(&partner(), "paid", 0).await;
    let expects = |kid| partner().verify_responses(pinned(&key(2), kid));
    assert_eq!(refusal(&expects("server"), &head, &response).await, Some(Reason::BadSignature));
    assert_eq!(refusal(&expects("other"), &head, &response).await, Some(Reason::UnknownKey));
}

#[tokio::test]
async fn over_a_socket_responses_are_signed_even_by_a_remote_key_and_refusals_are_not() {
    let remote = SigningKey::remote(key(SERVER).verifying_key().clone(), async |base| {
        tokio::task::yield_now().await;
        Ok(key(SERVER).sign_local(&base)?)
    });
    let site = Site::start(|site| site.scheme(ucp()).scheme(httpsig(remote))).await;
    let keys = || lone(&key(SERVER));
    let clients = [
        signing(partner().verify_responses(keys()).require_signed_responses()),
        signing(platform().verify_responses(keys()).require_signed_responses()),
    ];
    for client in clients {
        for request in [client.post(site.url("/a?b=1")).body(BODY), client.head(site.url("/"))] {
            let response = request.send().await.unwrap();
            assert!(response.extensions().get::<VerifiedResponse>().is_some());
        }
    }

    let stranger = || HttpSigSigner::new(key(2), "k").unwrap();
    let refused =
        signing(stranger().verify_responses(keys())).get(site.url("/")).send().await.unwrap();
    assert!(refused.status() == 403 && refused.extensions().get::<VerifiedResponse>().is_none());
    assert!(
        signing(stranger().verify_responses(keys()).require_signed_responses())
            .get(site.url("/"))
            .send()
            .await
            .is_err()
    );
}
