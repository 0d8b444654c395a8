use std::fmt;

use agentsig_core::ConfigError;
use agentsig_core::internal::{Finder, IntoFinder};

use crate::catalogue::Catalogue;
use crate::entry::Entry;
use crate::finder::CrawlerFinder;
use crate::lookups::Lookups;
use crate::robots::{Robots, Sites};

/// The catalogue of crawlers, for `VerifierBuilder::crawlers`, whose `build` reports any mistake.
#[derive(Clone)]
#[must_use]
pub struct Crawlers<R> {
    resolver: R,
    custom: Vec<Entry>,
    robots: Vec<Robots>,
}

impl<R: Lookups> Crawlers<R> {
    /// The built-in catalogue. `resolver` is a `Resolver`, which fetches each list when it is first needed.
    pub fn new(resolver: R) -> Self {
        Self { resolver, custom: Vec::new(), robots: Vec::new() }
    }

    /// Adds a crawler, or replaces the one of that name.
    pub fn custom(mut self, entry: Entry) -> Self {
        self.custom.push(entry);
        self
    }

    /// Holds crawlers to a robots.txt. The first whose hosts match a request applies.
    pub fn robots(mut self, robots: Robots) -> Self {
        self.robots.push(robots);
        self
    }
}

/// The entries that these settings come to.
pub fn catalogue<R>(crawlers: &Crawlers<R>) -> Result<Catalogue, ConfigError> {
    Catalogue::new(&crawlers.custom)
}

impl<R: Lookups> IntoFinder for Crawlers<R> {
    fn into_finder(self) -> Result<Box<dyn Finder>, ConfigError> {
        Ok(Box::new(CrawlerFinder::new(catalogue(&self)?, Sites::new(self.robots)?, self.resolver)))
    }
}

impl<R> fmt::Debug for Crawlers<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let custom: Vec<_> = self.custom.iter().map(|it| &it.0.name).collect();
        f.debug_struct("Crawlers").field("custom", &custom).finish_non_exhaustive()
    }
}
