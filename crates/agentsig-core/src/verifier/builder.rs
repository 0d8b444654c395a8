use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::Response;

use super::{Finder, IntoFinder, KnownCrawlers, MapRefusal, Origins, Pipeline, Verifier};
use crate::ids::AgentIds;
use crate::keys::RSA_BITS;
use crate::nonce::{AnyNonceStore, NonceStore};
use crate::replay::{History, Records};
use crate::scheme::Scheme;
use crate::scheme::erased::AnyScheme;
use crate::{Clock, ConfigError, Limits, SystemClock, Verdict};

/// Configures a [`Verifier`]. Mistakes are reported by [`build`](Self::build).
#[must_use]
pub struct VerifierBuilder {
    origins: Vec<String>,
    aliases: Vec<(String, String)>,
    allow_http: bool,
    schemes: Vec<Arc<dyn AnyScheme>>,
    allowed: Option<Vec<String>>,
    named: Vec<String>,
    crawlers: Option<Result<Box<dyn Finder>, ConfigError>>,
    nonces: Option<AnyNonceStore>,
    clock: Arc<dyn Clock>,
    limits: Limits,
    map_refusal: Option<MapRefusal>,
}

impl Verifier {
    /// Starts a verifier for requests to `origin`, such as `https://api.example.com`: the URL that
    /// agents use, whatever proxies stand in between. Its first label may be `*`.
    ///
    /// Signatures are checked against the configured origins, and `Host` only picks among them.
    /// Otherwise any site that an agent visits could replay its signature here.
    pub fn builder(origin: impl Into<String>) -> VerifierBuilder {
        VerifierBuilder::new(origin.into())
    }
}

impl VerifierBuilder {
    fn new(origin: String) -> Self {
        Self {
            origins: vec![origin],
            aliases: Vec::new(),
            allow_http: false,
            schemes: Vec::new(),
            allowed: None,
            named: Vec::new(),
            crawlers: None,
            nonces: None,
            clock: Arc::new(SystemClock),
            limits: Limits::default(),
            map_refusal: None,
        }
    }

    /// Accepts a scheme. The order decides which of several verified signatures gives the
    /// [`VerifiedAgent`](crate::VerifiedAgent), and the first scheme refuses unsigned requests.
    pub fn scheme(mut self, scheme: impl Scheme) -> Self {
        self.schemes.push(Arc::new(scheme));
        self
    }

    /// Also knows crawlers that do not sign. It takes `Crawlers`, of the feature `crawlers`.
    ///
    /// A crawler is checked by the client's address, so only the layer and the engine see crawlers, and
    /// [`Verifier::verify`] does not. With this, a verifier needs no scheme.
    pub fn crawlers(mut self, crawlers: impl IntoFinder) -> Self {
        self.crawlers = Some(crawlers.into_finder());
        self
    }

    /// Adds another origin.
    pub fn origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// Treats requests with this `Host`, such as `app:8080`, as addressed to one of the origins.
    /// This is for proxies that rewrite `Host`; `Forwarded` and `X-Forwarded-*` are never read.
    pub fn host_alias(mut self, host: impl Into<String>, origin: impl Into<String>) -> Self {
        self.aliases.push((host.into(), origin.into()));
        self
    }

    /// Accepts `http` origins beyond loopback, where an onlooker can take a signature and use it first.
    pub fn dangerous_allow_http(mut self) -> Self {
        self.allow_http = true;
        self
    }

    /// Allows only the agents with these ids, and those of other calls. Others are `not_allowed`
    /// before any lookup. An empty list allows nobody; without a call, any agent is allowed.
    ///
    /// `*` stands for the first label of a host, as in `https://*.signer.example`. Agents that only
    /// match such an id are allowed, but not [named](Self::name_agents).
    pub fn allow(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.allowed.get_or_insert_default().extend(ids.into_iter().map(Into::into));
        self
    }

    /// Gives these agents lookups, cache room and nonce room that strangers cannot use up, without
    /// shutting others out. Agents on the allow-list have this already.
    pub fn name_agents(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.named.extend(ids.into_iter().map(Into::into));
        self
    }

    /// Sets where nonces are recorded. The default, a
    /// [`MemoryNonceStore`](crate::nonce::MemoryNonceStore), protects one process.
    pub fn nonce_store(mut self, store: impl NonceStore) -> Self {
        self.nonces = Some(AnyNonceStore::new(store));
        self
    }

    /// Sets the clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Arc::new(clock);
        self
    }

    /// Sets the limits.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Changes or replaces each refusal. `map` gets the verdict and the scheme's own response.
    pub fn map_refusal(
        mut self,
        map: impl Fn(&Verdict, Response<Bytes>) -> Response<Bytes> + Send + Sync + 'static,
    ) -> Self {
        self.map_refusal = Some(Arc::new(map));
        self
    }

    /// Checks the settings and builds the verifier.
    pub fn build(mut self) -> Result<Verifier, ConfigError> {
        let origins = Origins::new(&self.origins, &self.aliases, self.allow_http)?;
        self.check_schemes()?;
        self.check_limits()?;
        let finder = self.crawlers.take().transpose()?;
        let crawlers =
            finder.map(|it| Arc::new(KnownCrawlers::new(it, |id| self.canonical_id(id))));
        let allowed = self
            .allowed
            .as_deref()
            .map(|ids| self.canonical("allow", ids, crawlers.as_deref()))
            .transpose()?;
        let named = self.canonical("named_agents", &self.named, crawlers.as_deref())?;
        if named.has_wildcards() {
            tracing::warn!(
                "an id with * names no agent, since there is no end of those that match it"
            );
        }
        let named = allowed.iter().chain([&named]).flat_map(AgentIds::exact);
        let named = named.map(str::to_owned).collect();
        let headers: HashSet<_> = self.schemes.iter().flat_map(|scheme| scheme.headers()).collect();
        Ok(Verifier(Arc::new(Pipeline {
            origins: origins.into(),
            #[cfg(feature = "metrics")]
            series: self.schemes.iter().map(|it| super::telemetry::Series::of(it.name())).collect(),
            schemes: self.schemes.into(),
            headers: headers.into_iter().collect(),
            allowed,
            named,
            crawlers,
            records: Records::new(self.nonces.unwrap_or_default()),
            history: History::default(),
            clock: self.clock,
            limits: self.limits,
            map_refusal: self.map_refusal,
        })))
    }

    fn check_schemes(&self) -> Result<(), ConfigError> {
        if self.schemes.is_empty() && self.crawlers.is_none() {
            return Err(ConfigError::new("a verifier needs at least one scheme").at("schemes"));
        }
        let mut names = HashSet::new();
        for scheme in &self.schemes {
            // The second would see each nonce as a replay of the first.
            if !names.insert(scheme.name()) {
                return Err(ConfigError::new(format!(
                    "the scheme {} is added twice",
                    scheme.name()
                )));
            }
            scheme.validate()?;
        }
        Ok(())
    }

    fn check_limits(&self) -> Result<(), ConfigError> {
        let Limits { max_signatures, max_body_bytes, max_buffered_bytes, rsa_bits, .. } =
            &self.limits;
        let (setting, problem) = if *max_signatures == 0 {
            ("max_signatures", "max_signatures must be at least 1")
        } else if max_body_bytes > max_buffered_bytes {
            let is_lowered = *max_buffered_bytes < Limits::default().max_buffered_bytes;
            let setting = if is_lowered { "max_buffered_bytes" } else { "max_body_bytes" };
            (setting, "max_body_bytes must not exceed max_buffered_bytes")
        } else if !RSA_BITS.contains(rsa_bits.start()) || !RSA_BITS.contains(rsa_bits.end()) {
            ("min_rsa_bits", "rsa_bits must lie within 2048 to 8192")
        } else {
            return Ok(());
        };
        Err(ConfigError::new(problem).at(setting))
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        self.schemes.iter().find_map(|scheme| scheme.canonical_id(id))
    }

    fn canonical(
        &self,
        setting: &str,
        ids: &[String],
        crawlers: Option<&KnownCrawlers>,
    ) -> Result<AgentIds, ConfigError> {
        let read = |ids| AgentIds::new(ids, |id| self.canonical_id(id), |id| crawlers?.select(id));
        for id in ids {
            read(std::slice::from_ref(id)).map_err(|error| error.at_member(setting, id))?;
        }
        read(ids)
    }
}

impl fmt::Debug for VerifierBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifierBuilder").field("origins", &self.origins).finish_non_exhaustive()
    }
}
