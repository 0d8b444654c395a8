//! Everything that one resolver can ask.

use std::sync::Arc;

#[cfg(feature = "https")]
use agentsig_core::resolve::KeyFormat;

use crate::approvals::Approver;
#[cfg(feature = "dns")]
use crate::cache::Cached;
use crate::cache::Context;
#[cfg(feature = "https")]
use crate::key_sets::{FORMATS, KeySets};
use crate::pins::Pins;
use crate::secrets::SecretSource;

pub(crate) struct Sources {
    pub(crate) context: Arc<Context>,
    pub(crate) pins: Pins,
    #[cfg(feature = "https")]
    pub(crate) key_sets: [Cached<KeySets>; FORMATS.len()],
    #[cfg(feature = "dns")]
    pub(crate) txt: Cached<crate::dns::Txt>,
    #[cfg(feature = "crawlers")]
    pub(crate) crawlers: crate::crawlers::CrawlerSources,
    pub(crate) secrets: Option<SecretSource>,
    pub(crate) approvers: Vec<Approver>,
}

#[cfg(feature = "dns")]
impl Sources {
    /// Copies those answers of `earlier` that these sources would have accepted too.
    pub(crate) fn take_over(&self, earlier: &Self) {
        if self.txt.lookup().0.is_like(&earlier.txt.lookup().0) {
            self.txt.take_over(&earlier.txt);
        }
        #[cfg(feature = "https")]
        self.take_over_fetches(earlier);
    }
}

#[cfg(feature = "https")]
impl Sources {
    /// The cache for `format`, where `None` is an ordinary directory.
    pub(crate) fn key_sets(&self, format: Option<KeyFormat>) -> Option<&Cached<KeySets>> {
        self.key_sets.get(FORMATS.iter().position(|known| *known == format)?)
    }

    fn take_over_fetches(&self, earlier: &Self) {
        let [ours, theirs] = [self, earlier].map(|sources| {
            let it = &sources.context.limits;
            [it.max_directory_bytes, it.max_directory_keys, it.max_feed_pages, it.max_feed_bytes]
        });
        if ours.iter().zip(&theirs).any(|(ours, theirs)| ours < theirs) {
            return;
        }
        for (ours, theirs) in self.key_sets.iter().zip(&earlier.key_sets) {
            if ours.lookup().includes(theirs.lookup()) {
                ours.take_over(theirs);
            }
        }
        for ours in &self.approvers {
            earlier.approvers.iter().for_each(|theirs| ours.take_over(theirs));
        }
    }
}
