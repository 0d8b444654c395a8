//! `Accept-Signature`, from the server's refusal to the signer's answer.

use std::time::Duration;

use agentsig_core::Verifier;
use agentsig_core::keys::Secret;
use agentsig_core::sign::Signer;
use agentsig_core::test_util::ManualClock;
use agentsig_rfc9421::SignatureRequest;
use agentsig_schemes::web_bot_auth::{AgentPolicy, ReplayPolicy, WebBotAuth};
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
