use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig_core::sign::SignErrorKind;
use agentsig_reqwest::SignMiddleware;
use http::{Extensions, HeaderMap, Method};
use reqwest_middleware::{ClientBuilder, Middleware, Next};

use crate::support::*;

#[tokio::test]
async fn another_site_gets_a_new_signature_if_the_scheme_signs_the_host() {
    let (a, b) = (Site::start().await, Site::start().await);
    let response = client(bot()).put(a.redirect(307, &b.url("/"))).body("order").send().await;
    assert_eq!(response.unwrap().url().as_str(), b.url("/"));
    assert_eq!([a.agents(), b.agents()], [[BOT], [BOT]]);
    assert_eq!(b.last().body, "order");
}

#[tokio::test]
async fn other_schemes_sign_only_until_a_hop_leaves_the_first_origin() {
    let (a, b) = (Site::start().await, Site::start().await);
    let there_and_back = a.redirect(307, &b.redirect(307, &a.url("/")));
    client(partner()).get(a.redirect(307, &there_and_back)).send().await.unwrap();
    assert_eq!(a.agents(), [PARTNER, PARTNER, ""]);
    assert_eq!(b.agents(), [""]);
}

#[tokio::test]
async fn methods_bodies_and_headers_follow_reqwests_rules() {
    let (a, b) = (Site::start().await, Site::start().await);
    let clients = [builder().build().unwrap().into(), client(bot())];
    for status in [300, 301, 302, 303, 307, 308] {
        for method in [Method::HEAD, Method::POST, Method::PUT] {
            for (site, streamed) in [(&a, false), (&b, false), (&b, true)] {
                let mut results = Vec::new();
                for client in &clients {
                    let before = site.seen().len();
                    let response = client
                        .request(method.clone(), a.redirect(status, &site.url("/end")))
                        .bearer_auth("token")
                        .header("cookie", "a=b")
                        .header("content-type", "text/plain")
                        .body(if streamed { stream("order") } else { "order".into() })
                        .send();
                    let status = response.await.unwrap().status();
                    let last = site.seen().split_off(before).pop().map(|seen| {
                        let names = ["authorization", "cookie", "content-type", "referer"];
                        let headers = names.map(|name| seen.header(name).map(str::to_owned));
                        (seen.head.method, seen.head.uri, seen.body, headers)
                    });
                    results.push((status, last));
                }
                assert_eq!(results[0], results[1], "{status} {method} {streamed}");
            }
        }
    }
    for site in [a, b] {
        assert!(site.agents().iter().all(|agent| agent == BOT || agent.is_empty()));
    }
}

#[tokio::test]
async fn the_callers_host_signatures_and_credentials_stay_on_the_first_origin() {
    let (a, b) = (Site::start().await, Site::start().await);
    let request = client(bot())
        .get(a.redirect(302, &b.redirect(302, "/")))
        .bearer_auth("token")
        .header("host", a.address.to_string())
        .header("signature-input", r#"own=("@method");created=1"#)
        .header("signature", "own=:AAAA:");
    request.send().await.unwrap();
    assert!(format!("{:?}", a.last().head.headers).contains("own="));
    assert_eq!(b.agents(), [BOT, BOT]);
    for seen in b.seen() {
        assert!(!format!("{:?}", seen.head.headers).contains("own="));
        assert_eq!(seen.header("authorization"), None);
    }
}

#[tokio::test]
async fn default_credentials_stay_on_the_first_origin() {
    let (a, b) = (Site::start().await, Site::start().await);
    let defaults = [("authorization", "Bearer token"), ("cookie", "a=b")];
    let defaults = defaults.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
    let builder = builder().default_headers(HeaderMap::from_iter(defaults));
    let client = SignMiddleware::new(bot())
        .client_with(builder, |stack| stack.with(SignMiddleware::new(partner())))
        .unwrap();
    client.get(a.redirect(302, &a.redirect(302, &b.url("/")))).send().await.unwrap();
    assert_eq!(a.last().header("authorization"), Some("Bearer token"));
    assert_eq!([b.last().header("authorization"), b.last().header("cookie")], [Some(""); 2]);
}

#[tokio::test]
async fn a_client_that_sends_no_referer_still_sends_none() {
    let site = Site::start().await;
    let client = SignMiddleware::new(bot()).client(builder().referer(false)).unwrap();
    client.get(site.redirect(302, "/")).send().await.unwrap();
    assert_eq!((site.seen().len(), site.last().header("referer")), (2, None));
}

#[tokio::test]
async fn user_info_in_a_location_does_not_become_credentials() {
    let site = Site::start().await;
    let location = format!("http://ada:hunter2@{}/end", site.address);
    let response = client(bot()).get(site.redirect(302, &location)).send().await.unwrap();
    assert_eq!(response.url().as_str(), site.url("/end"));
    assert_eq!(site.agents(), [BOT, BOT]);
    assert_eq!(site.last().header("authorization"), None);
}

#[tokio::test]
async fn an_insecure_hop_fails_or_goes_unsigned() {
    let (a, b) = (Site::start().await, Site::start().await);
    let url = a.redirect(302, &b.insecure().0);
    let in_scope = SignMiddleware::new(bot()).client(b.insecure().1).unwrap();
    assert_eq!(kind(in_scope.get(&url).send().await), SignErrorKind::Destination);
    let out_of_scope = SignMiddleware::new(partner()).client(b.insecure().1).unwrap();
    out_of_scope.get(&url).send().await.unwrap();
    assert_eq!(b.agents(), [""]);
}

#[tokio::test]
async fn a_location_that_cannot_be_followed_is_final_or_an_error() {
    let (site, client) = (Site::start().await, client(bot()));
    for url in [site.url("/?status=302"), site.redirect(302, "http://[")] {
        assert_eq!(client.get(url).send().await.unwrap().status(), 302);
    }
    assert_eq!(
        kind(client.get(site.redirect(302, "data:,a")).send().await),
        SignErrorKind::Redirect
    );
}

#[tokio::test]
async fn the_redirect_limit_holds_at_and_just_past_its_bound() {
    let site = Site::start().await;
    let get = |max| {
        let client = SignMiddleware::new(bot()).max_redirects(max).client(builder()).unwrap();
        client.get(site.redirect(302, &site.redirect(302, "/"))).send()
    };
    assert_eq!(get(2).await.unwrap().status(), 200);
    assert_eq!(kind(get(1).await), SignErrorKind::Redirect);
    assert_eq!(get(0).await.unwrap().status(), 302);
}

#[tokio::test]
async fn a_requests_timeout_spans_its_hops() {
    #[derive(Default)]
    struct Timeouts(Mutex<Vec<Duration>>);

    #[async_trait::async_trait]
    impl Middleware for Timeouts {
        async fn handle(
            &self,
            request: reqwest::Request,
            extensions: &mut Extensions,
            next: Next<'_>,
        ) -> reqwest_middleware::Result<reqwest::Response> {
            self.0.lock().unwrap().extend(request.timeout());
            next.run(request, extensions).await
        }
    }

    let (site, timeouts) = (Site::start().await, Arc::new(Timeouts::default()));
    let client = ClientBuilder::from_client(client(bot())).with_arc(timeouts.clone()).build();
    let request = client.get(site.url("/?sleep=50&status=302&to=/"));
    request.timeout(Duration::from_secs(60)).send().await.unwrap();
    let timeouts = timeouts.0.lock().unwrap();
    assert!(timeouts[0] - timeouts[1] >= Duration::from_millis(50), "{timeouts:?}");
}

#[tokio::test]
async fn a_client_that_follows_redirects_itself_is_warned_about() {
    let (site, (log, _guard)) = (Site::start().await, capture_log());
    client(bot()).get(site.redirect(302, "/") + "#fragment").send().await.unwrap();
    assert!(!log().contains("WARN"));
    let by_hand = ClientBuilder::new(builder().build().unwrap()).with(SignMiddleware::new(bot()));
    by_hand.build().get(site.redirect(302, "/")).send().await.unwrap();
    assert!(log().contains("took the signature along"));
}

#[tokio::test]
async fn a_hop_is_signed_without_the_covered_headers_that_it_leaves_behind() {
    let (a, b) = (Site::start().await, Site::start().await);
    let signer = bot().cover(["authorization", "content-type", "x-tenant"]).unwrap();
    let request = client(signer).post(a.redirect(307, &b.redirect(303, "/"))).bearer_auth("token");
    let request = request.header("content-type", "text/plain").header("x-tenant", "7");
    request.body("order").send().await.unwrap();
    let covered = |seen: &Seen| {
        let claim = seen.verdict().signatures()[0].claim().unwrap();
        ["authorization", "content-type", "x-tenant"]
            .map(|name| claim.covered().any(|it| it == name))
    };
    assert_eq!([a.agents(), b.agents()].concat(), [BOT; 3]);
    let hops = Vec::from_iter([a.seen(), b.seen()].concat().iter().map(covered));
    assert_eq!(hops, [[true; 3], [false, true, true], [false, false, true]]);
}
