//! The user's own say in which redirects are followed. These tests also pin what reqwest's
//! `ClientBuilder` shows of its policy through `Debug`.

use agentsig_core::sign::SignErrorKind;
use agentsig_reqwest::SignMiddleware;
use http::HeaderMap;
use reqwest::redirect::Policy;

use crate::support::*;

#[tokio::test]
async fn nothing_is_sent_where_the_builders_policy_might_refuse() {
    let (log, _guard) = capture_log();
    for (policy, warns) in [(Policy::none(), false), (Policy::custom(|hop| hop.stop()), true)] {
        let (a, b) = (Site::start().await, Site::start().await);
        let signing = SignMiddleware::new(bot()).max_redirects(5).filter_redirects(|_| true);
        let client = signing.client(builder().redirect(policy)).unwrap();
        let response = client.post(a.redirect(307, &b.url("/"))).body("order").send().await;
        assert_eq!((response.unwrap().status().as_u16(), b.seen().len()), (307, 0));
        assert_eq!(log().contains("filter_redirects"), warns);
    }
}

#[tokio::test]
async fn the_builders_limit_holds_at_and_just_past_its_bound() {
    let site = Site::start().await;
    let get = |limit, hops| {
        let client = SignMiddleware::new(bot()).client(builder().redirect(Policy::limited(limit)));
        client.unwrap().get((0..hops).fold(site.url("/"), |to, _| site.redirect(302, &to))).send()
    };
    for limit in [1, 10, 11] {
        assert_eq!(get(limit, limit).await.unwrap().status(), 200);
        assert_eq!(kind(get(limit, limit + 1).await), SignErrorKind::Redirect);
    }
}

#[tokio::test]
async fn a_default_header_is_not_taken_for_a_policy() {
    let site = Site::start().await;
    let header = ("note".parse().unwrap(), "redirect_policy: Policy(None)".parse().unwrap());
    let client = SignMiddleware::new(bot())
        .client(builder().default_headers(HeaderMap::from_iter([header])));
    assert_eq!(client.unwrap().get(site.redirect(302, "/")).send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_filter_sees_every_hop_whichever_of_two_schemes_has_it() {
    let filtered = || SignMiddleware::new(bot()).filter_redirects(|hop| hop.is_same_origin());
    let plain = || SignMiddleware::new(partner());
    let clients = [
        filtered().client(builder()),
        filtered().client_with(builder(), |stack| stack.with(plain())),
        plain().client_with(builder(), |stack| stack.with(filtered())),
    ];
    for client in clients {
        let (a, b) = (Site::start().await, Site::start().await);
        let response = client.unwrap().get(a.redirect(302, &a.redirect(307, &b.url("/")))).send();
        assert_eq!(response.await.unwrap().status(), 307);
        assert_eq!((a.seen().len(), b.seen().len()), (2, 0));
    }
}
