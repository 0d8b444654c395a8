//! What is looked up about crawlers: their lists, reverse DNS, and the site's robots.txt.

mod lists;
mod reverse;
mod robots;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::resolve::{ResolveError, Standing};
use agentsig_core::{Clock, UnixTime};
use agentsig_crawlers::internal::{AddressList, Answer, Lookups, RobotsTxt};

use self::lists::{Lists, REFETCH_INTERVAL};
use self::reverse::Reverse;
use self::robots::RobotsFiles;
use crate::cache::{Cached, CachedSource, Context};
use crate::{Resolver, dns, https};

/// How long a request waits for each. The lookup goes on, for the next one.
const PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct CrawlerSources {
    lists: Cached<Lists>,
    robots: Cached<RobotsFiles>,
    reverse: Cached<Reverse>,
    /// A stranger chooses its own reverse zone, so those lookups share nothing with any others.
    reverse_context: Arc<Context>,
}

impl CrawlerSources {
    pub(crate) fn new(
        context: &Arc<Context>,
        (https, dns): (&Arc<https::Client>, &dns::Client),
        clock: Option<Arc<dyn Clock>>,
        earlier: Option<&Self>,
    ) -> Self {
        let (limits, before) =
            (reverse::limits(&context.limits), earlier.map(|it| &*it.reverse_context));
        let reverse_context = Context::labelled(["reverse_dns"; 2], limits, clock, before);
        let this = Self {
            lists: Cached::new(Lists(https.clone()), context),
            robots: Cached::new(RobotsFiles(https.clone()), context),
            reverse: Cached::new(Reverse(dns.clone()), &reverse_context),
            reverse_context,
        };
        if let Some(earlier) = earlier {
            if https.includes(&earlier.lists.lookup().0) {
                this.lists.take_over(&earlier.lists);
                this.robots.take_over(&earlier.robots);
            }
            if dns.is_like(&earlier.reverse.lookup().0) {
                this.reverse.take_over(&earlier.reverse);
            }
        }
        this
    }
}

/// The operator chooses the URLs, so lists and files are looked up as for a named agent.
impl Lookups for Resolver {
    async fn listed(
        &self,
        url: &str,
        address: IpAddr,
        names: &[String],
    ) -> Result<Answer, ResolveError> {
        let lists = &self.0.crawlers.lists;
        let read =
            |(list, fetched): &(Arc<AddressList>, UnixTime)| (list.lists(address, names), *fetched);
        match lists.get(url, Standing::Named, |it| read(it).0 == Some(true), read).await? {
            (Some(true), _) => Ok(Answer::Yes),
            // A miss has had an older list fetched again, so one that is still older gave no answer.
            (_, fetched) if self.0.context.time.now() > fetched + REFETCH_INTERVAL => {
                let list = lists.lookup().describe(url);
                Err(ResolveError::new(format!(
                    "{list} lacks the address, and cannot be fetched again"
                )))
            }
            (Some(false), _) => Ok(Answer::No),
            (None, _) => Ok(Answer::Unknown),
        }
    }

    async fn named(&self, address: IpAddr, suffixes: &str) -> Result<Answer, ResolveError> {
        let name = format!("{address} {suffixes}");
        self.0.crawlers.reverse.get(&name, Standing::Stranger, |_| true, |it| *it).await
    }

    async fn robots(&self, url: &str) -> Result<Arc<RobotsTxt>, ResolveError> {
        self.0.crawlers.robots.get(url, Standing::Named, |_| true, Arc::clone).await
    }

    async fn list(&self, url: &str) -> Result<Arc<AddressList>, ResolveError> {
        self.0.crawlers.lists.get_patiently(url, Standing::Named, |(list, _)| list.clone()).await
    }
}
