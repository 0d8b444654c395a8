//! The loopback servers at which agents publish their keys, and verifiers that ask them.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig::apertoid::Zone;
use agentsig::keys::{KeySet, Secret};
use agentsig::resolve::{Approvals, ResolverBuilder, Secrets};
use agentsig::rfc9421::{Component, Message, Signature, SignatureParams};
use agentsig::sigilum::Identity;
use agentsig::{Aip, AipSigner, ApertoId, ApertoIdSigner, Sigilum, SigilumSigner};
use agentsig::{Clock, Resolver, SigningKey, SystemClock, Verifier, VerifierBuilder};
use agentsig::{RequestView, WebBotAuth, WebBotAuthSigner};
use anyhow::Result;
use axum::routing::get;
use axum::{Json, Router};
use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, Request};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::runtime::Runtime;

use crate::agents::{Agent, ORIGIN};
use crate::servers::{self, DOMAIN, Records, ReverseZones};

const SERVICE: &str = "shop";
/// How many AIP agents have a secret.
const SECRETS: usize = 100;

pub(crate) struct Site {
    nameserver: SocketAddr,
    records: Records,
    pub(crate) reverse: Arc<Mutex<ReverseZones>>,
    web_port: u16,
    certificate: String,
    /// The Sigilum claims feed.
    claims: Arc<Mutex<Vec<Value>>>,
    pub(crate) runtime: Runtime,
}

impl Site {
    pub(crate) fn start() -> Result<Self> {
        let (runtime, records) = (Runtime::new()?, Records::default());
        let reverse = Arc::<Mutex<ReverseZones>>::default();
        let nameserver = runtime.block_on(servers::dns(records.clone(), reverse.clone()))?;

        let claims = Arc::<Mutex<Vec<Value>>>::default();
        let listed = claims.clone();
        let feed = async move || {
            Json(json!({ "claims": *listed.lock().unwrap(), "pagination": { "has_more": false } }))
        };
        let router = Router::new().route("/v1/namespaces/claims", get(feed));
        let router = router.route("/crawlers.json", get(address_list)).fallback(directory);
        let (web_port, certificate) =
            runtime.block_on(servers::web(router, &format!("*.{DOMAIN}")))?;
        Ok(Self { nameserver, records, reverse, web_port, certificate, claims, runtime })
    }

    fn origin_as(&self, host: &str) -> String {
        format!("https://{host}:{}", self.web_port)
    }

    /// Where a crawler's addresses are listed. They include 192.0.2.0/24.
    pub(crate) fn list_url(&self) -> String {
        self.origin_as(&format!("lists.{DOMAIN}")) + "/crawlers.json"
    }

    /// A resolver with default limits and no pins, which reaches these servers only.
    pub(crate) fn resolver(&self) -> Result<ResolverBuilder> {
        let api = self.origin_as(&format!("sigilum.{DOMAIN}"));
        let signer = SigilumSigner::new(Identity::generate(SERVICE)?);
        Ok(Resolver::builder()
            .nameservers([self.nameserver])
            .extra_ca(&self.certificate)
            .dangerous_allow_networks(["127.0.0.1/32"])
            .secrets(Secrets::from_pairs((0..SECRETS).map(secret))?)
            .approvals(Approvals::feed(api, SERVICE, "service-key", signer)?))
    }

    /// The same for the command, whose file is in `folder`.
    pub(crate) fn discovery_table(&self, folder: &Path) -> Result<String> {
        std::fs::write(folder.join("site.pem"), &self.certificate)?;
        Ok(format!(
            "[discovery]\nnameservers = [\"{}\"]\nextra_ca = \"site.pem\"\n\
             dangerous_allow_networks = [\"127.0.0.1/32\"]",
            self.nameserver
        ))
    }

    /// Signs as DuckDuckGo's crawlers do: with no nonce, and over the authority and the agent alone.
    pub(crate) fn reusable(
        &self,
        number: usize,
        request: Request<Bytes>,
    ) -> Result<Request<Bytes>> {
        let ((url, key), (mut head, body)) = (self.directory_of(number), request.into_parts());
        head.headers.insert("signature-agent", format!("\"{url}\"").try_into()?);
        let (now, origin) = (SystemClock.now(), ORIGIN.parse()?);
        let covered = [Component::new("@authority")?, Component::new("signature-agent")?];
        let params = SignatureParams::new(covered)
            .with_time("created", now)?
            .with_time("expires", now + Duration::from_mins(10))?
            .with_string("keyid", key.verifying_key().thumbprint().unwrap_or_default())?
            .with_string("alg", "ed25519")?
            .with_string("tag", "web-bot-auth")?;
        let base = params.base(&Message::request(RequestView::new(&origin, &head)))?;
        Signature::new("sig1", params, key.sign_local(base.as_bytes())?)?
            .append_to(&mut head.headers)?;
        Ok(Request::from_parts(head, body))
    }

    pub(crate) fn web_bot_auth(&self, number: usize) -> Agent {
        let (url, key) = self.directory_of(number);
        Agent::new(&url, WebBotAuthSigner::new(key, &url).expect("the URL is https"))
    }

    /// The URL of a Web Bot Auth agent, and the key that is published there.
    pub(crate) fn directory_of(&self, number: usize) -> (String, SigningKey) {
        let host = format!("bot-{number:06}.{DOMAIN}");
        (self.origin_as(&host), key_of(&host))
    }

    /// A Web Bot Auth agent whose name the DNS server denies.
    pub(crate) fn nonexistent(&self, number: usize) -> Agent {
        let url = self.origin_as(&format!("bot-{number:06}.nowhere.test"));
        Agent::new(&url, WebBotAuthSigner::new(key_of(&url), &url).expect("the URL is https"))
    }

    pub(crate) fn apertoid(&self, number: usize) -> Result<Agent> {
        let name = format!("bot-{number}@{DOMAIN}");
        let (key, expires) = (key_of(&name), SystemClock.now() + Duration::from_hours(24));
        let zone = Zone::new(&name, "https://bot.example", key.verifying_key(), expires)?;
        for (name, text) in zone.records() {
            self.records.lock().unwrap().insert(name.to_owned(), text);
        }
        Ok(Agent::new(format!("apertoid:{name}"), ApertoIdSigner::new(key, name)?))
    }

    pub(crate) fn sigilum(&self, number: usize) -> Result<Agent> {
        let identity = Identity::generate(&format!("example-{number}"))?;
        let (namespace, key) = (identity.namespace(), identity.public_key());
        let claim = json!({ "namespace": namespace, "public_key": key, "service": SERVICE });
        self.claims.lock().unwrap().push(claim);
        Ok(Agent::new(identity.id().to_owned(), SigilumSigner::new(identity)))
    }

    pub(crate) fn aip(&self, number: usize) -> Result<Agent> {
        let (key_id, secret) = secret(number);
        Ok(Agent::new(format!("aip:{key_id}"), AipSigner::new(secret, key_id)?))
    }
}

/// All four schemes, with their defaults.
pub(crate) fn verifier(resolver: &Resolver) -> VerifierBuilder {
    verifier_with(resolver, Aip::new(resolver.clone()))
}

pub(crate) fn verifier_with(resolver: &Resolver, aip: Aip<Resolver>) -> VerifierBuilder {
    Verifier::builder(ORIGIN)
        .scheme(WebBotAuth::new(resolver.clone()))
        .scheme(ApertoId::new(resolver.clone()))
        .scheme(Sigilum::new(resolver.clone()))
        .scheme(aip)
}

async fn directory(headers: HeaderMap) -> String {
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()?.split(':').next());
    KeySet::new(host.map(|host| key_of(host).verifying_key().clone())).to_directory()
}

/// A few hundred prefixes, none of which adjoins another.
async fn address_list() -> Json<Value> {
    let ipv4 = (0..128).map(|it| json!({ "ipv4Prefix": format!("203.0.113.{}/32", it * 2) }));
    let ipv6 =
        (0..170).map(|it| json!({ "ipv6Prefix": format!("2001:db8:ffff:{:x}::/64", it * 2) }));
    let prefixes: Value =
        ipv4.chain(ipv6).chain([json!({ "ipv4Prefix": "192.0.2.0/24" })]).collect();
    Json(json!({ "creationTime": "2026-01-01T00:00:00Z", "prefixes": prefixes }))
}

/// Keys follow from names, so that the servers need no memory of their agents.
fn key_of(name: &str) -> SigningKey {
    SigningKey::from_ed25519_seed(&Sha256::digest(name).into())
}

fn secret(number: usize) -> (String, Secret) {
    let key_id = format!("bot-{number}");
    let secret = Secret::new(Sha256::digest(&key_id)).expect("a hash is not empty");
    (key_id, secret)
}
