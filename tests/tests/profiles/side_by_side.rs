//! Every scheme on at once, where every scheme knows the same key.

use agentsig::apertoid::Zone;
use agentsig::httpsig::Party;
use agentsig::keys::{KeySet, Secret, VerifyingKey};
use agentsig::resolve::{KeyFormat, ResolveError, Source, Standing, TxtRecords};
use agentsig::sigilum::Identity;
use agentsig::sign::AnySigner;
use agentsig::test_util::ManualClock;
use agentsig::{
    Aip, AipSigner, ApertoId, ApertoIdSigner, HttpSig, HttpSigSigner, KeyResolver, Sigilum,
    SigilumSigner, Ucp, UcpSigner, Verifier, VerifierBuilder, WebBotAuth, WebBotAuthSigner,
};
use agentsig_core::internal::VerifierExt;

use crate::support::*;

const SCHEMES: [&str; 6] = ["web-bot-auth", "apertoid", "sigilum", "aip", "ucp", "httpsig"];

/// Answers every question with key 1.
#[derive(Clone)]
struct Everywhere;

fn secret() -> Secret {
    Secret::new("correct horse battery staple").unwrap()
}

fn listed() -> [serde_json::Value; 1] {
    [jwk(&key(1), thumbprint(&key(1)))]
}

impl KeyResolver for Everywhere {
    async fn directory(&self, _: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(pinned(&key(1), thumbprint(&key(1))))
    }

    async fn key_set(
        &self,
        url: &str,
        _: KeyFormat,
        id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        self.directory(url, id, standing).await
    }

    async fn txt(&self, name: &str, _: Standing) -> Result<TxtRecords, ResolveError> {
        let (url, until) = ("https://example.com/bot", T + secs(86_400));
        let zone = Zone::new("bot@example.com", url, key(1).verifying_key(), until).unwrap();
        Ok(TxtRecords::new(zone.records().filter(|it| it.0 == name).map(|it| it.1)))
    }

    async fn secret(&self, _: &str, _: Standing) -> Result<Option<Secret>, ResolveError> {
        Ok(Some(secret()))
    }

    async fn approval(
        &self,
        _: &str,
        _: &VerifyingKey,
        _: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        Ok(Some(Standing::Named))
    }

    fn serves(&self, _: Source) -> bool {
        true
    }
}

/// The laxest party there can be: any key id, no coverage, and a week to use a signature in.
fn lax() -> Party {
    let party = Party::pinned("lax", lone(&key(1))).tags(["", "partner"]);
    party.require_components([""; 0]).max_age(secs(7 * 86_400))
}

fn verifier(schemes: &[&str]) -> Verifier {
    let add = |server: VerifierBuilder, scheme: &&str| match *scheme {
        "web-bot-auth" => server.scheme(WebBotAuth::new(Everywhere)),
        "apertoid" => server.scheme(ApertoId::new(Everywhere)),
        "sigilum" => server.scheme(Sigilum::new(Everywhere)),
        "aip" => server.scheme(Aip::new(Everywhere)),
        "ucp" => server.scheme(Ucp::new(Everywhere)),
        _ => server.scheme(HttpSig::pinned_only().party(lax())),
    };
    schemes.iter().fold(server(), add).build().unwrap()
}

async fn signer(scheme: &str) -> AnySigner {
    match scheme {
        "web-bot-auth" => {
            AnySigner::new(WebBotAuthSigner::new(key(1), "https://bot.example").unwrap())
        }
        "apertoid" => AnySigner::new(ApertoIdSigner::new(key(1), "bot@example.com").unwrap()),
        "sigilum" => AnySigner::new(SigilumSigner::new(
            Identity::certify("alice", key(1), T, None).await.unwrap(),
        )),
        "aip" => AnySigner::new(AipSigner::new(secret(), "partner").unwrap()),
        "ucp" => AnySigner::new(UcpSigner::new(key(1), PROFILE).unwrap()),
        _ => AnySigner::new(HttpSigSigner::new(key(1), "k").unwrap()),
    }
}

fn dual() -> UcpSigner {
    UcpSigner::new(key(1), PROFILE).unwrap().also_web_bot_auth().unwrap()
}

#[tokio::test]
async fn in_each_pair_a_signature_is_its_own_schemes_alone() {
    for ours in SCHEMES {
        let request = sign(&signer(ours).await, post()).await;
        let expected = [format!("{ours}: verified")];
        assert_eq!(each(&verifier(&SCHEMES), &request).await, expected);
        for other in SCHEMES.into_iter().filter(|&other| other != ours) {
            assert_eq!(
                result(&verifier(&[other]), &request).await,
                "unsigned",
                "{ours} as {other}"
            );
            assert_eq!(each(&verifier(&[ours, other]), &request).await, expected, "{other}");
            assert_eq!(each(&verifier(&[other, ours]), &request).await, expected, "{other}");
        }
    }
}

#[tokio::test]
async fn each_pair_can_sign_one_request() {
    for (at, first) in SCHEMES.into_iter().enumerate() {
        for second in SCHEMES.into_iter().skip(at + 1) {
            let request = sign(&signer(first).await, post()).await;
            let request = match second {
                // Beside UCP-Agent, a signature without a tag is UCP's.
                "httpsig" => {
                    sign(&HttpSigSigner::new(key(1), "k").unwrap().tag("partner").unwrap(), request)
                        .await
                }
                _ => sign(&signer(second).await, request).await,
            };
            let verdict = verifier(&SCHEMES).verify(&request).await;
            let schemes: Vec<_> = verdict.agents().map(|agent| agent.scheme()).collect();
            assert_eq!(schemes, [first, second]);
        }
    }
}

#[tokio::test]
async fn taking_headers_away_never_moves_a_signature_to_another_scheme() {
    for ours in SCHEMES {
        let request = sign(&signer(ours).await, post()).await;
        let names: Vec<_> = request.headers().keys().collect();
        for removed in 1..1_u32 << names.len() {
            let names = names.iter().enumerate().filter(|(at, _)| removed >> at & 1 == 1);
            let stripped = names.fold(request.clone(), |it, (_, name)| it.without(name.as_str()));
            let verdict = verifier(&SCHEMES).verify(&stripped).await;
            assert!(verdict.agents().all(|agent| agent.scheme() == ours), "{stripped:?}");
        }
    }
}

#[tokio::test]
async fn what_another_scheme_refuses_never_passes_as_httpsig() {
    let (id, old) = (thumbprint(&key(1)).to_owned(), "created=1799990000");
    let agent = format!("profile=\"{PROFILE}\"");
    // Each covers too little or is too old for its own scheme, and the lax party would take it.
    for (request, covers, params) in [
        (get(), "@path", format!(r#"{old};expires=1799990300;keyid="{id}";tag="web-bot-auth""#)),
        (get(), "@path", format!(r#"{old};keyid="did:sigilum:alice#k";nonce="n""#)),
        (get(), "@path", format!(r#"{old};keyid="did:sigilum:alice#k";tag="partner""#)),
        (
            get().with("sigilum-agent-cert", "x"),
            "sigilum-agent-cert",
            format!(r#"{old};keyid="k""#),
        ),
        (get().with("ucp-agent", &agent), "ucp-agent", format!(r#"{old};keyid="{id}""#)),
        (get().with("ucp-agent", &agent), "@path", format!(r#"{old};keyid="{id}""#)),
    ] {
        let request = request.signed(&key(1), covers, &params);
        assert_eq!(result(&verifier(&["httpsig"]), &request).await, "unsigned", "{params}");
        assert!(verifier(&SCHEMES).verify(&request).await.agent().is_none(), "{params}");
    }
    let plain = get().signed(&key(1), "@path", old);
    assert_eq!(result(&verifier(&SCHEMES), &plain).await, "httpsig:lax");
}

#[tokio::test]
async fn adding_ucp_agent_makes_no_signature_ucps() {
    for ours in ["web-bot-auth", "sigilum", "httpsig"] {
        let request = sign(&signer(ours).await, get()).await;
        let request = request.with("ucp-agent", &format!("profile=\"{PROFILE}\""));
        let verdict = verifier(&SCHEMES).verify(&request).await;
        assert!(verdict.agents().all(|agent| agent.scheme() == ours), "{ours}");
    }
}

#[tokio::test]
async fn a_signature_for_two_schemes_passes_under_both_once() {
    let request = sign(&dual(), post()).await;
    for order in [["web-bot-auth", "ucp"], ["ucp", "web-bot-auth"]] {
        let verifier = verifier(&order);
        assert_eq!(each(&verifier, &request).await, order.map(|it| format!("{it}: verified")));
        assert_eq!(each(&verifier, &request).await, order.map(|it| format!("{it}: replayed")));
    }
}

#[tokio::test]
async fn a_copy_that_passed_under_one_does_not_pass_later_under_the_other() {
    let request = sign(&dual(), get()).await;
    let (verifier, spoiled) = (verifier(&SCHEMES), request.clone().with("idempotency-key", "i"));
    assert_eq!(
        each(&verifier, &spoiled).await,
        ["web-bot-auth: verified", "ucp: insufficient_coverage"]
    );
    assert_eq!(each(&verifier, &request).await, ["web-bot-auth: replayed", "ucp: replayed"]);

    // The directory is down at first, and Web Bot Auth then allows the later use.
    let (directory, clock) = (Published::default(), ManualClock::new(T));
    let web_bot_auth = WebBotAuth::new(directory.clone()).skew(secs(120));
    let verifier = server().clock(clock.clone()).scheme(web_bot_auth).scheme(Ucp::new(Everywhere));
    let verifier = verifier.build().unwrap();
    assert_eq!(each(&verifier, &request).await, ["web-bot-auth: key_unavailable", "ucp: verified"]);
    directory.and(PROFILE, &listed());
    clock.advance(secs(400));
    assert_eq!(each(&verifier, &request).await, ["web-bot-auth: replayed", "ucp: expired"]);
}

#[tokio::test]
async fn a_verifier_inside_another_takes_the_outer_record_for_no_replay() {
    let (outer, mut request) = (verifier(&["web-bot-auth"]), sign(&dual(), post()).await);
    // A successor has the same nonce store.
    let inner = verifier(&["ucp"]).succeeding(&outer);
    for expected in [PLATFORM, "replayed"] {
        let verdict = outer.verify(&request).await;
        request.extensions_mut().insert(verdict);
        assert_eq!(result(&inner, &request).await, expected);
        request.extensions_mut().clear();
    }
}

#[tokio::test]
async fn a_caller_that_speaks_ucp_is_refused_in_ucp() {
    let forged = sign(&dual(), post()).await.at("/admin?dry=1");
    for request in [forged, get().with("ucp-agent", &format!("profile=\"{PROFILE}\""))] {
        let refusal = verifier(&SCHEMES).verify(&request).await.refusal();
        assert_eq!(refusal.status(), 401);
        assert!(refusal.body().starts_with(br#"{"code":"signature_"#), "{refusal:?}");
    }
    assert_eq!(verifier(&SCHEMES).verify(&get()).await.refusal().status(), 403);
}

#[tokio::test]
async fn a_lookup_through_signature_agent_needs_an_https_url_that_is_covered() {
    let id = thumbprint(&key(1)).to_owned();
    let params =
        format!(r#"created=1800000000;expires=1800000300;keyid="{id}";tag="web-bot-auth""#);
    for (member, covers, expected) in [
        (r#"sig1="https://bot.example""#, "signature-agent;sig1", "https://bot.example"),
        (r#"sig1="http://bot.example""#, "signature-agent;sig1", "unsupported"),
        ("sig1=7", "signature-agent;sig1", "malformed"),
        (r#"a="https://bot.example", b="https://b.example""#, "signature-agent", "malformed"),
    ] {
        let request = get().with("signature-agent", member);
        let request = request.signed(&key(1), &format!("@authority {covers}"), &params);
        assert_eq!(result(&verifier(&SCHEMES), &request).await, expected, "{member}");
    }
}
