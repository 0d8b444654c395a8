//! What is signed, and how often.

use std::time::Duration;

use agentsig_core::sign::{OutgoingRequest, SignError, SignErrorKind, Signer};
use agentsig_reqwest::{SignMiddleware, sign_error};
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
use http::Version;
use reqwest::multipart::Form;

use crate::support::*;

#[tokio::test]
async fn requests_verify_over_http_1_and_2() {
    for (builder, version) in
        [(builder(), Version::HTTP_11), (builder().http2_prior_knowledge(), Version::HTTP_2)]
    {
        let site = Site::start().await;
        let client = SignMiddleware::new(bot()).max_body_bytes(1).client(builder).unwrap();
        client.get(site.url("/a b/é?q=a b&empty#fragment")).send().await.unwrap();
        client.post(site.url("/?")).body("order").send().await.unwrap();
        assert_eq!(site.agents(), [BOT, BOT]);
        assert_eq!(site.last().head.version, version);
        assert!(site.last().verdict().agent().unwrap().covers_body());
    }
}

#[tokio::test]
async fn each_retry_has_one_new_signature_and_still_follows_redirects() {
    let site = Site::start().await;
    let client = SignMiddleware::new(bot()).client_with(builder(), |it| it.with(retry())).unwrap();
    let response = client.get(site.url("/flaky?status=302&to=/")).send().await.unwrap();
    assert_eq!(response.status(), 200);
    assert_eq!(site.agents(), [BOT, BOT, BOT]);
}

#[tokio::test]
async fn covering_a_default_header_is_a_clear_error() {
    let site = Site::start().await;
    let middleware = SignMiddleware::new(bot().cover(["user-agent"]).unwrap());
    let client = middleware.client(builder().user_agent("bot/1")).unwrap();
    let error = client.get(site.url("/")).send().await.unwrap_err();
    assert_eq!(sign_error(&error).unwrap().kind(), SignErrorKind::Request);
    assert!(error.to_string().contains("user-agent"), "{error}");
    client.get(site.url("/")).header("user-agent", "bot/1").send().await.unwrap();
    assert_eq!(site.agents(), [BOT]);
}

#[tokio::test]
async fn an_uncovered_stream_is_untouched() {
    let site = Site::start().await;
    let client = SignMiddleware::new(bot()).max_body_bytes(1).client(builder()).unwrap();
    client.post(site.url("/")).body(stream("abcde")).send().await.unwrap();
    let seen = site.last();
    assert_eq!((seen.header("transfer-encoding"), &*seen.body), (Some("chunked"), &b"abcde"[..]));
    client.post(site.url("/")).multipart(Form::new().text("a", "b")).send().await.unwrap();
    assert_eq!(site.agents(), [BOT, BOT]);
    assert!(!site.last().verdict().agent().unwrap().covers_body());
}

#[tokio::test]
async fn a_covered_stream_is_buffered_up_to_the_limit() {
    let site = Site::start().await;
    let form = Form::new().text("a", "b");
    client(partner()).post(site.url("/")).multipart(form).send().await.unwrap();
    let client = SignMiddleware::new(partner()).max_body_bytes(4).client(builder()).unwrap();
    let post = |body| client.post(site.url("/?status=204")).body(stream(body)).send();
    post("abcd").await.unwrap();
    assert_eq!(site.last().body, "abcd");
    assert_eq!(kind(post("abcde").await), SignErrorKind::Body);
    assert_eq!(site.agents(), [PARTNER, PARTNER]);
}

#[tokio::test]
async fn a_covered_stream_that_breaks_or_stalls_is_not_sent() {
    use futures_util::stream::{iter, pending};

    let site = Site::start().await;
    let broken = reqwest::Body::wrap_stream(iter([Ok("a"), Err("reset")]));
    let stalled = reqwest::Body::wrap_stream(pending::<Result<&str, &str>>());
    for body in [broken, stalled] {
        let request = client(partner()).post(site.url("/")).timeout(Duration::from_millis(20));
        assert_eq!(kind(request.body(body).send().await), SignErrorKind::Body);
    }
    assert!(site.seen().is_empty());
}

#[tokio::test]
async fn one_challenge_is_answered_if_the_body_can_be_sent_again() {
    let site = Site::with(issuing_nonces(), |app| app).await;
    let response = client(bot()).post(site.url("/")).body("order").send().await.unwrap();
    assert_eq!((response.status().as_u16(), site.seen().len()), (200, 2));
    assert_eq!(site.last().body, "order");

    let spent = client(bot()).post(site.url("/")).body(stream("order")).send().await.unwrap();
    assert_eq!((spent.status().is_client_error(), site.seen().len()), (true, 3));

    let twice = client(bot()).get(site.redirect(302, "/")).send().await.unwrap();
    assert_eq!((twice.status().is_client_error(), site.seen().len()), (true, 6));
}

#[tokio::test]
async fn the_signer_sees_the_requests_extensions_on_every_hop() {
    #[derive(Clone)]
    struct Subject(&'static str);

    struct WithSubject(WebBotAuthSigner);

    impl Signer for WithSubject {
        async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
            let &Subject(subject) = request.view().extensions().get().unwrap();
            request.headers_mut().append("subject", subject.parse().unwrap());
            self.0.sign(request).await
        }
    }

    let site = Site::start().await;
    let request = client(WithSubject(bot())).get(site.redirect(302, "/"));
    request.with_extension(Subject("ada")).send().await.unwrap();
    assert_eq!(site.seen().len(), 2);
    assert_eq!(Vec::from_iter(site.last().head.headers.get_all("subject")), ["ada"]);
}

#[tokio::test]
async fn plain_http_is_signed_only_when_allowed() {
    let site = Site::start().await;
    let (url, builder) = site.insecure();
    let client = SignMiddleware::new(bot()).client_with(builder, |it| it.with(retry())).unwrap();
    let error = client.get(format!("{url}?token=hunter2")).send().await.unwrap_err();
    assert_eq!(sign_error(&error).unwrap().kind(), SignErrorKind::Destination);
    assert!(!format!("{error} {error:?}").contains("hunter2"));

    let client = SignMiddleware::new(bot()).dangerous_allow_http().client(site.insecure().1);
    client.unwrap().get(url).send().await.unwrap();
    assert_eq!(site.agents(), [BOT]);
}

#[tokio::test]
async fn reqwests_own_errors_keep_their_kind_and_lose_the_query() {
    let site = Site::start().await;
    let request = client(bot()).get(site.url("/?sleep=60000&token=hunter2"));
    let error = request.timeout(Duration::from_millis(20)).send().await.unwrap_err();
    assert!(error.is_timeout() && sign_error(&error).is_none());
    assert!(!format!("{error} {error:?}").contains("hunter2"));
}

#[tokio::test]
async fn cookie_lines_are_signed_and_sent_as_one() {
    for builder in [builder(), builder().http2_prior_knowledge()] {
        let site = Site::start().await;
        let client = SignMiddleware::new(bot().cover(["cookie"]).unwrap()).client(builder).unwrap();
        client
            .get(site.url("/"))
            .header("cookie", "a=1")
            .header("cookie", "b=2")
            .send()
            .await
            .unwrap();
        assert_eq!(site.agents(), [BOT]);
        assert_eq!(Vec::from_iter(site.last().head.headers.get_all("cookie")), ["a=1; b=2"]);
    }
}

/// The manual warns of this. If reqwest comes to retry above its middleware, the warning can go.
#[tokio::test]
async fn the_builders_own_retry_resends_a_used_signature() {
    let site = Site::start().await;
    let retry = reqwest::retry::for_host("127.0.0.1").classify_fn(|sent| match sent.status() {
        Some(http::StatusCode::SERVICE_UNAVAILABLE) => sent.retryable(),
        _ => sent.success(),
    });
    let client = SignMiddleware::new(bot()).client(builder().retry(retry)).unwrap();
    client.get(site.url("/flaky")).send().await.unwrap();
    assert_eq!(site.agents(), [BOT, "replayed"]);
}
