//! `Accept-Signature`, from the server's refusal to the signer's answer.

use std::time::Duration;

use agentsig_core::keys::Secret;
use agentsig_core::scheme::Scheme;
use agentsig_core::sign::Signer;
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Origin, RequestView, Verifier};
use agentsig_rfc9421::{Signature, SignatureRequest};
use agentsig_schemes::web_bot_auth::{
    AgentPolicy, Form, ReplayPolicy, WebBotAuth, WebBotAuthSigner,
};
use http::{HeaderMap, StatusCode};

use crate::support::*;

async fn issuing(secret: &str) -> WebBotAuth<Sources> {
    WebBotAuth::new(sources().await).issue_nonces(Secret::new(secret).unwrap())
}

async fn challenge(verifier: &Verifier, request: &Request) -> HeaderMap {
    let (refusal, _) = verifier.verify(request).await.refusal().into_parts();
    assert!(bot().answers(refusal.status, &refusal.headers));
    refusal.headers
}

async fn answer(challenge: &HeaderMap, request: Request) -> Request {
    Signing { challenge: Some(challenge), ..Signing::default() }
        .sign(&bot(), request)
        .await
        .unwrap()
}

fn asking(value: &str) -> HeaderMap {
    with_header(get(), "accept-signature", value).headers().clone()
}

#[tokio::test]
async fn the_signer_covers_what_the_server_asks_for() {
    let scheme = WebBotAuth::new(sources().await).require_components(["accept", "@method"]);
    let verifier = server().scheme(scheme.require_covered_body()).build().unwrap();
    let request = with_header(get(), "accept", "text/html");
    let asked = challenge(&verifier, &sign(&bot(), request.clone()).await).await;
    assert_eq!(
        asked["accept-signature"],
        r#"sig1=("@authority" "@method" "@path" "signature-agent";key="sig1" "accept" "content-digest");created;expires;tag="web-bot-auth""#
    );
    assert_eq!(result(&verifier, &answer(&asked, request).await).await, BOT);
}

#[test]
fn the_signer_answers_only_a_challenge_that_it_can_meet() {
    for (status, value, expected) in [
        (403, r#"a=("@authority");tag="web-bot-auth""#, true),
        (429, r#"a=();tag="other", b=();nonce;alg="ed25519""#, true),
        (401, r#"a=("@authority");tag="web-bot-auth""#, false),
        (403, r#"a=();tag="other""#, false),
        (403, r#"a=();alg="rsa-pss-sha512""#, false),
        (403, r#"a=();keyid="another""#, false),
        (403, "a=(", false),
    ] {
        let status = StatusCode::from_u16(status).unwrap();
        assert_eq!(bot().answers(status, &asking(value)), expected, "{status} {value}");
    }
}

#[tokio::test]
async fn an_answer_takes_the_label_and_never_covers_less() {
    let request = answer(&asking(r#"want=();nonce="abc""#), get()).await;
    let input = header(request.headers(), "signature-input");
    assert!(input.starts_with(
        r#"want=("@authority" "@method" "@path" "@query" "signature-agent";key="want")"#
    ));
    assert!(input.contains(r#";nonce="abc""#));
}

#[tokio::test]
async fn an_issued_nonce_is_good_once_at_any_node_with_the_secret() {
    let node = async |secret| server().scheme(issuing(secret).await).build().unwrap();
    let (issuer, own) = (node("one").await, sign(&bot(), get()).await);
    assert_eq!(result(&issuer, &own).await, "insufficient_coverage");
    let asked = challenge(&issuer, &own).await;
    let request = answer(&asked, get()).await;
    assert_eq!(result(&node("two").await, &request).await, "insufficient_coverage");
    assert_eq!(result(&node("one").await, &request).await, BOT);
    assert_eq!(result(&issuer, &request).await, BOT);
    assert_eq!(result(&issuer, &answer(&asked, post()).await).await, "replayed");

    let again = challenge(&issuer, &request).await;
    assert_eq!(result(&issuer, &answer(&again, get()).await).await, BOT);
}

#[tokio::test]
async fn another_spelling_of_an_issued_nonce_is_not_a_new_one() {
    let verifier = server().scheme(issuing("one").await).build().unwrap();
    let asked = challenge(&verifier, &get()).await;
    let requests = SignatureRequest::parse_all(&asked).unwrap();
    let unpadded = requests[0].params().string("nonce").unwrap().unwrap().strip_suffix("==");
    let request =
        Signing { nonce: Some(unpadded.unwrap()), ..Signing::default() }.sign(&bot(), get()).await;
    assert_eq!(result(&verifier, &request.unwrap()).await, "insufficient_coverage");
}

#[tokio::test]
async fn an_issued_nonce_lasts_five_minutes() {
    for (age, expected) in [(300, BOT), (301, "expired")] {
        let clock = ManualClock::new(T - Duration::from_secs(age));
        let verifier = server().clock(clock.clone()).scheme(issuing("one").await).build().unwrap();
        let asked = challenge(&verifier, &get()).await;
        clock.set(T);
        assert_eq!(result(&verifier, &answer(&asked, get()).await).await, expected);
    }
}

#[tokio::test]
async fn an_agent_with_its_own_replay_policy_needs_no_issued_nonce() {
    let scheme = issuing("one").await.agent(BOT, AgentPolicy::new().replay(ReplayPolicy::Check));
    let verifier = server().scheme(scheme).build().unwrap();
    assert_eq!(result(&verifier, &sign(&bot(), get()).await).await, BOT);
}

/// Whether our signer would send `request` again after this response.
fn resends(request: &Request, status: StatusCode, headers: &HeaderMap) -> bool {
    let (head, _) = request.clone().into_parts();
    let origin = Origin::of(&head.uri).unwrap();
    bot().answers_refusal(RequestView::new(&origin, &head), status, headers)
}

#[tokio::test]
async fn a_challenge_is_answered_only_if_it_asks_for_something_new() {
    let signing = Signing { nonce: Some("used"), ..Signing::default() };
    let signed = signing.sign(&bot(), with_header(get(), "accept", "*/*")).await.unwrap();
    let quoted = sign(&bot().quoted_agent(), post()).await;
    let by_another = sign(&WebBotAuthSigner::new(key(2), BOT).unwrap(), get()).await;
    for (sent, asked, expected) in [
        (&signed, r#"a=("@authority" "@query" "signature-agent";key="a");created;nonce"#, false),
        (&signed, r#"a=();nonce="used""#, false),
        (&signed, r#"a=();nonce="new""#, true),
        (&signed, r#"a=("accept")"#, true),
        (&signed, r#"a=("accept");tag="other""#, false),
        (&quoted, r#"sig1=("@path" "signature-agent";key="sig1")"#, false),
        (&quoted, r#"sig1=("@query")"#, true),
        (&by_another, "a=()", true),
        (&get(), "a=()", true),
    ] {
        assert_eq!(resends(sent, StatusCode::FORBIDDEN, &asking(asked)), expected, "{asked}");
    }
}

#[tokio::test]
async fn a_refusal_that_no_new_signature_would_mend_asks_for_nothing_new() {
    let exempt = AgentPolicy::new().replay(ReplayPolicy::Check);
    let scheme = issuing("one").await.require_covered_body().agent(BOT, exempt);
    let verifier = server().scheme(scheme).build().unwrap();
    let elsewhere = sign(&bot(), request("GET", "https://other.example/", "")).await;
    let mut changed = sign(&bot(), get()).await;
    *changed.method_mut() = http::Method::DELETE;
    for (sent, reason) in [(elsewhere, "wrong_origin"), (changed, "bad_signature")] {
        let verdict = verifier.verify(&sent).await;
        assert_eq!(summary(&verdict), reason);
        assert!(
            !resends(&sent, verdict.refusal().status(), verdict.refusal().headers()),
            "{reason}"
        );
    }
}

/// A request that another agent has signed, over `accept` among other things.
async fn signed_by_another() -> (Sources, Request) {
    let (sources, url) = (sources().await, "https://first.example/keys");
    sources.edit(|json| json["directories"][url] = directory(&key(2)));
    let first = WebBotAuthSigner::new(key(2), url).unwrap().form(Form::Url);
    (sources, sign(&first.cover(["accept"]).unwrap(), with_header(get(), "accept", "*/*")).await)
}

#[tokio::test]
async fn covering_another_signature_covers_its_input_and_all_that_it_covers() {
    let (sources, request) = signed_by_another().await;
    let signing =
        Signing { challenge: Some(&asking(r#"b=("signature";key="sig1")"#)), ..Signing::default() };
    let request = signing.sign(&bot().form(Form::Url), request).await.unwrap();
    let signatures = Signature::parse_all(request.headers()).unwrap();
    let covered: Vec<_> = signatures[1].params().covered().collect();
    for name in [r#"signature-input;key="sig1""#, r#"signature-agent;key="sig1""#, "accept"] {
        assert!(covered.contains(&name.into()), "{name} is not in {covered:?}");
    }
    let verifier = server().scheme(WebBotAuth::new(sources).strict()).build().unwrap();
    let verdict = verifier.verify(&request).await;
    assert_eq!(verdict.signatures()[1].agent().unwrap().id(), BOT);

    let less = header(request.headers(), "signature-input")
        .replace(r#" "signature-input";key="sig1""#, "");
    let verdict = verifier.verify(&with_header(request, "signature-input", &less)).await;
    assert!(
        verdict.signatures()[1].failure().unwrap().detail().contains("not its \"signature-input\"")
    );
}

#[tokio::test]
async fn a_signature_that_could_never_verify_is_not_made_in_answer() {
    for asked in [r#"b=("signature")"#, r#"b=("signature-input")"#, r#"b=("signature";key="b")"#] {
        let signing = Signing { challenge: Some(&asking(asked)), ..Signing::default() };
        let error = signing.sign(&bot(), signed_by_another().await.1).await.unwrap_err();
        assert!(error.to_string().contains("not one other signature"), "{error}");
    }
}

#[tokio::test]
async fn an_invitation_has_no_nonce_and_leaves_the_applications_own_alone() {
    let scheme = issuing("one").await.require_components(["@query"]);
    let mut headers = HeaderMap::new();
    scheme.invite(&mut headers);
    assert_eq!(
        headers["accept-signature"],
        r#"sig1=("@authority" "@method" "@path" "signature-agent";key="sig1" "@query");created;expires;tag="web-bot-auth""#
    );
    let mut own = asking(r#"sig1=("date")"#);
    scheme.invite(&mut own);
    assert_eq!(own, asking(r#"sig1=("date")"#));
}
