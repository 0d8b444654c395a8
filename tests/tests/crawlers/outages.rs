//! The real crawler is never refused as an impostor.

use agentsig::policy::Rule;
use agentsig_tests::{DnsFault, eventually};
use axum::response::Redirect;
use axum::routing;
use http::StatusCode;

use super::*;

#[tokio::test]
async fn when_its_list_is_down_empty_too_wide_too_large_or_a_web_page() {
    let answers = [
        (503, String::new()),
        (404, String::new()),
        (200, r#"{"prefixes": []}"#.to_owned()),
        (200, "0.0.0.0/0".to_owned()),
        (200, "<html>Sign in</html>".to_owned()),
        (200, format!("{OTHER}{}", " ".repeat(4 << 20))),
    ];
    for (status, body) in answers {
        let (cold, warm) = (World::new().await, World::new().await);
        assert_eq!(googlebot(&warm.open_site(), OTHER).await, IMPOSTOR);
        for world in [&cold, &warm] {
            world.list.respond((StatusCode::from_u16(status).unwrap(), body.clone()));
            world.clock.advance(HOUR * 2);
            assert_eq!(googlebot(&world.open_site(), OTHER).await, CLAIMED, "{status}");
        }
        assert_eq!(googlebot(&cold.open_site(), LISTED).await, CLAIMED);
        assert_eq!(googlebot(&warm.open_site(), LISTED).await, VERIFIED);
    }
}

#[tokio::test]
async fn when_its_list_is_slow() {
    let world = World::new().await;
    let (release, released) = tokio::sync::watch::channel(false);
    world.list.respond(move || async move {
        let mut released = released;
        released.wait_for(|it| *it).await.unwrap();
        LISTED
    });
    let site = world.open_site();
    assert_eq!(googlebot(&site, LISTED).await, CLAIMED);
    release.send(true).unwrap();
    eventually("it is verified", async || googlebot(&site, LISTED).await == VERIFIED).await;
    assert_eq!(world.list.requests(), 1);
}

#[tokio::test]
async fn when_its_list_has_moved() {
    let hops = |count: u8| {
        let hop = async |axum::extract::Path(left): axum::extract::Path<u8>| {
            Redirect::permanent(&format!("/{}", left - 1))
        };
        let router =
            Router::new().route("/{left}", routing::get(hop)).route("/0", routing::get(LISTED));
        router.route("/", routing::get(Redirect::temporary(&format!("/{}", count - 1))))
    };
    let to = |url: &str| Router::new().fallback(Redirect::permanent(url));
    let plain = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", plain.local_addr().unwrap());
    tokio::spawn(axum::serve(plain, Router::new().fallback(LISTED)).into_future());
    for (router, expected) in [(hops(3), VERIFIED), (hops(4), CLAIMED), (to(&url), CLAIMED)] {
        let world = World::new().await;
        world.list.serve(router);
        assert_eq!(googlebot(&world.open_site(), LISTED).await, expected);
    }
}

#[tokio::test]
async fn when_its_list_is_behind_the_address_guard() {
    let world = World::new().await;
    let guarded = Resolver::builder().nameservers([world.dns.address()]).extra_ca(world.ca.pem());
    let site = open_site(Crawlers::new(guarded.build().unwrap()).custom(world.googlebot()));
    assert_eq!((&*googlebot(&site, LISTED).await, world.list.connections()), (CLAIMED, 0));
}

#[tokio::test]
async fn when_its_list_is_stale() {
    let world = World::new().await;
    let site = world.open_site();
    assert_eq!(googlebot(&site, LISTED).await, VERIFIED);
    world.list.respond(format!("{LISTED}\n{OTHER}"));
    world.clock.advance(HOUR);
    assert_eq!(googlebot(&site, OTHER).await, VERIFIED);

    world.list.respond(LISTED);
    world.clock.advance(HOUR * 24);
    eventually("a prefix is withdrawn", async || googlebot(&site, OTHER).await == IMPOSTOR).await;
    assert_eq!(world.list.requests(), 3);

    world.list.respond(StatusCode::BAD_GATEWAY);
    world.clock.advance(HOUR * 24 * 3);
    assert_eq!(
        [googlebot(&site, OTHER).await, googlebot(&site, LISTED).await],
        [CLAIMED, VERIFIED]
    );
    world.clock.advance(HOUR * 24 * 4);
    assert_eq!(googlebot(&site, LISTED).await, CLAIMED);
}

#[tokio::test]
async fn when_dns_is_silent_or_fails() {
    for fault in [DnsFault::Silence, DnsFault::ServFail] {
        let world = World::new().await;
        world.dns.set_fault(fault);
        let site = world.open_site();
        assert_eq!(
            [googlebot(&site, OTHER).await, googlebot(&site, LISTED).await],
            [CLAIMED, VERIFIED]
        );
    }
}

#[tokio::test]
async fn a_flood_of_silent_reverse_zones_has_a_bounded_share() {
    let world = World::new().await;
    let site = world.open_site();
    assert_eq!(googlebot(&site, LISTED).await, VERIFIED);
    world.dns.set_fault(DnsFault::Silence);
    let addresses: Vec<_> = (1..300).map(|it| format!("2001:db8::{it:x}")).collect();
    let answers =
        futures_util::future::join_all(addresses.iter().map(|it| googlebot(&site, it))).await;
    assert!(answers.iter().all(|it| it == CLAIMED));
    let names: std::collections::HashSet<_> =
        world.dns.queries().into_iter().map(|it| it.name).collect();
    assert_eq!(names.len(), 32);
}

#[tokio::test]
async fn one_that_only_a_lookup_keeps_out_is_told_to_come_back() {
    let world = World::new().await;
    world.list.respond(StatusCode::BAD_GATEWAY);
    let allowing =
        |id: &'static str| world.site(Mode::Require, |it| it.rule(Rule::new("r").allow([id])));
    assert_eq!(
        googlebot(&allowing("operator:google"), LISTED).await,
        "503 claimed (lookup_unavailable)"
    );
    assert_eq!(googlebot(&allowing("operator:openai"), LISTED).await, "403 claimed");
    assert_eq!(googlebot(&world.site(Mode::Require, |it| it), LISTED).await, "403 claimed");
}
