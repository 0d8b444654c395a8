//! Crawlers through the layer, with lists over TLS and reverse DNS on loopback.

mod identity;
mod outages;
mod published;
mod robots;
mod rules;

use std::net::SocketAddr;
use std::time::Duration;

use agentsig::crawlers::Entry;
use agentsig::policy::{Policy, PolicyBuilder};
use agentsig::test_util::ManualClock;
use agentsig::{
    Clock, Crawler, Crawlers, Mode, Purpose, Resolver, SystemClock, Verdict, Verifier,
    VerifierBuilder, VerifyLayer,
};
use agentsig_tests::{DnsServer, TestCa, TlsServer, loopback_resolver};
use axum::Router;
use axum::body::Body;
use http::Request;
use http_body_util::BodyExt;
use tower::ServiceExt;

const HOUR: Duration = Duration::from_hours(1);
const LISTED: &str = "192.0.2.1";
const OTHER: &str = "198.51.100.1";

/// Googlebot's list, which has 192.0.2.0/24, and a name server that knows no crawler's real host.
struct World {
    ca: TestCa,
    dns: DnsServer,
    list: TlsServer,
    clock: ManualClock,
    resolver: Resolver,
}

impl World {
    async fn new() -> Self {
        let (ca, dns, clock) =
            (TestCa::new(), DnsServer::start().await, ManualClock::new(SystemClock.now()));
        let list = TlsServer::start(&ca).await;
        list.respond(r#"{"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}]}"#);
        let resolver = loopback_resolver(&dns, &ca).clock(clock.clone()).build().unwrap();
        Self { ca, dns, list, clock, resolver }
    }

    fn googlebot(&self) -> Entry {
        Entry::new("googlebot", "google", Purpose::Search)
            .user_agents(["Googlebot", "Googlebot-Image"])
            .addresses([self.list.origin()])
            .reverse_dns(["googlebot.com"])
    }

    fn crawlers(&self) -> Crawlers<Resolver> {
        Crawlers::new(self.resolver.clone()).custom(self.googlebot())
    }

    fn site(&self, mode: Mode, add: impl FnOnce(PolicyBuilder) -> PolicyBuilder) -> VerifyLayer {
        site(verifier(self.crawlers()), mode, add)
    }

    fn open_site(&self) -> VerifyLayer {
        open_site(self.crawlers())
    }
}

fn verifier(crawlers: Crawlers<Resolver>) -> VerifierBuilder {
    Verifier::builder("https://shop.example").crawlers(crawlers)
}

fn site(
    verifier: VerifierBuilder,
    mode: Mode,
    add: impl FnOnce(PolicyBuilder) -> PolicyBuilder,
) -> VerifyLayer {
    let verifier = verifier.build().unwrap();
    let policy = add(Policy::builder(&verifier)).build().unwrap();
    VerifyLayer::new(verifier).mode(mode).policy(policy)
}

fn open_site(crawlers: Crawlers<Resolver>) -> VerifyLayer {
    VerifyLayer::new(verifier(crawlers).build().unwrap()).mode(Mode::Optional)
}

fn get(path: &str, user_agent: &str, address: &str) -> Request<Body> {
    let request =
        Request::get(path).header("host", "shop.example").header("user-agent", user_agent);
    request.extension(SocketAddr::new(address.parse().unwrap(), 1)).body(Body::empty()).unwrap()
}

/// The status, each claim's answer, the reason, and the crawler that the handler was given.
async fn send(layer: &VerifyLayer, request: Request<Body>) -> String {
    let handler = async |it: Option<Crawler>| it.map(|it| it.name().to_owned()).unwrap_or_default();
    let app = Router::new().fallback(handler).layer(layer.clone());
    let (head, body) = app.oneshot(request).await.unwrap().into_parts();
    let verdict = head.extensions.get::<Verdict>();
    let mut words = vec![head.status.as_str().to_owned()];
    words.extend(
        verdict.iter().flat_map(|it| it.facts().crawlers()).map(|it| it.answer().to_string()),
    );
    words.extend(verdict.and_then(Verdict::reason).map(|it| format!("({it})")));
    assert_eq!(head.headers.contains_key("retry-after"), matches!(head.status.as_u16(), 429 | 503));
    if head.status == 200 {
        words.push(String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap());
    }
    words.join(" ").trim().to_owned()
}

async fn googlebot(layer: &VerifyLayer, address: &str) -> String {
    send(layer, get("/", "Mozilla/5.0 (compatible; Googlebot/2.1)", address)).await
}

const VERIFIED: &str = "200 verified googlebot";
const CLAIMED: &str = "200 claimed";
const IMPOSTOR: &str = "403 impostor (impostor)";
