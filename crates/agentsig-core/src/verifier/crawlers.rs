//! Where a catalogue of crawlers joins the verifier.

use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderMap;
use http::request::Parts;

use crate::ids::Selection;
use crate::{BoxFuture, ConfigError, Crawler, CrawlerClaim, Verdict};

/// A catalogue, and the means to check a claim. Crawlers and tokens are known by their places in it.
pub trait Finder: Send + Sync + 'static {
    /// Every crawler.
    fn crawlers(&self) -> Vec<Crawler>;

    /// The crawlers that `id` stands for, or `None` if it is no id of crawlers.
    fn select(&self, id: &str) -> Option<Result<Vec<usize>, ConfigError>>;

    /// The token in `User-Agent` that claims a crawler.
    fn token(&self, headers: &HeaderMap) -> Option<usize>;

    /// What is known of the crawlers that a request signs as, and then of the one that it names.
    fn identify<'a>(&'a self, clues: Clues<'a>) -> BoxFuture<'a, Arc<[CrawlerClaim]>>;
}

/// The settings of a [`Finder`].
pub trait IntoFinder {
    /// Checks them.
    fn into_finder(self) -> Result<Box<dyn Finder>, ConfigError>;
}

/// What points to a crawler in one request.
#[derive(Debug)]
pub struct Clues<'a> {
    /// The request.
    pub head: &'a Parts,
    /// Its signatures and its address.
    pub verdict: &'a Verdict,
    /// What [`Finder::token`] gave.
    pub token: Option<usize>,
    /// The crawlers whose signatures are verified.
    pub signed: Vec<usize>,
    /// The crawler of each id that one signs as.
    pub signers: &'a HashMap<String, usize>,
}

impl Clues<'_> {
    /// Whether the address is a trusted proxy's own, since it has reported no client.
    pub fn is_proxys_address(&self) -> bool {
        self.verdict.facts.is_proxys_address
    }
}

/// A finder, as one verifier's schemes see it.
pub(super) struct KnownCrawlers {
    pub(super) finder: Box<dyn Finder>,
    /// Each crawler, with the canonical ids that it signs as.
    all: Vec<(Crawler, Vec<String>)>,
    signers: HashMap<String, usize>,
}

impl KnownCrawlers {
    /// An id of a scheme that is off is left out.
    pub(super) fn new(finder: Box<dyn Finder>, canonical: impl Fn(&str) -> Option<String>) -> Self {
        let with_ids = |crawler: Crawler| {
            let ids = crawler.profile().agents.iter().filter_map(|id| canonical(id)).collect();
            (crawler, ids)
        };
        let all: Vec<(_, Vec<_>)> = finder.crawlers().into_iter().map(with_ids).collect();
        let places = all.iter().enumerate();
        let signers = places.flat_map(|(at, (_, ids))| ids.iter().map(move |id| (id.clone(), at)));
        Self { signers: signers.collect(), finder, all }
    }

    pub(super) fn select(&self, id: &str) -> Option<Result<Selection<'_>, ConfigError>> {
        let ids = |at: usize| (self.all[at].0.profile().id.as_str(), &self.all[at].1[..]);
        Some(self.finder.select(id)?.map(|places| places.into_iter().map(ids).collect()))
    }

    /// `None` if nothing points to a crawler.
    pub(super) fn identify<'a>(
        &'a self,
        head: &'a Parts,
        verdict: &'a Verdict,
        token: Option<usize>,
    ) -> Option<BoxFuture<'a, Arc<[CrawlerClaim]>>> {
        let (signers, mut signed) = (&self.signers, Vec::new());
        for &place in verdict.facts().agents().filter_map(|agent| signers.get(agent.id())) {
            signed.extend((!signed.contains(&place)).then_some(place));
        }
        (token.is_some() || !signed.is_empty())
            .then(|| self.finder.identify(Clues { head, verdict, token, signed, signers }))
    }
}
