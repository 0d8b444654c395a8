//! What the Web Bot Auth signer sends.

use agentsig_core::keys::Secret;
use agentsig_core::sign::{SignErrorKind, Signer};
use agentsig_core::text::decode_base64;
use agentsig_rfc9421::Signature;
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;

use crate::support::*;

#[tokio::test]
async fn it_covers_the_query_and_the_body_when_there_is_one() {
    let streamed = Signing { streamed: true, ..Signing::default() };
    let cases = [
        (sign(&bot(), get()).await, r#""@query" "signature-agent";key="sig1")"#),
        (sign(&bot(), post()).await, r#""signature-agent";key="sig1" "content-digest")"#),
        (streamed.sign(&bot(), post()).await.unwrap(), r#""signature-agent";key="sig1")"#),
        (sign(&bot().quoted_agent(), get()).await, r#""@query" "signature-agent")"#),
    ];
    let verifier = verifier(&["web-bot-auth"]).await;
    for (request, rest) in cases {
        let input = header(request.headers(), "signature-input");
        assert!(
            input.starts_with(&format!(r#"sig1=("@authority" "@method" "@path" {rest}"#)),
            "{input}"
        );
        assert_eq!(result(&verifier, &request).await, BOT);
    }
}

#[tokio::test]
async fn it_names_the_agent_in_the_chosen_form() {
    let at = |url| WebBotAuthSigner::new(key(1), url).unwrap();
    for (signer, expected) in [
        (at(DIRECTORY), r#"sig1="https://bot.example""#),
        (at(BOT).quoted_agent(), r#""https://bot.example""#),
        (
            at("https://bot.example/keys?v=1"),
            r#"sig1="https://bot.example/keys?v=1";type=jwks_uri"#,
        ),
    ] {
        assert_eq!(sign(&signer, get()).await.headers()["signature-agent"], expected);
    }
}

#[tokio::test]
async fn its_nonce_is_64_bytes_in_base64url() {
    let request = sign(&bot(), get()).await;
    let signatures = Signature::parse_all(request.headers()).unwrap();
    let nonce = signatures[0].params().string("nonce").unwrap().unwrap();
    assert_eq!(decode_base64(nonce).unwrap().len(), 64);
    assert!(!nonce.contains(['+', '/', '=']));
}

#[tokio::test]
async fn a_second_agent_signs_beside_the_first() {
    let (sources, proxy) = (sources().await, "https://proxy.example/keys");
    sources.edit(|json| json["directories"][proxy] = directory(&key(2)));
    let request =
        sign(&WebBotAuthSigner::new(key(2), proxy).unwrap(), sign(&bot(), post()).await).await;
    let verdict = server_for(&["web-bot-auth"], &sources).build().unwrap().verify(&request).await;
    let ids: Vec<_> = verdict.signatures().iter().map(|it| it.agent().unwrap().id()).collect();
    assert_eq!(ids, [BOT, proxy]);
}

#[tokio::test]
async fn it_refuses_to_break_an_earlier_signature_or_to_make_a_useless_one() {
    let other = || WebBotAuthSigner::new(key(2), "https://proxy.example").unwrap();
    for (first, second) in [
        (bot().quoted_agent(), other()),
        (bot(), other().quoted_agent()),
        (bot(), WebBotAuthSigner::without_url(key(2)).unwrap()),
    ] {
        let error = Signing::default().sign(&second, sign(&first, get()).await).await.unwrap_err();
        assert!(error.to_string().contains("signature-agent"), "{error}");
    }
}

#[tokio::test]
async fn covering_a_header_that_is_not_on_the_request_is_a_clear_error() {
    let signer = bot().cover(["user-agent"]).unwrap();
    let error = Signing::default().sign(&signer, get()).await.unwrap_err();
    assert!(error.to_string().starts_with("cannot cover user-agent"), "{error}");

    let request = sign(&signer, with_header(get(), "user-agent", "bot/1")).await;
    let verifier = verifier(&["web-bot-auth"]).await;
    assert_eq!(
        result(&verifier, &with_header(request.clone(), "user-agent", "bot/2")).await,
        "bad_signature"
    );
    assert_eq!(result(&verifier, &request).await, BOT);
}

#[tokio::test]
async fn a_stream_that_must_be_covered_is_never_hashed_as_empty() {
    let signer = bot().cover(["content-digest"]).unwrap();
    assert!(signer.needs_body() && !bot().needs_body());
    let signed = Signing { streamed: true, ..Signing::default() }.sign(&signer, post()).await;
    assert_eq!(signed.unwrap_err().kind(), SignErrorKind::Body);
}

#[test]
fn it_takes_neither_a_shared_secret_nor_an_http_url() {
    assert!(WebBotAuthSigner::new(Secret::generate().into(), BOT).is_err());
    assert!(WebBotAuthSigner::new(key(1), "http://bot.example").is_err());
}
