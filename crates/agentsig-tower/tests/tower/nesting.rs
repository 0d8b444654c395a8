//! One `VerifyLayer` inside another.

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::nonce::MemoryNonceStore;
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Clock, Mode, SystemClock, Verifier};
use agentsig_schemes::web_bot_auth::WebBotAuth;
use agentsig_tower::VerifyLayer;
use axum::{Router, routing};
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use tower::ServiceExt;

use crate::support::*;

type Store = Arc<MemoryNonceStore>;

fn nested(outer: &Store, inner: &Store) -> Router {
    let strict =
        Verifier::builder(SHOP).scheme(WebBotAuth::new(Keys).require_components(["x-tenant"]));
    let strict = VerifyLayer::new(strict.nonce_store(inner.clone()).build().unwrap());
    let lax = VerifyLayer::new(verifier(SHOP).nonce_store(outer.clone()).build().unwrap());
    Router::new().route("/", routing::get(whoami).layer(strict)).layer(lax.mode(Mode::Observe))
}

fn covering_enough() -> Request<Full<Bytes>> {
    let mut request = get("/");
    request.headers_mut().insert("x-tenant", 7.into());
    sign_by_hand(&mut request, "sig1", BOT, &key(), &["x-tenant"], 0);
    request
}

async fn status(app: &Router, request: &Request<Full<Bytes>>) -> u16 {
    app.clone().oneshot(request.clone()).await.unwrap().status().as_u16()
}

#[tokio::test]
async fn the_result_is_the_same_with_one_store_and_with_two() {
    let shared = Store::default();
    for app in [nested(&shared, &shared), nested(&Store::default(), &Store::default())] {
        for request in [covering_enough(), covering_enough()] {
            assert_eq!([status(&app, &request).await, status(&app, &request).await], [200, 429]);
        }
        assert_eq!(status(&app, &signed_get(bot(), "/").await).await, 403);
    }
}

#[tokio::test]
async fn a_replay_that_only_the_inner_store_knows_of_is_refused() {
    let (of_all_nodes, request) = (Store::default(), covering_enough());
    let [one, other] = [(); 2].map(|()| nested(&Store::default(), &of_all_nodes));
    assert_eq!([status(&one, &request).await, status(&other, &request).await], [200, 429]);
}

#[tokio::test]
async fn a_wider_inner_window_does_not_outlast_the_record_in_a_shared_store() {
    let (clock, store) = (ManualClock::new(SystemClock.now()), Store::default());
    let with_skew = |secs| {
        let scheme = WebBotAuth::new(Keys).skew(Duration::from_secs(secs));
        let verifier = Verifier::builder(SHOP).scheme(scheme).clock(clock.clone());
        VerifyLayer::new(verifier.nonce_store(store.clone()).build().unwrap())
    };
    let app = Router::new()
        .fallback(whoami)
        .layer(with_skew(900))
        .layer(with_skew(5).mode(Mode::Observe));
    let request = covering_enough();
    assert_eq!(status(&app, &request).await, 200);
    clock.advance(Duration::from_secs(300));
    assert_eq!(status(&app, &request).await, 429);
}

#[tokio::test]
async fn with_one_verifier_a_request_is_verified_once() {
    let (checks, outer) = (Counter::default(), layer(Mode::Optional));
    let counted = Verifier::builder(SHOP).scheme(WebBotAuth::new(Counted(checks.clone())));
    outer.replace(VerifyLayer::new(counted.build().unwrap()).mode(Mode::Optional));
    let inner = outer.clone().mode(Mode::Require);
    let app = Router::new().route("/", routing::get(whoami).layer(inner)).layer(outer);
    assert_eq!(text(app.clone().oneshot(signed_get(bot(), "/").await).await.unwrap()).await, BOT);
    assert_eq!((checks.get(), status(&app, &get("/")).await), (1, 403));
}

struct Counted(Counter);

impl agentsig_core::resolve::KeyResolver for Counted {
    fn serves(&self, _: agentsig_core::resolve::Source) -> bool {
        true
    }

    async fn directory(
        &self,
        url: &str,
        key_id: &str,
        standing: agentsig_core::resolve::Standing,
    ) -> Result<agentsig_core::keys::KeySet, agentsig_core::resolve::ResolveError> {
        self.0.add();
        Keys.directory(url, key_id, standing).await
    }
}
