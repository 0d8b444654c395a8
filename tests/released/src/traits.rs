//! The five traits, implemented outside the library: with the required methods alone, and with all.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use agentsig::bytes::Bytes;
use agentsig::http::request::Parts;
use agentsig::http::{HeaderMap, HeaderName, Response, StatusCode};
use agentsig::keys::{Algorithm, KeySet, Secret, VerifyingKey};
use agentsig::nonce::{AnyNonceStore, Freshness, Nonce};
use agentsig::resolve::{ResolveError, Source, Standing, TxtRecords};
use agentsig::scheme::{Claim, Context, Credential, Refusal, Validity};
use agentsig::sign::{OutgoingRequest, Scope, SignError, SignErrorKind};
use agentsig::{Aip, AipSigner, BoxError, Clock, ConfigError, Failure, KeyResolver, Limits};
use agentsig::{NonceStore, Outcome, Reason, RequestView, Scheme, Signer, UnixTime, Verifier};
use agentsig::{WebBotAuth, WebBotAuthSigner};

use crate::support::*;

struct Stopped;

impl Clock for Stopped {
    fn now(&self) -> UnixTime {
        NOW
    }
}

#[derive(Default)]
struct Map(Mutex<HashMap<[u8; 32], UnixTime>>);

impl NonceStore for Map {
    async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, BoxError> {
        let mut records = self.0.lock().unwrap();
        if records.get(&nonce.key()).is_some_and(|&expires| nonce.now() < expires) {
            return Ok(Freshness::Replayed);
        }
        records.insert(nonce.key(), nonce.expires());
        Ok(Freshness::New)
    }
}

struct NoKeys;

impl KeyResolver for NoKeys {
    fn serves(&self, _: Source) -> bool {
        true
    }
}

struct Keys;

impl KeyResolver for Keys {
    async fn directory(&self, url: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        assert_eq!(url, format!("{BOT}{}", agentsig::tower::WELL_KNOWN_PATH));
        Ok(key_set())
    }

    async fn txt(&self, _: &str, _: Standing) -> Result<TxtRecords, ResolveError> {
        Ok(TxtRecords::new(["text"]).with_dnssec(false))
    }

    async fn secret(&self, key_id: &str, _: Standing) -> Result<Option<Secret>, ResolveError> {
        Ok((key_id == "partner").then(secret))
    }

    async fn approval(
        &self,
        _: &str,
        _: &VerifyingKey,
        _: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        Err(ResolveError::new("no approvals").with_source("none at all"))
    }

    fn serves(&self, source: Source) -> bool {
        matches!(source, Source::Directory | Source::Txt | Source::Secret | Source::Approval)
    }
}

/// `Fleet: <nonce>`, and the signature's bytes in `Fleet-Signature`.
fn base(nonce: &str, request: RequestView<'_>) -> String {
    format!("{nonce} {} {}{}", request.method(), request.origin(), request.target())
}

struct Fleet;

impl Scheme for Fleet {
    type Lookup = u8;

    fn name(&self) -> &'static str {
        "fleet"
    }

    fn headers(&self) -> Vec<HeaderName> {
        ["fleet", "fleet-signature"].map(HeaderName::from_static).into()
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        headers.contains_key("fleet")
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        _: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, u8), Failure>> {
        let text = |name| request.headers()[name].to_str().unwrap();
        let signature = text("fleet-signature").split(' ').map(|it| it.parse().unwrap()).collect();
        let claim = Claim::new("fleet:r2", "r2", Validity::around(NOW, MINUTE, MINUTE), signature)
            .with_base(base(text("fleet"), request))
            .with_nonce(Some(text("fleet").to_owned()))
            .with_algorithm(Some(Algorithm::Ed25519))
            .with_covered(["@method", "@target-uri"]);
        [Ok((claim, 2))]
    }

    async fn resolve(&self, claim: &Claim, robot: u8, at: Context) -> Result<Credential, Failure> {
        assert_eq!((claim.agent_id(), claim.key_id(), at.now()), ("fleet:r2", "r2", NOW));
        let credential = Credential::new(key().verifying_key().clone()).with_details(robot);
        Ok(credential.with_standing(at.standing()).with_response_signer(|response| {
            response.headers.insert("fleet-status", response.status.as_u16().into());
            Ok(())
        }))
    }
}

struct FussyFleet;

impl Scheme for FussyFleet {
    type Lookup = ();

    fn name(&self) -> &'static str {
        "fussy"
    }

    fn headers(&self) -> Vec<HeaderName> {
        Fleet.headers()
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        Fleet.detect(headers)
    }

    fn parse(
        &self,
        _: RequestView<'_>,
        _: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, ()), Failure>> {
        Some(Err(Failure::new(Reason::Malformed, "never good enough")))
    }

    async fn resolve(&self, _: &Claim, (): (), _: Context) -> Result<Credential, Failure> {
        Err(Failure::new(Reason::UnknownKey, "none").with_code("NONE"))
    }

    fn code(&self, _: Reason) -> Option<&'static str> {
        Some("FUSSY")
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        refusal.json(StatusCode::CONFLICT, format!("{:?}", refusal.code().unwrap_or_default()))
    }

    fn challenge(&self, _: &Refusal<'_>, headers: &mut HeaderMap) {
        headers.insert("fleet-challenge", 1.into());
    }

    fn demands_signature(&self, _: &Parts) -> Option<impl Future<Output = bool> + Send> {
        Some(async { false })
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        id.starts_with("fussy:").then(|| id.to_lowercase())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

struct FleetSigner;

impl Signer for FleetSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let nonce = request.nonce().unwrap_or("a-nonce");
        let signature = key().sign(base(nonce, request.view()).as_bytes()).await?;
        let signature: Vec<_> = signature.iter().map(u8::to_string).collect();
        request.headers_mut().insert("fleet", nonce.parse().unwrap());
        request.headers_mut().insert("fleet-signature", signature.join(" ").parse().unwrap());
        Ok(())
    }
}

/// Hands every method on.
pub struct Wrapper<S>(pub S);

impl<S: Signer> Signer for Wrapper<S> {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        self.0.sign(request).await
    }

    fn needs_body(&self) -> bool {
        self.0.needs_body()
    }

    fn scope(&self) -> Scope {
        self.0.scope()
    }

    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        self.0.answers(status, headers)
    }

    fn verifies_responses(&self) -> bool {
        self.0.verifies_responses()
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        self.0.must_verify(status, headers)
    }

    async fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> Result<(), SignError> {
        let verified = self.0.verify_response(request, response).await;
        verified.map_err(|error| SignError::new(SignErrorKind::Response, "bad").with_source(error))
    }
}

#[tokio::test]
async fn a_scheme_and_a_signer_of_ones_own() -> Test {
    let builder = Verifier::builder(SITE).scheme(Fleet).allow(["fleet:r2"]);
    let verifier = builder.nonce_store(Map::default()).clock(Stopped).build()?;
    let request = signed(&FleetSigner).await;
    let verdict = verifier.verify(&request).await;
    assert_eq!(verdict.agent().unwrap().details(), Some(&2_u8));
    let mut headers = HeaderMap::new();
    verdict.sign_response(StatusCode::OK, &mut headers, &[]).await?;
    assert!(verdict.signs_response() && headers["fleet-status"] == "200");
    let replay = verifier.verify(&request).await;
    assert_eq!(
        (replay.reason(), replay.refusal().status().as_u16()),
        (Some(Reason::Replayed), 403)
    );
    assert!(FleetSigner.needs_body() && FleetSigner.scope() == Scope::FirstOrigin);

    let fussy = Verifier::builder(SITE).scheme(FussyFleet).build()?;
    let refusal = fussy.verify(&request).await.refusal();
    assert_eq!((refusal.status().as_u16(), &refusal.body()[..]), (409, &b"\"FUSSY\""[..]));
    assert!(fussy.verify(&unsigned()).await.refusal().headers().contains_key("fleet-challenge"));
    Ok(())
}

#[tokio::test]
async fn a_resolver_of_ones_own() -> Test {
    let builder = Verifier::builder(SITE).scheme(WebBotAuth::new(Keys));
    let verifier = builder.scheme(Aip::new(Arc::new(Keys))).clock(Stopped).build()?;
    let web = signed(&WebBotAuthSigner::new(key(), BOT)?).await;
    for request in [&web, &signed(&AipSigner::from_resolver(Keys, "partner")?).await] {
        assert_eq!(verifier.verify(request).await.outcome(), Outcome::Verified);
    }
    let keyless = Verifier::builder(SITE).scheme(WebBotAuth::new(NoKeys)).clock(Stopped).build()?;
    assert_eq!(keyless.verify(&web).await.reason(), Some(Reason::KeyUnavailable));
    Ok(())
}

#[tokio::test]
async fn a_nonce_store_of_ones_own() -> Test {
    agentsig::test_util::check_nonce_store(&Map::default()).await?;
    let store = AnyNonceStore::new(Map::default());
    let nonce = Nonce::new(BOT, "once", NOW, NOW + MINUTE).with_standing(Standing::Named);
    assert_eq!((nonce.agent_id(), nonce.ttl(), nonce.standing()), (BOT, MINUTE, Standing::Named));
    store.spend(&nonce).await?;
    assert_eq!(store.spend(&nonce).await.unwrap_err().reason(), Reason::Replayed);
    Ok(())
}
