use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::Response;

use super::{Config, MapRefusal, Origins, Verifier};
use crate::keys::RSA_BITS;
use crate::nonce::{AnyNonceStore, NonceStore};
use crate::scheme::Scheme;
use crate::scheme::erased::AnyScheme;
use crate::{Clock, ConfigError, Limits, SystemClock, Verdict};

/// Configures a [`Verifier`]. Mistakes are reported by [`build`](Self::build).
#[must_use]
pub struct VerifierBuilder {
    origins: Vec<String>,
    aliases: Vec<(String, String)>,
    allow_http: bool,
    schemes: Vec<Box<dyn AnyScheme>>,
    allowed: Option<Vec<String>>,
    named: Vec<String>,
    nonces: Option<AnyNonceStore>,
    clock: Box<dyn Clock>,
    limits: Limits,
    map_refusal: Option<MapRefusal>,
}

impl VerifierBuilder {
    pub(super) fn new(origin: String) -> Self {
        Self {
            origins: vec![origin],
            aliases: Vec::new(),
            allow_http: false,
            schemes: Vec::new(),
            allowed: None,
            named: Vec::new(),
            nonces: None,
            clock: Box::new(SystemClock),
            limits: Limits::default(),
            map_refusal: None,
        }
    }

    /// Accepts a scheme. The order decides which of several verified signatures gives the
    /// [`VerifiedAgent`](crate::VerifiedAgent), and the first scheme refuses unsigned requests.
    pub fn scheme(mut self, scheme: impl Scheme) -> Self {
        self.schemes.push(Box::new(scheme));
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
        self.clock = Box::new(clock);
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
        self.map_refusal = Some(Box::new(map));
        self
    }

    /// Checks the settings and builds the verifier.
    pub fn build(self) -> Result<Verifier, ConfigError> {
        let origins = Origins::new(&self.origins, &self.aliases, self.allow_http)?;
        self.check_schemes()?;
        self.check_limits()?;
        let allowed = self.allowed.as_deref().map(|ids| self.canonical(ids)).transpose()?;
        let mut named = self.canonical(&self.named)?;
        named.extend(allowed.iter().flatten().cloned());
        let headers: HashSet<_> = self.schemes.iter().flat_map(|scheme| scheme.headers()).collect();
        Ok(Verifier(Arc::new(Config {
            origins,
            schemes: self.schemes,
            headers: headers.into_iter().collect(),
            allowed,
            named,
            nonces: self.nonces.unwrap_or_default(),
            clock: self.clock,
            limits: self.limits,
            map_refusal: self.map_refusal,
        })))
    }

    fn check_schemes(&self) -> Result<(), ConfigError> {
        if self.schemes.is_empty() {
            return Err(ConfigError::new("a verifier needs at least one scheme"));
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
        let problem = if *max_signatures == 0 {
            "max_signatures must be at least 1"
        } else if max_body_bytes > max_buffered_bytes {
            "max_body_bytes must not exceed max_buffered_bytes"
        } else if !RSA_BITS.contains(rsa_bits.start()) || !RSA_BITS.contains(rsa_bits.end()) {
            "rsa_bits must lie within 2048 to 8192"
        } else {
            return Ok(());
        };
        Err(ConfigError::new(problem))
    }

    fn canonical(&self, ids: &[String]) -> Result<HashSet<String>, ConfigError> {
        let canonical = |id: &String| {
            self.schemes.iter().find_map(|scheme| scheme.canonical_id(id)).ok_or_else(|| {
                let id = crate::text::without_secrets(id);
                ConfigError::new(format!("{id:?} is not an agent id of any enabled scheme"))
            })
        };
        ids.iter().map(canonical).collect()
    }
}

impl fmt::Debug for VerifierBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifierBuilder").field("origins", &self.origins).finish_non_exhaustive()
    }
}
