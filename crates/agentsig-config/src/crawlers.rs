//! The tables `[crawlers]` and `[[robots]]`.

use std::path::{Path, PathBuf};

use agentsig_crawlers::internal::{MAX_ROBOTS_BYTES, Written};
use agentsig_crawlers::{Crawlers, Robots};
use agentsig_resolve::Resolver;
use anyhow::{Result, bail, ensure};
use serde::Deserialize;

use crate::files;
use crate::locate::{Locate, each, mistake};
use crate::values::Chain;

/// What the file says about crawlers.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct CrawlerTables {
    crawlers: Option<CrawlersTable>,
    robots: Vec<RobotsTable>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct CrawlersTable {
    custom: Vec<Written>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RobotsTable {
    file: Option<PathBuf>,
    url: Option<String>,
    hosts: Option<Vec<String>>,
    enforce: bool,
}

impl CrawlerTables {
    /// Whether the file has `[crawlers]`.
    pub fn are_on(&self) -> bool {
        self.crawlers.is_some()
    }

    /// The crawlers if they are on, with the files that the tables name read.
    pub fn build(&self, resolver: &Resolver, folder: &Path) -> Result<Option<Crawlers<Resolver>>> {
        let Some(CrawlersTable { custom }) = &self.crawlers else {
            return match self.robots.is_empty() {
                true => Ok(None),
                false => mistake("robots", "it binds crawlers, so add the table [crawlers]"),
            };
        };
        let entries = each(custom, |it| Ok(with_files(it, folder).at("addresses")?.into()));
        let entries = entries.at("custom").at("crawlers")?.into_iter();
        let crawlers = entries.fold(Crawlers::new(resolver.clone()), Crawlers::custom);
        let robots = each(&self.robots, |table| table.robots(folder)).at("robots")?;
        Ok(Some(robots.into_iter().fold(crawlers, Crawlers::robots)))
    }
}

/// A member of `addresses` that is neither a URL nor like an address is a file.
fn with_files(entry: &Written, folder: &Path) -> Result<Written> {
    let is_file = |it: &String| {
        let is_like_address = it.bytes().all(|it| it.is_ascii_hexdigit() || b".:/".contains(&it));
        !it.contains("://") && (!is_like_address || folder.join(it).is_file())
    };
    let (names, addresses): (Vec<_>, _) = entry.addresses.iter().cloned().partition(is_file);
    let read = |name: String| files::read(&folder.join(&name)).map(|contents| (name, contents));
    let lists = names.into_iter().map(read).collect::<Result<_>>()?;
    Ok(Written { addresses, lists, ..entry.clone() })
}

impl RobotsTable {
    fn robots(&self, folder: &Path) -> Result<Robots> {
        let robots = match (&self.file, &self.url) {
            (Some(file), None) => {
                let path = folder.join(file);
                let contents = files::read(&path)?;
                let name = files::name(&path);
                ensure!(contents.len() <= MAX_ROBOTS_BYTES, "{name}: it is over 512 KiB");
                Robots::text(contents)
            }
            (None, Some(url)) => Robots::url(url),
            _ => bail!("give either file or url"),
        };
        Ok(robots.with(self.hosts.as_ref(), Robots::hosts).when(self.enforce, Robots::enforce))
    }
}
