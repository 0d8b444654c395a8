//! What is asked of one party's signatures.

use agentsig::httpsig::{Details, Party, ReplayPolicy};
use agentsig::keys::{KeySet, Secret, VerifyingKey};
use agentsig::resolve::Standing;
use agentsig::sign::Scope;
use agentsig::{HttpSig, HttpSigSigner, Signer, SigningKey, Verifier};

use crate::support::*;

const ACME: &str = "httpsig:acme";
const TARGET: &str = "@method @authority @path";
const ALL: &str = "@method @authority @path @query content-digest";
const PARAMS: &str = r#"created=1800000000;keyid="k""#;
const URL: &str = "https://acme.example/jwks";

fn acme() -> Party {
    Party::pinned("acme", pinned(&key(1), "k"))
}

fn verifier(party: Party) -> Verifier {
    server().scheme(HttpSig::pinned_only().party(party)).build().unwrap()
}

fn fetching(published: &Published) -> Verifier {
    let scheme = HttpSig::new(published.clone()).party(Party::fetched("acme", URL));
    server().scheme(scheme).build().unwrap()
}

fn with(more: &str) -> Request {
    get().signed(&key(1), TARGET, &format!("{PARAMS};{more}"))
}

#[tokio::test]
async fn by_default_the_target_and_any_query_and_body_must_be_covered() {
    for party in [acme(), acme().require_components(["@path", "@method", "@authority"])] {
        let verifier = verifier(party);
        assert_eq!(result(&verifier, &get().signed(&key(1), TARGET, PARAMS)).await, ACME);
        for covers in [ALL, "@method @target-uri content-digest"] {
            assert_eq!(result(&verifier, &post().signed(&key(1), covers, PARAMS)).await, ACME);
        }
        for name in ALL.split(' ') {
            let request = post().signed(&key(1), &ALL.replace(name, ""), PARAMS);
            assert_eq!(result(&verifier, &request).await, "insufficient_coverage", "{name}");
        }
        let changed = post().signed(&key(1), ALL, PARAMS).with_body("{}");
        assert_eq!(result(&verifier, &changed).await, "digest_mismatch");
    }
}

#[tokio::test]
async fn a_shorter_list_asks_for_itself_unless_the_query_or_body_is_required() {
    let short = || acme().require_components(["@authority", "@path"]);
    let request = post().signed(&key(1), "@authority @path", PARAMS);
    assert!(!verifier(short()).verify(&request).await.agent().unwrap().covers_body());
    for party in [short().require_covered_query(true), short().require_covered_body(true)] {
        assert_eq!(result(&verifier(party), &request).await, "insufficient_coverage");
    }
    let lax = acme().require_covered_query(false).require_covered_body(false);
    assert_eq!(result(&verifier(lax), &post().signed(&key(1), TARGET, PARAMS)).await, ACME);
}

#[tokio::test]
async fn one_member_of_a_field_does_not_count_for_the_whole() {
    let part = get().with("order", "id=7").signed(&key(1), "order;id", PARAMS);
    let whole = get().with("order", "id=7").signed(&key(1), "order", PARAMS);
    let wants_part = verifier(acme().require_components([r#"order;key="id""#]));
    assert_eq!(result(&wants_part, &part).await, ACME);
    assert_eq!(result(&wants_part, &whole).await, ACME);
    let wants_whole = verifier(acme().require_components(["Order"]));
    assert_eq!(result(&wants_whole, &part).await, "insufficient_coverage");
}

#[tokio::test]
async fn created_is_required_and_age_counts_even_before_expiry() {
    let verifier = verifier(acme());
    for (times, expected) in [
        ("", "malformed"),
        ("expires=1800000100;", "malformed"),
        ("created=1799999700;", ACME),
        ("created=1799999699;", "expired"),
        ("created=1799999699;expires=1800003600;", "expired"),
        ("created=1799999900;expires=1799999969;", "expired"),
        ("created=1800000030;", ACME),
        ("created=1800000031;", "not_yet_valid"),
    ] {
        let request = get().signed(&key(1), TARGET, &format!(r#"{times}keyid="k""#));
        assert_eq!(result(&verifier, &request).await, expected, "{times}");
    }
}

#[tokio::test]
async fn nonces_are_checked_required_or_ignored() {
    let (once, bare) = (with(r#"nonce="n""#), get().signed(&key(1), TARGET, PARAMS));
    for (policy, again, without) in [
        (ReplayPolicy::Check, "replayed", ACME),
        (ReplayPolicy::Require, "replayed", "insufficient_coverage"),
        (ReplayPolicy::Ignore, ACME, ACME),
    ] {
        let verifier = verifier(acme().replay(policy));
        assert_eq!(result(&verifier, &once).await, ACME);
        assert_eq!(result(&verifier, &once).await, again);
        assert_eq!(result(&verifier, &bare).await, without);
    }
}

#[tokio::test]
async fn a_payment_networks_profile_is_a_configuration() {
    let network = acme()
        .tags(["agent-browser-auth", "agent-pay-auth"])
        .require_components(["@authority", "@path"])
        .max_age(secs(480))
        .max_lifetime(secs(480))
        .replay(ReplayPolicy::Require);
    let verifier = verifier(network);
    let sent = |expires: u64, tag: &str| {
        let more = format!(r#"expires={expires};alg="Ed25519";nonce="{tag}";tag="{tag}""#);
        post().signed(&key(1), "@authority @path", &format!("{PARAMS};{more}"))
    };
    let verdict = verifier.verify(&sent(1_800_000_480, "Agent-pay-auth")).await;
    let details = verdict.agent().unwrap().details::<Details>().unwrap();
    assert_eq!((details.tag(), details.key()), (Some("Agent-pay-auth"), key(1).verifying_key()));
    let long = sent(1_800_000_481, "agent-browser-auth");
    assert_eq!(result(&verifier, &long).await, "lifetime_too_long");
    assert_eq!(result(&verifier, &sent(1_800_000_480, "other")).await, "unsigned");
    assert_eq!(result(&verifier, &with(r#"nonce="n""#)).await, "unsigned");
}

#[tokio::test]
async fn unreadable_headers_are_malformed_only_if_they_could_be_a_partys() {
    let sent = |tag: &str| {
        let input = format!(r#"sig1=("@authority");keyId="k1";tag="{tag}""#);
        get().with("signature-input", &input).with("signature", "sig1=:a-b_c:")
    };
    let tagged = verifier(acme().tags(["acme-v1"]));
    assert_eq!(result(&tagged, &sent("other")).await, "unsigned");
    assert_eq!(result(&tagged, &sent("Acme-v1")).await, "malformed");
    assert_eq!(result(&verifier(acme()), &sent("other")).await, "malformed");
}

#[tokio::test]
async fn no_query_can_be_added_to_what_the_signer_signed() {
    let signed = sign(&HttpSigSigner::new(key(1), "k").unwrap(), get()).await;
    let lax = verifier(acme().require_components(["@path"]));
    assert_eq!(result(&lax, &signed.at("/items?all=1")).await, "bad_signature");
}

#[tokio::test]
async fn a_lone_key_without_a_kid_answers_to_any_key_id() {
    for params in [r#"created=1800000000;keyid="other""#, "created=1800000000"] {
        let request = get().signed(&key(1), TARGET, params);
        assert_eq!(result(&verifier(Party::pinned("acme", lone(&key(1)))), &request).await, ACME);
    }
    let other = get().signed(&key(1), TARGET, r#"created=1800000000;keyid="other""#);
    assert_eq!(result(&verifier(acme()), &other).await, "unknown_key");
}

#[tokio::test]
async fn a_public_key_is_never_used_as_a_secret() {
    let public = key(1).verifying_key().as_ed25519().unwrap().to_vec();
    let published = Published::at(URL, &[jwk(&key(1), "k")]);
    for bytes in [public, jwk(&key(1), "k").to_string().into_bytes()] {
        let forger = SigningKey::from(Secret::new(bytes).unwrap());
        for params in [PARAMS, &format!(r#"{PARAMS};alg="hmac-sha256""#)] {
            let forged = get().signed(&forger, TARGET, params);
            assert_eq!(result(&verifier(acme()), &forged).await, "bad_signature");
            assert_eq!(result(&fetching(&published), &forged).await, "bad_signature");
        }
    }
}

#[tokio::test]
async fn a_secret_may_be_pinned_but_never_fetched() {
    let secret = Secret::generate();
    let keys = KeySet::new([VerifyingKey::from(secret.clone())]);
    let request = get().signed(&secret.into(), TARGET, PARAMS);
    assert_eq!(result(&verifier(Party::pinned("acme", keys.clone())), &request).await, ACME);
    let published = Published::default();
    published.set(URL, keys);
    assert_eq!(result(&fetching(&published), &request).await, "unsupported");
}

#[tokio::test]
async fn no_header_chooses_where_keys_come_from() {
    let elsewhere = "https://elsewhere.example/jwks";
    let published = Published::at(URL, &[jwk(&key(1), "k")]).and(elsewhere, &[jwk(&key(2), "k")]);
    let request = get().with("signature-agent", &format!("\"{elsewhere}\""));
    let request = request.signed(&key(2), &format!("{TARGET} signature-agent"), PARAMS);
    assert_eq!(result(&fetching(&published), &request).await, "bad_signature");
    assert_eq!(published.asked(), [(URL.to_owned(), Standing::Named)]);
}

#[tokio::test]
async fn a_key_that_is_replaced_or_renewed_under_its_id_is_found() {
    let mut expired = jwk(&key(1), "k");
    expired["exp"] = 1_700_000_000.into();
    for (cached, refusal) in [(jwk(&key(2), "k"), "bad_signature"), (expired, "key_expired")] {
        let (published, request) = (Published::at(URL, &[cached]), with("x"));
        assert_eq!(result(&fetching(&published), &request).await, refusal);
        published.rotate(URL, &[jwk(&key(1), "k")]);
        assert_eq!(result(&fetching(&published), &request).await, ACME);
    }
}

#[test]
fn mistakes_in_the_settings_are_named_when_the_verifier_is_built() {
    let error = |parties: Vec<Party>| {
        let scheme = parties.into_iter().fold(HttpSig::pinned_only(), HttpSig::party);
        server().scheme(scheme).build().unwrap_err().to_string()
    };
    for (parties, expected) in [
        (vec![], "there is no party"),
        (vec![Party::pinned("a b", lone(&key(1)))], "a name has"),
        (vec![Party::pinned("acme", KeySet::default())], "it has no keys"),
        (vec![acme(), Party::pinned("Acme", lone(&key(2)))], "given twice"),
        (vec![Party::fetched("acme", "http://acme.example/")], "must be https"),
        (vec![Party::fetched("acme", URL)], "the resolver fetches none"),
        (vec![acme().tags(["Web-Bot-Auth"])], "belongs to the scheme web-bot-auth"),
        (vec![acme().require_components(["@status"])], "responses only"),
        (vec![acme().require_components(["date;x"])], "unknown parameter"),
        (vec![acme().sign_responses(key(2), "")], "printable ASCII"),
    ] {
        let error = error(parties);
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn the_signer_sends_what_it_is_told_to() {
    let signer = || HttpSigSigner::new(key(1), "k").unwrap();
    let input =
        async |signer| header(sign(&signer, post()).await.headers(), "signature-input").to_owned();
    assert_eq!(
        input(signer().without_nonce()).await,
        r#"sig1=("@method" "@authority" "@path" "@query" "content-digest" "content-type");created=1800000000;expires=1800000300;alg="ed25519";keyid="k""#
    );
    let chosen = signer().cover_only([r#"@query-param;name="dry""#]).unwrap().cover(["@path"]);
    let chosen = chosen.unwrap().tag("t").unwrap().label("mine").unwrap().lifetime(secs(9));
    assert_eq!(
        input(chosen.without_nonce().without_alg()).await,
        r#"mine=("@query-param";name="dry" "@path");created=1800000000;expires=1800000009;keyid="k";tag="t""#
    );
    assert_ne!(input(signer()).await, input(signer()).await);
    let error = try_sign(&signer().cover(["date"]).unwrap(), get()).await.unwrap_err();
    assert!(error.to_string().contains("cannot cover date"), "{error}");
}

#[test]
fn a_redirect_elsewhere_is_signed_only_if_the_signature_is_useless_there() {
    let signer = || HttpSigSigner::new(key(1), "k").unwrap();
    assert_eq!(signer().scope(), Scope::AnyOrigin);
    assert_eq!(signer().cover_only(["@path"]).unwrap().scope(), Scope::FirstOrigin);
    assert_eq!(HttpSigSigner::new(Secret::generate(), "k").unwrap().scope(), Scope::FirstOrigin);
}

#[tokio::test]
async fn the_syntax_of_visas_sample_agent_is_malformed() {
    let party = Party::pinned("visa", lone(&key(1))).tags(["agent-browser-auth"]);
    let scheme = HttpSig::pinned_only().party(party.require_components(["@authority", "@path"]));
    let verifier = server().scheme(scheme).build().unwrap();
    for (name, expected) in [("keyId", "malformed"), ("keyid", "httpsig:visa")] {
        let params = format!(r#"created=1800000000;{name}="k";tag="agent-browser-auth""#);
        let request = get().signed(&key(1), "@authority @path", &params);
        assert_eq!(result(&verifier, &request).await, expected);
    }
}
