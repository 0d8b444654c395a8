//! Failures of signing: how long they may take, which can be retried, and how they read.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use agentsig_core::keys::SigningKey;
use agentsig_core::sign::{SignError, SignErrorKind};
use agentsig_reqwest::{SignMiddleware, sign_error};
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use crate::support::*;

/// A signer whose remote key first fails this many times, and the count of its calls.
fn remote(failures: usize, hangs: bool) -> (SignMiddleware, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let key = SigningKey::remote(key().verifying_key().clone(), move |message| {
        let fails = counted.fetch_add(1, Ordering::SeqCst) < failures;
        async move {
            match (fails, hangs) {
                (true, true) => std::future::pending().await,
                (true, false) => Err("throttled".into()),
                (false, _) => Ok(key().sign_local(&message)?),
            }
        }
    });
    (SignMiddleware::new(WebBotAuthSigner::new(key, BOT).unwrap()), calls)
}

#[tokio::test(start_paused = true)]
async fn either_timeout_covers_a_key_that_never_answers() {
    let (site, timeout) = (Site::start().await, Duration::from_millis(1500));
    let client = |builder| remote(1, true).0.client(builder).unwrap();
    for request in [
        client(builder()).get(site.url("/")).timeout(timeout),
        client(builder().connect_timeout(Duration::MAX).timeout(timeout)).get(site.url("/")),
    ] {
        let sent = tokio::time::timeout(timeout * 2, request.send()).await;
        let error = sent.expect("it is still waiting").unwrap_err();
        assert!(error.is_timeout(), "{error:?}");
        assert_eq!(sign_error(&error).unwrap().kind(), SignErrorKind::Key);
    }
}

#[tokio::test]
async fn a_remote_key_that_fails_is_retried_and_its_last_failure_is_the_error() {
    let site = Site::start().await;
    for failures in [1, 2] {
        let (signing, calls) = remote(failures, false);
        let client = signing.client_with(builder(), |it| it.with(retry())).unwrap();
        match client.get(site.url("/")).send().await {
            Ok(response) => assert_eq!((failures, response.status().as_u16()), (1, 200)),
            Err(error) => assert!(failures == 2 && chain(&error).ends_with("throttled"), "{error}"),
        }
        assert_eq!(calls.load(Ordering::SeqCst), 2);
    }
    assert_eq!(site.agents(), [BOT]);
}

#[tokio::test]
async fn an_unsigned_outage_is_retried_and_is_never_the_response() {
    for (status, outages, requests) in [(503, 1, 2), (429, 1, 2), (503, 9, 2), (403, 9, 1)] {
        let seen = Arc::new(AtomicUsize::new(0));
        let balancer = map_response(move |response: Response| {
            let is_out = seen.fetch_add(1, Ordering::SeqCst) < outages;
            let outage = (StatusCode::from_u16(status).unwrap(), [("retry-after", "7")]);
            async move { if is_out { outage.into_response() } else { response } }
        });
        let site = Site::with(WebBotAuth::new(Keys), |app| app.layer(balancer)).await;
        let signing = SignMiddleware::new(partner().require_signed_responses());
        let client = signing.client_with(builder(), |it| it.with(retry())).unwrap();
        let result = client.get(site.url("/")).send().await;
        assert_eq!((result.is_ok(), site.seen().len()), (outages == 1, requests), "{status}");
        if let Err(error) = result {
            let error = sign_error(&error).unwrap();
            assert_eq!(error.status().unwrap(), status);
            assert_eq!(error.retry_after().unwrap(), "7");
            assert_eq!(error.is_transient(), status != 403);
        }
    }
}

fn chain(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[tokio::test]
async fn an_errors_chain_has_its_message_once() {
    let site = Site::start().await;
    let signing = || SignMiddleware::new(bot().cover(["date"]).unwrap());
    let retrying = signing().client_with(builder(), |it| it.with(retry()));
    for (client, is_wrapped) in [(signing().client(builder()), false), (retrying, true)] {
        let error = client.unwrap().get(site.url("/")).send().await.unwrap_err();
        assert_eq!(chain(&error).matches("cannot cover date").count(), 1, "{}", chain(&error));
        assert!(sign_error(&error).unwrap().to_string().starts_with("cannot cover date"));
        let reqwest_middleware::Error::Middleware(error) = error else { panic!("{error}") };
        assert!(is_wrapped || error.is::<SignError>());
    }
}

#[tokio::test]
async fn a_covered_body_that_a_server_would_not_read_is_warned_of() {
    let (site, (log, _guard)) = (Site::start().await, capture_log());
    let post = async |signing: SignMiddleware, size| {
        let request = signing.client(builder()).unwrap().post(site.url("/"));
        // The site may refuse it before it is all sent.
        let _ = request.body(vec![0; size]).send().await;
        log().matches("max_body_bytes").count()
    };
    assert_eq!(post(SignMiddleware::new(bot()), 2 << 20).await, 0);
    assert_eq!(post(SignMiddleware::new(bot()).max_body_bytes(4 << 20), 3 << 20).await, 0);
    assert_eq!(post(SignMiddleware::new(bot()), 3 << 20).await, 1);
    assert_eq!(post(SignMiddleware::new(partner()), 3 << 20).await, 2);
}
