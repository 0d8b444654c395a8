//! Web Bot Auth with npm's `web-bot-auth` and PyPI's `http-message-signatures`.
//!
//! A peer names its agent in one of three forms: `quoted`, a `dictionary` that is covered whole, or
//! a dictionary of which one `member` is covered.

use agentsig::tower::DirectoryService;
use agentsig::{Resolver, SigningKey, VerifierBuilder, WebBotAuth, WebBotAuthSigner};
use agentsig_tests::{DnsServer, Site, TlsServer, loopback_resolver};
use axum::Router;
use serde_json::json;

use crate::peer::{NPM, PYPI, Peer};
use crate::{TARGET, Tamper, VERSIONS, post, post_to};

/// An axum site and a plain hyper one.
async fn sites(keys: Resolver) -> [Site; 2] {
    let scheme = |site: VerifierBuilder| site.scheme(WebBotAuth::new(keys.clone()));
    [Site::start(scheme).await, Site::start_hyper(scheme).await]
}

/// Our agent, with its key in a `DirectoryService` that `peer` trusts.
async fn our_agent(peer: &Peer) -> (TlsServer, String, WebBotAuthSigner) {
    let (directory, key) = (TlsServer::start(&peer.ca).await, SigningKey::generate());
    let origin = directory.origin_as("127.0.0.1");
    let service = DirectoryService::new(&origin, [SigningKey::generate(), key.clone()]).unwrap();
    directory.serve(Router::new().fallback_service(service));
    (directory, origin.clone(), WebBotAuthSigner::new(key, origin).unwrap())
}

#[tokio::test]
#[ignore = "needs Node and tests/peers/install"]
async fn npms_requests_are_verified_with_the_key_from_its_signed_directory() {
    let (mut peer, dns) = (Peer::start(NPM).await, DnsServer::start().await);
    let keys = loopback_resolver(&dns, &peer.ca).require_signed_directories().build().unwrap();
    let agent = peer.origin.clone();
    for site in sites(keys).await {
        for form in ["quoted", "dictionary"] {
            peer.assert_recognised(&site, &agent, json!({ "form": form })).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs Node and tests/peers/install"]
async fn npm_accepts_our_quoted_form_unless_it_is_tampered_with() {
    let peer = Peer::start(NPM).await;
    let (_directory, agent, signer) = our_agent(&peer).await;
    for (version, _) in VERSIONS {
        let post =
            |tamper| post(&peer.origin, &peer.ca, version, signer.clone().quoted_agent(), tamper);
        assert_eq!(post(Tamper::Nothing).await, (200, agent.clone()));
        assert_eq!(post(Tamper::Path).await, (403, "invalid signature".into()));
    }
}

/// It puts the whole field in the signature base, where RFC 9421 (2.1.2) puts only the member.
#[tokio::test]
#[ignore = "needs Node and tests/peers/install"]
async fn npm_ignores_the_key_parameter_so_a_covered_member_fails_both_ways() {
    let (mut peer, dns) = (Peer::start(NPM).await, DnsServer::start().await);
    let [site, _] = sites(loopback_resolver(&dns, &peer.ca).build().unwrap()).await;
    peer.send(&site, TARGET, "1.1", json!({ "form": "member" })).await;
    let verdict = site.last().verdict;
    assert_eq!(site.last().summary(), "bad_signature");
    let base = verdict.signatures()[0].claim().unwrap().base().unwrap();
    assert!(verdict.signatures()[0].would_match(&base.replace(r#""sig1": "#, r#""sig1": sig1="#)));

    let (_directory, _, signer) = our_agent(&peer).await;
    let answer = post(&peer.origin, &peer.ca, VERSIONS[0].0, signer, Tamper::Nothing).await;
    assert_eq!(answer, (403, "invalid signature".into()));
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn pypis_requests_are_verified_with_their_bodies_in_every_form() {
    let (mut peer, dns) = (Peer::start(PYPI).await, DnsServer::start().await);
    let agent = peer.origin.clone();
    for site in sites(loopback_resolver(&dns, &peer.ca).build().unwrap()).await {
        for form in ["quoted", "dictionary", "member"] {
            peer.assert_recognised(&site, &agent, json!({ "form": form })).await;
        }
        assert!(site.visits()[0].verdict.agent().unwrap().covers_body());
    }
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn pypi_accepts_both_of_our_forms_unless_they_are_tampered_with() {
    let peer = Peer::start(PYPI).await;
    let (_directory, agent, signer) = our_agent(&peer).await;
    for signer in [signer.clone(), signer.quoted_agent()] {
        for (version, _) in VERSIONS {
            let post = |tamper| post(&peer.origin, &peer.ca, version, signer.clone(), tamper);
            assert_eq!(post(Tamper::Nothing).await, (200, agent.clone()));
            for (tamper, cause) in
                [(Tamper::Path, "(InvalidSignature())"), (Tamper::Body, "Digest does not match")]
            {
                let (status, error) = post(tamper).await;
                assert!(status == 403 && error.contains(cause), "{tamper:?}: {status} {error}");
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn pypi_verifies_an_absent_query_and_refuses_an_added_one() {
    let peer = Peer::start(PYPI).await;
    let ((_directory, agent, signer), url) =
        (our_agent(&peer).await, format!("{}/orders", peer.origin));
    let post = |tamper| post_to(&url, &peer.ca, VERSIONS[0].0, signer.clone(), tamper);
    assert_eq!(post(Tamper::Nothing).await, (200, agent));
    assert_eq!(post(Tamper::Query).await.0, 403);
}

/// It takes the value to be empty, where RFC 9421 (2.2.7) has `?`.
#[tokio::test]
#[ignore = "needs Node and tests/peers/install"]
async fn npm_cannot_verify_an_absent_query_so_our_quoted_form_leaves_it_out() {
    let peer = Peer::start(NPM).await;
    let ((_directory, agent, signer), url) =
        (our_agent(&peer).await, format!("{}/orders", peer.origin));
    let post = |signer| post_to(&url, &peer.ca, VERSIONS[0].0, signer, Tamper::Nothing);
    assert_eq!(post(signer.clone().quoted_agent()).await, (200, agent));
    let covering = signer.quoted_agent().cover(["@query"]).unwrap();
    assert_eq!(post(covering).await, (403, "invalid signature".into()));
}
