//! When a request is sent again, and signing only for sites that ask.

use agentsig_core::RequestView;
use agentsig_core::sign::{OutgoingRequest, SignError, Signer, WhenAsked};
use agentsig_reqwest::SignMiddleware;
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use axum::middleware::map_response;
use axum::response::{AppendHeaders, Response};
use http::{HeaderMap, StatusCode};

use crate::support::*;

const ASK: (&str, &str) = ("accept-signature", r#"sig1=("@authority");tag="web-bot-auth""#);
const ASK_NONCE: (&str, &str) =
    ("accept-signature", r#"sig1=("@authority");nonce="n";tag="web-bot-auth""#);

/// A site that adds these headers to every response.
async fn adding(headers: &'static [(&str, &str)]) -> Site {
    let layer = map_response(move |response: Response| async move {
        (AppendHeaders(headers.iter().copied()), response)
    });
    Site::with(WebBotAuth::new(Keys), |app| app.layer(layer)).await
}

#[tokio::test]
async fn the_signer_decides_by_the_request_as_it_was_sent() {
    struct OnlyGets(WebBotAuthSigner);

    impl Signer for OnlyGets {
        async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
            self.0.sign(request).await
        }

        fn wrapped(&self) -> Option<&impl Signer> {
            Some(&self.0)
        }

        fn answers_refusal(&self, sent: RequestView<'_>, _: StatusCode, _: &HeaderMap) -> bool {
            sent.method() == "GET" && sent.headers().contains_key("signature")
        }
    }

    let (site, client) = (adding(&[ASK]).await, client(OnlyGets(bot())));
    client.post(site.url("/?status=403")).send().await.unwrap();
    assert_eq!(site.seen().len(), 1);
    client.get(site.url("/?status=403")).send().await.unwrap();
    assert_eq!(site.seen().len(), 3);
}

#[tokio::test]
async fn a_rate_limit_is_repeated_only_by_the_users_retries() {
    let site = adding(&[ASK_NONCE, ("retry-after", "1")]).await;
    let response = client(bot()).post(site.url("/?status=429")).send().await.unwrap();
    assert_eq!((response.status().as_u16(), site.seen().len()), (429, 1));

    let client = SignMiddleware::new(bot()).client_with(builder(), |it| it.with(retry())).unwrap();
    client.post(site.url("/?status=429")).send().await.unwrap();
    assert_eq!(site.agents(), [BOT; 3]);
}

#[tokio::test]
async fn a_redirect_to_another_site_may_bring_a_challenge_of_its_own() {
    let site = async || Site::with(issuing_nonces(), |app| app).await;
    let (a, b) = (site().await, site().await);
    assert_eq!(client(bot()).get(a.redirect(302, &b.url("/"))).send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn only_a_site_that_has_asked_for_this_scheme_gets_signatures() {
    let asking = adding(&[ASK]).await;
    let other_scheme = adding(&[("accept-signature", r#"sig1=("@authority");tag="other""#)]).await;
    let (silent, client) = (Site::start().await, client(WhenAsked::new(bot())));
    for site in [&asking, &other_scheme, &silent, &asking, &other_scheme] {
        client.get(site.url("/")).send().await.unwrap();
    }
    client.get(asking.redirect(302, &silent.url("/"))).send().await.unwrap();
    assert_eq!(asking.agents(), ["", BOT, BOT]);
    assert_eq!([other_scheme.agents(), silent.agents()], [["", ""], ["", ""]]);
    assert_eq!(silent.last().header("signature-agent"), None);
}

#[tokio::test]
async fn a_site_that_refuses_the_unsigned_is_answered_and_remembered() {
    let (site, client) = (adding(&[ASK]).await, client(WhenAsked::new(bot())));
    client.post(site.url("/?status=403")).body("order").send().await.unwrap();
    client.get(site.url("/")).send().await.unwrap();
    assert_eq!(site.agents(), ["", BOT, BOT]);
}

#[tokio::test]
async fn a_request_for_the_wrong_origin_or_with_a_bad_signature_is_sent_once() {
    let tamper = axum::middleware::map_request(async |mut request: axum::extract::Request| {
        request.headers_mut().insert("accept", "changed".parse().unwrap());
        request
    });
    let site = Site::with(WebBotAuth::new(Keys), |app| app.layer(tamper)).await;
    let client = client(bot().cover(["accept"]).unwrap());
    let post = || client.post(site.url("/")).header("accept", "*/*").body("order");
    post().header("host", "other.test").send().await.unwrap();
    post().send().await.unwrap();
    assert_eq!(site.agents(), ["wrong_origin", "bad_signature"]);
}
