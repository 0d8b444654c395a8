use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use agentsig_core::nonce::{Freshness, MemoryNonceStore, Nonce, NonceStore};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{BoxError, Check, Limits, Mode, Outcome, Reason, Verdict, Verifier};
use bytes::Bytes;
use http::StatusCode;

use crate::toy::{BODY, Rig, T, Toy, WINDOW, forged, request, signed};

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test]
async fn a_signature_passes_once_and_a_forgery_does_not_burn_its_nonce() {
    let rig = Rig::new();
    assert_eq!(rig.send(&[forged("a", "1", "-")], "").await, "bad_signature");
    assert_eq!(rig.send(&[signed("a", "1", "digest")], "other").await, "digest_mismatch");
    assert_eq!(rig.send(&[signed("a", "1", "digest")], BODY).await, "verified");
    rig.clock.set(T + WINDOW);
    assert_eq!(rig.send(&[signed("a", "1", "digest")], BODY).await, "replayed");
}

#[tokio::test]
async fn without_a_nonce_replay_is_not_ruled_out() {
    let rig = Rig::new();
    for (nonce, ruled_out) in [("-", false), ("-", false), ("1", true)] {
        let verdict = rig.verifier.verify(&request(&[signed("a", nonce, "-")], "")).await;
        assert_eq!(verdict.agent().unwrap().replay_ruled_out(), ruled_out);
    }
}

#[tokio::test]
async fn a_claim_without_a_base_or_with_a_forbidden_body_fails() {
    let rig = Rig::new();
    assert_eq!(rig.send(&[signed("a", "1", "baseless")], "").await, "unsupported");
    assert_eq!(rig.send(&[signed("a", "1", "empty")], "x").await, "insufficient_coverage");
    assert_eq!(rig.send(&[signed("a", "1", "empty")], "").await, "verified");
}

#[tokio::test]
async fn origin_time_and_allow_list_are_checked_before_any_lookup() {
    let rig = Rig::with(|builder, _| builder.allow(["toy:a"]));
    let mut elsewhere = request(&[signed("a", "1", "-")], "");
    *elsewhere.uri_mut() = "https://other.example/".parse().unwrap();
    assert_eq!(rig.verifier.verify(&elsewhere).await.reason(), Some(Reason::WrongOrigin));
    assert_eq!(rig.send(&[signed("b", "1", "-")], "").await, "not_allowed");
    rig.clock.set(T + WINDOW + SECOND);
    assert_eq!(rig.send(&[signed("a", "1", "-")], "").await, "expired");
    assert_eq!(rig.toy.lookups.load(SeqCst), 0);

    let nobody = Rig::with(|builder, _| builder.allow([""; 0]));
    assert_eq!(nobody.send(&[signed("a", "1", "-")], "").await, "not_allowed");
}

#[tokio::test]
async fn another_partys_signature_leaves_a_request_unsigned_at_any_host() {
    let mut request = request(&["foreign".to_owned()], "");
    *request.uri_mut() = "https://other.example/".parse().unwrap();
    assert_eq!(Rig::new().verifier.verify(&request).await.outcome(), Outcome::Unsigned);
}

/// Verifies with a body that calls `on_read` when it is first asked for.
async fn stream(rig: &Rig, lines: &[String], on_read: impl FnOnce() + Send) -> Verdict {
    let (head, body) = request(lines, BODY).into_parts();
    let chunks = [body.slice(..1), Bytes::new(), body.slice(1..)];
    let read = async {
        on_read();
        Ok(&chunks[..])
    };
    rig.verifier.verify_streaming(&head, read).await
}

#[tokio::test]
async fn the_body_is_read_only_for_a_good_signature_that_covers_it() {
    let rig = Rig::new();
    let cases = [
        (signed("a", "1", "-"), false),
        (forged("a", "2", "digest"), false),
        (signed("a", "3", "digest"), true),
    ];
    for (line, expected) in cases {
        let read = AtomicBool::new(false);
        stream(&rig, &[line], || read.store(true, SeqCst)).await;
        assert_eq!(read.into_inner(), expected);
    }
}

#[tokio::test]
async fn a_body_that_outlasts_the_window_admits_none_of_the_signatures() {
    let rig = Rig::new();
    let lines = [signed("a", "-", "-"), signed("a", "1", "digest")];
    let verdict = stream(&rig, &lines, || rig.clock.advance(WINDOW + SECOND)).await;
    assert_eq!(verdict.reason(), Some(Reason::Expired));
}

/// Takes `delay` to call every nonce new, or without one, fails.
struct Unreliable(ManualClock, Option<Duration>);

impl NonceStore for Unreliable {
    async fn record(&self, _: &Nonce<'_>) -> Result<Freshness, BoxError> {
        self.0.advance(self.1.ok_or("the disk is on fire")?);
        Ok(Freshness::New)
    }
}

#[tokio::test]
async fn a_store_that_answers_after_the_window_or_not_at_all_admits_nothing() {
    let cases = [
        (Some(WINDOW), "verified"),
        (Some(WINDOW + SECOND), "expired"),
        (None, "nonce_store_unavailable"),
    ];
    for (delay, expected) in cases {
        let rig = Rig::with(|builder, clock| builder.nonce_store(Unreliable(clock.clone(), delay)));
        assert_eq!(rig.send(&[signed("a", "1", "-")], "").await, expected);
    }
}

#[tokio::test]
async fn naming_an_agent_gives_it_the_room_that_strangers_cannot_take() {
    let store = MemoryNonceStore::with_capacity(4);
    let rig = Rig::with(|builder, _| builder.nonce_store(store).name_agents(["toy:named"]));
    for (agent, second) in [("stranger", "nonce_store_unavailable"), ("named", "verified")] {
        assert_eq!(rig.send(&[signed(agent, "1", "-")], "").await, "verified");
        assert_eq!(rig.send(&[signed(agent, "2", "-")], "").await, second);
    }
}

#[tokio::test]
async fn the_first_verified_signature_decides_then_the_first_invalid_one() {
    let rig = Rig::new();
    let (unknown, bad) = (signed("unknown", "1", "-"), forged("a", "1", "-"));
    assert_eq!(rig.send(&[unknown.clone(), bad.clone()], "").await, "bad_signature");
    let lines = [unknown, bad, signed("b", "1", "-"), signed("c", "1", "-")];
    let verdict = rig.verifier.verify(&request(&lines, "")).await;
    assert_eq!((verdict.agent().unwrap().id(), verdict.signatures().len()), ("toy:b", 4));
    assert_eq!(rig.send(&lines[3..], "").await, "replayed");
}

#[tokio::test]
async fn signatures_per_request_are_limited_before_any_is_checked() {
    let rig = Rig::new();
    let lines: Vec<_> = (0..5).map(|nonce| signed("a", &nonce.to_string(), "-")).collect();
    assert_eq!(rig.send(&lines, "").await, "malformed");
    assert_eq!(rig.toy.lookups.load(SeqCst), 0);
    assert_eq!(rig.send(&lines[..4], "").await, "verified");
}

#[tokio::test]
async fn signature_headers_are_limited_to_16_kib_together() {
    let rig = Rig::new();
    let first = signed("a", "1", "-");
    let filler = |total: usize| "x".repeat(total - first.len());
    assert_eq!(rig.send(&[first.clone(), filler(16 * 1024 + 1)], "").await, "malformed");
    assert_eq!(rig.send(&[first.clone(), filler(16 * 1024)], "").await, "verified");
}

#[tokio::test]
async fn body_size_and_rsa_size_are_limited_as_configured() {
    for (max, expected) in [(BODY.len(), "verified"), (BODY.len() - 1, "body_too_large")] {
        let rig = Rig::limited(|limits| limits.max_body_bytes = max);
        assert_eq!(rig.send(&[signed("a", "1", "digest")], BODY).await, expected);
    }
    for (min, expected) in [(2048, "bad_signature"), (2049, "unsupported")] {
        let rig = Rig::limited(|limits| limits.rsa_bits = min..=8192);
        assert_eq!(rig.send(&[signed("rsa", "1", "-")], "").await, expected);
    }
}

#[tokio::test]
async fn each_mode_passes_what_its_table_says() {
    let rig = Rig::new();
    let cases = [
        (vec![signed("a", "1", "-")], [true, true, true]),
        (vec![], [false, true, true]),
        (vec![signed("unknown", "1", "-")], [false, true, true]),
        (vec![forged("a", "1", "-")], [false, false, true]),
    ];
    for (lines, expected) in cases {
        let verdict = rig.verifier.verify(&request(&lines, "")).await;
        assert_eq!(
            [Mode::Require, Mode::Optional, Mode::Observe].map(|mode| verdict.passes(mode)),
            expected
        );
    }
}

#[tokio::test]
async fn a_refusal_has_the_shared_status_and_keeps_the_cause_from_the_caller() {
    let rig = Rig::limited(|limits| limits.max_body_bytes = 1);
    let cases = [
        ("garbage".to_owned(), 400, "malformed"),
        (signed("unknown", "1", "-"), 403, "unknown_key"),
        (signed("a", "1", "-"), 403, "not_allowed"),
        (signed("a", "2", "digest"), 413, "body_too_large"),
        (signed("down", "1", "-"), 503, "key_unavailable"),
    ];
    for (line, status, reason) in cases {
        let response = rig.verifier.verify(&request(&[line], BODY)).await.refusal();
        let body: serde_json::Value = serde_json::from_slice(response.body()).unwrap();
        assert_eq!(
            (response.status().as_u16(), &body["status"], &body["reason"]),
            (status, &status.into(), &reason.into())
        );
        assert!(!body.to_string().contains("cause"));
        assert_eq!(response.headers()["cache-control"], "no-store");
        assert_eq!(response.headers().contains_key("retry-after"), status == 503);
        assert!(response.extensions().get::<Verdict>().is_some());
    }
}

#[tokio::test]
async fn a_refusal_can_be_replaced() {
    let rig = Rig::with(|builder, _| {
        builder.map_refusal(|verdict, _| {
            let response = http::Response::builder().status(StatusCode::PAYMENT_REQUIRED);
            response.body(verdict.outcome().as_str().into()).unwrap()
        })
    });
    let response = rig.verifier.verify(&request(&[], "")).await.refusal();
    assert_eq!((response.status().as_u16(), &response.body()[..]), (402, &b"unsigned"[..]));
    assert_eq!(response.headers()["cache-control"], "no-store");
}

#[tokio::test]
async fn a_failed_signature_lists_its_checks_and_can_be_tried_on_another_base() {
    let line = signed("a", "1", "-").replacen('1', "2", 1);
    let verdict = Rig::new().verifier.verify(&request(&[line], "")).await;
    let [signature] = verdict.signatures() else { panic!("{verdict:?}") };
    let checks: Vec<_> = signature.checks().collect();
    assert_eq!(checks[checks.len() - 2..], [(Check::Key, true), (Check::Signature, false)]);
    assert!(signature.would_match("1") && !signature.would_match("2"));
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let builder = || Verifier::builder("https://api.example").scheme(Toy::default());
    let limited = |change: fn(&mut Limits)| {
        let mut limits = Limits::default();
        change(&mut limits);
        builder().limits(limits)
    };
    let cases = [
        (Verifier::builder("https://api.example"), "at least one scheme"),
        (builder().scheme(Toy::default()), "added twice"),
        (builder().allow(["https://bot.example"]), "not an agent id"),
        (builder().origin("http://shop.example"), "dangerous_allow_http"),
        (limited(|limits| limits.max_signatures = 0), "max_signatures"),
        (limited(|limits| limits.max_buffered_bytes = 1), "max_buffered_bytes"),
        (limited(|limits| limits.rsa_bits = 1024..=4096), "rsa_bits"),
    ];
    for (builder, cause) in cases {
        assert!(builder.build().unwrap_err().to_string().contains(cause), "{cause}");
    }
    assert!(builder().origin("http://shop.example").dangerous_allow_http().build().is_ok());
}

#[test]
fn the_nonce_key_is_the_documented_hash() {
    // From Python: sha256((7).to_bytes(8, "big") + b"toy:bot" + b"N1")
    let expected = "1717039d497996c0da370723ce6365c5b91916e301bdf46fb5e22674cc68ffdb";
    assert_eq!(hex::encode(Nonce::new("toy:Bot", "N1", T, T).key()), expected);
}
