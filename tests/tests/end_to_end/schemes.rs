//! Several schemes at one site.

use agentsig::keys::Secret;
use agentsig::{SignMiddleware, WebBotAuth};
use agentsig_tests::Site;
use http::Version;

use crate::world::{World, client, http};

#[tokio::test]
async fn one_route_takes_all_four_schemes_over_http_1_and_2_and_nothing_unsigned() {
    let world = World::new().await;
    let (site, agents) = world.four_schemes().await;
    for (id, signer) in agents {
        for (version, builder) in
            [(Version::HTTP_11, http()), (Version::HTTP_2, http().http2_prior_knowledge())]
        {
            let client = SignMiddleware::new(signer.clone()).client(builder).unwrap();
            let response = client.post(site.url("/orders?q=a%20b")).body(" pays").send().await;
            assert_eq!(response.unwrap().text().await.unwrap(), format!("{id} pays"));
            let visit = site.last();
            let agent = visit.verdict.agent().unwrap();
            assert!(agent.covers_body() && agent.replay_ruled_out(), "{agent:?}");
            assert_eq!((visit.version, visit.verdict.signatures().len()), (version, 1));
        }
    }
    let response = http().build().unwrap().get(site.url("/")).send().await.unwrap();
    assert_eq!((response.status().as_u16(), &*site.last().summary()), (403, "unsigned"));
}

#[tokio::test]
async fn any_two_schemes_stack_in_either_order_and_the_sites_first_is_the_agent() {
    let world = World::new().await;
    let (site, agents) = world.four_schemes().await;
    for (first, second) in (0..4).flat_map(|a| (a + 1..4).map(move |b| (a, b))) {
        let ids = [&*agents[first].0, &*agents[second].0];
        for order in [[first, second], [second, first]] {
            let [outer, inner] = order.map(|at| SignMiddleware::new(agents[at].1.clone()));
            let client = inner.client_with(http(), |stack| stack.with(outer)).unwrap();
            let response = client.post(site.url("/?a=1")).body("!").send().await.unwrap();
            assert_eq!(response.text().await.unwrap(), format!("{}!", ids[0]), "{order:?}");
            let verdict = site.last().verdict;
            let verified = verdict.signatures().iter().map(|it| Some(it.agent()?.id()));
            assert_eq!(Vec::from_iter(verified), ids.map(Some), "{order:?}: {verdict:?}");
        }
    }
}

#[tokio::test]
async fn the_middleware_echoes_a_nonce_that_the_server_issues() {
    let world = World::new().await;
    let scheme = WebBotAuth::new(world.resolver().build().unwrap());
    let site = Site::start(|site| site.scheme(scheme.issue_nonces(Secret::generate()))).await;
    let (id, signer) = (world.web.origin(), world.web_agent());
    for signer in [signer.clone(), signer.quoted_agent()] {
        let response = client(signer).post(site.url("/?a=1")).body(" pays").send().await.unwrap();
        assert_eq!(response.text().await.unwrap(), format!("{id} pays"));
    }
    let seen: Vec<_> = site.visits().iter().map(|visit| visit.summary()).collect();
    assert_eq!(seen, ["insufficient_coverage", &id].repeat(2));
}
