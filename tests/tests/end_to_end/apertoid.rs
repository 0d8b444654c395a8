//! ApertoID keys, from a DNS server to the caller's status.

use std::time::Duration;

use agentsig::apertoid::{Details, Zone};
use agentsig::resolve::{ResolverBuilder, ResolverLimits};
use agentsig::{ApertoId, ApertoIdSigner, SigningKey};
use agentsig_tests::{DnsFault, Site};
use hickory_resolver::proto::rr::RData;
use hickory_resolver::proto::serialize::txt::Parser;

use crate::world::{DNS_AGENT, TTL, World, admitted, assert_cause, call, zone};

const POLICY_NAME: &str = "_apertoid.agent.test";
const AGENT_NAME: &str = "bot._apertoid.agent.test";

async fn site(keys: ResolverBuilder) -> Site {
    Site::start(|site| site.scheme(ApertoId::new(keys.build().unwrap()))).await
}

/// The draft's result value for the latest request.
fn result(site: &Site) -> &'static str {
    site.last().verdict.failure().unwrap().code().unwrap()
}

fn details(site: &Site) -> Details {
    site.last().verdict.agent().unwrap().details::<Details>().unwrap().clone()
}

/// Loads the zone's lines as a name server would, and gives the number of strings in each record.
fn load_zone_file(world: &World, zone: &Zone) -> Vec<usize> {
    let origin = "agent.test.".parse().unwrap();
    let (_, sets) = Parser::new(zone.to_string(), None, Some(origin)).parse().unwrap();
    let records = sets.values().flat_map(|set| set.records_without_rrsigs());
    let load = records.map(|record| {
        let RData::TXT(txt) = &record.data else { panic!("{record} is not TXT") };
        let strings: Vec<_> = txt.txt_data.iter().map(|it| str::from_utf8(it).unwrap()).collect();
        world.dns.set_txt_strings(&record.name.to_ascii(), TTL, &strings);
        strings.len()
    });
    load.collect()
}

#[tokio::test]
async fn records_come_over_udp_or_after_truncation_over_tcp() {
    for fault in [None, Some(DnsFault::Truncate)] {
        let world = World::new().await;
        world.dns.set_fault(fault);
        let site = site(world.resolver()).await;
        assert_eq!(call(&site, &world.dns_agent()).await, admitted(DNS_AGENT));
        assert_eq!(world.dns.queries().iter().any(|query| query.tcp), fault.is_some());
        assert!(!details(&site).dnssec());
    }
}

#[tokio::test]
async fn a_key_split_across_strings_is_joined_and_another_record_is_kept_apart() {
    let (world, key) = (World::new().await, SigningKey::generate());
    let zone = zone("https://agent.test/mcp", &key);
    let [policy, agent] = Vec::from_iter(zone.records().map(|it| it.1)).try_into().unwrap();
    let (head, tail) = agent.split_at(agent.find("pk=").unwrap() + 20);
    world.dns.set_txt_strings(AGENT_NAME, TTL, &[head, tail]);
    world.dns.set_txt(POLICY_NAME, TTL, &["v=spf1 -all", &policy, "ed"]);
    let signer = ApertoIdSigner::new(key, DNS_AGENT).unwrap();
    assert_eq!(call(&site(world.resolver()).await, &signer).await, admitted(DNS_AGENT));
}

#[tokio::test]
async fn nxdomain_is_none_for_the_policy_and_permerror_for_the_agent() {
    for (missing, expected) in
        [(&[POLICY_NAME, AGENT_NAME][..], "none"), (&[AGENT_NAME], "permerror")]
    {
        let world = World::new().await;
        let (site, signer) = (site(world.resolver()).await, world.dns_agent());
        missing.iter().for_each(|name| world.dns.remove(name));
        assert_eq!((&*call(&site, &signer).await, result(&site)), ("403 unknown_key", expected));
    }
}

#[tokio::test]
async fn servfail_is_a_503_once_the_ttl_is_over_and_ends_with_the_outage() {
    let world = World::new().await;
    let (site, signer) = (site(world.resolver()).await, world.dns_agent());
    assert_eq!(call(&site, &signer).await, admitted(DNS_AGENT));
    world.dns.set_fault(DnsFault::ServFail);
    assert_eq!(call(&site, &signer).await, admitted(DNS_AGENT));
    world.advance(TTL);
    assert_eq!((&*call(&site, &signer).await, result(&site)), ("503 key_unavailable", "temperror"));
    world.dns.set_fault(None);
    world.advance(61);
    assert_eq!(call(&site, &signer).await, admitted(DNS_AGENT));
}

#[tokio::test]
async fn silence_is_a_503() {
    let (world, mut limits) = (World::new().await, ResolverLimits::default());
    limits.lookup_timeout = Duration::from_millis(500);
    let (site, signer) = (site(world.resolver().limits(limits)).await, world.dns_agent());
    world.dns.set_fault(DnsFault::Silence);
    assert_eq!((&*call(&site, &signer).await, result(&site)), ("503 key_unavailable", "temperror"));
    assert_cause(&site, "timed out");
}

#[tokio::test]
async fn a_revocation_takes_effect_when_the_ttl_is_over() {
    let world = World::new().await;
    let (site, signer) = (site(world.resolver()).await, world.dns_agent());
    assert_eq!(call(&site, &signer).await, admitted(DNS_AGENT));
    world.dns.set_txt(AGENT_NAME, TTL, &["v=APERTOID1; status=revoked"]);
    world.advance(TTL / 2);
    assert_eq!(call(&site, &signer).await, admitted(DNS_AGENT));
    world.advance(TTL / 2);
    assert_eq!((&*call(&site, &signer).await, result(&site)), ("403 key_revoked", "revoked"));
}

#[tokio::test]
async fn a_signed_zone_is_reported_in_the_details_and_a_bad_signature_is_a_503() {
    let world = World::new().await;
    let (anchor, signer) = (world.dns.sign_zone("agent.test"), world.dns_agent());
    let validating = || site(world.resolver().dnssec_trust_anchor(&anchor));
    let good = validating().await;
    assert_eq!(call(&good, &signer).await, admitted(DNS_AGENT));
    assert!(details(&good).dnssec());

    for fault in [DnsFault::BadSignatures, DnsFault::NoSignatures] {
        world.dns.set_fault(fault);
        let (validating, trusting) = (validating().await, site(world.resolver()).await);
        assert_eq!(call(&validating, &signer).await, "503 key_unavailable", "{fault:?}");
        assert_cause(&validating, "DNSSEC");
        assert_eq!(call(&trusting, &signer).await, admitted(DNS_AGENT));
        assert!(!details(&trusting).dnssec());
    }
}

#[tokio::test]
async fn zone_lines_with_a_long_prev_record_rotate_a_key_only_if_the_old_one_signed() {
    let world = World::new().await;
    let site = site(world.resolver()).await;
    let [old, new, stranger] = [(); 3].map(|()| SigningKey::generate());
    let signer = |key: &SigningKey| ApertoIdSigner::new(key.clone(), DNS_AGENT).unwrap();
    let url = format!("https://agent.test/{}", "long/".repeat(10));
    assert_eq!(load_zone_file(&world, &zone(&url, &old)), [1, 1]);
    assert_eq!(call(&site, &signer(&old)).await, admitted(DNS_AGENT));

    let rotate = async |voucher| {
        let zone = zone(&url, &new).previous_key(voucher).await.unwrap();
        assert_eq!(load_zone_file(&world, &zone), [1, 2]);
        world.advance(TTL);
        call(&site, &signer(&new)).await
    };
    assert_eq!(
        (&*rotate(&stranger).await, result(&site)),
        ("403 identity_mismatch", "key_mismatch")
    );
    assert_eq!(rotate(&old).await, admitted(DNS_AGENT));
    assert_eq!(details(&site).url(), url);
    assert_eq!(call(&site, &signer(&old)).await, "403 bad_signature");
}
