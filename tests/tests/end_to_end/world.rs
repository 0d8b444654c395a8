//! The servers behind each test, and the agents that publish on them.

use std::time::Duration;

use agentsig::apertoid::Zone;
use agentsig::keys::{KeySet, Secret};
use agentsig::resolve::{Approvals, ResolverBuilder, ResolverLimits, Secrets};
use agentsig::sigilum::Identity;
use agentsig::sign::AnySigner;
use agentsig::test_util::ManualClock;
use agentsig::tower::DirectoryService;
use agentsig::{
    Aip, AipSigner, ApertoId, ApertoIdSigner, Clock, Sigilum, SigilumSigner, SignMiddleware,
    Signer, SigningKey, SystemClock, VerifierBuilder, WebBotAuth, WebBotAuthSigner,
};
use agentsig_tests::{DnsServer, Site, TestCa, TlsServer, loopback_resolver};
use axum::Router;
use reqwest_middleware::ClientWithMiddleware;
use serde_json::Value;

pub(crate) const DNS_AGENT: &str = "apertoid:bot@agent.test";
pub(crate) const AIP_SECRET: &str = "an AIP secret that no log may show";
pub(crate) const TTL: u32 = 120;

pub(crate) struct World {
    pub(crate) ca: TestCa,
    pub(crate) dns: DnsServer,
    pub(crate) web: TlsServer,
    /// Ages the resolver's cache. Signatures keep to real time.
    clock: ManualClock,
}

/// An agent's id and its signer.
pub(crate) type Agent = (String, AnySigner);

impl World {
    pub(crate) async fn new() -> Self {
        let ca = TestCa::new();
        let (dns, web) = (DnsServer::start().await, TlsServer::start(&ca).await);
        Self { ca, dns, web, clock: ManualClock::new(SystemClock.now()) }
    }

    /// A resolver for these servers, with timeouts that a busy machine does not reach.
    pub(crate) fn resolver(&self) -> ResolverBuilder {
        let mut limits = ResolverLimits::default();
        limits.lookup_timeout = Duration::from_mins(1);
        limits.feed_timeout = Duration::from_mins(1);
        loopback_resolver(&self.dns, &self.ca).clock(self.clock.clone()).limits(limits)
    }

    pub(crate) fn advance(&self, secs: u32) {
        self.clock.advance(Duration::from_secs(secs.into()));
    }

    /// Publishes a new key in the directory at `web`.
    pub(crate) fn web_agent(&self) -> WebBotAuthSigner {
        let (key, origin) = (SigningKey::generate(), self.web.origin());
        serve(&self.web, DirectoryService::new(&origin, [key.clone()]).unwrap());
        WebBotAuthSigner::new(key, origin).unwrap()
    }

    /// Publishes a new key for [`DNS_AGENT`].
    pub(crate) fn dns_agent(&self) -> ApertoIdSigner {
        let key = SigningKey::generate();
        self.dns.publish(&zone("https://agent.test/mcp", &key), TTL);
        ApertoIdSigner::new(key, DNS_AGENT).unwrap()
    }

    /// A site for all four schemes, and an agent of each that it knows.
    pub(crate) async fn four_schemes(&self) -> (Site, [Agent; 4]) {
        let (schemes, agents) = self.four_agents();
        (Site::start(schemes).await, agents)
    }

    /// What adds all four schemes to a verifier, and an agent of each that it then knows.
    pub(crate) fn four_agents(
        &self,
    ) -> (impl FnOnce(VerifierBuilder) -> VerifierBuilder, [Agent; 4]) {
        let (alice, secret) =
            (Identity::generate("alice").unwrap(), Secret::new(AIP_SECRET).unwrap());
        let keys = self
            .resolver()
            .approvals(Approvals::list([("alice", alice.verifying_key().clone())]))
            .secrets(Secrets::from_pairs([("partner", secret.clone())]).unwrap())
            .build()
            .unwrap();
        let schemes = |site: VerifierBuilder| {
            site.scheme(WebBotAuth::new(keys.clone()))
                .scheme(ApertoId::new(keys.clone()))
                .scheme(Sigilum::new(keys.clone()))
                .scheme(Aip::new(keys))
        };
        let partner = AipSigner::new(secret, "partner").unwrap().require_signed_responses();
        let agents = [
            (self.web.origin(), AnySigner::new(self.web_agent())),
            (DNS_AGENT.into(), AnySigner::new(self.dns_agent())),
            ("did:sigilum:alice".into(), AnySigner::new(SigilumSigner::new(alice))),
            ("aip:partner".into(), AnySigner::new(partner)),
        ];
        (schemes, agents)
    }
}

pub(crate) fn serve(server: &TlsServer, directory: DirectoryService) {
    server.serve(Router::new().fallback_service(directory));
}

/// The key as a directory lists it, with these members changed.
pub(crate) fn entry(key: &SigningKey, changes: Value) -> Value {
    let mut directory: Value = serde_json::from_str(&listing(key)).unwrap();
    let mut entry = directory["keys"][0].take();
    entry.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    entry
}

pub(crate) fn listing(key: &SigningKey) -> String {
    KeySet::new([key.verifying_key().clone()]).to_directory()
}

pub(crate) fn zone(url: &str, key: &SigningKey) -> Zone {
    let expires = SystemClock.now() + Duration::from_hours(24);
    Zone::new(DNS_AGENT, url, key.verifying_key(), expires).unwrap()
}

/// Settings for a client of a [`Site`], which needs no root certificates.
pub(crate) fn http() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().tls_certs_only([])
}

pub(crate) fn client(signer: impl Signer) -> ClientWithMiddleware {
    SignMiddleware::new(signer).client(http()).unwrap()
}

/// Sends a request, and gives the status with the agent's id or the reason: `403 unknown_key`.
pub(crate) async fn call(site: &Site, signer: &(impl Signer + Clone)) -> String {
    let response = client(signer.clone()).get(site.url("/")).send().await.unwrap();
    format!("{} {}", response.status().as_u16(), site.last().summary())
}

/// What [`call`] gives when the agent is let in.
pub(crate) fn admitted(id: impl AsRef<str>) -> String {
    format!("200 {}", id.as_ref())
}

/// Asserts that the operator's sentence about the latest request has `cause` in it.
#[track_caller]
pub(crate) fn assert_cause(site: &Site, cause: &str) {
    let failure = site.last().verdict.failure().unwrap().to_string();
    assert!(failure.contains(cause), "{cause:?} is not in {failure:?}");
}
