//! Whatever a user plugs in may never answer.

use std::future::pending;
use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::nonce::{Freshness, Nonce, NonceStore};
use agentsig_core::resolve::{KeyResolver, Query, ResolveError, Source, Standing};
use agentsig_core::{BoxError, Limits, Reason, Verifier, VerifierBuilder};
use agentsig_policy::{Admission, Allowance, Policy, Rate, RateStore};
use agentsig_schemes::apertoid::ApertoId;
use agentsig_schemes::httpsig::{HttpSig, HttpSigSigner, Party};
use agentsig_schemes::web_bot_auth::WebBotAuth;
use agentsig_tower::VerifyLayer;
use bytes::Bytes;
use http::Request;
use http_body_util::Full;

use crate::support::*;

/// Has the keys of [`BOT`], and answers nothing else.
pub(crate) struct Silent;

impl NonceStore for Silent {
    async fn record(&self, _: &Nonce<'_>) -> Result<Freshness, BoxError> {
        pending().await
    }
}

impl RateStore for Silent {
    async fn take(&self, _: &Allowance<'_>) -> Result<Admission, BoxError> {
        pending().await
    }
}

impl KeyResolver for Silent {
    fn serves(&self, _: Source) -> bool {
        true
    }

    async fn directory(&self, url: &str, id: &str, at: Standing) -> Result<KeySet, ResolveError> {
        if url.starts_with(BOT) { Keys.directory(url, id, at).await } else { pending().await }
    }

    async fn txt(
        &self,
        _: &str,
        _: Standing,
    ) -> Result<agentsig_core::resolve::TxtRecords, ResolveError> {
        pending().await
    }

    async fn refetch(&self, _: Query<'_>, _: Standing) -> bool {
        pending().await
    }
}

pub(crate) fn impatient(verifier: VerifierBuilder) -> Verifier {
    let mut limits = Limits::default();
    limits.extension_timeout = Duration::from_millis(20);
    verifier.limits(limits).build().unwrap()
}

async fn answer(layer: &VerifyLayer, request: Request<Full<Bytes>>) -> (u16, Option<Reason>) {
    outcome(&tokio::time::timeout(Duration::from_secs(10), echo(layer, request)).await.unwrap())
}

#[tokio::test]
async fn a_silent_nonce_store_gives_a_503() {
    let layer = VerifyLayer::new(impatient(verifier(SHOP).nonce_store(Silent)));
    let expected = (503, Some(Reason::NonceStoreUnavailable));
    assert_eq!(answer(&layer, signed_get(bot(), "/").await).await, expected);
}

#[tokio::test]
async fn beside_a_silent_rate_store_the_node_counts_alone() {
    let verifier = impatient(verifier(SHOP));
    let rate = Rate::new(1, Duration::from_hours(1));
    let policy = Policy::builder(&verifier).rate(rate).rate_store(Silent).build().unwrap();
    let layer = VerifyLayer::new(verifier).policy(policy);
    for status in [200, 429] {
        assert_eq!(answer(&layer, signed_get(bot(), "/").await).await.0, status);
    }
}

#[tokio::test]
async fn no_kind_of_lookup_waits_for_ever() {
    let claims = ApertoId::new(Silent).claimed_domain(|_| Some("example.com".into()));
    let verifier = Verifier::builder(SHOP).scheme(WebBotAuth::new(Silent)).scheme(claims);
    let layer = VerifyLayer::new(impatient(verifier.name_agents([BOT])));
    let mut unknown = get("/");
    sign_by_hand(&mut unknown, "a", "https://other.example", &key(), &[], 0);
    let mut forged = signed_get(bot(), "/other").await;
    *forged.uri_mut() = get("/").uri().clone();
    assert_eq!(answer(&layer, unknown).await, (503, Some(Reason::KeyUnavailable)));
    assert_eq!(answer(&layer, forged).await, (403, Some(Reason::BadSignature)));
    assert_eq!(answer(&layer, get("/")).await, (403, None));
}

#[tokio::test]
async fn a_response_whose_key_never_signs_goes_out_unsigned() {
    let remote = SigningKey::remote(key().verifying_key().clone(), |_| pending());
    let party = Party::pinned("p", KeySet::new([key().verifying_key().clone()]));
    let scheme = HttpSig::pinned_only().party(party.sign_responses(remote, "ours"));
    let layer = VerifyLayer::new(impatient(Verifier::builder(SHOP).scheme(scheme)));
    let (log, _guard) = capture_log();
    let request = signed_get(HttpSigSigner::new(key(), "k").unwrap(), "/").await;
    assert_eq!(answer(&layer, request).await, (200, None));
    assert!(log().contains("the key did not answer"), "{}", log());
}
