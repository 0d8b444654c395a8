//! The four schemes, the resolver and the verifier, with their settings.

use agentsig::apertoid::{self, Policy, Zone};
use agentsig::http::StatusCode;
use agentsig::nonce::MemoryNonceStore;
use agentsig::redis::{ConnectError, RedisNonceStore};
use agentsig::resolve::{Approvals, ResolverLimits, Secrets};
use agentsig::sigilum::{self, Identity, Subject};
use agentsig::sign::AnySigner;
use agentsig::test_util::{ManualClock, verified_agent};
use agentsig::web_bot_auth::{self, AgentPolicy, AgentUrl, ReplayPolicy, is_test_key};
use agentsig::{Aip, AipSigner, ApertoId, ApertoIdSigner, Sigilum, SigilumSigner};
use agentsig::{BoxError, Check, Limits, Mode, Outcome, Reason, Resolver, Verifier};
use agentsig::{VerifierBuilder, WebBotAuth, WebBotAuthSigner};

use crate::support::*;

/// Knows every agent's key without asking anyone.
fn resolver() -> Result<Resolver, BoxError> {
    let zone = Zone::new("bot@example.com", BOT, key().verifying_key(), NOW + 600 * MINUTE)?;
    let zone = zone.policy(Policy::Reject).ttl(MINUTE).agent_type("ai")?;
    let mut limits = ResolverLimits::default();
    (limits.max_directory_keys, limits.lookup_timeout) = (10, MINUTE / 12);
    let mut builder = Resolver::builder()
        .limits(limits)
        .clock(NOW)
        .user_agent("released/1")
        .nameservers(["127.0.0.1:9".parse()?])
        .dangerous_allow_networks(["127.0.0.1/32"])
        .require_signed_directories()
        .pin_directory(BOT, key_set())
        .approvals(Approvals::list([("alice", key().verifying_key().clone())]))
        .secrets(Secrets::from_pairs([("partner", secret())])?);
    for (name, record) in zone.records() {
        builder = builder.pin_txt(name, [record]);
    }
    Ok(builder.build()?)
}

fn every_scheme() -> Result<VerifierBuilder, BoxError> {
    let keys = resolver()?;
    let policy = AgentPolicy::new().max_lifetime(60 * MINUTE).replay(ReplayPolicy::Require);
    let web = WebBotAuth::new(keys.clone()).max_lifetime(10 * MINUTE).skew(MINUTE);
    let web = web.replay(ReplayPolicy::Check).require_components(["@method"]);
    let dns = ApertoId::new(keys.clone()).window(5 * MINUTE).claimed_domain(|_| None);
    let mut limits = Limits::default();
    (limits.max_body_bytes, limits.rsa_bits) = (1024, 2048..=4096);
    Ok(Verifier::builder(SITE)
        .origin("https://*.apps.example")
        .host_alias("app:8080", SITE)
        .scheme(web.require_covered_body().agent(BOT, policy))
        .scheme(dns.caller_url(|_, _| Some(BOT.to_owned())))
        .scheme(Sigilum::new(keys.clone()).max_age(5 * MINUTE).skew(MINUTE))
        .scheme(Aip::new(keys).window(5 * MINUTE).unsigned_responses())
        .name_agents([BOT])
        .nonce_store(MemoryNonceStore::with_capacity(10_000))
        .limits(limits)
        .clock(NOW))
}

async fn signers() -> Result<[(AnySigner, &'static str, &'static str); 4], BoxError> {
    let web = WebBotAuthSigner::new(key(), BOT)?.lifetime(MINUTE).cover(["x-tenant"])?;
    let identity = Identity::certify("alice", key(), NOW, None).await?;
    let sigilum = SigilumSigner::new(identity).subject(Subject::new("user-7")?);
    let dns = ApertoIdSigner::new(key(), "bot@example.com")?;
    Ok([
        (AnySigner::new(web), "web-bot-auth", BOT),
        (AnySigner::new(dns), "apertoid", "apertoid:bot@example.com"),
        (AnySigner::new(sigilum), "sigilum", "did:sigilum:alice"),
        (AnySigner::new(AipSigner::new(secret(), "partner")?.window(MINUTE)), "aip", "aip:partner"),
    ])
}

#[tokio::test]
async fn each_scheme_verifies_once_and_only_what_was_signed() -> Test {
    let verifier = every_scheme()?.build()?;
    for (signer, scheme, id) in signers().await? {
        let mut request = signed(&signer).await;
        let verdict = verifier.verify(&request).await;
        let agent = verdict.agent().unwrap_or_else(|| panic!("{verdict:?}"));
        assert_eq!((agent.scheme(), agent.id()), (scheme, id));
        assert!((NOW - MINUTE..=NOW).contains(&agent.created()));
        assert!(agent.covers_body() && agent.replay_ruled_out() && !agent.key_id().is_empty());
        assert_eq!((verdict.outcome(), verdict.scheme()), (Outcome::Verified, Some(scheme)));
        assert!(verdict.passes(Mode::Require) && verdict.find_agent(id).is_some());
        assert!(verdict.signatures()[0].checks().any(|it| it == (Check::Signature, true)));
        assert_eq!(verifier.verify(&request).await.reason(), Some(Reason::Replayed));

        request = signed(&signer).await;
        *request.body_mut() = "[]".into();
        let verdict = verifier.verify(&request).await;
        assert_eq!((verdict.outcome(), verdict.agents().count()), (Outcome::Invalid, 0));
        assert!(verdict.passes(Mode::Observe) && !verdict.passes(Mode::Optional));
        assert!(verdict.refusal().status().is_client_error() && verdict.failure().is_some());
    }
    Ok(())
}

#[tokio::test]
async fn each_scheme_has_its_details() -> Test {
    let (verifier, mut agents) = (every_scheme()?.build()?, Vec::new());
    for (signer, ..) in signers().await? {
        agents.push(verifier.verify(&signed(&signer).await).await.agent().unwrap().clone());
    }
    let web = agents[0].details::<web_bot_auth::Details>().unwrap();
    assert_eq!((web.url().map(AgentUrl::id), web.key()), (Some(BOT), key().verifying_key()));
    assert!(agents[0].covered().any(|it| it == "x-tenant") && !is_test_key(web.key()));
    assert_eq!(agents[0].expires(), Some(NOW + MINUTE));
    let dns = agents[1].details::<apertoid::Details>().unwrap();
    assert_eq!((dns.selector(), dns.domain(), dns.url()), ("bot", "example.com", BOT));
    assert_eq!((dns.policy(), dns.agent_type(), dns.dnssec()), (Policy::Reject, Some("ai"), false));
    assert_eq!(ApertoId::new(resolver()?).lookup("bot@example.com", NOW).await?.key(), dns.key());
    let sigilum = agents[2].details::<sigilum::Details>().unwrap();
    assert_eq!((sigilum.namespace(), sigilum.subject()), ("alice", "user-7"));
    assert!(!agents[3].details::<agentsig::aip::Details>().unwrap().version().is_empty());
    assert_eq!(verified_agent("test", "test:1", 5_u8).details(), Some(&5_u8));
    Ok(())
}

#[tokio::test]
async fn signature_agent_keeps_its_forms() -> Test {
    let signer = WebBotAuthSigner::new(key(), BOT)?;
    assert_eq!(signed(&signer).await.headers()["signature-agent"], format!("sig1=\"{BOT}\""));
    let quoted = signed(&signer.quoted_agent()).await;
    assert_eq!(quoted.headers()["signature-agent"], format!("\"{BOT}\""));
    assert_eq!(every_scheme()?.build()?.verify(&quoted).await.outcome(), Outcome::Verified);

    let nameless = signed(&WebBotAuthSigner::without_url(key())?).await;
    assert!(!nameless.headers().contains_key("signature-agent"));
    let pinned = WebBotAuth::new(resolver()?).pinned_keys(key_set()).dangerous_allow_test_keys();
    let verifier = Verifier::builder(SITE).scheme(pinned).clock(NOW).build()?;
    assert_eq!(verifier.verify(&nameless).await.outcome(), Outcome::Verified);
    Ok(())
}

#[tokio::test]
async fn the_verifier_applies_its_settings() -> Test {
    let signer = WebBotAuthSigner::new(key(), BOT)?;
    let verifier = every_scheme()?
        .allow(["aip:partner"])
        .map_refusal(|_, mut response| {
            *response.status_mut() = StatusCode::IM_A_TEAPOT;
            response
        })
        .build()?;
    let verdict = verifier.verify(&signed(&signer).await).await;
    assert_eq!(verdict.reason(), Some(Reason::NotAllowed));
    assert_eq!(verdict.refusal().status(), StatusCode::IM_A_TEAPOT);
    assert_eq!(verifier.limits().max_body_bytes, 1024);

    let clock = ManualClock::new(NOW);
    let verifier = every_scheme()?.clock(clock.clone()).build()?;
    let (head, body) = signed(&signer).await.into_parts();
    let chunks = [body];
    let verdict = verifier.verify_streaming(&head, async { Ok(&chunks[..]) }).await;
    assert_eq!(verdict.outcome(), Outcome::Verified);
    clock.advance(60 * MINUTE);
    assert_eq!(verifier.verify(&signed(&signer).await).await.reason(), Some(Reason::Expired));
    let verdict = verifier.verify(&unsigned()).await;
    assert!(verdict.outcome() == Outcome::Unsigned && verdict.passes(Mode::Optional));

    let plain = || Verifier::builder("http://api.example").scheme(Aip::new(resolver().unwrap()));
    assert!(plain().build().is_err() && plain().dangerous_allow_http().build().is_ok());
    Ok(())
}

#[tokio::test]
async fn bad_settings_are_errors() -> Test {
    let redis = RedisNonceStore::builder("not a URL").namespace("shop").timeout(MINUTE);
    let refused = redis.clock_margin(MINUTE).max_in_flight(10).connect().await;
    assert!(matches!(refused, Err(ConnectError::Config(_))));
    assert!(Approvals::did_documents("not a URL").is_err());
    let signer = SigilumSigner::new(Identity::generate("alice")?);
    assert!(Approvals::feed("not a URL", "shop", "key", signer).is_err());
    assert!(Secrets::from_file("absent.toml").is_err());
    assert!(Resolver::builder().dnssec().dnssec_trust_anchor("no key").build().is_err());
    assert!(Resolver::builder().extra_ca("no certificate").build().is_err());
    Ok(())
}
