//! Verifying Web Bot Auth. The forms that deployed agents send are in vectors/.

use std::time::Duration;

use agentsig_core::keys::{KeySet, Secret, SigningKey};
use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_core::{Origin, RequestView, Verifier};
use agentsig_rfc9421::{Message, Signature};
use agentsig_schemes::web_bot_auth::{
    AgentPolicy, Details, ReplayPolicy, WebBotAuth, WebBotAuthSigner,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::support::*;

const URN: &str = "urn:ietf:params:oauth:jwk-thumbprint:sha-256:";
const AGENT: &str = r#"a="https://bot.example""#;
const LEAST: &str = r#"("@authority" "signature-agent")"#;

type Configure = fn(WebBotAuth<Sources>) -> WebBotAuth<Sources>;

async fn configured(
    configure: impl FnOnce(WebBotAuth<Sources>) -> WebBotAuth<Sources>,
) -> Verifier {
    server().scheme(configure(WebBotAuth::new(sources().await))).build().unwrap()
}

/// A signature that our signer would not make. It has no nonce, and its times count from `T`.
fn by_hand(request: Request, covered: &str, created: i64, expires: i64) -> Request {
    let [created, expires] = [created, expires].map(|it| T.as_secs().strict_add_signed(it));
    let key = key(1);
    let key_id = key.verifying_key().thumbprint().unwrap();
    let input = format!(
        r#"a={covered};tag="web-bot-auth";x=1;expires={expires};keyid="{key_id}";created={created}"#
    );
    let request =
        with_header(with_header(request, "signature-agent", AGENT), "signature-input", &input);
    let (head, body) = with_header(request, "signature", "a=::").into_parts();
    let origin = Origin::of(&head.uri).unwrap();
    let message = Message::request(RequestView::new(&origin, &head));
    let base = Signature::parse_all(&head.headers).unwrap()[0].params().base(&message).unwrap();
    let signature = format!("a=:{}:", STANDARD.encode(key.sign_local(base.as_bytes()).unwrap()));
    with_header(Request::from_parts(head, body), "signature", &signature)
}

#[tokio::test]
async fn times_are_checked_before_any_lookup() {
    let sources = sources().await;
    let verifier = server_for(&["web-bot-auth"], &sources).build().unwrap();
    for (created, expires, expected, lookups) in
        [(3, 60, BOT, 1), (900, 960, "not_yet_valid", 0), (-180, -120, "expired", 0)]
    {
        assert_eq!(result(&verifier, &by_hand(get(), LEAST, created, expires)).await, expected);
        assert_eq!(sources.asked().len(), lookups);
    }
}

#[tokio::test]
async fn without_a_nonce_a_request_passes_twice_and_replay_is_not_ruled_out() {
    let (verifier, request) = (verifier(&["web-bot-auth"]).await, by_hand(post(), LEAST, 0, 60));
    for _ in 0..2 {
        let verdict = verifier.verify(&request).await;
        let agent = verdict.agent().unwrap();
        assert!(!agent.replay_ruled_out() && !agent.covers_body());
    }
}

#[tokio::test]
async fn a_dictionary_that_is_covered_whole_is_not_added_to() {
    let signed = Signing::default().sign(&bot(), by_hand(get(), LEAST, 0, 60)).await;
    assert!(signed.unwrap_err().to_string().contains("cannot be added to"));
}

#[tokio::test]
async fn a_pinned_shared_secret_is_refused_even_when_no_alg_is_named() {
    let keys =
        KeySet::from_bytes(r#"{"kty":"oct","kid":"shared","k":"c2hhcmVkIHNlY3JldA"}"#).unwrap();
    let verifier = configured(|it| it.pinned_keys(keys)).await;
    let input =
        format!(r#"a=("@authority");created={T};expires={T};keyid="shared";tag="web-bot-auth""#);
    let request =
        with_header(with_header(get(), "signature-input", &input), "signature", "a=:AA==:");
    assert_eq!(result(&verifier, &request).await, "unsupported");
}

#[tokio::test]
async fn a_verified_agent_tells_what_was_proven() {
    let verdict = verifier(&["web-bot-auth"]).await.verify(&sign(&bot(), post()).await).await;
    let agent = verdict.agent().unwrap();
    assert!(agent.replay_ruled_out() && agent.covers_body());
    assert_eq!((agent.created(), agent.expires()), (T, Some(T + Duration::from_secs(300))));
    let details = agent.details::<Details>().unwrap();
    assert_eq!(
        (details.url().unwrap().directory(), details.key()),
        (DIRECTORY, key(1).verifying_key())
    );
}

#[tokio::test]
async fn the_drafts_identifier_is_the_url_that_was_fetched_less_its_query() {
    const V1: &str = "https://bot.example/keys?v=1";
    let thumbprint = key(1).verifying_key().thumbprint().unwrap().to_owned();
    let cases: [(Configure, _, &str); 4] = [
        (|it| it, bot(), DIRECTORY),
        (|it| it, WebBotAuthSigner::new(key(1), V1).unwrap(), "https://bot.example/keys"),
        (|it| it.agent(BOT, AgentPolicy::new().directory(V1)), bot(), "https://bot.example/keys"),
        (
            |it| it.pinned_keys(key_set(&key(1))),
            WebBotAuthSigner::without_url(key(1)).unwrap(),
            &thumbprint,
        ),
    ];
    for (configure, signer, expected) in cases {
        let sources = sources().await;
        sources.edit(|json| json["directories"][V1] = directory(&key(1)));
        let verifier = server().scheme(configure(WebBotAuth::new(sources))).build().unwrap();
        let verdict = verifier.verify(&sign(&signer, get()).await).await;
        assert_eq!(
            verdict.agent().unwrap().details::<Details>().unwrap().draft_identifier(),
            expected
        );
    }
}

#[tokio::test]
async fn each_of_the_operators_demands_is_enforced() {
    let uncovered = "insufficient_coverage";
    let target = r#"("@target-uri" "signature-agent";key="a")"#;
    let cases: [(Configure, Request, &str); 10] = [
        (|it| it.require_components(["@method"]), by_hand(get(), LEAST, 0, 60), uncovered),
        (|it| it.require_components(["@path", "@query"]), by_hand(get(), target, 0, 60), BOT),
        (|it| it.require_covered_body(), by_hand(post(), LEAST, 0, 60), uncovered),
        (|it| it.require_covered_body(), by_hand(get(), LEAST, 0, 60), BOT),
        (|it| it.require_covered_body(), sign(&bot(), post()).await, BOT),
        (|it| it.replay(ReplayPolicy::Require), by_hand(get(), LEAST, 0, 60), uncovered),
        (|it| it.replay(ReplayPolicy::Require), sign(&bot(), get()).await, BOT),
        (|it| it.skew(Duration::ZERO), by_hand(get(), LEAST, 1, 60), "not_yet_valid"),
        (
            |it| it.max_lifetime(Duration::from_secs(59)),
            by_hand(get(), LEAST, 0, 60),
            "lifetime_too_long",
        ),
        (
            |it| it.agent(BOT, AgentPolicy::new().replay(ReplayPolicy::Require)),
            by_hand(get(), LEAST, 0, 60),
            uncovered,
        ),
    ];
    for (index, (configure, request, expected)) in cases.into_iter().enumerate() {
        assert_eq!(result(&configured(configure).await, &request).await, expected, "{index}");
    }
}

#[tokio::test]
async fn one_agents_exceptions_do_not_reach_another() {
    let lax = AgentPolicy::new().max_lifetime(90 * DAY).replay(ReplayPolicy::Ignore);
    let verifier = configured(|it| it.agent("https://other.example", lax)).await;
    let long = sign(&bot().lifetime(90 * DAY), get()).await;
    assert_eq!(result(&verifier, &long).await, "lifetime_too_long");
    let request = sign(&bot(), get()).await;
    assert_eq!(
        [result(&verifier, &request).await, result(&verifier, &request).await],
        [BOT, "replayed"]
    );
}

#[tokio::test]
async fn an_agents_pinned_keys_replace_its_directory_and_serve_no_other() {
    let sources = sources().await;
    let pinned = AgentPolicy::new().pinned_keys(key_set(&key(2)));
    let scheme = WebBotAuth::new(sources.clone()).agent("https://Bot.Example/", pinned);
    let verifier = server().scheme(scheme).build().unwrap();
    let pinned = WebBotAuthSigner::new(key(2), BOT).unwrap();
    assert_eq!(result(&verifier, &sign(&pinned, get()).await).await, BOT);
    assert_eq!(result(&verifier, &sign(&bot(), get()).await).await, "unknown_key");
    let nameless = WebBotAuthSigner::without_url(key(2)).unwrap();
    assert_eq!(result(&verifier, &sign(&nameless, get()).await).await, "unknown_key");
    assert_eq!(sources.asked(), []);
}

#[tokio::test]
async fn a_key_pinned_without_a_url_cannot_claim_one() {
    let verifier = configured(|it| it.pinned_keys(key_set(&key(2)))).await;
    let nameless = sign(&WebBotAuthSigner::without_url(key(2)).unwrap(), get()).await;
    let id = [URN, key(2).verifying_key().thumbprint().unwrap()].concat();
    assert_eq!(result(&verifier, &nameless).await, id);
    let claiming = sign(&WebBotAuthSigner::new(key(2), BOT).unwrap(), get()).await;
    assert_eq!(result(&verifier, &claiming).await, "unknown_key");
}

#[tokio::test]
async fn the_resolver_is_told_the_url_and_whether_the_operator_named_the_agent() {
    const KEYS: &str = "https://bot.example/keys";
    const V1: &str = "https://bot.example/keys?v=1";
    const V2: &str = "https://bot.example/keys?v=2";
    let cases: [(Configure, &str, &str, _); 5] = [
        (|it| it, BOT, DIRECTORY, Stranger),
        (|it| it.agent(BOT, AgentPolicy::new()), BOT, DIRECTORY, Named),
        (|it| it.agent(BOT, AgentPolicy::new().directory(KEYS)), BOT, KEYS, Named),
        (|it| it.agent(KEYS, AgentPolicy::new()), V2, V2, Stranger),
        (|it| it.agent(V1, AgentPolicy::new()), V2, V1, Named),
    ];
    for (configure, claimed, fetched, standing) in cases {
        let sources = Sources::new(json!({ "directories": { fetched: directory(&key(1)) } }));
        let verifier =
            server().scheme(configure(WebBotAuth::new(sources.clone()))).build().unwrap();
        let request = sign(&WebBotAuthSigner::new(key(1), claimed).unwrap(), get()).await;
        assert_eq!(result(&verifier, &request).await, claimed.trim_end_matches("?v=2"));
        assert_eq!(sources.asked(), [(fetched.to_owned(), standing)]);
    }
}

#[tokio::test]
async fn a_test_key_of_rfc_9421_is_unknown_unless_allowed() {
    let key = SigningKey::from_bytes("n4Ni-HpISpVObnQMW0wOhCKROaIKqKtW_2ZYb2p9KcU").unwrap();
    let scheme =
        || WebBotAuth::new(Sources::new(json!({ "directories": { DIRECTORY: directory(&key) } })));
    let request = sign(&WebBotAuthSigner::new(key.clone(), BOT).unwrap(), get()).await;
    for (scheme, expected) in
        [(scheme(), "unknown_key"), (scheme().dangerous_allow_test_keys(), BOT)]
    {
        assert_eq!(result(&server().scheme(scheme).build().unwrap(), &request).await, expected);
    }
}

#[test]
fn mistaken_settings_are_named_when_the_verifier_is_built() {
    let cases: [(Configure, &str); 7] = [
        (|it| it.agent("http://bot.example", AgentPolicy::new()), "must be https"),
        (|it| it.agent(BOT, AgentPolicy::new().directory("keys")), "not valid"),
        (|it| it.agent(BOT, AgentPolicy::new()).agent(DIRECTORY, AgentPolicy::new()), "twice"),
        (
            |it| it.agent(BOT, AgentPolicy::new().directory(BOT).pinned_keys(KeySet::default())),
            "not both",
        ),
        (
            |it| it.agent([URN, "x"].concat(), AgentPolicy::new().pinned_keys(KeySet::default())),
            "WebBotAuth::pinned_keys",
        ),
        (|it| it.require_components(["not a name"]), "not a name"),
        (
            |it| it.issue_nonces(Secret::generate()).replay(ReplayPolicy::Ignore),
            "issued and ignored",
        ),
    ];
    for (configure, expected) in cases {
        let built = server().scheme(configure(WebBotAuth::new(Sources::default()))).build();
        let message = built.expect_err(expected).to_string();
        assert!(message.contains(expected), "{message}");
    }
}
