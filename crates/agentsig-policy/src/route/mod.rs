//! Finds the first of a list of routes that matches a request, under each reading of the request.

mod pattern;
mod readings;

use std::borrow::Cow;
use std::collections::BTreeSet;

use agentsig_core::internal::overrides_method;
use agentsig_core::{Origin, Verdict};
use foldhash::HashMap;
use http::request::Parts;

pub(crate) use self::pattern::{Route, Written};
use self::pattern::{fold, without_final_slash};

#[derive(Debug)]
pub(crate) struct Routes {
    routes: Vec<Route>,
    /// Each route's paths by position, under the folded stem without a final slash.
    by_stem: HashMap<Vec<u8>, Vec<(usize, usize)>>,
    /// Whether any stem has this length, which saves most lookups.
    lengths: Vec<bool>,
    /// Every method that a route lists.
    methods: BTreeSet<String>,
    uses_hosts: bool,
}

/// The route that each reading of a request leads to, or `None` where it leads to none.
pub(crate) struct Matches {
    as_sent: Option<usize>,
    /// Those that differ from it. Nearly always empty.
    others: Vec<Option<usize>>,
}

/// A request, as far as routes look at it.
pub(crate) struct Target<'r> {
    head: &'r Parts,
    /// `None` if the host is not one of ours, so that the upstream could take it for any.
    origin: Option<Cow<'r, Origin>>,
    path: PathReadings,
}

enum PathReadings {
    AsSent,
    Several(Vec<Vec<u8>>),
    TooMany,
}

impl<'r> Target<'r> {
    pub(crate) fn new(head: &'r Parts, verdict: &'r Verdict, needs_host: bool) -> Self {
        let path = head.uri.path().as_bytes();
        let path = if readings::is_plain(path) {
            PathReadings::AsSent
        } else {
            readings::all(path).map_or(PathReadings::TooMany, PathReadings::Several)
        };
        Self { head, origin: needs_host.then(|| verdict.origin(head)).flatten(), path }
    }
}

impl Routes {
    pub(crate) fn new(routes: Vec<Route>) -> Self {
        let (mut by_stem, mut lengths) = (HashMap::<_, Vec<_>>::default(), Vec::new());
        for (index, route) in routes.iter().enumerate() {
            for (position, path) in route.paths.iter().enumerate() {
                let stem = without_final_slash(&fold(&path.stem)).to_vec();
                lengths.resize(lengths.len().max(stem.len() + 1), false);
                lengths[stem.len()] = true;
                by_stem.entry(stem).or_default().push((index, position));
            }
        }
        let methods = routes.iter().flat_map(|route| route.methods.clone()).flatten().collect();
        let uses_hosts = routes.iter().any(|route| route.hosts.is_some());
        Self { routes, by_stem, lengths, methods, uses_hosts }
    }

    pub(crate) fn all(&self) -> &[Route] {
        &self.routes
    }

    pub(crate) fn uses_hosts(&self) -> bool {
        self.uses_hosts
    }

    /// Only the routes at the positions that `is_wanted` accepts are considered.
    pub(crate) fn find(&self, target: &Target<'_>, is_wanted: impl Fn(usize) -> bool) -> Matches {
        let head = target.head;
        let may_stand_in =
            !self.methods.is_empty() && head.method.as_str().eq_ignore_ascii_case("POST");
        let overrides = may_stand_in.then_some(&head.headers).into_iter().flatten();
        let overrides = overrides.filter(|(name, _)| overrides_method(name.as_str()));
        let overrides = overrides.flat_map(|(_, line)| line.as_bytes().split(|&byte| byte == b','));
        let overrides = self.distinct(overrides);
        let methods = [head.method.as_str().as_bytes()].into_iter();
        let mut matches: Option<Matches> = None;
        let mut add = |route| {
            matches.get_or_insert(Matches { as_sent: route, others: Vec::new() }).add(route)
        };
        for method in methods.chain(overrides) {
            let is_wanted =
                |index: usize| self.routes[index].has_method(method) && is_wanted(index);
            let host = target.origin.as_deref().map(Origin::host);
            match &target.path {
                PathReadings::AsSent => {
                    self.first(head.uri.path().as_bytes(), host, is_wanted, &mut add)
                }
                PathReadings::Several(paths) => {
                    paths.iter().for_each(|path| self.first(path, host, is_wanted, &mut add));
                }
                PathReadings::TooMany => {
                    add(None);
                    (0..self.routes.len()).filter(|&it| is_wanted(it)).map(Some).for_each(&mut add);
                }
            }
        }
        matches.unwrap_or(Matches { as_sent: None, others: Vec::new() })
    }

    /// Those of `methods` that routes can tell apart, so that a caller cannot multiply the work.
    fn distinct<'m>(&'m self, methods: impl Iterator<Item = &'m [u8]>) -> Vec<&'m [u8]> {
        let mut distinct = Vec::new();
        for method in methods.map(<[u8]>::trim_ascii) {
            let listed = self.methods.iter().find(|it| it.as_bytes().eq_ignore_ascii_case(method));
            let method = listed.map_or(&[][..], String::as_bytes);
            if !distinct.contains(&method) {
                distinct.push(method);
            }
        }
        distinct
    }

    /// The first route for `path` as it stands, and with its final slash, its case or both ignored.
    fn first(
        &self,
        path: &[u8],
        host: Option<&str>,
        is_wanted: impl Fn(usize) -> bool,
        mut add: impl FnMut(Option<usize>),
    ) {
        let folded = fold(path);
        let whole = without_final_slash(&folded);
        let ends =
            (0..whole.len().min(self.lengths.len())).filter(|&at| at == 0 || whole[at] == b'/');
        let ends = ends.chain([whole.len()]).filter(|&at| self.lengths.get(at) == Some(&true));

        let (mut first, mut of_some_host) = ([usize::MAX; 4], Vec::new());
        for end in ends {
            for &(index, position) in self.by_stem.get(&whole[..end]).into_iter().flatten() {
                let (route, pattern) = (&self.routes[index], &self.routes[index].paths[position]);
                if !(pattern.is_prefix || end == whole.len())
                    || host.is_some_and(|host| !route.has_host(host))
                    || !is_wanted(index)
                {
                    continue;
                } else if host.is_none() && route.hosts.is_some() {
                    of_some_host.push(index);
                    continue;
                }
                let exactly = pattern.matches(path);
                let matched = [
                    exactly,
                    exactly || without_final_slash(&pattern.stem) == without_final_slash(path),
                    pattern.is_prefix || pattern.stem.ends_with(b"/") == path.ends_with(b"/"),
                    true,
                ];
                for (first, _) in first.iter_mut().zip(matched).filter(|(_, matched)| *matched) {
                    *first = index.min(*first);
                }
            }
        }
        first.into_iter().for_each(|index| add((index != usize::MAX).then_some(index)));
        of_some_host
            .into_iter()
            .filter(|&index| index < first[0])
            .for_each(|index| add(Some(index)));
    }
}

impl Matches {
    fn add(&mut self, route: Option<usize>) {
        if route != self.as_sent && !self.others.contains(&route) {
            self.others.push(route);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Option<usize>> {
        [self.as_sent].into_iter().chain(self.others.iter().copied())
    }
}
