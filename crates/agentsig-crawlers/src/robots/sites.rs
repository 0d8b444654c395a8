//! Which robots.txt applies to a request.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use agentsig_core::internal::{Clues, VerdictExt, describe};
use agentsig_core::text::without_secrets;
use agentsig_core::{ConfigError, Origin};
use agentsig_policy::internal::host_pattern;
use foldhash::HashMap;
use http::Uri;

use super::parse::RobotsTxt;
use crate::lookups::Lookups;

/// A site's robots.txt. A crawler that it disallows is reported, or with [`enforce`](Self::enforce)
/// refused. It binds nobody who does not claim to be a crawler.
#[derive(Clone)]
#[must_use]
pub struct Robots {
    source: Result<Source, String>,
    hosts: Option<Vec<String>>,
    is_enforced: bool,
}

#[derive(Clone)]
enum Source {
    Text(Arc<RobotsTxt>),
    Url(String),
}

impl Robots {
    /// The contents of the file, which may have 512 KiB.
    pub fn text(contents: impl AsRef<[u8]>) -> Self {
        Self::new(RobotsTxt::parse(contents.as_ref()).map(|it| Source::Text(it.into())))
    }

    /// The file at an http or https URL of your own, which is fetched hourly. It may be a private
    /// address. Until it has been read, nothing is disallowed.
    pub fn url(url: impl Into<String>) -> Self {
        let url = url.into();
        Self::new(match url.parse::<Uri>().ok().and_then(|uri| Origin::of(&uri).ok()) {
            Some(_) => Ok(Source::Url(url)),
            None => Err(format!(
                "{:?} is not an http or https URL without credentials",
                without_secrets(&url)
            )),
        })
    }

    /// Applies it only to these hosts, whose first label may be `*`.
    pub fn hosts(mut self, hosts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.hosts.get_or_insert_default().extend(hosts.into_iter().map(Into::into));
        self
    }

    /// Refuses what it disallows, with 403 and `disallowed_by_robots`, in every mode but `Observe`.
    pub fn enforce(self) -> Self {
        Self { is_enforced: true, ..self }
    }

    fn new(source: Result<Source, String>) -> Self {
        Self { source, hosts: None, is_enforced: false }
    }
}

impl fmt::Debug for Robots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Robots").field("hosts", &self.hosts).finish_non_exhaustive()
    }
}

#[derive(Default)]
pub(crate) struct Sites {
    all: Vec<Site>,
    /// The place of the first site for each host. A wildcard is kept without its `*`.
    by_host: HashMap<String, usize>,
    for_any_host: Option<usize>,
}

pub(crate) struct Site {
    source: Source,
    pub(crate) is_enforced: bool,
    has_warned: AtomicBool,
}

impl Sites {
    pub(crate) fn new(all: Vec<Robots>) -> Result<Self, ConfigError> {
        let mut this = Self::default();
        for (place, Robots { source, hosts, is_enforced }) in all.into_iter().enumerate() {
            let error =
                |why: String| ConfigError::new(format!("robots.txt number {}: {why}", place + 1));
            let source = source.map_err(|why| error(why).at(format!("robots.{place}")))?;
            match hosts.as_deref() {
                None => this.for_any_host = this.for_any_host.or(Some(place)),
                Some([]) => {
                    let why = "an empty list of hosts matches nothing; leave it out to match all";
                    return Err(error(why.to_owned()).at(format!("robots.{place}.hosts")));
                }
                Some(_) => {}
            }
            for text in hosts.iter().flatten() {
                let host = host_pattern(text).map_err(|why| {
                    error(format!("{text:?} {why}"))
                        .at_member(format!("robots.{place}.hosts"), text)
                })?;
                this.by_host.entry(host.trim_start_matches('*').to_owned()).or_insert(place);
            }
            this.all.push(Site { source, is_enforced, has_warned: false.into() });
        }
        Ok(this)
    }

    pub(crate) fn find(&self, Clues { verdict, head, .. }: &Clues<'_>) -> Option<&Site> {
        let origin = (!self.by_host.is_empty()).then(|| verdict.origin(head)).flatten();
        let host = origin.as_deref().map(Origin::host);
        let keys = host.into_iter().chain(host.and_then(|it| Some(&it[it.find('.')?..])));
        let places = keys.filter_map(|key| self.by_host.get(key).copied());
        self.all.get(places.chain(self.for_any_host).min()?)
    }
}

impl Site {
    pub(crate) async fn read(&self, resolver: &impl Lookups) -> Option<Arc<RobotsTxt>> {
        let fetched = match &self.source {
            Source::Text(robots) => return Some(robots.clone()),
            Source::Url(url) => Box::pin(resolver.robots(url)).await,
        };
        if let Err(error) = &fetched
            && !self.has_warned.swap(true, Relaxed)
        {
            tracing::warn!(
                "{}; until it has been read, robots.txt refuses nothing",
                describe(error)
            );
        }
        fetched.ok()
    }
}
