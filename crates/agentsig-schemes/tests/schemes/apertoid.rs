//! ApertoID beyond one request's verdict, which vectors/ covers.

use std::time::Duration;

use agentsig_core::internal::VerifierExt;
use agentsig_core::keys::{Secret, SigningKey};
use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Mode, UnixTime};
use agentsig_schemes::apertoid::{ApertoId, ApertoIdSigner, Details, Policy, Zone};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::support::*;

const ID: &str = "apertoid:bot@example.com";
const RECORD: &str = "bot._apertoid.example.com";
const VENDOR: &str = "a._apertoid.vendor.example";

fn agent(number: u8) -> ApertoIdSigner {
    ApertoIdSigner::new(key(number), ID).unwrap()
}

fn publishing(zone: Zone) -> Sources {
    Sources::new(json!({ "dns": dns(&zone) }))
}

/// The agent's record moved to a vendor, and included with `more` tags.
fn delegated(more: &str) -> Sources {
    let sources = publishing(zone(&key(1)));
    sources.edit(|json| {
        json["dns"][VENDOR] = json["dns"][RECORD].take();
        json["dns"][RECORD] =
            json!([format!("v=APERTOID1; include=A._apertoid.Vendor.example.{more}")]);
    });
    sources
}

#[tokio::test]
async fn the_drafts_known_answer_is_reproduced() {
    let key =
        SigningKey::from_ed25519_seed(&Sha256::digest("apertoid-sig-example:leadhunter").into());
    let (agent, time) = ("leadhunter@example.com", UnixTime::from_secs(1_711_100_000));
    let zone =
        Zone::new(agent, "https://agent.example.com/mcp", key.verifying_key(), time).unwrap();
    assert_eq!(
        zone.to_string(),
        "_apertoid.example.com. 3600 IN TXT \"v=APERTOID1; p=reject\"\n\
         leadhunter._apertoid.example.com. 3600 IN TXT \"v=APERTOID1; url=https://agent.example.com/mcp; \
         k=ed25519; pk=ZgUmBeB/kgMsrD8+qlFCfJ7KeRse6RSJnvlL4qQnyGE; type=ai; exp=1711100000\"\n"
    );

    let body = r#"{"query": "find leads in tech sector", "limit": 10}"#;
    let request = request("POST", "https://api.example.com/mcp/tools/search", body);
    let signing = Signing { time: Some(time), nonce: Some("a1b2c3d4e5f6"), ..Signing::default() };
    let request = signing.sign(&ApertoIdSigner::new(key, agent).unwrap(), request).await.unwrap();
    assert_eq!(
        request.headers()["apertoid-signature"],
        "d=example.com; s=leadhunter; t=1711100000; n=a1b2c3d4e5f6; \
         sig=w2nU1SptFk15VYlB8WUC3fV3CT5URCYFOYoRrt3W0Fx+Fq81sykTOCgtcjU5mdFDTLgEkGXmjRfhaIAkj3unDQ"
    );
}

#[tokio::test]
async fn the_nonce_sent_is_16_lower_case_hex_digits() {
    let request = sign(&agent(1), get()).await;
    let mut tags = header(request.headers(), "apertoid-signature").split("; ");
    let nonce = tags.find_map(|tag| tag.strip_prefix("n=")).unwrap();
    assert_eq!((nonce.len(), hex::encode(hex::decode(nonce).unwrap()).as_str()), (16, nonce));
}

#[tokio::test]
async fn in_optional_mode_the_policy_picks_between_refusing_and_passing_without_an_agent() {
    let absent = ApertoIdSigner::new(key(1), "nobody@example.com").unwrap();
    for (policy, passes) in [(Policy::Reject, false), (Policy::Warn, true), (Policy::None, true)] {
        let sources = publishing(zone(&key(1)).policy(policy));
        let verifier = server_for(&["apertoid"], &sources).build().unwrap();
        for (signer, expected) in [(&agent(2), "bad_signature"), (&absent, "unknown_key")] {
            let verdict = verifier.verify(&sign(signer, get()).await).await;
            assert_eq!(summary(&verdict), expected);
            assert_eq!(verdict.passes(Mode::Optional), passes, "{policy} {expected}");
            assert!(!verdict.passes(Mode::Require));
        }
    }
}

#[tokio::test]
async fn an_unsigned_request_that_claims_a_rejecting_domain_is_refused() {
    for (policy, from, passes) in [
        (Policy::Reject, "bot@Example.COM.", false),
        (Policy::Warn, "bot@example.com", true),
        (Policy::Reject, "bot@other.example", true),
        (Policy::Reject, "bot@not a domain", true),
        (Policy::Reject, "no claim", true),
    ] {
        let scheme =
            ApertoId::new(publishing(zone(&key(1)).policy(policy))).claimed_domain(|head| {
                Some(header(&head.headers, "from").split_once('@')?.1.to_owned())
            });
        let verifier = server().scheme(scheme).build().unwrap();
        let request = with_header(get(), "from", from);
        assert_eq!(verifier.verify(&request).await.passes(Mode::Optional), passes, "{from}");
        assert!(passes || verifier.verify_unsigned(&request.clone().into_parts().0).is_none());
        assert_eq!(result(&verifier, &sign(&agent(1), request).await).await, ID);
    }
}

#[tokio::test]
async fn the_url_hook_sees_the_claimed_agent_and_the_request() {
    let scheme = ApertoId::new(sources().await).caller_url(|id, request| {
        assert_eq!(id, ID);
        Some(header(request.headers(), "referer").to_owned())
    });
    let verifier = server().scheme(scheme).build().unwrap();
    for (url, expected) in
        [("https://example.com/bot/", ID), ("https://example.com/", "identity_mismatch")]
    {
        let request = sign(&agent(1), with_header(get(), "referer", url)).await;
        assert_eq!(result(&verifier, &request).await, expected);
    }
}

#[tokio::test]
async fn a_wrong_prev_is_held_against_the_old_key_for_a_day() {
    let (sources, clock) = (publishing(zone(&key(1))), ManualClock::new(T));
    let verifier = server_for(&["apertoid"], &sources).clock(clock.clone()).build().unwrap();
    let later = T + DAY + Duration::from_secs(1);
    for (now, number, previous, expected) in [
        (T, 1, 9, ID),
        (T, 2, 1, ID),
        (T, 3, 1, "identity_mismatch"),
        (T + DAY, 3, 1, "identity_mismatch"),
        (later, 3, 1, ID),
    ] {
        let zone = zone(&key(number)).previous_key(&key(previous)).await.unwrap();
        sources.edit(|json| json["dns"] = dns(&zone));
        clock.set(now);
        assert_eq!(result(&verifier, &sign_at(now, &agent(number), get()).await).await, expected);
    }
}

#[tokio::test]
async fn the_old_key_is_remembered_over_a_reload() {
    let sources = publishing(zone(&key(1)));
    let verifier = || server_for(&["apertoid"], &sources).build().unwrap();
    let first = verifier();
    assert_eq!(result(&first, &sign(&agent(1), get()).await).await, ID);
    let third = verifier().succeeding(&verifier().succeeding(&first));
    let zone = zone(&key(2)).previous_key(&key(9)).await.unwrap();
    sources.edit(|json| json["dns"] = dns(&zone));
    let request = sign(&agent(2), get()).await;
    assert_eq!(result(&third, &request).await, "identity_mismatch");
    assert_eq!(result(&verifier(), &request).await, ID);
}

#[tokio::test]
async fn details_give_the_declaration_and_dnssec_only_if_every_record_had_it() {
    for unsigned in ["", "_apertoid.example.com", RECORD, VENDOR] {
        let sources = delegated("");
        sources.edit(|json| json["dns"]["unsigned"] = unsigned.into());
        let verifier = server_for(&["apertoid"], &sources).build().unwrap();
        let verdict = verifier.verify(&sign(&agent(1), get()).await).await;
        let it = verdict.agent().unwrap().details::<Details>().unwrap();
        assert_eq!(it.dnssec(), unsigned.is_empty());
        assert_eq!(
            (it.selector(), it.domain(), it.url()),
            ("bot", "example.com", "https://example.com/bot")
        );
        assert_eq!(
            (it.policy(), it.agent_type(), it.key_expires()),
            (Policy::Reject, Some("ai"), Some(T + 9 * DAY))
        );
    }
}

#[tokio::test]
async fn a_delegation_can_expire_before_the_vendors_key() {
    let scheme = ApertoId::new(delegated(&format!("; exp={T}")));
    assert_eq!(scheme.lookup(ID, T).await.unwrap().key_expires(), Some(T));
    assert_eq!(scheme.lookup(ID, T + DAY).await.unwrap_err().code(), Some("expired"));
}

#[tokio::test]
async fn every_lookup_has_the_standing_of_the_claimed_agent() {
    for (named, standing) in
        [("apertoid:BOT@Example.com", Named), ("apertoid:a@vendor.example", Stranger)]
    {
        let sources = delegated("");
        let verifier = server_for(&["apertoid"], &sources).name_agents([named]).build().unwrap();
        assert_eq!(result(&verifier, &sign(&agent(1), get()).await).await, ID);
        let names = ["_apertoid.example.com", RECORD, VENDOR];
        assert_eq!(sources.asked(), names.map(|name| (name.to_owned(), standing)));
    }
}

#[tokio::test]
async fn the_window_can_be_set_from_60_to_600_seconds() {
    let request = sign_at(T - Duration::from_secs(600), &agent(1), get()).await;
    for (secs, expected) in [(59, None), (60, Some("expired")), (600, Some(ID)), (601, None)] {
        let scheme = ApertoId::new(sources().await).window(Duration::from_secs(secs));
        match server().scheme(scheme).build() {
            Ok(verifier) => assert_eq!(Some(&*result(&verifier, &request).await), expected),
            Err(_) => assert_eq!(expected, None),
        }
    }
}

#[test]
fn a_long_zone_line_is_split_into_strings_of_255_bytes() {
    let url = format!("https://example.com/{}", "a".repeat(300));
    let zone = Zone::new(ID, url, key(1).verifying_key(), T).unwrap();
    let lines = zone.to_string();
    let strings: Vec<_> = lines.lines().last().unwrap().split('"').skip(1).step_by(2).collect();
    assert_eq!((strings.len(), strings[0].len()), (2, 255));
    assert_eq!(strings.concat(), zone.records().last().unwrap().1);
}

#[test]
fn text_that_would_change_a_record_is_refused() {
    for (agent, url) in [
        (ID, "https://example.com/; status=revoked"),
        (ID, "https://example.com/\"\n"),
        (ID, "http://example.com"),
        ("bot@example.com\n", "https://example.com"),
        ("example.com", "https://example.com"),
    ] {
        assert!(Zone::new(agent, url, key(1).verifying_key(), T).is_err(), "{agent} {url}");
    }
    assert!(zone(&key(1)).agent_type("ai; x=1").is_err());
    assert!(ApertoIdSigner::new(Secret::generate().into(), ID).is_err());
}
