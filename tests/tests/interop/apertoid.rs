//! ApertoID with its reference package, PyPI's `apertoid`. Both sides ask the same DNS server.

use std::time::Duration;

use agentsig::apertoid::Zone;
use agentsig::{ApertoId, ApertoIdSigner, Clock, SigningKey, SystemClock, VerifierBuilder};
use agentsig_tests::{DnsServer, Site, loopback_resolver};
use serde_json::json;

use crate::peer::{APERTOID, Peer};
use crate::{Tamper, VERSIONS, post};

/// The peer takes every request to come from here.
pub(crate) const AGENT_URL: &str = "https://agent.test/mcp";

/// The peer, its DNS server, and two sites of ours: axum, and plain hyper.
pub(crate) async fn start() -> (Peer, DnsServer, [Site; 2]) {
    let (mut peer, dns) = (Peer::start(APERTOID).await, DnsServer::start().await);
    peer.ask("use_dns", json!({ "port": dns.address().port() })).await;
    let keys = loopback_resolver(&dns, &peer.ca).build().unwrap();
    let scheme = |site: VerifierBuilder| {
        site.scheme(ApertoId::new(keys.clone()).caller_url(|_, _| Some(AGENT_URL.into())))
    };
    (peer, dns, [Site::start(scheme).await, Site::start_hyper(scheme).await])
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn the_packages_requests_are_verified() {
    let (mut peer, dns, sites) = start().await;
    let key = peer.ask("public_key", json!({})).await;
    let key = key.as_str().unwrap();
    let record = format!("v=APERTOID1; url={AGENT_URL}; k=ed25519; pk={key}; exp=9999999999");
    dns.set_txt("_apertoid.agent.test", 300, &["v=APERTOID1; p=reject"]);
    dns.set_txt("bot._apertoid.agent.test", 300, &[&record]);
    for site in sites {
        peer.assert_recognised(&site, "apertoid:bot@agent.test", json!({})).await;
    }
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn the_package_reads_our_zone_and_accepts_our_requests_unless_they_are_tampered_with() {
    let (peer, dns, _) = start().await;
    let (key, expires) = (SigningKey::generate(), SystemClock.now() + Duration::from_hours(1));
    // A query does not count in the comparison of URLs, and takes the record past one string.
    let url = format!("{AGENT_URL}?{}", "a".repeat(100));
    let zone = Zone::new("bot@agent.test", url, key.verifying_key(), expires).unwrap();
    dns.publish(&zone.previous_key(&SigningKey::generate()).await.unwrap(), 300);
    let signer = ApertoIdSigner::new(key, "bot@agent.test").unwrap();
    for (version, _) in VERSIONS {
        let post = |tamper| post(&peer.origin, &peer.ca, version, signer.clone(), tamper);
        assert_eq!(post(Tamper::Nothing).await, (200, "pass".into()));
        for tamper in [Tamper::Path, Tamper::Body] {
            assert_eq!(post(tamper).await, (403, "sig_invalid".into()), "{tamper:?}");
        }
    }
}
