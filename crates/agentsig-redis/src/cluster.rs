//! Sends each key to the node of a Redis Cluster that owns it.
//!
//! The redis crate's cluster client dials a dead node again for every request, and holds back all
//! requests while it dials a frozen one. With a [`Link`] to each, a node fails alone.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use agentsig_core::ConfigError;
use rand::seq::SliceRandom;
use redis::Value;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use crate::background::survive;
use crate::error::{ConnectError, RecordError};
use crate::link::Link;
use crate::replies::{self, Node, redirect};
use crate::request::Request;
use crate::target::Target;

const SLOTS: u16 = 16_384;
/// Enough to find a key for a node that has a single slot.
const MAX_PROBES: u32 = 1 << 18;
const MAX_REDIRECTS: usize = 3;
const REFRESH_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Cluster {
    shared: Arc<Routing>,
    refresher: JoinHandle<()>,
}

struct Routing {
    routes: Mutex<Routes>,
    stale: Notify,
}

struct Routes {
    /// In the order of their slots.
    owners: Vec<(RangeInclusive<u16>, Arc<Link>)>,
    links: HashMap<String, Arc<Link>>,
    /// A link may be made during a request, on a runtime that ends sooner than the store's.
    runtime: Handle,
}

/// One node's view of the cluster.
pub(crate) struct Layout {
    primaries: Vec<(RangeInclusive<u16>, Target)>,
    /// Replicas included, by address.
    pub(crate) nodes: HashMap<String, Target>,
}

impl Cluster {
    pub(crate) fn new(seeds: Vec<Target>, layout: Layout) -> Self {
        let mut routes =
            Routes { owners: Vec::new(), links: HashMap::new(), runtime: Handle::current() };
        routes.follow(&layout);
        let shared = Arc::new(Routing { routes: routes.into(), stale: Notify::new() });
        Self { refresher: tokio::spawn(Arc::clone(&shared).refresh(seeds, layout)), shared }
    }

    pub(crate) async fn send(
        &self,
        key: &str,
        request: &mut Request,
    ) -> Result<Value, RecordError> {
        let reply = self.route(key, request).await;
        if reply.as_ref().is_err_and(|error| !matches!(error, RecordError::Reserved)) {
            self.shared.stale.notify_one();
        }
        reply
    }

    /// Each primary's address, with the first of the numbered keys that it owns.
    pub(crate) fn probes(&self, key: impl Fn(u32) -> String) -> HashMap<String, String> {
        let owners = self.shared.routes().owners.clone();
        let mut probes = HashMap::new();
        for (slots, link) in owners {
            if let Entry::Vacant(entry) = probes.entry(link.target.address())
                && let Some(key) = (0..MAX_PROBES).map(&key).find(|it| slots.contains(&slot(it)))
            {
                entry.insert(key);
            }
        }
        probes
    }

    async fn route(&self, key: &str, request: &mut Request) -> Result<Value, RecordError> {
        let mut link = self.shared.routes().owner(slot(key)).ok_or(RecordError::NoOwner)?;
        for _ in 0..MAX_REDIRECTS {
            let reply = link.send(request).await;
            let Err(RecordError::Command(error)) = &reply else { return reply };
            let Some((host, port)) = error.redirect_node().and_then(|(to, _)| redirect(to)) else {
                return reply;
            };
            // `ASK` holds for this key only, while its slot is being moved.
            request.asking = error.code() == Some("ASK");
            if !request.asking {
                self.shared.stale.notify_one();
            }
            link = self.shared.routes().link(&link.target.peer(host, port));
        }
        link.send(request).await
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.refresher.abort();
    }
}

impl Routing {
    async fn refresh(self: Arc<Self>, seeds: Vec<Target>, mut layout: Layout) {
        loop {
            self.stale.notified().await;
            // In a new order each time, because a node that is cut off may have an old view.
            let mut nodes: Vec<_> = layout.nodes.values().cloned().collect();
            nodes.shuffle(&mut rand::rng());
            nodes.extend(
                seeds.iter().filter(|seed| !layout.nodes.contains_key(&seed.address())).cloned(),
            );
            // If none answers, the links say so.
            survive(async {
                if let Ok(found) = Layout::discover(&nodes).await {
                    self.routes().follow(&found);
                    layout = found;
                }
            })
            .await;
            tokio::time::sleep(REFRESH_PAUSE).await;
        }
    }

    fn routes(&self) -> MutexGuard<'_, Routes> {
        self.routes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Routes {
    fn owner(&self, slot: u16) -> Option<Arc<Link>> {
        let index = self.owners.partition_point(|(slots, _)| *slots.end() < slot);
        let (slots, link) = self.owners.get(index)?;
        slots.contains(&slot).then(|| Arc::clone(link))
    }

    fn link(&mut self, node: &Target) -> Arc<Link> {
        let _runtime = self.runtime.enter();
        let entry = self.links.entry(node.address());
        Arc::clone(entry.or_insert_with(|| Link::new(node.clone(), None).into()))
    }

    fn follow(&mut self, layout: &Layout) {
        let primaries = layout.primaries.iter();
        self.owners = primaries.map(|(slots, node)| (slots.clone(), self.link(node))).collect();
        self.owners.sort_by_key(|(slots, _)| *slots.end());
        // What neither a slot nor a request uses is closed.
        self.links.retain(|_, link| Arc::strong_count(link) > 1);
    }
}

impl Layout {
    /// The view of the first of `nodes` that has one, or the last one's error.
    pub(crate) async fn discover(nodes: &[Target]) -> Result<Self, ConnectError> {
        let mut found = Err(ConfigError::new("a Redis cluster needs at least one URL").into());
        for node in nodes {
            if found.is_err() {
                found = Self::read(node).await;
            }
        }
        found
    }

    async fn read(node: &Target) -> Result<Self, ConnectError> {
        let ranges: Vec<Vec<Value>> = node.ask(redis::cmd("CLUSTER").arg("SLOTS")).await?;
        Self::parse(&ranges, node)
            .ok_or_else(|| node.unavailable("CLUSTER SLOTS names no slots, or cannot be read"))
    }

    fn parse(rows: &[Vec<Value>], asked: &Target) -> Option<Self> {
        let peer = |(host, port): &Node| asked.peer(host, *port);
        let mut layout = Self { primaries: Vec::new(), nodes: HashMap::new() };
        for range in replies::ranges(rows)? {
            let nodes = [&range.primary].into_iter().chain(&range.replicas).map(peer);
            layout.nodes.extend(nodes.map(|it| (it.address(), it)));
            layout.primaries.push((range.slots, peer(&range.primary)));
        }
        Some(layout)
    }
}

/// Keys hold no hash tag, so the whole key counts.
fn slot(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % SLOTS
}
