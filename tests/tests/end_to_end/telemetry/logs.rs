use std::fmt::{Debug, Write};
use std::sync::{Mutex, Once};

use agentsig::sigilum::Identity;
use agentsig::sign::OutgoingRequest;
use agentsig::{Aip, SigilumSigner, Signer, SigningKey, WebBotAuthSigner};
use agentsig_tests::Site;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use serde_json::{Value, json};
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::aip::{partner, reading, write_secret};
use crate::sigilum::{SERVICE_KEY, feed_site};
use crate::world::{AIP_SECRET, TTL, World, call, client, http};

/// The events of every test in this process. Some come from tokio's blocking threads.
static EVENTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Keeps our events at every level, without the escaping that a formatter might add.
struct Capture;

struct Line(String);

impl<S: Subscriber> Layer<S> for Capture {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.metadata().target().starts_with("agentsig") {
            let mut line = Line(event.metadata().level().to_string());
            event.record(&mut line);
            EVENTS.lock().unwrap().push(line.0);
        }
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        write!(self.0, " {field}={value:?}").unwrap();
    }
}

fn capture() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| tracing_subscriber::registry().with(Capture).init());
}

fn events(matching: impl Fn(&str) -> bool) -> Vec<String> {
    EVENTS.lock().unwrap().iter().filter(|line| matching(line)).cloned().collect()
}

#[track_caller]
fn assert_logged(parts: &[&str]) {
    let found = events(|line| parts.iter().all(|part| line.contains(part)));
    assert!(!found.is_empty(), "no event has all of {parts:?}");
}

async fn signed_headers(site: &Site, signer: &impl Signer) -> HeaderMap {
    let (mut head, ()) = Request::get(site.url("/")).body(()).unwrap().into_parts();
    signer.sign(&mut OutgoingRequest::new(&mut head, Some(b"")).unwrap()).await.unwrap();
    head.headers
}

#[tokio::test]
async fn events_name_the_agent_and_the_cause_and_hold_no_secret() {
    capture();
    let (world, token) = (World::new().await, "a-token-that-no-log-may-show");
    let (site, agents) = world.four_schemes().await;
    for (id, signer) in agents {
        let request = client(signer).post(site.url(&format!("/?token={token}")));
        request.bearer_auth(token).body(token).send().await.unwrap();
        assert_logged(&["DEBUG", "signature verified", &format!("agent={id}")]);
    }
    call(&site, &partner("a wrong secret")).await;
    assert_logged(&["INFO", "scheme=aip", "claimed_agent=aip:partner", "reason=bad_signature"]);

    world.web.respond((StatusCode::FORBIDDEN, format!("{SERVICE_KEY} is not valid")));
    let url = format!("{}/keys?token={token}", world.web.origin());
    call(&site, &WebBotAuthSigner::new(SigningKey::generate(), url).unwrap()).await;
    assert_logged(&["reason=key_unavailable", &format!("{}/keys", world.web.origin()), "403"]);

    let service = Identity::generate("shop").unwrap();
    call(&feed_site(&world, &service).await, &SigilumSigner::new(service.clone())).await;
    assert_logged(&["WARN", "lookup failed", &world.web.origin(), "403"]);

    let file = tempfile::NamedTempFile::new().unwrap();
    write_secret(&file, AIP_SECRET);
    let site = Site::start(|site| site.scheme(Aip::new(reading(&world, &file)))).await;
    std::fs::write(&file, format!("partner = {AIP_SECRET}")).unwrap();
    world.advance(2);
    call(&site, &partner(AIP_SECRET)).await;
    assert_logged(&["ERROR", "the secrets file is broken", file.path().to_str().unwrap()]);

    let identity: Value = serde_json::from_str(&service.to_json().unwrap()).unwrap();
    for secret in [AIP_SECRET, SERVICE_KEY, token, identity["privateKey"].as_str().unwrap()] {
        assert_eq!(events(|line| line.contains(secret)), [""; 0]);
    }
}

#[tokio::test]
async fn no_control_character_from_a_caller_reaches_an_event() {
    // A header can carry the first. JSON and DNS can carry the second.
    const IN_HEADER: &str = "odd\t\u{9b}31m\u{202e}";
    const ANYWHERE: &str = "odd\r\nERROR forged\u{1b}[31m\0\u{9b}\u{202e}";
    capture();
    let world = World::new().await;
    let (site, agents) = world.four_schemes().await;
    let client = http().build().unwrap();
    let send = async |headers| client.get(site.url("/")).headers(headers).send().await.unwrap();

    // In each signature header: at the start, at the end, and after each = and ".
    for (_, signer) in &agents {
        let good = signed_headers(&site, signer).await;
        for (name, value) in &good {
            let value = value.to_str().unwrap();
            let places = value.match_indices(['=', '"']).map(|(at, _)| at + 1);
            for at in places.chain([0, value.len()]) {
                let (mut headers, (head, tail)) = (good.clone(), value.split_at(at));
                headers.insert(
                    name,
                    HeaderValue::from_bytes([head, IN_HEADER, tail].concat().as_bytes()).unwrap(),
                );
                assert!(send(headers).await.status().is_client_error(), "{name} at {at}");
            }
        }
    }

    // In each member of a Sigilum certificate.
    let good = signed_headers(&site, &agents[2].1).await;
    let certificate = BASE64_URL_SAFE_NO_PAD.decode(&good["sigilum-agent-cert"]).unwrap();
    let certificate: Value = serde_json::from_slice(&certificate).unwrap();
    for member in certificate.as_object().unwrap().keys() {
        let (mut headers, mut forged) = (good.clone(), certificate.clone());
        forged[member] = ANYWHERE.into();
        let forged = BASE64_URL_SAFE_NO_PAD.encode(forged.to_string());
        headers.insert("sigilum-agent-cert", forged.try_into().unwrap());
        assert!(send(headers).await.status().is_client_error(), "{member}");
    }

    // In what the caller publishes.
    world.web.respond(json!({ "keys": [{ "kty": ANYWHERE, "kid": ANYWHERE }] }).to_string());
    let record = format!("v=APERTOID1; url={ANYWHERE}; {ANYWHERE}=1; {ANYWHERE}=2");
    world.dns.set_txt("bot._apertoid.agent.test", TTL, &[&record]);
    for (_, signer) in &agents[..2] {
        assert_eq!(call(&site, signer).await, "403 unknown_key");
    }
    let location = HeaderValue::from_bytes(IN_HEADER.as_bytes()).unwrap();
    world.web.respond((StatusCode::FOUND, [("location", location)]));
    let moved = WebBotAuthSigner::new(SigningKey::generate(), world.web.origin() + "/moved");
    assert_eq!(call(&site, &moved.unwrap()).await, "503 key_unavailable");

    assert_logged(&["redirect", "odd\\t"]);
    assert_logged(&["odd\\r\\nERROR forged"]);
    assert_eq!(
        events(|line| line.contains(|it: char| it.is_control() || it == '\u{202e}')),
        [""; 0]
    );
}
