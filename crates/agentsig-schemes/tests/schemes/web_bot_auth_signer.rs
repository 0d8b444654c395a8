//! What the Web Bot Auth signer sends.

use agentsig_core::keys::Secret;
use agentsig_core::sign::{SignErrorKind, Signer};
use agentsig_core::text::decode_base64;
use agentsig_rfc9421::Signature;
use agentsig_schemes::web_bot_auth::{Form, ReplayPolicy, WebBotAuth, WebBotAuthSigner};

use crate::support::*;

#[tokio::test]
async fn it_covers_the_query_and_a_body_in_memory() {
    let streamed = Signing { streamed: true, ..Signing::default() };
    let cases = [
        (sign(&bot(), get()).await, r#""@query" "signature-agent";key="sig1")"#),
        (sign(&bot(), post()).await, r#""@query" "signature-agent";key="sig1" "content-digest")"#),
        (streamed.sign(&bot(), post()).await.unwrap(), r#""@query" "signature-agent";key="sig1")"#),
        (sign(&bot().quoted_agent(), post()).await, r#""signature-agent" "content-digest")"#),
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
    let (sources, keys) = (sources().await, "https://bot.example/keys?v=1");
    sources.edit(|json| json["directories"][keys] = directory(&key(1)));
    let verifier = server_for(&["web-bot-auth"], &sources).build().unwrap();
    for (url, form, expected) in [
        (BOT, "quoted", format!(r#""{BOT}""#)),
        (BOT, "typed", format!(r#"sig1="{BOT}""#)),
        ("https://Bot.Example/", "typed", format!(r#"sig1="{BOT}""#)),
        (BOT, "url", format!(r#"sig1="{DIRECTORY}""#)),
        (DIRECTORY, "quoted", format!(r#""{DIRECTORY}""#)),
        (DIRECTORY, "typed", format!(r#"sig1="{DIRECTORY}""#)),
        (DIRECTORY, "url", format!(r#"sig1="{DIRECTORY}""#)),
        (keys, "quoted", format!(r#""{keys}""#)),
        (keys, "typed", format!(r#"sig1="{keys}";type=jwks_uri"#)),
        (keys, "url", format!(r#"sig1="{keys}""#)),
    ] {
        let signer = WebBotAuthSigner::new(key(1), url).unwrap().form(form.parse().unwrap());
        let request = sign(&signer, get()).await;
        assert_eq!(request.headers()["signature-agent"], expected);
        let id = if url == keys { "https://bot.example/keys" } else { BOT };
        assert_eq!(result(&verifier, &request).await, id);
    }
    assert_eq!(Form::default().to_string(), "typed");
    assert!("dictionary".parse::<Form>().unwrap_err().to_string().contains("quoted, typed or url"));
}

fn with_added_query(mut request: Request) -> Request {
    *request.uri_mut() = format!("{}?ship_to=elsewhere", request.uri()).parse().unwrap();
    request
}

#[tokio::test]
async fn a_query_cannot_be_added_to_a_request_that_had_none() {
    let verifier = verifier(&SCHEMES).await;
    for scheme in SCHEMES {
        let request = with_added_query(sign(&signer(scheme).await, post()).await);
        assert_eq!(result(&verifier, &request).await, "bad_signature", "{scheme}");
    }
    for signer in [bot().form(Form::Url), bot().quoted_agent().cover(["@query"]).unwrap()] {
        let request = with_added_query(sign(&signer, post()).await);
        assert_eq!(result(&verifier, &request).await, "bad_signature");
    }
}

#[tokio::test]
async fn the_settings_for_writes_refuse_an_added_query_whatever_was_signed() {
    let scheme = WebBotAuth::new(sources().await)
        .require_components(["@method", "@path", "@query"])
        .require_covered_body()
        .replay(ReplayPolicy::Require);
    let verifier = server().scheme(scheme).build().unwrap();
    assert_eq!(result(&verifier, &sign(&bot(), post()).await).await, BOT);
    let request = with_added_query(sign(&bot().quoted_agent(), post()).await);
    assert_eq!(result(&verifier, &request).await, "insufficient_coverage");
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
