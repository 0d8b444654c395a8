//! Finds out who sent a request. [`pipeline`] has the steps, in their order.

mod body;
mod builder;
mod crawlers;
mod origins;
mod pipeline;
mod refusal;
mod telemetry;
mod waiting;

use std::borrow::Cow;
use std::fmt;
use std::future::{pending, ready};
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Request, Response};

pub(crate) use self::body::hash_chunks;
pub use self::builder::VerifierBuilder;
use self::crawlers::KnownCrawlers;
pub use self::crawlers::{Clues, Finder, IntoFinder};
use self::origins::Origins;
pub use self::pipeline::{Examination, Sender, is_first_use};
pub use self::refusal::Wording;
pub use self::telemetry::{Timer, report};
use crate::ids::AgentIds;
use crate::replay::{History, Records};
use crate::scheme::erased::AnyScheme;
use crate::{
    BoxFuture, Clock, ConfigError, CrawlerClaim, Facts, Failure, Limits, Origin, Reason, UnixTime,
    Verdict,
};

/// Decides who sent a request. Cheap to clone; clones share their nonce store.
///
/// Every signature goes through the same steps, with the cheap ones first and state changes last:
/// parse; check origin, coverage, time and allow-list; find the key; check the signature and the
/// body; record the nonce.
#[derive(Clone)]
pub struct Verifier(Arc<Pipeline>);

/// What the steps work with.
#[derive(Clone)]
struct Pipeline {
    origins: Arc<Origins>,
    schemes: Arc<[Arc<dyn AnyScheme>]>,
    /// In the order of the schemes.
    #[cfg(feature = "metrics")]
    series: Arc<[telemetry::Series]>,
    /// Every scheme's headers, each once.
    headers: Vec<HeaderName>,
    /// `None` allows any agent.
    allowed: Option<AgentIds>,
    named: foldhash::HashSet<String>,
    crawlers: Option<Arc<KnownCrawlers>>,
    records: Records,
    history: History,
    clock: Arc<dyn Clock>,
    limits: Limits,
    map_refusal: Option<MapRefusal>,
}

type MapRefusal = Arc<dyn Fn(&Verdict, Response<Bytes>) -> Response<Bytes> + Send + Sync>;

impl Verifier {
    /// The limits in force.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// Verifies a request whose body is in memory, and records its nonces.
    pub async fn verify(&self, request: &Request<Bytes>) -> Verdict {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = request.method().clone();
        head.uri = request.uri().clone();
        head.version = request.version();
        head.headers = request.headers().clone();
        head.extensions = request.extensions().clone();
        let body = ready(Ok(std::slice::from_ref(request.body())));
        self.run(&head, request.body().is_empty(), body).await
    }

    /// Verifies a request whose body has yet to be read, and records its nonces.
    ///
    /// `body` yields the whole body in chunks, within the [`limits`](Self::limits). It is polled
    /// only if a signature covers the body and has passed every check that can come first. AIP also
    /// has it read for an agent that is unknown or not allowed, to hide which key ids exist. The request
    /// counts as having a body, so [`Part::Body`](crate::Part::Body) is met only if the signature
    /// covers it.
    pub async fn verify_streaming<'b>(
        &self,
        head: &Parts,
        body: impl Future<Output = Result<&'b [Bytes], Failure>> + Send,
    ) -> Verdict {
        self.run(head, false, body).await
    }

    /// The verdict, if the request is plainly unsigned. This is the fast path for most traffic: it
    /// neither waits nor allocates. On `None`, verify the request.
    pub fn verify_unsigned(&self, head: &Parts) -> Option<Verdict> {
        self.if_unsigned(head).inspect(|verdict| report(verdict, None))
    }

    async fn run<'b>(
        &self,
        head: &Parts,
        is_empty: bool,
        body: impl Future<Output = Result<&'b [Bytes], Failure>> + Send,
    ) -> Verdict {
        let timer = Timer::start();
        let verdict = self.examine(head, pending()).await.conclude(is_empty, body).await;
        report(&verdict, Some(timer));
        verdict
    }

    pub(crate) fn origin_of(&self, head: &Parts) -> Option<Cow<'_, Origin>> {
        self.0.origins.select(head).ok()
    }

    pub(crate) fn canonical_id(&self, id: &str) -> Option<String> {
        self.0.schemes.iter().find_map(|scheme| scheme.canonical_id(id))
    }

    pub(crate) fn code(&self, scheme: usize, reason: Reason) -> Option<&'static str> {
        self.0.schemes[scheme].code(reason)
    }

    /// Adds every scheme's invitation to sign to a response's headers.
    pub(crate) fn invite(&self, headers: &mut HeaderMap) {
        self.0.schemes.iter().for_each(|scheme| scheme.invite(headers));
    }

    pub(crate) fn now(&self) -> UnixTime {
        self.0.clock.now()
    }
}

/// What the engine and the policy need of a [`Verifier`].
pub trait VerifierExt {
    /// [`Verifier::verify_unsigned`], without its report.
    fn if_unsigned(&self, head: &Parts) -> Option<Verdict>;

    /// The steps before the body. `read_ahead` is polled while lookups wait, and if it ends, those
    /// for strangers are given up.
    fn examine<'r>(
        &'r self,
        head: &'r Parts,
        read_ahead: impl Future<Output = ()> + Send,
    ) -> impl Future<Output = Examination<'r>> + Send;

    /// This verifier as the successor of `previous`: with its nonce store, with what its schemes have
    /// learnt, and with what keeps a wider window from reopening a replay.
    #[must_use]
    fn succeeding(&self, previous: &Self) -> Self;

    /// This verifier with more named agents, given by canonical id.
    #[must_use]
    fn naming<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Self;

    /// Whether both stem from one builder.
    fn is(&self, other: &Self) -> bool;

    /// Whether a request can be addressed to this host, which may start with `*.`.
    fn serves_host(&self, host: &str) -> bool;

    /// The allow-list, if there is one.
    fn allowed(&self) -> Option<&AgentIds>;

    /// Whether it has a catalogue of crawlers.
    fn knows_crawlers(&self) -> bool;

    /// The token in `User-Agent` that claims a crawler.
    fn crawler_token(&self, headers: &HeaderMap) -> Option<usize>;

    /// Looks into the crawlers of a request whose address is set, if it has a `token` or signs as one.
    fn identify_crawlers<'a>(
        &'a self,
        head: &'a Parts,
        verdict: &'a Verdict,
        token: Option<usize>,
    ) -> Option<BoxFuture<'a, Arc<[CrawlerClaim]>>>;

    /// Reads ids as [`allow`](VerifierBuilder::allow) does.
    fn agent_ids(
        &self,
        ids: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<AgentIds, ConfigError>;

    /// The headers that the schemes parse.
    fn headers(&self) -> &[HeaderName];
}

impl VerifierExt for Verifier {
    fn if_unsigned(&self, head: &Parts) -> Option<Verdict> {
        let mut schemes = self.0.schemes.iter();
        let concerns_one =
            schemes.any(|it| it.detect(&head.headers) || it.demands_signature(head).is_some());
        (!concerns_one).then(|| Verdict::new(self, head, Facts::default()))
    }

    fn examine<'r>(
        &'r self,
        head: &'r Parts,
        read_ahead: impl Future<Output = ()> + Send,
    ) -> impl Future<Output = Examination<'r>> + Send {
        Examination::start(self, head, read_ahead)
    }

    fn succeeding(&self, previous: &Self) -> Self {
        let (new, old) = (&*self.0, &*previous.0);
        for scheme in new.schemes.iter() {
            let replaced = old.schemes.iter().filter(|it| it.name() == scheme.name());
            replaced.for_each(|replaced| scheme.take_over_from(&**replaced));
        }
        let history = old.history.after(&old.schemes, &new.schemes, previous.now());
        Self(Arc::new(Pipeline { records: old.records.clone(), history, ..new.clone() }))
    }

    fn naming<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Self {
        let mut pipeline = Pipeline::clone(&self.0);
        pipeline.named.extend(ids.map(str::to_owned));
        Self(Arc::new(pipeline))
    }

    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0.schemes, &other.0.schemes)
    }

    fn serves_host(&self, host: &str) -> bool {
        self.0.origins.serves_host(host)
    }

    fn allowed(&self) -> Option<&AgentIds> {
        self.0.allowed.as_ref()
    }

    fn knows_crawlers(&self) -> bool {
        self.0.crawlers.is_some()
    }

    #[inline]
    fn crawler_token(&self, headers: &HeaderMap) -> Option<usize> {
        self.0.crawlers.as_ref()?.finder.token(headers)
    }

    #[inline]
    fn identify_crawlers<'a>(
        &'a self,
        head: &'a Parts,
        verdict: &'a Verdict,
        token: Option<usize>,
    ) -> Option<BoxFuture<'a, Arc<[CrawlerClaim]>>> {
        self.0.crawlers.as_ref()?.identify(head, verdict, token)
    }

    fn agent_ids(
        &self,
        ids: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<AgentIds, ConfigError> {
        AgentIds::new(ids, |id| self.canonical_id(id), |id| self.0.crawlers.as_ref()?.select(id))
    }

    fn headers(&self) -> &[HeaderName] {
        &self.0.headers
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
