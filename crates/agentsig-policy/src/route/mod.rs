//! Finds the routes that a request matches, under each reading of the request.

mod definition;
mod index;
mod path;
mod readings;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;

use agentsig_core::internal::{AgentIds, VerdictExt, overrides_method};
use agentsig_core::{Origin, Verdict};
use http::request::Parts;
use ipnet::IpNet;
use smallvec::SmallVec;

pub use self::definition::host_pattern;
pub(crate) use self::definition::{Route, Written, extend};
use self::index::{Index, Root};
use self::path::{ANY_SEGMENTS, Variants, fold};

/// A route with more hosts, networks or agents than this is looked at for every request to its paths.
const MAX_ROOTS: usize = 16;
/// Once this many routes have been looked at, a request with readings left must meet every route.
const MAX_STEPS: usize = 4096;

#[derive(Debug, Default)]
pub(crate) struct Routes {
    routes: Vec<Route>,
    index: Index,
    /// Every method that a route lists.
    methods: BTreeSet<String>,
    /// The length of every network that is a root.
    network_lengths: BTreeSet<u8>,
    pub(crate) uses_hosts: bool,
    pub(crate) uses_addresses: bool,
}

/// The routes that the readings of a request lead to.
#[derive(Default)]
pub(crate) struct Matches {
    /// The first that ends the matching of the request as it was sent.
    as_sent: Option<usize>,
    /// In their order. Nearly always empty.
    others: Vec<usize>,
    /// Whether some reading comes to the end of the list.
    pub(crate) falls_through: bool,
}

/// A request, as far as routes look at it.
pub(crate) struct Target<'r> {
    head: &'r Parts,
    /// `None` if the host is not one of ours, so that the upstream could take it for any.
    origin: Option<Cow<'r, Origin>>,
    /// `None` if it is in doubt, and so could be any.
    address: Option<IpAddr>,
    path: PathReadings,
}

enum PathReadings {
    AsSent,
    Several(Vec<Vec<u8>>),
    TooMany,
}

type Roots = SmallVec<[usize; 4]>;

impl<'r> Target<'r> {
    pub(crate) fn new(head: &'r Parts, verdict: &'r Verdict, routes: &Routes) -> Self {
        let (path, facts) = (head.uri.path().as_bytes(), verdict.facts());
        let path = if readings::is_plain(path) {
            PathReadings::AsSent
        } else {
            readings::all(path).map_or(PathReadings::TooMany, PathReadings::Several)
        };
        let origin = routes.uses_hosts.then(|| verdict.origin(head)).flatten();
        Self {
            head,
            origin,
            address: facts.address().filter(|_| !facts.is_address_in_doubt()),
            path,
        }
    }

    fn host(&self) -> Option<&str> {
        self.origin.as_deref().map(Origin::host)
    }
}

impl Routes {
    /// Adds a route, which is for `agents` alone if they are given.
    pub(crate) fn push(&mut self, route: Route, agents: Option<&AgentIds>) {
        fn host(host: &str) -> Root<'_> {
            host.strip_prefix('*').map_or(Root::Host(host), Root::HostsUnder)
        }
        let mut roots: Vec<_> = match (&route.hosts, &route.addresses, agents) {
            (Some(hosts), ..) => hosts.iter().map(|it| host(it)).chain([Root::SomeHost]).collect(),
            (_, Some(networks), _) => networks
                .all()
                .iter()
                .copied()
                .map(Root::Network)
                .chain([Root::SomeNetwork])
                .collect(),
            (.., Some(ids)) if !ids.has_wildcards() => ids.exact().map(Root::Agent).collect(),
            _ => vec![Root::All],
        };
        if roots.len() > MAX_ROOTS {
            roots = vec![Root::All];
        }
        for root in roots {
            if let Root::Network(network) = root {
                self.network_lengths.insert(network.prefix_len());
            }
            for (position, path) in route.paths.iter().enumerate() {
                self.index.insert(root, path, (self.routes.len(), position));
            }
        }
        self.methods.extend(route.methods.iter().flatten().cloned());
        self.uses_hosts |= route.hosts.is_some();
        self.uses_addresses |= route.addresses.is_some();
        self.routes.push(route);
    }

    pub(crate) fn all(&self) -> &[Route] {
        &self.routes
    }

    /// Only the routes at the positions that `is_wanted` accepts are considered. Those that are for
    /// certain agents are found only for `agent`.
    pub(crate) fn find(
        &self,
        target: &Target<'_>,
        agent: Option<&str>,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Matches {
        let (head, mut matches) = (target.head, Matches::default());
        let roots = self.roots(target.host(), target.address.map(IpNet::from), agent);
        let methods = [head.method.as_str().as_bytes()].into_iter().chain(self.overrides(head));
        let (mut is_as_sent, mut steps) = (true, 0);
        for method in methods {
            let is_wanted = |at: usize| self.routes[at].has_method(method) && is_wanted(at);
            let mut read = |path: &[u8]| {
                let may_go_on = steps <= MAX_STEPS;
                if may_go_on {
                    let reading = (&roots[..], path);
                    steps += self.add_matches(reading, target, is_wanted, is_as_sent, &mut matches);
                    is_as_sent = false;
                }
                may_go_on
            };
            let is_read = match &target.path {
                PathReadings::AsSent => read(head.uri.path().as_bytes()),
                PathReadings::Several(paths) => paths.iter().all(|path| read(path)),
                PathReadings::TooMany => false,
            };
            if !is_read {
                matches.falls_through = true;
                matches.others.extend((0..self.routes.len()).filter(|&at| is_wanted(at)));
            }
        }
        matches.tidy();
        matches
    }

    /// Whether the routes so far, of those that `can_hide` it, take every request of `route`.
    pub(crate) fn hide(
        &self,
        route: &Route,
        agent: Option<&str>,
        can_hide: impl Fn(usize) -> bool,
    ) -> bool {
        // An absent list is stood in for by a value that only another absent list has.
        let anything = [String::new()];
        let [methods, hosts] =
            [&route.methods, &route.hosts].map(|it| it.as_deref().unwrap_or(&anything));
        let networks = route.addresses.as_ref().map_or(&[][..], |it| it.all());
        let has_addresses = |earlier: &Route| {
            let Some(theirs) = &earlier.addresses else { return true };
            !networks.is_empty() && networks.iter().all(|&it| theirs.includes(it))
        };
        let is_hidden = |path: &path::Path, method: &String, host: &String| {
            let network = networks.first().copied().unwrap_or_default();
            let below = if path.is_prefix { [b"/", ANY_SEGMENTS].concat() } else { Vec::new() };
            let roots = self.roots(Some(host), Some(network), agent);
            let candidates = self.index.candidates(&roots, &[&path.folded[..], &below].concat());
            candidates.into_iter().flatten().any(|&(at, position)| {
                let earlier = &self.routes[at];
                earlier.is_last
                    && earlier.has_method(method.as_bytes())
                    && earlier.has_host(host)
                    && has_addresses(earlier)
                    && can_hide(at)
                    && earlier.paths[position].includes(path)
            })
        };
        route.paths.iter().all(|path| {
            methods.iter().all(|method| hosts.iter().all(|host| is_hidden(path, method, host)))
        })
    }

    fn roots(&self, host: Option<&str>, network: Option<IpNet>, agent: Option<&str>) -> Roots {
        let mut roots = Roots::new();
        let mut add = |root| roots.extend(self.index.root(root));
        add(Root::All);
        match host {
            _ if !self.uses_hosts => {}
            None => add(Root::SomeHost),
            Some(host) => {
                add(Root::Host(host));
                add(Root::HostsUnder(&host[host.find('.').unwrap_or(host.len())..]));
            }
        }
        match network {
            _ if !self.uses_addresses => {}
            None => add(Root::SomeNetwork),
            Some(network) => {
                let around = self.network_lengths.iter().map(|&it| IpNet::new(network.addr(), it));
                around.flatten().for_each(|it| add(Root::Network(it.trunc())));
            }
        }
        agent.into_iter().for_each(|id| add(Root::Agent(id)));
        roots
    }

    /// The methods that a POST may stand in for, as far as routes can tell them apart, so that a
    /// caller cannot multiply the work.
    fn overrides(&self, head: &Parts) -> Vec<&[u8]> {
        let mut distinct = Vec::new();
        if self.methods.is_empty() || !head.method.as_str().eq_ignore_ascii_case("POST") {
            return distinct;
        }
        let lines = head.headers.iter().filter(|(name, _)| overrides_method(name.as_str()));
        for method in lines.flat_map(|(_, line)| line.as_bytes().split(|&byte| byte == b',')) {
            let is_it = |it: &&String| it.as_bytes().eq_ignore_ascii_case(method.trim_ascii());
            let method = self.methods.iter().find(is_it).map_or(&[][..], String::as_bytes);
            if !distinct.contains(&method) {
                distinct.push(method);
            }
        }
        distinct
    }

    /// Adds, for each variant of `path`, the routes up to the first that ends the matching. It says
    /// how many it has looked at.
    fn add_matches(
        &self,
        (roots, path): (&[usize], &[u8]),
        target: &Target<'_>,
        is_wanted: impl Fn(usize) -> bool,
        is_as_sent: bool,
        matches: &mut Matches,
    ) -> usize {
        let (folded, host, mut steps) = (fold(path), target.host(), 0);
        let (mut last, mut before) = ([usize::MAX; 4], Vec::<(usize, Variants)>::new());
        for entries in self.index.candidates(roots, &folded) {
            for &(at, position) in entries {
                // The first variant is the strictest, and so the last to be settled.
                if at >= last[0] {
                    break;
                }
                steps += 1;
                let route = &self.routes[at];
                let addresses = route.addresses.as_ref();
                if host.is_some_and(|host| !route.has_host(host))
                    || addresses.zip(target.address).is_some_and(|(all, it)| !all.contains(it))
                    || !is_wanted(at)
                {
                    continue;
                }
                // Where the host or the address is unknown, the request must pass with the route
                // and without it.
                let is_sure = (host.is_some() || route.hosts.is_none())
                    && (target.address.is_some() || addresses.is_none());
                let variants = route.paths[position].matches(path, &folded);
                if is_sure && route.is_last {
                    let matched = last.iter_mut().zip(variants).filter(|(_, matched)| *matched);
                    matched.for_each(|(last, _)| *last = at.min(*last));
                } else {
                    before.push((at, variants));
                }
            }
        }
        if is_as_sent {
            matches.as_sent = Some(last[0]).filter(|&at| at != usize::MAX);
        }
        matches.falls_through |= last.contains(&usize::MAX);
        let is_reached = |&(at, variants): &(usize, Variants)| {
            variants.into_iter().zip(last).any(|(matched, last)| matched && at < last)
        };
        let reached = before.into_iter().filter(is_reached).map(|(at, _)| at);
        let is_new = |&at: &usize| at != usize::MAX && Some(at) != matches.as_sent;
        matches.others.extend(reached.chain(last).filter(is_new));
        if matches.others.len() > self.routes.len() {
            matches.tidy();
        }
        steps
    }
}

impl Matches {
    fn tidy(&mut self) {
        self.others.sort();
        self.others.dedup();
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = usize> + Clone {
        self.as_sent.into_iter().chain(self.others.iter().copied())
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_index_leaves_out_no_path_that_matches() {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut random = |pieces: &[&str]| -> String {
            let count = rng.random_range(1..5);
            (0..count).map(|_| ["/", pieces.choose(rng).unwrap()].concat()).collect()
        };
        let mut routes = Routes::default();
        while routes.routes.len() < 300 {
            let path = random(&["a", "B", "ab", "*", "**", "a*", "*b", "a*b*", ""]);
            let written = Written { paths: Some(vec![path]), ..Written::default() };
            Route::new(&written, true).into_iter().for_each(|route| routes.push(route, None));
        }
        let mut matched = 0;
        for _ in 0..1000 {
            let path = random(&["a", "A", "b", "ab", "abb", ""]).into_bytes();
            let folded = fold(&path);
            let found = routes.index.candidates(&routes.roots(None, None, None), &folded).concat();
            for (at, route) in routes.routes.iter().enumerate() {
                if route.paths[0].matches(&path, &folded).contains(&true) {
                    assert!(found.contains(&(at, 0)), "{route:?} {path:?}");
                    matched += 1;
                }
            }
        }
        assert!(matched > 10_000, "{matched}");
    }
}
