//! Replacing the settings of a running layer.

use std::time::Duration;

use agentsig_core::Reason::{Expired, Replayed};
use agentsig_core::sign::{OutgoingRequest, Signer};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Clock, Mode, SystemClock, Verifier};
use agentsig_policy::Rate;
use agentsig_schemes::aip::Aip;
use agentsig_schemes::web_bot_auth::WebBotAuth;
use agentsig_tower::VerifyLayer;
use axum::Router;
use bytes::Bytes;
use http::Request;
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
