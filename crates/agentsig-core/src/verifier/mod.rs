mod attempt;
mod body;
mod builder;
mod entry;
mod keys;
mod nested;
mod origins;
mod parse;
mod pipeline;
mod refusal;
mod retired;
#[cfg(feature = "metrics")]
mod series;
mod spend;
mod telemetry;
mod waiting;

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Response};

pub(crate) use self::body::hash_chunks;
pub use self::builder::VerifierBuilder;
use self::origins::Origins;
pub use self::pipeline::{Examination, Sender};
pub use self::telemetry::{Timer, report};
use crate::ids::AgentIds;
use crate::nonce::AnyNonceStore;
use crate::scheme::erased::AnyScheme;
use crate::{Clock, Limits, Origin, UnixTime, Verdict};

/// Decides who sent a request. Cheap to clone; clones share their nonce store.
///
/// Every signature goes through the same steps, with the cheap ones first and state changes last:
/// parse; check origin, coverage, time and allow-list; find the key; check the signature and the
/// body; record the nonce.
#[derive(Clone)]
pub struct Verifier(Arc<Config>);

#[derive(Clone)]
struct Config {
    origins: Origins,
    schemes: Arc<[Arc<dyn AnyScheme>]>,
    /// In the order of the schemes.
    #[cfg(feature = "metrics")]
    series: Arc<[series::Series]>,
    /// Every scheme's headers, each once.
    headers: Vec<HeaderName>,
    /// `None` allows any agent.
    allowed: Option<AgentIds>,
    named: foldhash::HashSet<String>,
    nonces: AnyNonceStore,
    clock: Arc<dyn Clock>,
    limits: Limits,
    map_refusal: Option<MapRefusal>,
    retired: retired::Retired,
    compared: Arc<Compared>,
}

/// The last outer store that was compared with ours, and whether the two share their records.
#[derive(Default)]
struct Compared(Mutex<Option<(AnyNonceStore, bool)>>);

type MapRefusal = Arc<dyn Fn(&Verdict, Response<Bytes>) -> Response<Bytes> + Send + Sync>;

impl Verifier {
    /// The limits in force.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// This verifier as the successor of `previous`: with its nonce store, and with what keeps a
    /// wider window from reopening a replay.
    #[doc(hidden)]
    #[must_use]
    pub fn succeeding(&self, previous: &Self) -> Self {
        let (new, old) = (&*self.0, &*previous.0);
        let retired = old.retired.after(&old.schemes, &new.schemes, previous.now());
        let (nonces, compared) = (old.nonces.clone(), old.compared.clone());
        Self(Arc::new(Config { nonces, retired, compared, ..new.clone() }))
    }

    /// This verifier with more named agents, given by canonical id.
    #[doc(hidden)]
    #[must_use]
    pub fn naming<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Self {
        let mut config = Config::clone(&self.0);
        config.named.extend(ids.map(str::to_owned));
        Self(Arc::new(config))
    }

    /// Whether the configuration names the agent with this canonical id.
    #[doc(hidden)]
    pub fn is_named(&self, id: &str) -> bool {
        self.0.named.contains(id)
    }

    /// Whether both stem from one builder.
    #[doc(hidden)]
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0.schemes, &other.0.schemes)
    }

    /// Whether a request can be addressed to this host.
    #[doc(hidden)]
    pub fn serves_host(&self, host: &str) -> bool {
        self.0.origins.serves_host(host)
    }

    /// Whether the allow-list, if there is one, has all of `ids`.
    #[doc(hidden)]
    pub fn allows(&self, ids: &AgentIds) -> bool {
        self.0.allowed.as_ref().is_none_or(|allowed| allowed.includes(ids))
    }

    pub(crate) fn origin_of(&self, head: &Parts) -> Option<Cow<'_, Origin>> {
        self.0.origins.select(head).ok()
    }

    pub(crate) fn canonical_id(&self, id: &str) -> Option<String> {
        self.0.schemes.iter().find_map(|scheme| scheme.canonical_id(id))
    }

    pub(crate) fn now(&self) -> UnixTime {
        self.0.clock.now()
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schemes: Vec<_> = self.0.schemes.iter().map(|scheme| scheme.name()).collect();
        f.debug_struct("Verifier")
            .field("origins", &self.0.origins)
            .field("schemes", &schemes)
            .finish_non_exhaustive()
    }
}
