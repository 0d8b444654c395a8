use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use agentsig_core::resolve::Standing;

use super::hosts::HostBudget;
use super::partition::Partition;
use super::timeline::Timeline;
use crate::ResolverLimits;

/// What all sources of one resolver share.
pub(crate) struct Context {
    pub(crate) limits: ResolverLimits,
    pub(crate) time: Timeline,
    pub(super) hosts: Arc<HostBudget>,
    named: Partition,
    strangers: Partition,
    sources: AtomicU32,
}

impl Context {
    /// After an `earlier` one, it keeps that one's time, so that its entries keep their ages.
    pub(crate) fn new(
        limits: ResolverLimits,
        clock: Option<Arc<dyn agentsig_core::Clock>>,
        earlier: Option<&Self>,
    ) -> Arc<Self> {
        Self::labelled(["named", "stranger"], limits, clock, earlier)
    }

    /// With these labels in metrics for its two partitions.
    pub(crate) fn labelled(
        labels: [&'static str; 2],
        limits: ResolverLimits,
        clock: Option<Arc<dyn agentsig_core::Clock>>,
        earlier: Option<&Self>,
    ) -> Arc<Self> {
        let ResolverLimits { max_cache_bytes: bytes, max_named_lookups: named, .. } = limits;
        let (lookups, refreshes) = (limits.max_stranger_lookups, limits.max_stranger_refreshes);
        Arc::new(Self {
            limits,
            time: Timeline::new(clock, earlier.map(|it| &it.time)),
            hosts: earlier.map(|it| it.hosts.clone()).unwrap_or_default(),
            named: Partition::new(labels[0], bytes / 4, named, named),
            strangers: Partition::new(labels[1], bytes - bytes / 4, lookups, refreshes),
            sources: AtomicU32::new(0),
        })
    }

    pub(crate) fn cached_bytes(&self) -> usize {
        self.named.settle() + self.strangers.settle()
    }

    pub(super) fn partition(&self, standing: Standing) -> &Partition {
        match standing {
            Standing::Named => &self.named,
            Standing::Stranger => &self.strangers,
        }
    }

    pub(super) fn next_source(&self) -> u32 {
        self.sources.fetch_add(1, Ordering::Relaxed)
    }
}
