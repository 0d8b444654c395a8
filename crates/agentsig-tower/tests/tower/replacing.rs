//! Replacing the settings of a running layer.

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::Reason::{Expired, Replayed};
use agentsig_core::keys::{KeySet, Secret, SigningKey};
use agentsig_core::resolve::KeyResolver;
use agentsig_core::scheme::{Claim, Context, Credential, Scheme};
use agentsig_core::sign::{OutgoingRequest, Signer};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Clock, Failure, Limits, Mode, RequestView, SystemClock, Verifier};
use agentsig_policy::Rate;
use agentsig_schemes::aip::Aip;
use agentsig_schemes::httpsig::{HttpSig, HttpSigSigner, Party};
use agentsig_schemes::web_bot_auth::{AgentPolicy, ReplayPolicy, WebBotAuth};
use agentsig_tower::VerifyLayer;
use axum::Router;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Request};
use http_body_util::Full;
use tower::ServiceExt;

use crate::rates::{admitted, rated};
use crate::support::*;

const HOUR: Duration = Duration::from_hours(1);

#[tokio::test]
async fn services_that_are_running_get_the_new_settings_and_keep_their_nonces() {
    let running = layer(Mode::Optional);
    let app = Router::new().fallback(whoami).layer(running.clone());
    let call = async |request| outcome(&app.clone().oneshot(request).await.unwrap());
    let request = signed_get(bot(), "/").await;
    assert_eq!([call(get("/")).await, call(request.clone()).await], [(200, None); 2]);
    running.replace(layer(Mode::Require));
    assert_eq!([call(get("/")).await, call(request).await], [(403, None), (429, Some(Replayed))]);
}

#[tokio::test]
async fn no_edit_of_a_rate_refills_what_was_spent() {
    let with = |rate: Rate| rated(Mode::Require, |policy| policy.rate(rate));
    let running = with(Rate::new(3, HOUR).agents([BOT]));
    assert_eq!(admitted(&running, BOT, "/").await, 3);
    running.replace(layer(Mode::Require));
    let edits = [Rate::new(3, HOUR).agents([BOT]), Rate::new(3, HOUR), Rate::new(3, HOUR * 24)];
    for rate in edits {
        running.replace(with(rate));
        assert_eq!(admitted(&running, BOT, "/").await, 0);
    }
    running.replace(with(Rate::new(4, HOUR)));
    assert_eq!(admitted(&running, BOT, "/").await, 1);
}

#[tokio::test]
async fn an_agent_that_joins_a_continuing_rate_keeps_its_debt_to_the_next() {
    let with = |agents: &[&str]| {
        let brief = Rate::new(20, HOUR).agents(agents.iter().copied()).continuing();
        rated(Mode::Require, |it| it.rate(brief).rate(Rate::new(3, HOUR * 24).continuing()))
    };
    let running = with(&[PARTNER]);
    assert_eq!(admitted(&running, BOT, "/").await, 3);
    running.replace(with(&[PARTNER, BOT]));
    assert_eq!(admitted(&running, BOT, "/").await, 0);
}

#[tokio::test]
async fn an_engine_may_be_given_its_policy_after_its_predecessor() {
    use agentsig_policy::{Decision, Engine, Policy};
    let verifier = verifier(SHOP).build().unwrap();
    let policy = || Policy::builder(&verifier).rate(Rate::new(1, HOUR)).build().unwrap();
    let old = Engine::new(verifier.clone()).policy(policy());
    let new = Engine::new(verifier.clone()).succeeding(&old).policy(policy());
    for (engine, passes) in [(old, true), (new, false)] {
        let (mut head, _) = signed_get(bot(), "/").await.into_parts();
        let decision = engine.decide(&mut head, &Bytes::new()).await;
        assert_eq!(matches!(decision, Decision::Pass(_)), passes);
    }
}

fn windowed(clock: &ManualClock, secs: u64) -> VerifyLayer {
    let window = Duration::from_secs(secs);
    let verifier = Verifier::builder(SHOP).clock(clock.clone());
    let verifier =
        verifier.scheme(WebBotAuth::new(Keys).skew(window)).scheme(Aip::new(Keys).window(window));
    VerifyLayer::new(verifier.build().unwrap())
}

async fn signed_at(signer: &impl Signer, time: agentsig_core::UnixTime) -> Request<Full<Bytes>> {
    let (mut head, body) = get("/").into_parts();
    signer
        .sign(&mut OutgoingRequest::new(&mut head, Some(b"")).unwrap().with_time(time))
        .await
        .unwrap();
    Request::from_parts(head, body)
}

async fn widening_reopens_nothing(signer: impl Signer, windows: impl Iterator<Item = u64>) {
    let clock = ManualClock::new(SystemClock.now());
    let running = windowed(&clock, 10);
    let used = [
        signed_at(&signer, clock.now()).await,
        signed_at(&signer, clock.now() + Duration::from_secs(10)).await,
    ];
    for request in used.clone() {
        assert_eq!(outcome(&echo(&running, request).await), (200, None));
    }
    windows.for_each(|secs| running.replace(windowed(&clock, secs)));
    for _ in 0..60 {
        clock.advance(Duration::from_secs(10));
        for request in used.clone() {
            assert!(matches!(outcome(&echo(&running, request).await).1, Some(Replayed | Expired)));
        }
    }
    // The wider window holds for signatures that were made under it.
    let late = signed_at(&signer, clock.now() - Duration::from_secs(200)).await;
    assert_eq!(outcome(&echo(&running, late).await), (200, None));
}

#[tokio::test]
async fn a_wider_window_reopens_no_replay() {
    widening_reopens_nothing(bot(), [300].into_iter()).await;
    widening_reopens_nothing(partner(), [300, 10, 300, 300].into_iter()).await;
}

#[tokio::test]
async fn nor_does_it_after_more_changes_than_are_remembered() {
    widening_reopens_nothing(partner(), 250..=300).await;
}

#[tokio::test]
async fn a_clock_that_was_set_back_is_named_in_the_log() {
    let (clock, start) = (ManualClock::new(SystemClock.now()), SystemClock.now());
    let store = agentsig_core::nonce::MemoryNonceStore::with_capacity(1);
    let verifier = verifier(SHOP).clock(clock.clone()).nonce_store(store).build().unwrap();
    let (layer, (log, _guard)) = (VerifyLayer::new(verifier), capture_log());
    let used = signed_at(&partner(), start).await;
    assert_eq!(outcome(&echo(&layer, used.clone()).await), (200, None));
    clock.advance(HOUR);
    assert_eq!(outcome(&echo(&layer, signed_at(&partner(), clock.now()).await).await), (200, None));
    clock.set(start);
    assert_eq!(echo(&layer, used).await.status(), 503);
    assert!(log().contains("WARN") && log().contains("clock has gone back"), "{}", log());
}

fn party_key(number: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[number; 32])
}

/// Party `number`, with that key, whose signatures last for `secs`.
fn party(number: u8, key: u8, secs: u64) -> Party {
    let keys = KeySet::new([party_key(key).verifying_key().clone()]);
    Party::pinned(format!("p{number}"), keys).max_age(Duration::from_secs(secs))
}

fn party_signer(key: u8) -> HttpSigSigner {
    HttpSigSigner::new(party_key(key), "k").unwrap().without_expires()
}

fn with_parties(clock: &ManualClock, parties: impl IntoIterator<Item = Party>) -> VerifyLayer {
    let scheme = parties.into_iter().fold(HttpSig::pinned_only(), HttpSig::party);
    VerifyLayer::new(verifier(SHOP).clock(clock.clone()).scheme(scheme).build().unwrap())
}

#[tokio::test]
async fn adding_parties_locks_nobody_out_and_shortens_no_window() {
    let clock = ManualClock::new(SystemClock.now());
    let layer = |last| {
        let added = (3..=last).map(|number| party(number, number, 300));
        with_parties(&clock, [party(1, 1, 60), party(2, 2, 9000)].into_iter().chain(added))
    };
    let running = layer(2);
    (3..=70).for_each(|last| running.replace(layer(last)));
    let requests = [
        signed_at(&bot(), clock.now()).await,
        signed_at(&partner(), clock.now()).await,
        signed_at(&party_signer(1), clock.now()).await,
        signed_at(&party_signer(70), clock.now()).await,
        signed_at(&party_signer(2), clock.now() - HOUR).await,
    ];
    for request in requests {
        assert_eq!(outcome(&echo(&running, request).await), (200, None));
    }
}

#[tokio::test]
async fn a_key_that_comes_to_a_party_with_a_wider_window_reopens_no_replay() {
    let changes = [
        vec![party(1, 2, 60), party(2, 1, 9000)],
        vec![party(3, 1, 9000), party(2, 2, 9000)],
        vec![party(2, 1, 9000)],
    ];
    for parties in changes {
        let clock = ManualClock::new(SystemClock.now());
        let running = with_parties(&clock, [party(1, 1, 60), party(2, 2, 9000)]);
        let used = signed_at(&party_signer(1), clock.now()).await;
        assert_eq!(outcome(&echo(&running, used.clone()).await), (200, None));
        for _ in 0..20 {
            running.replace(with_parties(&clock, parties.clone()));
            clock.advance(Duration::from_secs(500));
            assert_eq!(outcome(&echo(&running, used.clone()).await).1, Some(Expired));
        }
    }
}

#[tokio::test]
async fn an_end_to_issued_nonces_reopens_no_replay_and_refuses_no_other_nonce() {
    let secret = Secret::generate();
    let issuing = || WebBotAuth::new(Keys).issue_nonces(secret.clone());
    let exempt = AgentPolicy::new().replay(ReplayPolicy::Check);
    for next in [WebBotAuth::new(Keys), issuing().agent(BOT, exempt)] {
        let clock = ManualClock::new(SystemClock.now());
        let layer = |scheme| {
            let verifier = Verifier::builder(SHOP).clock(clock.clone()).scheme(scheme);
            VerifyLayer::new(verifier.build().unwrap())
        };
        let (running, signer) = (layer(issuing()), bot().lifetime(HOUR));
        let challenge = echo(&running, get("/")).await.into_parts().0;
        let nonce = challenge.headers["accept-signature"].to_str().unwrap();
        let nonce = nonce.split("nonce=\"").nth(1).unwrap().split('"').next().unwrap();
        let (mut head, body) = get("/").into_parts();
        let mut outgoing = OutgoingRequest::new(&mut head, Some(b"")).unwrap().with_nonce(nonce);
        signer.sign(&mut outgoing).await.unwrap();
        let used = Request::from_parts(head, body);
        assert_eq!(outcome(&echo(&running, used.clone()).await), (200, None));

        running.replace(layer(next));
        let other = signed_at(&signer, clock.now()).await;
        clock.advance(Duration::from_secs(600));
        assert_eq!(outcome(&echo(&running, used).await).1, Some(Expired));
        assert_eq!(outcome(&echo(&running, other).await), (200, None));
    }
}

#[test]
fn a_replaced_scheme_and_its_resolver_are_dropped() {
    let keys = Arc::new(Keys);
    let scheme = Aip::new(keys.clone()).window(Duration::from_secs(10));
    let running = VerifyLayer::new(Verifier::builder(SHOP).scheme(scheme).build().unwrap());
    running.replace(layer(Mode::Require));
    assert_eq!(Arc::strong_count(&keys), 1);
}

/// A user's own scheme, which says nothing of its windows.
struct Own<R>(Aip<R>);

impl<R: KeyResolver> Scheme for Own<R> {
    type Lookup = <Aip<R> as Scheme>::Lookup;

    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn headers(&self) -> Vec<HeaderName> {
        self.0.headers()
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        self.0.detect(headers)
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, Self::Lookup), Failure>> {
        self.0.parse(request, limits)
    }

    async fn resolve(
        &self,
        claim: &Claim,
        lookup: Self::Lookup,
        context: Context,
    ) -> Result<Credential, Failure> {
        self.0.resolve(claim, lookup, context).await
    }
}

#[tokio::test]
async fn a_users_own_scheme_reopens_no_replay_and_locks_out_no_other_scheme() {
    for reloads in [1, 40] {
        let clock = ManualClock::new(SystemClock.now());
        let layer = |secs| {
            let own = Own(Aip::new(Keys).window(Duration::from_secs(secs)));
            let verifier = Verifier::builder(SHOP).clock(clock.clone()).scheme(own);
            VerifyLayer::new(verifier.scheme(WebBotAuth::new(Keys)).build().unwrap())
        };
        let (running, used) = (layer(10), signed_at(&partner(), clock.now()).await);
        assert_eq!(outcome(&echo(&running, used.clone()).await), (200, None));
        (0..reloads).for_each(|_| running.replace(layer(300)));
        let fresh = signed_at(&bot(), clock.now()).await;
        assert_eq!(outcome(&echo(&running, fresh).await), (200, None));
        clock.advance(Duration::from_secs(60));
        assert_eq!(outcome(&echo(&running, used).await).1, Some(Expired));
    }
}
