//! Signed responses.

use std::io::Read;
use std::sync::{Arc, OnceLock};

use agentsig_core::Reason;
use agentsig_core::sign::{SignErrorKind, VerifiedResponse};
use agentsig_reqwest::{SignMiddleware, sign_error};
use agentsig_schemes::web_bot_auth::WebBotAuth;
use axum::middleware::map_response;
use axum::response::Response;

use crate::support::*;

/// A site behind a proxy that tampers with responses.
async fn tampered(change: impl Fn(&mut Response) + Clone + Send + Sync + 'static) -> Site {
    let layer = map_response(move |mut response: Response| {
        change(&mut response);
        async { response }
    });
    Site::with(WebBotAuth::new(Keys), |app| app.layer(layer)).await
}

fn is_verified(response: &reqwest::Response) -> bool {
    response.extensions().get::<VerifiedResponse>().is_some()
}

#[tokio::test]
async fn a_verified_response_keeps_its_url_and_extensions() {
    let site = Site::start().await;
    let response = client(partner()).get(site.redirect(302, "/end?a=b")).send().await.unwrap();
    assert!(is_verified(&response));
    assert_eq!(response.url().as_str(), site.url("/end?a=b"));
    assert_eq!(response.remote_addr(), Some(site.address));
    assert_eq!(response.text().await.unwrap(), PAGE);
    assert!(is_verified(&client(partner()).head(site.url("/")).send().await.unwrap()));
}

#[tokio::test]
async fn a_gzipped_response_is_verified_as_sent() {
    let site = Site::start().await;
    let request = client(partner()).get(site.url("/")).header("accept-encoding", "gzip");
    let response = request.send().await.unwrap();
    assert!(is_verified(&response));
    let (sent, mut page) = (response.bytes().await.unwrap(), String::new());
    flate2::read::GzDecoder::new(&sent[..]).read_to_string(&mut page).unwrap();
    assert_eq!(page, PAGE);

    let decompressed = client(bot()).get(site.url("/")).send().await.unwrap();
    assert_eq!(site.last().header("accept-encoding"), Some("gzip"));
    assert_eq!(decompressed.text().await.unwrap(), PAGE);
}

#[tokio::test]
async fn a_changed_response_is_an_error_and_its_redirect_is_not_followed() {
    let site = tampered(|response| *response.body_mut() = PAGE.to_uppercase().into()).await;
    let error = client(partner()).get(site.redirect(302, "/")).send().await.unwrap_err();
    let error = sign_error(&error).unwrap();
    assert_eq!(
        (error.kind(), error.reason()),
        (SignErrorKind::Response, Some(Reason::BadSignature))
    );
    assert_eq!(site.seen().len(), 1);
}

#[tokio::test]
async fn a_replayed_response_is_an_error() {
    let first = Arc::new(OnceLock::new());
    let site = tampered(move |response| {
        *response.headers_mut() = first.get_or_init(|| response.headers().clone()).clone();
    })
    .await;
    let client = client(partner());
    client.get(site.url("/")).send().await.unwrap();
    let error = client.get(site.url("/")).send().await.unwrap_err();
    assert_eq!(sign_error(&error).unwrap().reason(), Some(Reason::Replayed));
}

#[tokio::test]
async fn an_unsigned_response_is_unmarked_or_an_error_if_signatures_are_required() {
    let stripped = tampered(|response| response.headers_mut().clear()).await;
    let redirected = Site::start().await.redirect(302, &Site::start().await.url("/"));
    for url in [stripped.url("/"), redirected] {
        assert!(!is_verified(&client(partner()).get(&url).send().await.unwrap()));
        assert_eq!(
            kind(client(partner().require_signed_responses()).get(&url).send().await),
            SignErrorKind::Response
        );
    }
}

#[tokio::test]
async fn the_size_limit_holds_at_and_just_past_its_bound() {
    let site = Site::start().await;
    let get = |max| {
        let client = SignMiddleware::new(partner()).max_body_bytes(max).client(builder());
        client.unwrap().get(site.url("/")).send()
    };
    assert!(is_verified(&get(PAGE.len()).await.unwrap()));
    assert_eq!(kind(get(PAGE.len() - 1).await), SignErrorKind::Body);
}
