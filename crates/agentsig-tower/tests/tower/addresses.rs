//! Rules and rates that go by the client's address.

use std::net::SocketAddr;
use std::time::Duration;

use agentsig_core::keys::SigningKey;
use agentsig_core::{Mode, Reason, Verdict};
use agentsig_policy::{Rate, Rule};
use agentsig_tower::VerifyLayer;
use axum::Router;
use bytes::Bytes;
use http::{Request, Version};
use http_body_util::Full;
use tokio::net::TcpListener;

use crate::rates::{admitted, rated};
use crate::support::*;

const HOUR: Duration = Duration::from_hours(1);

fn from(peer: &str, headers: &[(&'static str, &str)]) -> Request<Full<Bytes>> {
    let mut request = get("/");
    request.extensions_mut().insert(SocketAddr::new(peer.parse().unwrap(), 1));
    for (name, value) in headers {
        request.headers_mut().append(*name, value.parse().unwrap());
    }
    request
}

async fn status(layer: &VerifyLayer, request: Request<Full<Bytes>>) -> u16 {
    echo(layer, request).await.status().as_u16()
}

fn only_from(network: &str) -> VerifyLayer {
    rated(Mode::Require, |it| it.rule(Rule::new("office").addresses([network]).mode(Mode::Observe)))
}

#[tokio::test]
async fn neither_a_load_balancer_nor_a_forged_header_opens_a_route() {
    let (layer, (log, _guard)) = (only_from("10.0.0.0/8"), capture_log());
    let outsider = [("x-forwarded-for", "198.51.100.1")];
    let insider = [("x-forwarded-for", "10.1.1.1")];
    let cases = [
        (from("10.0.0.1", &[]), 200),
        (from("::ffff:10.0.0.1", &[]), 200),
        (from("198.51.100.1", &[]), 403),
        (from("10.0.0.1", &outsider), 403),
        (from("10.0.0.1", &[("cdn-loop", "cdn")]), 403),
        (from("198.51.100.1", &insider), 403),
        (get("/"), 403),
    ];
    for (request, expected) in cases {
        assert_eq!(status(&layer, request.clone()).await, expected, "{request:?}");
    }
    assert_eq!(log().matches("trusted_proxies").count(), 1, "{}", log());

    let layer = layer.trusted_proxies(["10.0.0.1"]).unwrap();
    assert_eq!(status(&layer, from("10.0.0.1", &insider)).await, 200);
    assert_eq!(status(&layer, from("10.0.0.1", &outsider)).await, 403);
    let forged = [("x-forwarded-for", "10.1.1.1, 198.51.100.1")];
    assert_eq!(status(&layer, from("10.0.0.1", &forged)).await, 403);
}

#[tokio::test]
async fn no_header_gets_a_caller_out_of_a_rule_for_its_network() {
    let banned = Rule::new("banned").addresses(["2001:db8::/32"]).mode(Mode::Require);
    let layer = rated(Mode::Optional, |policy| policy.rule(banned));
    assert_eq!(status(&layer, from("198.51.100.1", &[])).await, 200);
    for headers in [&[][..], &[("x-forwarded-for", "198.51.100.1")], &[("via", "1.1 a")]] {
        assert_eq!(status(&layer, from("2001:db8::1", headers)).await, 403);
    }
    // Behind a proxy that was not configured, anyone could be in that network.
    assert_eq!(status(&layer, from("10.0.0.1", &[("x-real-ip", "2001:db8::1")])).await, 403);
}

#[tokio::test]
async fn the_peer_comes_from_axum_or_from_a_function() {
    let address = async |verdict: Verdict| format!("{:?}", verdict.facts().address());
    let app = Router::new().fallback(address).layer(only_from("127.0.0.1"));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = listener.local_addr().unwrap();
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, app).into_future());
    assert_eq!(text(send(server, Version::HTTP_11, get("/")).await).await, "Some(127.0.0.1)");

    let layer =
        only_from("192.0.2.1").peer(|head| head.headers["peer"].to_str().ok()?.parse().ok());
    for (peer, expected) in [("192.0.2.1", 200), ("192.0.2.2", 403), ("none", 403)] {
        assert_eq!(status(&layer, from("192.0.2.1", &[("peer", peer)])).await, expected);
    }
}

#[tokio::test]
async fn a_rate_by_address_counts_those_who_proved_nothing() {
    let layer = rated(Mode::Optional, |policy| policy.rate(Rate::new(1, HOUR).by_address()));
    let cases = [
        ("192.0.2.1", 200),
        ("::ffff:192.0.2.1", 429),
        ("192.0.2.2", 200),
        ("2001:db8:0:1::1", 200),
        ("2001:db8:0:1:ffff::2", 429),
        ("2001:db8:0:2::1", 200),
    ];
    for (peer, expected) in cases {
        assert_eq!(status(&layer, from(peer, &[])).await, expected, "{peer}");
    }
    let response = echo(&layer, from("192.0.2.1", &[("x-forwarded-for", "192.0.2.99")])).await;
    assert_eq!(outcome(&response), (429, Some(Reason::RateLimited)));
    let headers = response.headers();
    assert!(headers.contains_key("retry-after") && !headers.contains_key("accept-signature"));

    // A claim earns nothing, and a proof does.
    for (key, expected) in [(SigningKey::generate(), 429), (key(), 200)] {
        let mut request = from("192.0.2.1", &[]);
        sign_by_hand(&mut request, "a", BOT, &key, &[], 0);
        assert_eq!(status(&layer, request).await, expected);
    }
    assert_eq!([status(&layer, get("/")).await, status(&layer, get("/")).await], [200; 2]);
}

#[tokio::test]
async fn in_observe_a_rate_by_address_only_reports() {
    let layer = rated(Mode::Observe, |policy| policy.rate(Rate::new(1, HOUR).by_address()));
    for reason in [None, Some(Reason::RateLimited)] {
        assert_eq!(outcome(&echo(&layer, from("192.0.2.1", &[])).await), (200, reason));
    }
}

#[tokio::test]
async fn rates_by_address_and_by_agent_end_only_their_own_matching() {
    let layer = rated(Mode::Optional, |policy| {
        policy.rate(Rate::new(9, HOUR).by_address()).rate(Rate::new(2, HOUR))
    });
    assert_eq!(admitted(&layer, BOT, "/").await, 2);
}
