//! Plain RFC 9421, UCP, the forms of Web Bot Auth, and their keys.

use agentsig::bytes::Bytes;
use agentsig::http::{HeaderValue, Request, Response};
use agentsig::httpsig::{self, Party, ReplayPolicy};
use agentsig::keys::{Algorithm, KeySet, Secret, VerifyingKey};
use agentsig::resolve::{ResolverLimits, Standing};
use agentsig::sign::VerifiedResponse;
use agentsig::tower::{DirectoryService, RequireAgentLayer, SignLayer};
use agentsig::ucp::{self, ProfileUrl};
use agentsig::web_bot_auth::Form;
use agentsig::{HttpSig, HttpSigSigner, Outcome, Part, Reason, Resolver, SigningKey, Ucp};
use agentsig::{UcpSigner, Verifier, VerifyLayer, WebBotAuth};
use axum::Router;
use axum::body::Body;
use tower::ServiceExt;

use crate::support::*;

#[tokio::test]
async fn a_party_signs_with_any_kind_of_key() -> Test {
    use Algorithm::{EcdsaP256Sha256, EcdsaP384Sha384, Ed25519, HmacSha256};
    for algorithm in [Ed25519, EcdsaP256Sha256, EcdsaP384Sha384, HmacSha256] {
        let key = SigningKey::generate_for(algorithm)?.with_algorithm(algorithm)?;
        let public = key.verifying_key().clone();
        if algorithm != HmacSha256 {
            for text in [key.to_jwk()?, key.to_pem()?] {
                let again = SigningKey::from_bytes(text)?;
                assert_eq!(again.verifying_key().thumbprint(), public.thumbprint());
            }
        }
        let party = Party::pinned("acme", KeySet::new([public.clone()]))
            .tags(["acme-v1"])
            .require_components(["@method", "@authority", "@path", "x-tenant"])
            .require_covered_query(true)
            .require_covered_body(true)
            .max_age(HOUR)
            .max_lifetime(DAY)
            .skew(MINUTE)
            .replay(ReplayPolicy::Require);
        let verifier = verifier_of(HttpSig::pinned_only().party(party));
        let plain = HttpSigSigner::new(key, "acme-2026")?.tag("acme-v1")?.label("acme")?;
        let signer = plain.clone().cover(["x-tenant"])?.lifetime(HOUR);

        let request = signed(&signer, "POST", "/orders?page=2").await;
        let changed = request.clone().map(|_| Bytes::from("[]"));
        assert_eq!(verifier.verify(&changed).await.reason(), Some(Reason::DigestMismatch));
        let verdict = verifier.verify(&request).await;
        let agent = verdict.agent().unwrap();
        assert_eq!((agent.id(), agent.key_id()), ("httpsig:acme", "acme-2026"));
        assert!(agent.covers(&[Part::Method, Part::Path, Part::Query, Part::Body, Part::Nonce]));
        assert!(agent.is_dated() && agent.standing() == Standing::Named);
        let details = agent.details::<httpsig::Details>().unwrap();
        assert!(details.tag() == Some("acme-v1") && *details.key() == public);
        assert_eq!(verifier.verify(&request).await.reason(), Some(Reason::Replayed));

        for lax in [plain, signer.without_nonce()] {
            let verdict = verifier.verify(&signed(&lax, "GET", "/").await).await;
            assert_eq!(verdict.reason(), Some(Reason::InsufficientCoverage));
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_route_can_require_more_than_its_party() -> Test {
    let (secret, little) = (Secret::generate(), ["@authority", "@path"]);
    let party = Party::pinned("hooks", KeySet::new([VerifyingKey::from(secret.clone())]));
    let party = party.require_components(little).replay(ReplayPolicy::Ignore);
    let layer = VerifyLayer::new(verifier_of(HttpSig::new(Everywhere).party(party)));
    let signer = HttpSigSigner::new(secret, "any")?.cover_only(little)?;
    let request = signed(&signer.without_expires().without_alg(), "POST", "/hook").await;
    for _ in 0..2 {
        assert_eq!(send(&layer, request.clone()).await.into_body(), "httpsig:hooks");
    }

    let required = RequireAgentLayer::any().require([Part::Body]);
    let strict: Router = Router::new().fallback(who).layer(required).layer(layer);
    let refusal = read(strict.oneshot(request.map(Body::from)).await?).await;
    assert_eq!(refusal.status().as_u16(), 403);
    assert!(refusal.headers()["accept-signature"].to_str()?.contains("content-digest"));
    Ok(())
}

#[tokio::test]
async fn responses_are_signed_and_checked() -> Test {
    let party = Party::pinned("acme", keys(1)).sign_responses(key(2), "site");
    let acme = VerifyLayer::new(verifier_of(HttpSig::pinned_only().party(party)));
    let shop = Ucp::new(Everywhere).sign_responses(key(2), "site");
    let shop = VerifyLayer::new(verifier_of(shop));
    for (seed, holds) in [(2, true), (3, false)] {
        let partner = HttpSigSigner::new(key(1), "k")?
            .verify_responses(keys(seed))
            .require_signed_responses()
            .require_response_components(["@method;req"])?
            .max_response_age(HOUR);
        let platform = UcpSigner::new(key(1), PROFILE)?;
        let platform = platform.verify_responses(keys(seed)).require_signed_responses();
        for (client, server) in
            [(SignLayer::new(partner), &acme), (SignLayer::new(platform), &shop)]
        {
            let response = call(&client, server).await;
            let is_marked = response.map(|it| it.extensions().get::<VerifiedResponse>().is_some());
            assert_eq!(is_marked.ok(), holds.then_some(true));
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_platform_signs_for_a_business() -> Test {
    let scheme = Ucp::new(Everywhere)
        .pinned_keys(PROFILE, keys(2))
        .max_age(HOUR)
        .max_lifetime(DAY)
        .skew(MINUTE)
        .replay(ucp::ReplayPolicy::Require)
        .require_created()
        .require_expires()
        .require_well_known_profile()
        .dangerous_allow_test_keys();
    let verifier = verifier_of(scheme);
    let plain = UcpSigner::new(key(2), PROFILE)?.key_id("platform-2026")?;
    let signer = plain.clone().cover(["x-tenant"])?.lifetime(HOUR).send_nonce();

    let mut order = unsigned("POST", "/checkout-sessions");
    order.headers_mut().insert("idempotency-key", HeaderValue::from_static("order-1"));
    let verdict = verifier.verify(&sign(&signer, order).await).await;
    let (agent, profile) = (verdict.agent().unwrap(), PROFILE.parse::<ProfileUrl>()?);
    assert!(agent.id() == format!("ucp:{PROFILE}") && agent.id() == profile.id());
    let details = agent.details::<ucp::Details>().unwrap();
    assert_eq!((details.profile().as_str(), details.idempotency_key()), (PROFILE, Some("order-1")));
    assert_eq!(details.key(), key(2).verifying_key());

    let lax = signed(&plain, "POST", "/checkout-sessions").await;
    assert!(lax.headers().contains_key("idempotency-key"));
    let mut bare = unsigned("GET", "/");
    bare.headers_mut().insert("ucp-agent", lax.headers()["ucp-agent"].clone());
    for (request, code) in [(lax, "signature_invalid"), (bare, "signature_missing")] {
        let refusal = verifier.verify(&request).await.refusal();
        assert_eq!(refusal.status().as_u16(), 401);
        assert!(String::from_utf8_lossy(refusal.body()).contains(code), "{refusal:?}");
    }
    Ok(())
}

#[tokio::test]
async fn one_signature_serves_ucp_and_web_bot_auth() -> Test {
    let builder = Verifier::builder(SITE).scheme(WebBotAuth::new(Everywhere));
    let verifier = builder.scheme(Ucp::new(Everywhere)).build()?;
    let signer = UcpSigner::new(key(1), PROFILE)?.also_web_bot_auth()?;
    let verdict = verifier.verify(&signed(&signer, "POST", "/carts").await).await;
    let schemes: Vec<&str> = verdict.agents().map(|agent| agent.scheme()).collect();
    assert_eq!(schemes, ["web-bot-auth", "ucp"]);
    Ok(())
}

#[tokio::test]
async fn web_bot_auth_has_three_forms() -> Test {
    let mut limits = ResolverLimits::default();
    limits.max_host_fetches = 4;
    let resolver = Resolver::builder().limits(limits).keep_cache_of(&Resolver::new()?);
    // The keys are pinned, so this proxy is never called.
    let resolver = resolver.proxy("http://127.0.0.1:9").dangerous_proxy_resolves_names();
    let verifier = verifier_of(WebBotAuth::new(resolver.pin_directory(BOT, keys(1)).build()?));
    for (form, name) in [(Form::Quoted, "quoted"), (Form::Typed, "typed"), (Form::Url, "url")] {
        assert!(name.parse::<Form>()? == form && form.to_string() == name);
        let verdict = verifier.verify(&signed(&bot(BOT).form(form), "GET", "/").await).await;
        assert_eq!(verdict.agent().unwrap().id(), BOT);
    }

    let strict = verifier_of(WebBotAuth::new(Everywhere).strict());
    for (form, holds) in [(Form::Url, true), (Form::Quoted, false)] {
        let verdict = strict.verify(&signed(&bot(BOT).form(form), "GET", "/").await).await;
        assert_eq!(verdict.outcome() == Outcome::Verified, holds, "{verdict:?}");
    }
    Ok(())
}

#[tokio::test]
async fn a_served_directory_is_replaced() -> Test {
    let directory = DirectoryService::new(BOT, [key(1)])?;
    directory.clone().replace(DirectoryService::new(BOT, [key(2)])?);
    let response: Response<String> = directory.oneshot(Request::new(())).await?;
    let served = KeySet::from_bytes(response.body())?;
    for (key, count) in [(key(1), 0), (key(2), 1)] {
        let found = served.find_all(key.verifying_key().thumbprint().unwrap());
        assert_eq!(found.filter(|it| it.may_verify()).count(), count);
    }
    Ok(())
}
