//! The hooks that `Scheme`, `Signer` and `KeyResolver` gained, implemented outside the library.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig::bytes::Bytes;
use agentsig::http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use agentsig::httpsig::Party;
use agentsig::keys::{KeySet, Secret};
use agentsig::policy::{Policy, Rule};
use agentsig::resolve::{KeyFormat, Query, ResolveError, Source, Standing, time_waited};
use agentsig::scheme::{Claim, Context, Credential, Refusal, Validity};
use agentsig::sign::{OutgoingRequest, SignError, VerifiedResponse};
use agentsig::test_util::ManualClock;
use agentsig::tower::SignLayer;
use agentsig::{Clock, Failure, HttpSig, HttpSigSigner, KeyResolver, Limits, Mode, Part, Reason};
use agentsig::{RequestView, Scheme, Signer, Ucp, UcpSigner, UnixTime, Verifier, VerifyLayer};
use agentsig::{WebBotAuth, WebBotAuthSigner};

use crate::support::*;

const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);

/// A POST with `Fleet: <time>`, which is also its nonce, and a signature of that text.
async fn fleet_request(seed: u8, now: UnixTime) -> Request<Bytes> {
    let (mut request, time) = (unsigned("POST", "/"), now.as_secs().to_string());
    let signature = key(seed).sign(time.as_bytes()).await.unwrap();
    let signature: Vec<String> = signature.iter().map(u8::to_string).collect();
    request.headers_mut().insert("fleet", time.parse().unwrap());
    request.headers_mut().insert("fleet-signature", signature.join(" ").parse().unwrap());
    request
}

fn read_claim(headers: &HeaderMap, max_age: Duration) -> Option<Result<(Claim, ()), Failure>> {
    let signature = headers.get("fleet-signature")?.to_str().unwrap();
    let signature: Vec<u8> = signature.split(' ').map(|it| it.parse().unwrap()).collect();
    let time = headers["fleet"].to_str().unwrap();
    let created = UnixTime::from_secs(time.parse().unwrap());
    let validity = Validity::around(created, Duration::ZERO, max_age);
    let claim = Claim::new("fleet:r2", "r2", validity, signature).with_base(time.to_owned());
    Some(Ok((claim.with_nonce(Some(time.to_owned())), ())))
}

#[derive(Default)]
struct Fleet {
    max_age: Duration,
    states_its_window: bool,
    confirmed: Arc<AtomicUsize>,
}

fn credential(seed: u8) -> Credential {
    Credential::new(key(seed).verifying_key().clone()).with_details(seed)
}

impl Scheme for Fleet {
    type Lookup = ();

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
    ) -> impl IntoIterator<Item = Result<(Claim, ()), Failure>> {
        read_claim(request.headers(), self.max_age)
    }

    async fn resolve(&self, _: &Claim, (): (), _: Context) -> Result<Credential, Failure> {
        Ok(credential(1).or(credential(2)))
    }

    async fn refetch(&self, _: &Claim, failed: &Credential, _: Context) -> Option<Credential> {
        let seed = *failed.details::<u8>()?;
        (failed.key() == key(seed).verifying_key()).then(|| credential(3))
    }

    fn confirm(&self, _: &Claim, _: &Credential, _: Context) {
        self.confirmed.fetch_add(1, SeqCst);
    }

    fn window_settings(&self) -> Option<String> {
        self.states_its_window.then(|| format!("{:?}", self.max_age))
    }

    fn is_addressed(&self, headers: &HeaderMap) -> bool {
        self.detect(headers)
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        let wanted: Vec<&'static str> = refusal.required_components().collect();
        refusal.json(StatusCode::CONFLICT, format!("{wanted:?}"))
    }

    fn invite(&self, headers: &mut HeaderMap) {
        headers.insert("fleet-invitation", HeaderValue::from_static("1"));
    }
}

#[tokio::test]
async fn a_scheme_of_ones_own_has_its_hooks_called() -> Test {
    let fleet = Fleet { max_age: HOUR, ..Fleet::default() };
    let confirmed = fleet.confirmed.clone();
    let builder = Verifier::builder(SITE).scheme(WebBotAuth::new(Everywhere)).scheme(fleet);
    let verifier = builder.clock(NOW + HOUR).build()?;
    for seed in 1..=4_u8 {
        let request = fleet_request(seed, NOW + MINUTE * u32::from(seed)).await;
        let verdict = verifier.verify(&request).await;
        let used = verdict.agent().and_then(|agent| agent.details::<u8>().copied());
        assert_eq!(used, (seed < 4).then_some(seed), "{verdict:?}");
    }
    assert_eq!(confirmed.load(SeqCst), 3);

    let mut addressed = unsigned("GET", "/");
    addressed.headers_mut().insert("fleet", HeaderValue::from_static("hello"));
    assert_eq!(verifier.verify(&addressed).await.refusal().status().as_u16(), 409);

    let rule = Rule::new("writes").methods(["POST"]).mode(Mode::Require).require([Part::Body]);
    let policy = Policy::builder(&verifier).rule(rule).build()?;
    let layer = VerifyLayer::new(verifier).mode(Mode::Optional).policy(policy).ask_for_signatures();
    assert!(send(&layer, unsigned("GET", "/")).await.headers().contains_key("fleet-invitation"));
    let refusal = send(&layer, fleet_request(1, NOW + HOUR).await).await;
    assert_eq!(result(&refusal), (409, Some(Reason::InsufficientCoverage)));
    assert!(refusal.body().contains("content-digest"));
    Ok(())
}

#[tokio::test]
async fn a_wider_window_of_ones_own_reopens_no_replay() {
    for states_its_window in [true, false] {
        let clock = ManualClock::new(NOW);
        let settings = |max_age: Duration| {
            let fleet = Fleet { max_age, states_its_window, ..Fleet::default() };
            let builder = Verifier::builder(SITE).scheme(fleet).clock(clock.clone());
            VerifyLayer::new(builder.build().unwrap())
        };
        let (layer, old) = (settings(MINUTE), fleet_request(1, NOW).await);
        assert_eq!(result(&send(&layer, old.clone()).await), (200, None));
        clock.advance(MINUTE / 2);
        layer.replace(settings(HOUR));
        assert_eq!(result(&send(&layer, old.clone()).await), (409, Some(Reason::Replayed)));

        clock.advance(MINUTE * 10);
        let new = fleet_request(1, clock.now()).await;
        clock.advance(MINUTE * 10);
        assert_eq!(result(&send(&layer, old).await).0, 409);
        assert_eq!(result(&send(&layer, new).await), (200, None));
    }
}

#[test]
fn a_validity_can_be_undated() {
    let validity = Validity::undated(Some(NOW), MINUTE);
    assert!(!validity.is_dated() && validity.check(NOW).is_ok());
    assert_eq!(validity.check(NOW + HOUR).unwrap_err().reason(), Reason::Expired);
}

/// Hands everything on through `wrapped` alone.
struct Tenant<S>(S);

impl<S: Signer> Signer for Tenant<S> {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        request.headers_mut().insert("x-region", HeaderValue::from_static("eu"));
        self.0.sign(request).await
    }

    fn wrapped(&self) -> Option<&impl Signer> {
        Some(&self.0)
    }
}

struct Watcher {
    signer: WebBotAuthSigner,
    tries_again: bool,
    successes: Mutex<Vec<bool>>,
}

impl Signer for Watcher {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        self.signer.sign(request).await
    }

    fn wrapped(&self) -> Option<&impl Signer> {
        Some(&self.signer)
    }

    fn answers_refusal(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        self.tries_again && self.signer.answers_refusal(sent, status, headers)
    }

    fn observe_response(&self, _: RequestView<'_>, status: StatusCode, _: &HeaderMap) {
        self.successes.lock().unwrap().push(status.is_success());
    }
}

#[tokio::test]
async fn a_signer_of_ones_own_wraps_another() -> Test {
    let challenging = WebBotAuth::new(Everywhere).issue_nonces(Secret::generate());
    let server = VerifyLayer::new(verifier_of(challenging));
    for (tries_again, successes) in [(true, vec![false, true]), (false, vec![false])] {
        let signer = bot(BOT).cover(["x-region"])?;
        let watcher = Arc::new(Watcher { signer, tries_again, successes: Mutex::default() });
        let response = call(&SignLayer::new(Tenant(watcher.clone())), &server).await?;
        assert_eq!(response.status().is_success(), tries_again);
        assert_eq!(*watcher.successes.lock().unwrap(), successes);
    }
    Ok(())
}

fn with_kid(seed: u8, kid: &str) -> KeySet {
    let directory = keys(seed).to_directory();
    let directory = directory.replace(key(seed).verifying_key().thumbprint().unwrap(), kid);
    KeySet::from_bytes(directory).unwrap()
}

/// A cache of profiles, whose copy of `PROFILE` is out of date until it is told so.
#[derive(Default)]
struct Profiles {
    refetched: AtomicBool,
    confirmed: AtomicBool,
}

impl KeyResolver for Profiles {
    async fn key_set(
        &self,
        url: &str,
        format: KeyFormat,
        _: &str,
        _: Standing,
    ) -> Result<KeySet, ResolveError> {
        let _: Duration = time_waited();
        match (url, format) {
            (PROFILE, KeyFormat::Profile) if self.refetched.load(SeqCst) => Ok(with_kid(1, "k")),
            (PROFILE, KeyFormat::Profile) => Ok(with_kid(3, "k")),
            ("https://api.example/.well-known/ucp", KeyFormat::Profile) => Ok(with_kid(2, "site")),
            _ => Err(ResolveError::new("this is no profile").with_unusable_document(true)),
        }
    }

    async fn refetch(&self, query: Query<'_>, _: Standing) -> bool {
        matches!(query, Query::KeySet(PROFILE, KeyFormat::Profile))
            && !self.refetched.swap(true, SeqCst)
    }

    fn confirm(&self, query: Query<'_>, _: Standing) {
        self.confirmed.store(matches!(query, Query::KeySet(PROFILE, KeyFormat::Profile)), SeqCst);
    }

    fn serves(&self, source: Source) -> bool {
        source == Source::KeyFormats
    }
}

/// Has only what the first release asked for.
struct Directories;

impl KeyResolver for Directories {
    async fn directory(&self, url: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(if url == "https://acme.example/jwks" { with_kid(1, "k") } else { KeySet::default() })
    }

    fn serves(&self, source: Source) -> bool {
        source == Source::Directory
    }
}

#[tokio::test]
async fn a_resolver_of_ones_own_serves_the_new_schemes() -> Test {
    let profiles = Arc::new(Profiles::default());
    let shop = Ucp::new(profiles.clone()).sign_responses(key(2), "site");
    let acme = HttpSig::new(Directories).party(Party::fetched("acme", "https://acme.example/jwks"));
    let server = VerifyLayer::new(Verifier::builder(SITE).scheme(shop).scheme(acme).build()?);

    let platform = UcpSigner::new(key(1), PROFILE)?.key_id("k")?;
    let platform = platform.verify_responses_by_profile(Profiles::default())?;
    let response = call(&SignLayer::new(platform), &server).await?;
    assert!(response.extensions().get::<VerifiedResponse>().is_some(), "{response:?}");
    assert!(profiles.refetched.load(SeqCst) && profiles.confirmed.load(SeqCst));

    let broken = SignLayer::new(UcpSigner::new(key(1), "https://other.example/ucp")?);
    let refusal = call(&broken, &server).await?;
    assert!(result(&refusal).0 == 422 && refusal.body().contains("profile_malformed"));

    let partner = SignLayer::new(HttpSigSigner::new(key(1), "k")?);
    assert_eq!(call(&partner, &server).await?.into_body(), "httpsig:acme");
    Ok(())
}
