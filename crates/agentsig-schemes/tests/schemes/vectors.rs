//! Runs the conformance cases in vectors/.

use std::future::ready;
use std::time::Duration;

use agentsig_core::keys::{KeySet, Secret, SigningKey};
use agentsig_core::nonce::{Freshness, Nonce, NonceStore};
use agentsig_core::sign::AnySigner;
use agentsig_core::test_util::ManualClock;
use agentsig_core::{BoxError, Failure, Limits, Reason, Verdict, Verifier};
use agentsig_schemes::aip::{Aip, AipSigner};
use agentsig_schemes::apertoid::{ApertoId, ApertoIdSigner};
use agentsig_schemes::httpsig::{HttpSig, Party};
use agentsig_schemes::sigilum::{Identity, Sigilum, SigilumSigner, Subject};
use agentsig_schemes::ucp::Ucp;
use agentsig_schemes::web_bot_auth::{AgentPolicy, ReplayPolicy, WebBotAuth, WebBotAuthSigner};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::*;

#[tokio::test]
async fn every_conformance_case_gives_its_stated_result_and_base() {
    let mut wrong = Vec::new();
    for scheme in SCHEMES.into_iter().chain(["httpsig", "ucp"]) {
        let file: Value = read_json(&format!("vectors/{scheme}.json"));
        let cases = file["cases"].as_array().unwrap();
        assert!(cases.len() >= 30, "{scheme}");
        for case in cases {
            if let Err(difference) = run(scheme, case).await {
                wrong.push(format!("{scheme}, {}: {difference}", case["name"]));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn our_signers_send_what_the_generator_sent() {
    let key = SigningKey::from_ed25519_seed(&Sha256::digest("agentsig-vectors:alice").into());
    let identity = Identity::certify("alice", key.clone(), T - DAY, None).await.unwrap();
    let sigilum = SigilumSigner::new(identity).subject(Subject::new("customer-1").unwrap());
    let secret = Secret::new("agentsig-vectors:secret").unwrap();
    let signers = [
        (AnySigner::new(WebBotAuthSigner::new(key.clone(), BOT).unwrap()), 0),
        (AnySigner::new(ApertoIdSigner::new(key, "bot@example.com").unwrap()), 0),
        (AnySigner::new(sigilum), 2),
        (AnySigner::new(AipSigner::new(secret, "plat_live_92xk").unwrap()), 0),
    ];
    for (scheme, (signer, backdating)) in SCHEMES.into_iter().zip(signers) {
        let file: Value = read_json(&format!("vectors/{scheme}.json"));
        // Each file opens with a plain GET and a plain POST.
        for case in &file["cases"].as_array().unwrap()[..2] {
            let mut theirs = parse(text(&case["steps"][0]["request"]));
            let verifier = configure(
                scheme,
                &case["config"],
                Sources::new(case["sources"].clone()),
                ManualClock::new(T),
            );
            let verdict = verifier.verify(&theirs).await;
            let nonce = verdict.signatures()[0].claim().unwrap().nonce();

            let time = Some(T + Duration::from_secs(backdating));
            let ours = request(
                theirs.method().as_str(),
                &format!("{ORIGIN}{}", theirs.uri()),
                theirs.body(),
            );
            let ours =
                Signing { time, nonce, ..Signing::default() }.sign(&signer, ours).await.unwrap();
            theirs.headers_mut().remove("host");
            theirs.headers_mut().remove("content-length");
            assert_eq!(ours.headers(), theirs.headers());
        }
    }
}

async fn run(scheme: &str, case: &Value) -> Result<(), String> {
    let (sources, clock) = (Sources::new(case["sources"].clone()), ManualClock::new(T));
    let verifier = configure(scheme, &case["config"], sources.clone(), clock.clone());
    for (index, step) in case["steps"].as_array().unwrap().iter().enumerate() {
        clock.set(time(&step["now"]));
        if let Some(changed) = step.get("sources") {
            sources.edit(|json| json.clone_from(changed));
        }
        let request = parse(text(&step["request"]));
        let verdict = if step["body_stalls"] == true {
            let stalled = Failure::new(Reason::BodyUnreadable, "the body stalled");
            verifier.verify_streaming(&request.into_parts().0, ready(Err(stalled))).await
        } else {
            verifier.verify(&request).await
        };

        let (found, asked) = (describe(&verdict), sources.asked());
        let base = verdict.signatures().first().and_then(|signature| signature.claim()?.base());
        if found != step["expect"] {
            return Err(format!("step {index} gave {found}: {:?}", verdict.failure()));
        } else if step.get("base").is_some_and(|stated| stated.as_str() != base) {
            return Err(format!("step {index} has the base {base:?}"));
        } else if step["no_lookup"] == true && !asked.is_empty() {
            return Err(format!("step {index} looked up {asked:?}"));
        }
    }
    Ok(())
}

fn configure(scheme: &str, config: &Value, sources: Sources, clock: ManualClock) -> Verifier {
    let mut builder = Verifier::builder(text(&config["origin"])).clock(clock);
    if let Some(ids) = config["allow"].as_array() {
        builder = builder.allow(ids.iter().map(text));
    }
    if let Some(max) = config["max_body_bytes"].as_u64() {
        let mut limits = Limits::default();
        limits.max_body_bytes = max.try_into().unwrap();
        builder = builder.limits(limits);
    }
    if config["nonce_store_down"] == true {
        builder = builder.nonce_store(Down);
    }
    let builder = match scheme {
        "web-bot-auth" => builder.scheme(web_bot_auth(config, sources)),
        "apertoid" => {
            let url = config["caller_url"].as_str().map(str::to_owned);
            builder.scheme(ApertoId::new(sources).caller_url(move |_, _| url.clone()))
        }
        "sigilum" => builder.scheme(Sigilum::new(sources)),
        "httpsig" => {
            let parties = config["parties"].as_array().unwrap().iter().map(party);
            builder.scheme(parties.fold(HttpSig::new(sources), HttpSig::party))
        }
        "ucp" => builder.scheme(Ucp::new(sources)),
        _ if config["exclude_query"] == true => {
            builder.scheme(Aip::new(sources).dangerous_exclude_query())
        }
        _ => builder.scheme(Aip::new(sources)),
    };
    builder.build().unwrap()
}

fn web_bot_auth(config: &Value, sources: Sources) -> WebBotAuth<Sources> {
    let mut scheme = WebBotAuth::new(sources);
    if config["strict"] == true {
        scheme = scheme.strict();
    }
    if let Some(keys) = config.get("pinned_keys") {
        scheme =
            scheme.pinned_keys(KeySet::from_bytes(json!({ "keys": keys }).to_string()).unwrap());
    }
    for (id, agent) in config["agents"].as_object().into_iter().flatten() {
        let lifetime = Duration::from_secs(agent["max_lifetime"].as_u64().unwrap());
        let replay =
            if agent["ignore_nonces"] == true { ReplayPolicy::Ignore } else { ReplayPolicy::Check };
        scheme = scheme.agent(id, AgentPolicy::new().max_lifetime(lifetime).replay(replay));
    }
    scheme
}

fn party(config: &Value) -> Party {
    let name = text(&config["name"]);
    let mut party = match config["keys_url"].as_str() {
        Some(url) => Party::fetched(name, url),
        None => Party::pinned(name, KeySet::from_bytes(config.to_string()).unwrap()),
    };
    if let Some(names) = config["require_components"].as_array() {
        party = party.require_components(names.iter().map(text));
    }
    party.tags(config["tags"].as_array().into_iter().flatten().map(text))
}

fn parse(raw: &str) -> Request {
    let (head, body) = raw.split_once("\r\n\r\n").unwrap();
    let mut lines = head.split("\r\n");
    let start: Vec<_> = lines.next().unwrap().split(' ').collect();
    let mut request = request(start[0], start[1], body);
    for (name, value) in lines.map(|line| line.split_once(": ").unwrap()) {
        request
            .headers_mut()
            .append(name.parse::<http::HeaderName>().unwrap(), value.parse().unwrap());
    }
    request
}

fn describe(verdict: &Verdict) -> Value {
    let mut found = json!({
        "outcome": verdict.outcome().as_str(),
        "agent": verdict.agent().map(|agent| agent.id()),
        "reason": verdict.reason().map(Reason::as_str),
        "code": verdict.failure().and_then(Failure::code),
        "status": verdict.agent().is_none().then(|| verdict.refusal().status().as_u16()),
    });
    found.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    found
}

struct Down;

impl NonceStore for Down {
    async fn record(&self, _: &Nonce<'_>) -> Result<Freshness, BoxError> {
        Err("the store is down".into())
    }
}
