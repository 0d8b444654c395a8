//! The configuration file, and the library's objects that it describes. A key that is absent
//! leaves the library's default alone.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use agentsig_core::resolve::KeyResolver;
use agentsig_core::{Limits, Mode, Verifier, VerifierBuilder};
use agentsig_policy::internal::{EngineExt, Networks, Peer};
use agentsig_policy::{Engine, Policy};
use agentsig_resolve::{Resolver, ResolverBuilder};
use agentsig_schemes::web_bot_auth::WebBotAuth;
use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::crawlers::CrawlerTables;
use crate::discovery::Discovery;
use crate::document::{Document, keys_of};
use crate::files;
use crate::locate::{self, Locate, mistake};
use crate::nonces::{Contents, Nonces, Store};
use crate::policy::{ModeName, PolicyTables};
use crate::schemes::{Inputs, Schemes};
use crate::servers::{DirectorySettings, ForwardAuthSettings, ProxySettings, Servers};
use crate::values::{Chain, Secs, networks, set};
use crate::wording::{self, Home};

/// Everything that a file says.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// What paths are relative to.
    #[serde(skip)]
    pub folder: PathBuf,
    #[serde(skip)]
    path: Option<PathBuf>,
    #[serde(skip)]
    pub(crate) text: Zeroizing<String>,

    origins: Vec<String>,
    host_aliases: BTreeMap<String, String>,
    dangerous_allow_http: bool,
    /// Which requests pass.
    #[serde(with = "ModeName")]
    pub mode: Mode,
    allow: Option<Vec<String>>,
    named_agents: Vec<String>,
    pub(crate) ask_for_signatures: bool,
    #[serde(deserialize_with = "networks")]
    trusted_proxies: Networks,

    max_header_bytes: Option<usize>,
    max_signatures: Option<usize>,
    max_components: Option<usize>,
    max_body_bytes: Option<usize>,
    max_buffered_bytes: Option<usize>,
    body_timeout_secs: Option<Secs>,
    response_timeout_secs: Option<Secs>,
    max_drain_bytes: Option<usize>,
    drain_timeout_secs: Option<Secs>,
    min_rsa_bits: Option<usize>,
    max_rsa_bits: Option<usize>,

    pub(crate) nonces: Nonces,
    discovery: Discovery,

    /// The schemes that are on.
    #[serde(skip)]
    pub schemes: Schemes,
    /// The crawlers that are known, and what binds them.
    #[serde(skip)]
    pub crawlers: CrawlerTables,
    /// What verified agents may do.
    #[serde(skip)]
    pub policy: PolicyTables,
    /// The servers that the command runs.
    #[serde(skip)]
    pub servers: Servers,
}

impl Settings {
    /// Reads a file, but none of the files that it names.
    pub fn load(path: &Path) -> Result<Self> {
        let mut settings =
            Self::parse(&files::read_config(path)?).with_context(|| files::name(path))?;
        let folder = path.parent().unwrap_or(path).to_owned();
        settings.policy.folder = folder.clone();
        Ok(Self { folder, path: Some(path.to_owned()), ..settings })
    }

    /// Reads the text of a file.
    pub fn parse(text: &str) -> Result<Self> {
        let parse = || {
            let mut document = Document::parse(text)?;
            let settings = Self {
                text: text.to_owned().into(),
                schemes: document.take()?,
                crawlers: document.take()?,
                policy: document.take()?,
                servers: document.take()?,
                ..document.take()?
            };
            document.finish().map(|()| settings)
        };
        let mut settings = parse().map_err(|it| anyhow!(wording::explain(&it, text, &homes())))?;
        settings.schemes.check_sources().map_err(|error| settings.locate(error))?;
        settings.servers.trust(&settings.trusted_proxies);
        Ok(settings)
    }

    /// Puts the file, the line and the key before an error that these settings led to.
    pub fn locate(&self, error: anyhow::Error) -> anyhow::Error {
        let message = locate::explain(&error, &self.text);
        match &self.path {
            Some(path) => anyhow!("{}: {message}", files::name(path)),
            None => anyhow!(message),
        }
    }

    /// Stands in for a file: this discovery, and no origin or scheme yet.
    pub fn discovering(discovery: Discovery) -> Self {
        Self { discovery, ..Self::default() }
    }

    /// Turns every scheme on, for requests with this `host` that were sent to `origin`.
    pub fn accepting(self, origin: String, host: String) -> Self {
        Self {
            origins: vec![origin.clone()],
            host_aliases: [(host, origin)].into(),
            dangerous_allow_http: true,
            max_body_bytes: Some(Limits::default().max_buffered_bytes),
            schemes: Schemes::all(),
            ..self
        }
    }

    /// Where keys come from.
    pub fn resolver(&self) -> Result<ResolverBuilder> {
        let resolver = self.discovery.resolver(&self.folder).at("discovery")?;
        self.schemes.add_sources(resolver, &self.folder)
    }

    /// Where nonces are kept.
    pub fn store(&self) -> Result<Store> {
        Ok(self.store_and_contents()?.0)
    }

    pub(crate) fn store_and_contents(&self) -> Result<(Store, Contents)> {
        let mut contents = Contents::default();
        let store = self.nonces.store(&self.folder, &mut contents).at("nonces")?;
        Ok((store, contents))
    }

    /// Everything but the nonce store and the crawlers. `adjust` has the last word on Web Bot Auth.
    pub fn verifier<R: KeyResolver + Clone>(
        &self,
        resolver: &R,
        adjust: impl Fn(WebBotAuth<R>) -> WebBotAuth<R>,
    ) -> Result<VerifierBuilder> {
        let (first, others) = self.origins.split_first().context(
            r#"origins must list the URLs that agents use, as in origins = ["https://api.example.com"]"#,
        ).at("origins")?;
        let mut verifier = others
            .iter()
            .fold(Verifier::builder(first), VerifierBuilder::origin)
            .when(self.dangerous_allow_http, VerifierBuilder::dangerous_allow_http)
            .with(self.allow.as_ref(), VerifierBuilder::allow)
            .name_agents(&self.named_agents)
            .limits(self.limits()?);
        for (host, origin) in &self.host_aliases {
            verifier = verifier.host_alias(host, origin);
        }
        self.schemes.add_to(verifier, &Inputs { resolver, folder: &self.folder, adjust: &adjust })
    }

    /// Adds the crawlers, if they are on.
    pub fn add_crawlers(
        &self,
        verifier: VerifierBuilder,
        resolver: &Resolver,
    ) -> Result<VerifierBuilder> {
        Ok(verifier.with(self.crawlers.build(resolver, &self.folder)?, VerifierBuilder::crawlers))
    }

    /// A connection from `address`, as the proxy, or else forward auth or the layer, would see it.
    pub fn peer(&self, address: IpAddr) -> Peer {
        let Servers { proxy, forward_auth, .. } = &self.servers;
        let own = proxy.as_ref().map(|it| &it.trusted_proxies);
        let own = own.or(forward_auth.as_ref().map(|it| &it.trusted_proxies));
        Peer { address, trusted: own.unwrap_or(&self.trusted_proxies).clone(), is_asking: false }
    }

    /// What decides about requests.
    pub fn engine(&self, verifier: Verifier, policy: Option<Policy>) -> Engine {
        let proxies = Some(self.trusted_proxies.clone()).filter(|it| *it != Networks::default());
        Engine::new(verifier)
            .mode(self.mode)
            .with(policy, Engine::policy)
            .when(self.ask_for_signatures, Engine::ask_for_signatures)
            .with(proxies, Engine::trusting)
    }

    fn limits(&self) -> Result<Limits> {
        let mut limits = Limits::default();
        set(&mut limits.max_header_bytes, self.max_header_bytes);
        set(&mut limits.max_signatures, self.max_signatures);
        set(&mut limits.max_components, self.max_components);
        set(&mut limits.max_body_bytes, self.max_body_bytes);
        set(&mut limits.max_buffered_bytes, self.max_buffered_bytes);
        set(&mut limits.body_timeout, self.body_timeout_secs);
        set(&mut limits.response_timeout, self.response_timeout_secs);
        set(&mut limits.max_drain_bytes, self.max_drain_bytes);
        set(&mut limits.drain_timeout, self.drain_timeout_secs);
        let (min, max) = limits.rsa_bits.into_inner();
        for (key, bits) in
            [("min_rsa_bits", self.min_rsa_bits), ("max_rsa_bits", self.max_rsa_bits)]
        {
            if bits.is_some_and(|bits| !(min..=max).contains(&bits)) {
                return mistake(key, format!("{key} must lie within {min} to {max}"));
            }
        }
        limits.rsa_bits = self.min_rsa_bits.unwrap_or(min)..=self.max_rsa_bits.unwrap_or(max);
        if limits.rsa_bits.is_empty() {
            return mistake("min_rsa_bits", "min_rsa_bits must not exceed max_rsa_bits");
        }
        Ok(limits)
    }
}

/// Where the keys belong that are most often put in the wrong place.
fn homes() -> [Home; 7] {
    [
        ("", keys_of::<Settings>()),
        ("", keys_of::<PolicyTables>()),
        ("proxy", keys_of::<ProxySettings>()),
        ("forward_auth", keys_of::<ForwardAuthSettings>()),
        ("directory", keys_of::<DirectorySettings>()),
        ("discovery", keys_of::<Discovery>()),
        ("nonces", keys_of::<Nonces>()),
    ]
}
