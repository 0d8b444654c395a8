//! Remembering a signature saves arithmetic, and changes no verdict.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig_core::internal::VerifyingKeyExt;
use agentsig_core::keys::{Algorithm, KeySet, PublishedKey, SigningKey, VerifyingKey};
use agentsig_core::resolve::{KeyResolver, ResolveError, Source, Standing};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Clock, Reason, RequestView, UnixTime, Verdict, Verifier};
use agentsig_policy::Policy;
use agentsig_rfc9421::{Component, Message, Signature, SignatureParams, digest};
use agentsig_schemes::web_bot_auth::{ReplayPolicy, WebBotAuth};
use agentsig_tower::VerifyLayer;
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::{BOT, SHOP, echo, outcome};

const AGENTS: [&str; 2] = [BOT, "https://other.example"];
const START: UnixTime = UnixTime::from_secs(1_800_000_000);

/// Each agent publishes one key at a time, always as `current`.
#[derive(Clone)]
struct Directories(Arc<Mutex<[KeySet; 2]>>);

impl Directories {
    fn of(key: &SigningKey) -> Self {
        Self(Arc::new(Mutex::new([publish(key, None), publish(key, None)])))
    }
}

impl KeyResolver for Directories {
    fn serves(&self, _: Source) -> bool {
        true
    }

    async fn directory(&self, url: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(self.0.lock().unwrap()[usize::from(!url.starts_with(BOT))].clone())
    }
}

fn publish(key: &SigningKey, expires: Option<UnixTime>) -> KeySet {
    let directory = KeySet::new([key.verifying_key().clone()]).to_directory();
    let thumbprint = key.verifying_key().thumbprint().unwrap();
    let named = KeySet::from_bytes(directory.replace(thumbprint, "current")).unwrap();
    KeySet::new([expires.into_iter().fold(named.keys()[0].clone(), PublishedKey::with_expires)])
}

fn sign(agent: &str, key: &SigningKey, now: UnixTime, nonce: Option<String>) -> Request<Bytes> {
    let request = Request::post(format!("{SHOP}/a"));
    let request = request.header("signature-agent", format!("\"{agent}\""));
    let (mut head, body) = request.body(Bytes::from("body")).unwrap().into_parts();
    digest::set(&mut head.headers, &body);
    let covered = ["@authority", "@path", "signature-agent", "content-digest"];
    let params = SignatureParams::new(covered.map(|name| Component::new(name).unwrap()));
    let params = params.with_time("created", now).unwrap();
    let params = params.with_time("expires", now + Duration::from_secs(200)).unwrap();
    let strings = [("keyid", "current"), ("tag", "web-bot-auth")];
    let strings = strings.into_iter().chain(nonce.as_deref().map(|nonce| ("nonce", nonce)));
    let params = strings.fold(params, |it, (name, value)| it.with_string(name, value).unwrap());
    let origin = SHOP.parse().unwrap();
    let base = params.base(&Message::request(RequestView::new(&origin, &head))).unwrap();
    let signature = Signature::new("sig1", params, key.sign_local(base.as_bytes()).unwrap());
    signature.unwrap().append_to(&mut head.headers).unwrap();
    Request::from_parts(head, body)
}

/// A layer whose settings follow from the bits of `choice`.
fn layer(directories: &Directories, clock: &ManualClock, choice: u8) -> VerifyLayer {
    let has = |bit: u8| choice & (1 << bit) != 0;
    let replay = if has(0) { ReplayPolicy::Ignore } else { ReplayPolicy::Check };
    let scheme = WebBotAuth::new(directories.clone()).replay(replay);
    let scheme = if has(1) && has(2) { scheme.require_components(["@method"]) } else { scheme };
    let verifier = Verifier::builder(SHOP).scheme(scheme).clock(clock.clone());
    let verifier = verifier.name_agents(has(3).then_some(BOT)).build().unwrap();
    let policy = Policy::builder(&verifier).deny((has(4) && has(5)).then_some(BOT));
    VerifyLayer::new(verifier.clone()).policy(policy.build().unwrap())
}

#[tokio::test]
async fn verdicts_are_the_same_with_the_memory_and_without_it() {
    let mut rng = StdRng::seed_from_u64(15);
    let mut keys = [1, 2].map(|seed| SigningKey::from_ed25519_seed(&[seed; 32])).to_vec();
    // Without `aws-lc` there is no such key.
    keys.extend(SigningKey::generate_for(Algorithm::EcdsaP256Sha256));
    let (directories, clock) = (Directories::of(&keys[0]), ManualClock::new(START));
    let layers = [(); 2].map(|()| layer(&directories, &clock, 0));
    let (mut sent, mut current) = (vec![sign(BOT, &keys[0], START, None)], [0; 2]);
    // What became of the requests whose arithmetic was skipped, and of all of them.
    let (mut of_reused, mut of_all) = (BTreeSet::new(), BTreeSet::new());

    for step in 0..4000 {
        let (agent, now) = (rng.random_range(0..2), clock.now());
        match rng.random_range(0..100) {
            0..3 => {
                current[agent] = rng.random_range(0..keys.len());
                let expires = rng.random_bool(0.3).then_some(now + Duration::from_secs(20));
                directories.0.lock().unwrap()[agent] = publish(&keys[current[agent]], expires);
            }
            3 => directories.0.lock().unwrap()[agent] = KeySet::default(),
            4..7 => {
                let choice = rng.random();
                layers.iter().for_each(|it| it.replace(layer(&directories, &clock, choice)));
            }
            7..12 => clock.advance(Duration::from_secs(rng.random_range(0..100))),
            12..24 => {
                let nonce = rng.random_bool(0.3).then(|| format!("nonce-{step}"));
                sent.truncate(5);
                sent.insert(0, sign(AGENTS[agent], &keys[current[agent]], now, nonce));
            }
            _ => {}
        }

        let mut request = sent.choose(&mut rng).unwrap().clone();
        match rng.random_range(0..16) {
            0 => *request.uri_mut() = format!("{SHOP}/b").parse().unwrap(),
            1 => *request.body_mut() = Bytes::from("another body"),
            2 => {
                let other = sent.choose(&mut rng).unwrap().headers()["signature"].clone();
                request.headers_mut().insert("signature", other);
            }
            _ => {}
        }
        let (before, mut results) = (VerifyingKey::reuses(), Vec::new());
        for (layer, is_on) in layers.iter().zip([false, true]) {
            assert_eq!(VerifyingKey::reuses(), before);
            VerifyingKey::set_reuse(is_on);
            let response = echo(layer, request.clone().map(Full::new)).await;
            let verdict: &Verdict = response.extensions().get().unwrap();
            results.push((outcome(&response), format!("{verdict:?}")));
        }
        assert_eq!(results[0], results[1], "step {step}");
        let name = results[0].0.1.map_or("verified", Reason::as_str);
        of_reused.extend((VerifyingKey::reuses() > before).then_some(name));
        of_all.insert(name);
    }

    assert_eq!(Vec::from_iter(of_reused), ["digest_mismatch", "not_allowed", "verified"]);
    for name in ["bad_signature", "expired", "unknown_key", "replayed", "insufficient_coverage"] {
        assert!(of_all.contains(name), "{name} is not among {of_all:?}");
    }
}

#[tokio::test]
async fn a_signature_with_a_nonce_is_not_remembered() {
    let (key, clock) = (SigningKey::generate(), ManualClock::new(START));
    let layer = layer(&Directories::of(&key), &clock, 0);
    for (nonce, second, reuses) in [(Some("n".into()), Some(Reason::Replayed), 0), (None, None, 1)]
    {
        let (request, before) = (sign(BOT, &key, START, nonce), VerifyingKey::reuses());
        for expected in [None, second] {
            assert_eq!(outcome(&echo(&layer, request.clone().map(Full::new)).await).1, expected);
        }
        assert_eq!(VerifyingKey::reuses() - before, reuses);
    }
}
